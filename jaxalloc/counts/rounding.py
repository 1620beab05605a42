"""Pukelsheim and Rieder's efficient rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import nonzero, numerics, varying
from jaxalloc._inputs import as_real, as_whole
from jaxalloc._typing import ArrayLike
from jaxalloc.methods.assess import greedy_fill

MAX_RUNS = 10**9
BISECTIONS = 60  # more than a float64 has bits


def apportion(weights: ArrayLike, runs: ArrayLike) -> Array:
    """Whole numbers (..., k) that sum to `runs`, by efficient rounding of `weights` (..., k).

    Every positive weight gets at least one run. With fewer runs than that needs, the largest
    weights get one each, and the design may be singular: `exact` is then the better tool. Ties go
    to the larger weight, then to the earlier candidate. Weights need not be normalised. If they
    are negative, not finite or all zero, as after a failed solve, the counts are all zero.
    """
    shares = as_real(weights, "weights")
    if shares.ndim < 1 or shares.shape[-1] == 0:
        raise ValueError(f"weights must have shape (..., k) with k at least 1, not {shares.shape}")
    return _apportion(shares, checked_runs(runs, 0, MAX_RUNS))


def checked_runs(runs: ArrayLike, least: int, most: int) -> np.ndarray | Array:
    """`runs` as an integer array. A plain number outside the limits raises."""
    if isinstance(runs, int | np.integer) and not least <= runs <= most:
        raise ValueError(f"runs must be from {least} to {most:,}, not {runs}")
    return as_whole(runs, "runs")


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


@jax.jit
@numerics
def _apportion(weights: Array, runs: Array) -> Array:
    def one(weights: Array, runs: Array) -> Array:
        valid = (jnp.isfinite(weights) & (weights >= 0)).all() & (weights > 0).any()
        valid &= (runs >= 0) & (runs <= MAX_RUNS)
        weights = jnp.where(valid, weights / nonzero(weights.max()), 1)
        runs = jnp.where(valid, runs, 0).astype(jnp.int32)
        top = multiplier_limit(runs.astype(weights.dtype))
        return round_up(weights / weights.sum(), runs, jnp.zeros_like(runs), runs, top)

    return jnp.vectorize(one, signature="(k),()->(k)")(lax.stop_gradient(weights), runs)
