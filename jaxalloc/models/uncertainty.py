"""Scenarios that stand for a distribution of planning values."""

import functools
import math
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import hermite_e, legendre

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_whole
from jaxalloc._typing import ArrayLike

_MOST_SCENARIOS = 10**6
_FEWEST_NODES = 4  # for each parameter; with fewer, Sobol's points do better
_MOST_UNIFORM_NODES = 1024
_MOST_NORMAL_NODES = 12  # these reach 5.5 standard deviations; further out, models break down


@numerics
def uniform(low: ArrayLike, high: ArrayLike, n: int = 256) -> tuple[Array, Array]:
    """Values (n, q) and probabilities (n,) for parameters that are uniform from `low` to `high`.

    They are Gauss's nodes if n allows four for each parameter that varies, and otherwise scrambled
    Sobol points. Where n is no product of node counts, some nodes are repeated.
    """
    low, high = (jnp.atleast_1d(as_real(end, "low and high")) for end in (low, high))
    widths = high - low
    if widths.ndim > 1 or (not isinstance(widths, jax.core.Tracer) and not (widths >= 0).all()):
        raise ValueError("low and high must be numbers, or have shape (q,), with low <= high")
    nodes, shares = _nodes(widths, n, legendre.leggauss, _MOST_UNIFORM_NODES, lambda u: 2 * u - 1)
    return low + widths * (nodes + 1) / 2, shares


@numerics
def gaussian(mean: ArrayLike, covariance: ArrayLike, n: int = 256) -> tuple[Array, Array]:
    """As `uniform`, for a normal distribution. `covariance` is (q, q), or the q variances."""
    from scipy.special import ndtri

    mean, spread = jnp.atleast_1d(as_real(mean, "mean")), as_real(covariance, "covariance")
    if mean.ndim > 1 or spread.shape not in ((), mean.shape, mean.shape * 2):
        raise ValueError(
            f"mean must have shape (q,), and covariance (q, q) or (q,); not {mean.shape} and "
            f"{spread.shape}"
        )
    spread = spread if spread.ndim == 2 else jnp.diag(spread + jnp.zeros_like(mean))
    fixed = jnp.diag(spread) == 0
    root = jnp.linalg.cholesky(spread + jnp.diag(fixed)) * ~fixed
    if not isinstance(root, jax.core.Tracer) and not jnp.isfinite(root).all():
        raise ValueError("covariance must be positive definite, but for parameters that are fixed")
    nodes, shares = _nodes(jnp.diag(spread), n, hermite_e.hermegauss, _MOST_NORMAL_NODES, ndtri)
    return mean + nodes @ root.T, shares


def _nodes(
    widths: Array, n: int, rule: Callable, most: int, quantile: Callable
) -> tuple[Array, Array]:
    """Standard nodes, which are zero for a parameter that is known to have no width."""
    check_whole(n, "n", 1, _MOST_SCENARIOS)
    traced = isinstance(widths, jax.core.Tracer)
    varies = np.ones(len(widths), bool) if traced else np.asarray(widths) > 0
    nodes, shares, q = np.zeros((n, len(widths))), np.full(n, 1 / n), int(varies.sum())
    if q > 1 and n < _FEWEST_NODES**q:
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that n is best a power of 2
            nodes[:, varies] = quantile(qmc.Sobol(q, seed=0).random(n))
    elif q > 0:
        counts = [min(int((n + 0.5) ** (1 / q)), most)] * q
        for axis in range(q):
            counts[axis] = min(counts[axis] + 1, n // (math.prod(counts) // counts[axis]), most)
        places, weights = zip(*map(rule, counts), strict=True)
        grid = np.stack(np.meshgrid(*places, indexing="ij"), -1).reshape(-1, q)
        which = np.arange(n) % len(grid)
        shares = (functools.reduce(np.multiply.outer, weights).ravel() / np.bincount(which))[which]
        nodes[:, varies] = grid[which]
    return jnp.asarray(nodes, widths.dtype), jnp.asarray(shares / shares.sum(), widths.dtype)
