"""Mapping over a flat batch, in which a leaf of leading size 1 is shared by every problem."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxalloc._arrays import padded_to, select, varying
from jaxalloc._device import on_cpu

T = TypeVar("T")


def batch_size(tree: object) -> int:
    """The number of problems."""
    sizes = {len(leaf) for leaf in jax.tree.leaves(tree)}
    return max(sizes - {1}, default=1)


def as_batch(tree: T) -> T:
    """One problem as a batch of one."""
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), tree)


def first_of(tree: T) -> T:
    """The first problem of a batch."""
    return jax.tree.map(lambda leaf: lax.index_in_dim(leaf, 0, keepdims=False), tree)


def part_of(tree: T, span: slice) -> T:
    """Some neighbouring problems of a batch in which nothing is shared."""
    return jax.tree.map(lambda leaf: leaf[span], tree)


def end_to_end(batches: Sequence[T]) -> T:
    """Several batches as one. Arrays that differ in shape are padded with zeros."""

    def joined(*leaves: Array) -> Array:
        shape = tuple(map(max, zip(*(leaf.shape[1:] for leaf in leaves), strict=True)))
        return jnp.concatenate([padded_to(leaf, shape) for leaf in leaves])

    return batches[0] if len(batches) == 1 else jax.tree.map(joined, *batches)


def each(function: Callable[..., T], *trees: object) -> T:
    """Apply `function` to every problem. Each leaf of the result has the whole batch axis."""
    inner = jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]) if len(leaf) == 1 else leaf, trees)
    if batch_size(trees) == 1:
        return as_batch(function(*inner))
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, trees)
    return jax.vmap(function, axes)(*inner)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Under `each` or `vmap`, whether any problem raised the flag."""
    return flag


@anywhere.def_vmap
def _anywhere_rule(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def if_needed(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `flag` is set. Under `each`, it is skipped when no problem needs it.

    On a CPU this is a loop of at most one round, because XLA copies the large arrays that a `cond`
    reads. On a GPU such a loop would wait for the host twice.
    """
    needed, otherwise = varying((anywhere(flag), otherwise), flag)
    if not on_cpu():
        return lax.cond(needed, lambda: select(flag, compute(), otherwise), lambda: otherwise)
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (carry[0] & False, select(flag, compute(), carry[1])),
        (needed, otherwise),
    )[1]


def first_flagged(flags: Array, count: int) -> Array:
    """Positions of the first `count` flagged problems. `put` ignores the places left over."""
    return jnp.nonzero(flags, size=count, fill_value=len(flags))[0]


def take(tree: T, chosen: Array) -> T:
    """The problems at the `chosen` positions."""
    return jax.tree.map(
        lambda leaf: leaf if len(leaf) == 1 else jnp.take(leaf, chosen, 0, mode="clip"), tree
    )


def put(tree: T, chosen: Array, part: object) -> T:
    """`tree` with the problems at the `chosen` positions replaced by `part`."""
    return jax.tree.map(lambda whole, new: whole.at[chosen].set(new, mode="drop"), tree, part)


def fold(leaves: Sequence[Array], axes: Sequence[int | None]) -> tuple[list[Array], int, int]:
    """Merge the axis of a `vmap` into the batch's own. Also returns the sizes of the two."""
    outer = next(
        leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None
    )
    stacked = [
        leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    inner = max({leaf.shape[1] for leaf in stacked} - {1}, default=1)

    def merged(leaf: Array) -> Array:
        core = leaf.shape[2:]
        if leaf.shape[:2] == (1, 1) and outer * inner:
            return leaf[0]
        return jnp.broadcast_to(leaf, (outer, inner, *core)).reshape(outer * inner, *core)

    return [merged(leaf) for leaf in stacked], outer, inner
