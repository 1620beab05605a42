"""Pukelsheim and Rieder's efficient rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import as_array, as_real, nonzero, numerics, varying
from jaxalloc.kernels.assess import greedy_fill

MAX_RUNS = 10**9


def apportion(weights: Any, runs: Any) -> Array:
    """Whole numbers (..., k) that sum to `runs`, by efficient rounding of `weights` (..., k).

    Every positive weight gets at least one run. With fewer runs than that needs, the largest
    weights get one each, and the design may be singular: `exact` is then the better tool. Ties go
    to the larger weight, then to the earlier candidate. Weights need not be normalised. If they
    are negative, not finite or all zero, as after a failed solve, the counts are all zero.
    """
    weights = as_real(weights, "weights")
    if weights.ndim < 1 or weights.shape[-1] == 0:
        raise ValueError(f"weights must have shape (..., k) with k at least 1, not {weights.shape}")
    return _apportion(weights, checked_runs(runs, 0, MAX_RUNS))


def checked_runs(runs: Any, least: int, most: int) -> Any:
    """`runs` as an integer array. A plain number outside the limits raises."""
    if isinstance(runs, int | np.integer) and not least <= runs <= most:
        raise ValueError(f"runs must be from {least} to {most:,}, not {runs}")
    array = as_array(runs, "runs")
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"runs must be a whole number, not {array.dtype}")
    return array


def round_up(weights: Array, runs: Array, lower: Array, upper: Array, top: Array) -> Array:
    """⌈t w⌉ within the bounds, for the multiplier t in [0, top] that gives `runs` in all."""

    def counts(multiplier: Array) -> Array:
        return jnp.clip(jnp.ceil(multiplier * weights).astype(jnp.int32), lower, upper)

    def narrow(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        fits = counts(middle).sum() <= runs
        return jnp.where(fits, middle, ends[0]), jnp.where(fits, ends[1], middle)

    low, high = lax.fori_loop(0, 60, narrow, varying((jnp.zeros_like(top), top), (weights, runs)))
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
        top = 1.01 * runs.astype(weights.dtype) + 1
        return round_up(weights / weights.sum(), runs, jnp.zeros_like(runs), runs, top)

    return jnp.vectorize(one, signature="(k),()->(k)")(lax.stop_gradient(weights), runs)
