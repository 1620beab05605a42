"""Regression models for log lifetimes, with location μ = x'β and one scale or shape parameter s.

A run's information about (μ, s) is a 2×2 matrix R'R. Its information about (β, s) then has the two
factor rows (R₁₁ x', R₁₂) and (R₂₁ x', R₂₂).
"""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_product, one_of
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Contrast
from jaxalloc.models import censoring, inputs
from jaxalloc.models.distributions import EXTREME_VALUE, LOGISTIC, NORMAL, Distribution

_ERRORS = {
    "weibull": EXTREME_VALUE,
    "lognormal": NORMAL,
    "loglogistic": LOGISTIC,
    "normal": NORMAL,
    "birnbaum_saunders": NORMAL,
}


@numerics
def normal(X: Rows, sigma: ArrayLike) -> Candidates:
    """Linear regression with normal errors. The parameters are (beta, sigma).

    Args:
        X: (..., k, p) regressor rows.
        sigma: (...) the errors' standard deviation.
    """
    rows, finite = inputs.regressors(X)
    sigma, possible = inputs.positive(sigma, "sigma", rows[..., 0])
    _check_size(rows, sigma=sigma.shape[:-1])
    factor = censoring.triangle(1 / sigma, jnp.zeros_like(sigma), 2**0.5 / sigma)
    return _candidates(rows, factor, finite & possible)


@numerics
def weibull(
    X: Rows,
    beta: ArrayLike,
    sigma: ArrayLike,
    censor_time: ArrayLike | None = None,
    *,
    inspections: ArrayLike | None = None,
) -> Candidates:
    """log T = x'beta + sigma Z, with Z smallest extreme value. The parameters are (beta, sigma).

    Args:
        X: (..., k, p) regressor rows.
        beta: (..., p).
        sigma: (...) the scale; the Weibull shape is 1 / sigma.
        censor_time: when the test ends, in the units of T: a scalar, (..., k) for each condition,
            or (..., 1) for each problem. None and infinity mean no censoring.
        inspections: in place of `censor_time`, the only times at which units are looked at, in
            ascending order; the last one censors. (m,), or (..., k, m) for each condition, or
            (..., 1, m) for each problem. To give a condition fewer, repeat a time.
    """
    return _location_scale(EXTREME_VALUE, X, beta, sigma, censor_time, inspections)


@numerics
def lognormal(
    X: Rows,
    beta: ArrayLike,
    sigma: ArrayLike,
    censor_time: ArrayLike | None = None,
    *,
    inspections: ArrayLike | None = None,
) -> Candidates:
    """As `weibull`, with Z standard normal."""
    return _location_scale(NORMAL, X, beta, sigma, censor_time, inspections)


@numerics
def loglogistic(
    X: Rows,
    beta: ArrayLike,
    sigma: ArrayLike,
    censor_time: ArrayLike | None = None,
    *,
    inspections: ArrayLike | None = None,
) -> Candidates:
    """As `weibull`, with Z standard logistic."""
    return _location_scale(LOGISTIC, X, beta, sigma, censor_time, inspections)


@numerics
def birnbaum_saunders(
    X: Rows, beta: ArrayLike, alpha: ArrayLike, censor_time: ArrayLike | None = None
) -> Candidates:
    """(2 / alpha) sinh((log T − x'beta) / 2) is standard normal. The parameters are (beta, alpha).

    Args:
        X: (..., k, p) regressor rows.
        beta: (..., p).
        alpha: (...) the shape.
        censor_time: as in `weibull`.
    """
    test = _life_test(X, beta, alpha, "alpha")
    margin, timed = _censoring_margin(test, censor_time)
    factor = censoring.censored_birnbaum_saunders(margin, test.scale)
    return _candidates(test.rows, factor, test.valid & timed)


@numerics
def quantile_contrast(
    x: ArrayLike,
    probability: ArrayLike,
    model: Literal[
        "weibull", "lognormal", "loglogistic", "normal", "birnbaum_saunders"
    ] = "weibull",
    *,
    alpha: ArrayLike | None = None,
) -> Contrast:
    """The criterion for estimating the log of a lifetime quantile at the use condition.

    Args:
        x: (..., p) the regressor row of the use condition.
        probability: (...) the share of units that have failed by that time.
        model: "weibull", "lognormal", "loglogistic", "normal" or "birnbaum_saunders".
        alpha: (...) the planning value of the shape, for "birnbaum_saunders" only.
    """
    one_of(model, "model", tuple(_ERRORS))
    if (alpha is None) == (model == "birnbaum_saunders"):
        raise ValueError('alpha is needed for model="birnbaum_saunders", and for no other')
    x = as_real(x, "x")
    if x.ndim < 1:
        raise ValueError("x must have shape (..., p): the use condition's regressor row")
    share, valid = inputs.positive(probability, "probability", x)
    valid &= share < 1
    share = jnp.where(valid, share, 0.5)
    slope = _ERRORS[model].quantile(share)
    if alpha is not None:  # log t = μ + 2 asinh(alpha z / 2)
        alpha, possible = inputs.positive(alpha, "alpha", x)
        slope /= jnp.hypot(1, alpha * slope / 2)
        valid &= possible
    batch = jnp.broadcast_shapes(x.shape[:-1], slope.shape[:-1])
    parts = [jnp.broadcast_to(part, (*batch, part.shape[-1])) for part in (x, slope)]
    return Contrast(jnp.where(valid, jnp.concatenate(parts, -1), jnp.nan))


class _LifeTest(NamedTuple):
    rows: Array  # (..., k, p)
    location: Array  # (..., k)
    scale: Array  # (..., 1), or the shape
    valid: Array  # (..., k)


def _life_test(X: Rows, beta: ArrayLike, scale: ArrayLike, name: str) -> _LifeTest:
    rows, finite = inputs.regressors(X)
    location, known = inputs.predictor(rows, beta)
    scale, possible = inputs.positive(scale, name, location)
    return _LifeTest(rows=rows, location=location, scale=scale, valid=finite & known & possible)


def _location_scale(
    error: Distribution,
    X: Rows,
    beta: ArrayLike,
    sigma: ArrayLike,
    censor_time: ArrayLike | None,
    inspections: ArrayLike | None,
) -> Candidates:
    if censor_time is not None and inspections is not None:
        raise ValueError("the last inspection ends the test; add censor_time to the inspections")
    test = _life_test(X, beta, sigma, "sigma")
    if inspections is None:
        margin, timed = _censoring_margin(test, censor_time)
        factor = censoring.censored(error, margin, test.scale)
    else:
        margins, timed = _inspection_margins(test, inspections)
        factor = censoring.inspected(error, margins, test.scale)
    return _candidates(test.rows, factor, test.valid & timed)


def _censoring_margin(test: _LifeTest, censor_time: ArrayLike | None) -> tuple[Array, Array]:
    """log censor_time − μ, and whether that time is possible."""
    k = test.rows.shape[-2]
    end = as_real(jnp.inf if censor_time is None else censor_time, "censor_time", test.rows.dtype)
    if end.shape[-1:] not in ((), (1,), (k,)):
        raise ValueError(
            f"censor_time must be a scalar, (..., {k}) for each condition or "
            f"(..., 1) for each problem, not {end.shape}"
        )
    _check_size(test.rows, **_batches(test), censor_time=end.shape[:-1])
    if censor_time is None:  # the same for every candidate, so computed once
        return jnp.full_like(test.scale, jnp.inf), end > 0
    return _log_time(end) - test.location, end > 0


def _inspection_margins(test: _LifeTest, inspections: ArrayLike) -> tuple[Array, Array]:
    """(..., k, m) the log of each time less μ, and whether the times are possible."""
    k = test.rows.shape[-2]
    times = jnp.atleast_2d(as_real(inspections, "inspections", test.rows.dtype))
    if times.shape[-2] not in (1, k) or times.shape[-1] == 0:
        raise ValueError(
            f"inspections must have shape (m,), (..., {k}, m) for each condition or (..., 1, m) "
            f"for each problem, with m at least 1, not {jnp.shape(jnp.asarray(inspections))}"
        )
    batches = _batches(test) | {"inspections": times.shape[:-2]}
    _check_size(test.rows, **batches)
    check_product((k, times.shape[-1] + 1, 2), **batches)
    ascending = (times[..., 1:] >= times[..., :-1]).all(-1)
    possible = ascending & (times[..., 0] >= 0) & (times[..., -1] > 0)
    return _log_time(times) - test.location[..., None], possible


def _log_time(time: Array) -> Array:
    """With a finite derivative at 0 and at infinity too."""
    ordinary = (time > 0) & (time < jnp.inf)
    limit = jnp.where(time > 0, jnp.inf, -jnp.inf)
    return jnp.where(ordinary, jnp.log(jnp.where(ordinary, time, 1)), limit)


def _batches(test: _LifeTest) -> dict[str, tuple[int, ...]]:
    return {"X and beta": test.location.shape[:-1], "the scale": test.scale.shape[:-1]}


def _check_size(rows: Array, **batches: tuple[int, ...]) -> None:
    k, p = rows.shape[-2:]
    check_product((k, 2, p + 1), X=rows.shape[:-2], **batches)


def _candidates(rows: Array, factor: Array, valid: Array) -> Candidates:
    """From factors (..., k or 1, 2, 2) for the location and the scale."""
    by_beta = factor[..., :1] * rows[..., None, :]
    by_scale = jnp.broadcast_to(factor[..., 1:], (*by_beta.shape[:-1], 1))
    return inputs.finished(jnp.concatenate([by_beta, by_scale], -1), valid)
