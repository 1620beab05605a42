"""Pukelsheim and Rieder's efficient rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._inputs import as_real, as_whole
from jaxalloc._typing import ArrayLike
from jaxalloc.methods.runs.rounding import multiplier_limit, round_up

MAX_RUNS = 10**9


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
