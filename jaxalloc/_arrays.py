"""Array helpers shared by every layer: numerical settings, pytrees and masked arithmetic."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

P = ParamSpec("P")
T = TypeVar("T")

STATIC = {"static": True}
"""The metadata of a `pytree` field that is part of the structure, and so is never traced."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can trace and map over."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def numerics(function: Callable[P, T]) -> Callable[P, T]:
    """Trace `function` under fixed settings, whatever the caller has chosen.

    GPUs multiply float32 in TF32 by default, which is too coarse for a certificate.
    """

    @functools.wraps(function)
    def traced(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return traced


def x64_is_on() -> bool:
    """Whether JAX keeps float64 at present."""
    return jax.dtypes.canonicalize_dtype(float) == jnp.float64


def epsilon(array: Array | np.ndarray) -> float:
    """The spacing of the array's dtype at 1."""
    return float(jnp.finfo(array.dtype).eps)


def nonzero(divisor: Array) -> Array:
    """`divisor` with 1 in place of whatever is not positive, for a quotient that is masked."""
    return jnp.where(divisor > 0, divisor, 1)


def padded_to(array: Array, shape: tuple[int, ...]) -> Array:
    """`array`, with zeros appended until its last axes have this shape."""
    whole = (*array.shape[: array.ndim - len(shape)], *shape)
    if whole == array.shape:
        return array
    return jnp.pad(array, [(0, to - size) for size, to in zip(array.shape, whole, strict=True)])


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees, with `condition` matched to the leading axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        if condition.ndim == 0:
            return jnp.where(condition, a, b)
        trailing = (1,) * (max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), a, b)

    return jax.tree.map(pick, chosen, otherwise)


def varying_axes(array: Array) -> frozenset[str]:
    """Inside `shard_map`, the axes of the mesh along which it may differ."""
    return jax.typeof(array).manual_axis_type.varying


def varying(tree: T, like: object) -> T:
    """`tree`, marked as differing between devices wherever a leaf of `like` does.

    Inside a caller's `shard_map`, a loop's first carry must have that type already.
    """
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(like)))
    if not axes:
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), tree
    )


def nan_if_moved(change: Array, flagged: Array) -> Array:
    """NaN if a flagged entry of `change` is not zero, and otherwise 0.

    It marks the inputs in which there is no derivative, and spares all the others, as a product
    with NaN would not. JAX takes it for a linear function, so it works in reverse mode too.
    """

    def mark(_: object, vector: Array) -> Array:
        return jnp.where(flagged & (vector != 0), jnp.nan, jnp.zeros_like(vector))

    return jax.lax.custom_linear_solve(lambda vector: vector, change, mark, symmetric=True).sum()


def inexact(tree: T) -> T:
    """`tree` with None in place of the leaves that have no tangent."""
    return jax.tree.map(
        lambda leaf: leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None, tree
    )


def with_leaves(tree: T, some: T) -> T:
    """`tree`, with the leaves that `some` has in place of its own."""
    return jax.tree.map(
        lambda new, old: old if new is None else new, some, tree, is_leaf=lambda x: x is None
    )
