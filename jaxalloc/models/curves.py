"""Nonlinear regression: any JAX function as the mean."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_product
from jaxalloc._typing import ArrayLike
from jaxalloc.candidates import Candidates
from jaxalloc.models import functions
from jaxalloc.models.factors import standard_deviation, whitened
from jaxalloc.models.jacobian import jacobian_of, value_of


@numerics
def nonlinear(
    mean: Callable[[Array, Any], ArrayLike],
    points: ArrayLike,
    theta: Any,
    *,
    variance: ArrayLike | Callable[..., ArrayLike] | None = None,
) -> Candidates:
    """Nonlinear regression at the planning values `theta`.

    Args:
        mean: a JAX function `(point, theta)` that returns a scalar, or a vector of r responses.
            It may solve an ODE.
        points: (k,) scalars, or (..., k, d) vectors. For a batch of scalar points use d = 1.
        theta: (..., p); or a pytree, such as a dictionary, whose leaves hold the parameters in
            JAX's order, which sorts keys. For a batch of pytrees, use `jax.vmap`.
        variance: of the errors; 1 by default. A scalar, one for each response, a covariance
            (r, r), or for one response one for each point. Or a function that gives one of the
            first three, from `(point, theta)` or from the mean alone. It weighs the runs, and is
            not taken to carry information about theta.
    """
    given = functions.arguments(points, theta)

    def responses(point: Array, theta: Array) -> Array:
        return functions.responses(mean(given.own_point(point), given.own_theta(theta)))

    (r,) = given.shape_of(responses)
    k = given.points.shape[-2]
    check_product((k, r, given.theta.shape[-1]), **given.batches)
    rows = jacobian_of(responses, given.points, given.theta[..., None, :])
    if variance is None:
        return Candidates(rows)
    if callable(variance):
        return Candidates(_weighted_by_function(rows, variance, mean, given))
    spread = as_real(variance, "variance", given.theta.dtype)
    if r == 1 and spread.shape == (k,):
        return Candidates(rows / standard_deviation(spread)[:, None, None])
    return Candidates(_weighted(rows, spread))


def _weighted_by_function(
    rows: Array,
    variance: Callable[..., ArrayLike],
    mean: Callable[[Array, Any], ArrayLike],
    given: functions.Arguments,
) -> Array:
    of_mean = len(inspect.signature(variance).parameters) == 1

    def spread(point: Array, theta: Array) -> Array:
        at = (given.own_point(point), given.own_theta(theta))
        return as_real(variance(mean(*at)) if of_mean else variance(*at), "variance", theta.dtype)

    shape = given.shape_of(spread)
    entries = value_of(lambda *at: spread(*at).ravel(), given.points, given.theta[..., None, :])

    def one(rows: Array, entries: Array) -> Array:
        return _weighted(rows, entries.reshape(shape))

    return jnp.vectorize(one, signature="(r,p),(n)->(r,p)")(rows, entries)


def _weighted(rows: Array, spread: Array) -> Array:
    """L⁻¹ times the rows (..., r, p), where LL' is the covariance."""
    r = rows.shape[-2]
    if spread.shape in ((), (1,), (r,)):
        return rows / standard_deviation(spread)[..., None]
    if spread.shape != (r, r):
        raise ValueError(
            f"variance must be a scalar, or have shape ({r},) or ({r}, {r}) for the {r} "
            f"responses, not {spread.shape}"
        )
    return whitened(rows, jnp.where(jnp.allclose(spread, spread.T), spread, jnp.nan))
