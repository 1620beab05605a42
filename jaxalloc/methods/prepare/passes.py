"""Passes over all the candidates, a block at a time, so no copy of them is made."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import varying
from jaxalloc._batching import if_needed
from jaxalloc._device import on_cpu

_LEAST_ASPECT = 16  # a block has this many rows for each column, so its triangle is far smaller


class _Sizes(NamedTuple):
    """How a pass is cut up."""

    entries: int  # of a block
    blocks: int | None  # taken side by side; None for one
    norm_entries: int  # `squared_norms` reads a block only once, and gains from larger ones


# For larger blocks, OpenBLAS wakes threads that compete with XLA's.
_CPU = _Sizes(1 << 13, None, 1 << 21)
# jaxlib makes one call of a batch of QRs if it has at most 128 times as many rows as matrices.
_GPU = _Sizes(1 << 13, 1 << 9, 1 << 24)


def map_blocks(function: Callable[[Array, Array], Array], factors: Array, weights: Array) -> Array:
    """Stack `function(factors, weights)` over blocks that count every candidate once.

    The factors of a candidate without weight arrive as zeros, whatever they held.
    """
    firsts, block_at = _blocks(factors, weights)
    if len(firsts) == 1:
        return function(*block_at(firsts[0]))[None]
    side_by_side = _sizes().blocks
    return lax.map(lambda first: function(*block_at(first)), firsts, batch_size=side_by_side)


def fold_blocks(
    function: Callable[[Array, Array], Array], factors: Array, weights: Array, start: Array
) -> Array:
    """`start` plus the sum of what `map_blocks` would stack, for results too large to keep."""
    firsts, block_at = _blocks(factors, weights)
    return lax.fori_loop(
        0,
        len(firsts),
        lambda index, total: total + function(*block_at(firsts[index])),
        varying(start, (factors, weights)),
    )


def information(factors: Array, weights: Array) -> Array:
    """Σ w_l F_l' F_l, of shape (p, p), from factors (k, r, p)."""
    p = factors.shape[-1]
    return (factors * weights[:, None, None]).reshape(-1, p).T @ factors.reshape(-1, p)


def whitened_information(factors: Array, weights: Array, transform: Array) -> Array:
    """`information(factors @ transform, weights)`. Blocks without weight are skipped."""

    def of_block(block: Array, share: Array) -> Array:
        nothing = varying(jnp.zeros_like(transform), (block, share, transform))
        return if_needed((share != 0).any(), lambda: information(block @ transform, share), nothing)

    return map_blocks(of_block, factors, weights).sum(0)


def squared_norms(factors: Array, dual: Array) -> Array:
    """|F_l H|² for every candidate, (k,), given H of shape (p, s)."""
    k, _, p = factors.shape
    size = _block_size(factors, _sizes().norm_entries)

    def norms(block: Array) -> Array:
        return jnp.square(block.reshape(-1, p) @ dual).reshape(size, -1).sum(1)

    def fill(index: Array, filled: Array) -> Array:
        start = jnp.minimum(index * size, k - size)
        block = lax.dynamic_slice_in_dim(factors, start, size)
        return lax.dynamic_update_slice_in_dim(filled, norms(block), start, 0)

    if size == k:
        return norms(factors)
    return lax.fori_loop(0, -(-k // size), fill, varying(jnp.zeros(k, factors.dtype), factors))


def _sizes() -> _Sizes:
    return _CPU if on_cpu() else _GPU


def _block_size(factors: Array, entries: int) -> int:
    k, r, p = factors.shape
    return min(k, max(entries // (r * p), _LEAST_ASPECT * p // r, 1))


def _blocks(factors: Array, weights: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
    """Where each block begins, and a function from that to its factors and weights."""
    k, size = len(factors), _block_size(factors, _sizes().entries)

    def block_at(first: Array) -> tuple[Array, Array]:
        start = jnp.minimum(first, k - size)  # the last block overlaps the one before it
        share = lax.dynamic_slice_in_dim(weights, start, size)
        share = jnp.where(start + jnp.arange(size) >= first, share, 0)
        block = lax.dynamic_slice_in_dim(factors, start, size)
        return jnp.where(share[:, None, None] > 0, block, 0), share

    return jnp.arange(0, k, size), block_at
