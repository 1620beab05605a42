"""Array helpers shared by every layer: conversion, checks and numerical settings."""

import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

P = ParamSpec("P")
T = TypeVar("T")

MAX_ENTRIES = 500_000_000
"""The most numbers that one problem's candidates may hold (4 GB in float64)."""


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


def as_array(value: Any, name: str) -> Any:
    """`value` as a NumPy or JAX array of numbers, copying nothing that already is one."""
    if isinstance(value, jax.Array):
        return value
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a rectangular array; for problems of different sizes use ja.stack"
        ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values")
    return array


def as_real(value: Any, name: str, dtype: DTypeLike | None = None) -> Array:
    """`value` as a float32 or float64 array: of `dtype` if given, else of its own."""
    array = as_array(value, name)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values")
    if dtype is None:
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        if floating and array.dtype.itemsize not in (4, 8):
            raise TypeError(f"{name} must be float32 or float64, not {array.dtype}; use astype")
        dtype = jax.dtypes.canonicalize_dtype(array.dtype if floating else float)
    return jnp.asarray(array, dtype)


def check_entries(shape: tuple[int, ...], name: str) -> None:
    """Refuse a problem of this shape, batch axes excluded, before anything is allocated."""
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{name} of shape {shape} hold {math.prod(shape):,} numbers; the limit for one "
            f"problem is {MAX_ENTRIES:,}. Use a coarser grid, then refine it near the support"
        )


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Raise unless the named leading axes broadcast."""
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the leading (batch) axes do not broadcast: {listed}") from error


def one_of(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Raise unless `value` is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def epsilon(array: Array) -> float:
    """The spacing of the array's dtype at 1."""
    return float(jnp.finfo(array.dtype).eps)


def nonzero(divisor: Array) -> Array:
    """`divisor` with 1 in place of whatever is not positive, for a quotient that is masked."""
    return jnp.where(divisor > 0, divisor, 1)


def select(condition: Array, chosen: T, otherwise: T) -> T:
    """`where` over two pytrees, with `condition` matched to the leading axes of each leaf."""

    def pick(a: Array, b: Array) -> Array:
        trailing = (1,) * (max(jnp.ndim(a), jnp.ndim(b)) - condition.ndim)
        return jnp.where(condition.reshape(condition.shape + trailing), a, b)

    return jax.tree.map(pick, chosen, otherwise)


def varying(tree: T, like: Any) -> T:
    """`tree`, marked as differing between devices wherever a leaf of `like` does.

    Inside a caller's `shard_map`, a loop's first carry must have that type already.
    """

    def axes_of(leaf: Any) -> frozenset[Any]:
        return jax.typeof(leaf).manual_axis_type.varying

    axes = frozenset().union(*map(axes_of, jax.tree.leaves(like)))
    if not axes:
        return tree
    return jax.tree.map(
        lambda leaf: jax.lax.pcast(leaf, tuple(axes - axes_of(leaf)), to="varying"), tree
    )
