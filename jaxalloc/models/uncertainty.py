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
from jaxalloc._inputs import as_floats, as_real, check_entries, check_whole, real_dtype
from jaxalloc._typing import ArrayLike

_MOST_SCENARIOS = 10**6
_FEWEST_NODES = 4  # for each parameter; with fewer, Sobol's points do better
_MOST_UNIFORM_NODES = 1024
_MOST_NORMAL_NODES = 12  # these reach 5.5 standard deviations; further out, models break down
_ASYMMETRY = 1e-2  # of a correlation, as rounding in print may leave


@numerics
def uniform(low: ArrayLike, high: ArrayLike, n: int = 256) -> tuple[Array, Array]:
    """Values (n, q) and probabilities (n,) for parameters that are uniform from `low` to `high`.

    They are Gauss's nodes if n allows four for each parameter that varies, and otherwise scrambled
    Sobol points. Where n is no product of node counts, some nodes are repeated.
    """
    low, high = _concrete(low, "low and high"), _concrete(high, "low and high")
    widths = high - low
    if widths.ndim > 1 or (isinstance(widths, np.ndarray) and not (widths >= 0).all()):
        raise ValueError("low and high must be numbers, or have shape (q,), with low <= high")
    nodes, shares = _nodes(widths, n, legendre.leggauss, _MOST_UNIFORM_NODES, lambda u: 2 * u - 1)
    return jnp.where(widths >= 0, low + widths * (nodes + 1) / 2, jnp.nan), shares


@numerics
def gaussian(mean: ArrayLike, covariance: ArrayLike, n: int = 256) -> tuple[Array, Array]:
    """As `uniform`, for a normal distribution. `covariance` is (q, q), or the q variances."""
    from scipy.special import ndtri

    mean = _concrete(mean, "mean")
    spread = _concrete(covariance, "covariance")
    if mean.ndim > 1 or spread.shape not in ((1,), mean.shape, mean.shape * 2):
        raise ValueError(
            f"mean must have shape (q,), and covariance (q, q) or (q,); not {mean.shape} and "
            f"{spread.shape}"
        )
    variances = spread.diagonal() if spread.ndim == 2 else spread + np.zeros(len(mean), mean.dtype)
    matrix = spread if spread.ndim == 2 else jnp.diag(variances)
    fixed = variances == 0
    spreads = jnp.outer(variances**0.5, variances**0.5)
    sound = (jnp.abs(matrix - matrix.T) <= _ASYMMETRY * spreads) & ((matrix == 0) | (spreads > 0))
    root = jnp.linalg.cholesky(jnp.where(sound, matrix, jnp.nan) + jnp.diag(fixed)) * ~fixed
    if not isinstance(root, jax.core.Tracer) and not jnp.isfinite(root).all():
        raise ValueError(
            "covariance must be symmetric and positive definite, but for rows and columns of zeros"
        )
    nodes, shares = _nodes(variances, n, hermite_e.hermegauss, _MOST_NORMAL_NODES, ndtri)
    return mean + nodes @ root.T, shares


def _concrete(value: ArrayLike, name: str) -> np.ndarray | Array:
    """As `as_real`, with at least one axis, and in NumPy unless it is traced.

    Under `jit`, even arithmetic on JAX's constants gives a tracer.
    """
    array = as_floats(value, name)
    if isinstance(array, jax.core.Tracer):
        return jnp.atleast_1d(as_real(array, name))
    return np.atleast_1d(np.asarray(array, real_dtype(array, name)))


def _nodes(
    widths: np.ndarray | Array, n: int, rule: Callable, most: int, quantile: Callable
) -> tuple[Array, Array]:
    """Standard nodes (n, q), which are zero for a parameter without width, and their shares."""
    check_whole(n, "n", 1, _MOST_SCENARIOS)
    varies = widths > 0
    q = len(widths)
    # Traced widths choose at run time, among the nodes for every number of varying parameters.
    counts = [int(varies.sum())] if isinstance(varies, np.ndarray) else list(range(q + 1))
    check_entries((n, max(sum(counts), q)), "the nodes")
    choices = [_nodes_for(count, n, rule, most, quantile) for count in counts]
    nodes, shares = zip(*choices, strict=True)
    table = jnp.asarray(np.hstack([np.zeros((n, 1)), *nodes]), widths.dtype)
    chosen = varies.sum() - counts[0]
    before = jnp.asarray(np.cumsum([0, *counts]))[chosen]
    columns = jnp.where(varies, before + varies.cumsum(), 0)
    return table[:, columns], jnp.asarray(np.stack(shares), widths.dtype)[chosen]


def _nodes_for(
    q: int, n: int, rule: Callable, most: int, quantile: Callable
) -> tuple[np.ndarray, np.ndarray]:
    """For q parameters that all vary."""
    if q == 0:
        return np.zeros((n, 0)), np.full(n, 1 / n)
    if q > 1 and n < _FEWEST_NODES**q:
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that n is best a power of 2
            return quantile(qmc.Sobol(q, seed=0).random(n)), np.full(n, 1 / n)
    counts = [min(int((n + 0.5) ** (1 / q)), most)] * q
    for axis in range(q):
        counts[axis] = min(counts[axis] + 1, n // (math.prod(counts) // counts[axis]), most)
    places, weights = zip(*map(rule, counts), strict=True)
    grid = np.stack(np.meshgrid(*places, indexing="ij"), -1).reshape(-1, q)
    which = np.arange(n) % len(grid)
    shares = (functools.reduce(np.multiply.outer, weights).ravel() / np.bincount(which))[which]
    return grid[which], shares / shares.sum()
