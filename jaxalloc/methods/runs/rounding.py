"""Whole numbers in proportion to weights, as Pukelsheim and Rieder round them."""

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import varying
from jaxalloc.methods.objective.certificate import greedy_fill

BISECTIONS = 60  # more than a float64 has bits


def multiplier_limit(runs: Array) -> Array:
    """A multiplier t with Σ ⌈t w⌉ > `runs` for weights that sum to 1, despite rounding errors."""
    return 1.01 * runs + 1


def round_up(weights: Array, runs: Array, lower: Array, upper: Array, top: Array) -> Array:
    """⌈t w⌉ within the bounds, for the multiplier t in [0, top] that gives `runs` in all."""

    def counts(multiplier: Array) -> Array:
        return jnp.clip(jnp.ceil(multiplier * weights).astype(jnp.int32), lower, upper)

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        fits = counts(middle).sum() <= runs
        return jnp.where(fits, middle, ends[0]), jnp.where(fits, ends[1], middle)

    low, high = lax.fori_loop(
        0, BISECTIONS, narrow, varying((jnp.zeros_like(top), top), (weights, runs))
    )
    # Those that step up between the two ends are tied.
    sure = counts(low)
    return (sure + greedy_fill(weights, counts(high) - sure, runs - sure.sum())).astype(jnp.int32)
