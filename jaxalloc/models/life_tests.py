"""Regression models for log lifetimes, with location μ = x'β and one scale or shape parameter s.

A run's information about (μ, s) is a 2×2 matrix R'R with R upper triangular. Its information about
(β, s) then has the two factor rows (R₁₁ x', R₁₂) and (0, R₂₂).
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_product, one_of
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Contrast
from jaxalloc.models import inputs
from jaxalloc.models.special import (
    integrate,
    log_extreme_value_cdf,
    log_normal_density,
    normal_hazard,
)

Triangle = tuple[Array, Array, Array]
"""R₁₁, R₁₂ and R₂₂."""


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
    return _candidates(rows, (1 / sigma, jnp.zeros_like(sigma), 2**0.5 / sigma), finite & possible)


@numerics
def weibull(
    X: Rows, beta: ArrayLike, sigma: ArrayLike, censor_time: ArrayLike | None = None
) -> Candidates:
    """log T = x'beta + sigma Z, with Z smallest extreme value. The parameters are (beta, sigma).

    Args:
        X: (..., k, p) regressor rows.
        beta: (..., p).
        sigma: (...) the scale; the Weibull shape is 1 / sigma.
        censor_time: when the test ends, in the units of T: a scalar, (..., k) for each condition,
            or (..., 1) for each problem. None and infinity mean no censoring.
    """
    rows, sigma, margin, valid = _arguments(X, beta, sigma, "sigma", censor_time)
    return _candidates(rows, _weibull_triangle(margin, sigma), valid)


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
    rows, alpha, margin, valid = _arguments(X, beta, alpha, "alpha", censor_time)
    return _candidates(rows, _birnbaum_saunders_triangle(margin, alpha), valid)


@numerics
def quantile_contrast(
    x: ArrayLike,
    probability: ArrayLike,
    model: Literal["weibull", "normal", "birnbaum_saunders"] = "weibull",
    *,
    alpha: ArrayLike | None = None,
) -> Contrast:
    """The criterion for estimating the log of a lifetime quantile at the use condition.

    Args:
        x: (..., p) the regressor row of the use condition.
        probability: (...) the share of units that have failed by that time.
        model: "weibull", "normal" or "birnbaum_saunders".
        alpha: (...) the planning value of the shape, for "birnbaum_saunders" only.
    """
    one_of(model, "model", ("weibull", "normal", "birnbaum_saunders"))
    if (alpha is None) == (model == "birnbaum_saunders"):
        raise ValueError('alpha is needed for model="birnbaum_saunders", and for no other')
    x = as_real(x, "x")
    if x.ndim < 1:
        raise ValueError("x must have shape (..., p): the use condition's regressor row")
    share, valid = inputs.positive(probability, "probability", x)
    valid &= share < 1
    share = jnp.where(valid, share, 0.5)
    slope = jnp.log(-jnp.log1p(-share)) if model == "weibull" else ndtri(share)
    if alpha is not None:  # log t = μ + 2 asinh(alpha z / 2)
        alpha, possible = inputs.positive(alpha, "alpha", x)
        slope /= jnp.hypot(1, alpha * slope / 2)
        valid &= possible
    batch = jnp.broadcast_shapes(x.shape[:-1], slope.shape[:-1])
    parts = [jnp.broadcast_to(part, (*batch, part.shape[-1])) for part in (x, slope)]
    return Contrast(jnp.where(valid, jnp.concatenate(parts, -1), jnp.nan))


def _arguments(
    X: Rows, beta: ArrayLike, scale: ArrayLike, name: str, censor_time: ArrayLike | None
) -> tuple[Array, ...]:
    """Rows, the scale (..., 1), log censor_time − μ, and which candidates are valid."""
    rows, finite = inputs.regressors(X)
    location, known = inputs.predictor(rows, beta)
    scale, possible = inputs.positive(scale, name, location)
    end = as_real(jnp.inf if censor_time is None else censor_time, "censor_time", rows.dtype)
    if end.shape[-1:] not in ((), (1,), location.shape[-1:]):
        raise ValueError(
            f"censor_time must be a scalar, (..., {location.shape[-1]}) for each condition or "
            f"(..., 1) for each problem, not {end.shape}"
        )
    batches = {"X and beta": location.shape[:-1], name: scale.shape[:-1]}
    _check_size(rows, **batches, censor_time=end.shape[:-1])
    ends = (end > 0) & (end < jnp.inf)
    margin = jnp.where(ends, jnp.log(jnp.where(ends, end, 1)) - location, jnp.inf)
    if censor_time is None:  # the same for every candidate, so computed once
        margin = jnp.full_like(scale, jnp.inf)
    return rows, scale, margin, finite & known & possible & (end > 0)


def _check_size(rows: Array, **batches: tuple[int, ...]) -> None:
    k, p = rows.shape[-2:]
    check_product((k, 2, p + 1), X=rows.shape[:-2], **batches)


def _candidates(rows: Array, triangle: Triangle, valid: Array) -> Candidates:
    r11, r12, r22, valid = jnp.broadcast_arrays(*triangle, valid)
    first = jnp.concatenate([r11[..., None] * rows, r12[..., None]], -1)
    second = jnp.zeros_like(first).at[..., -1].set(r22)
    return inputs.finished(jnp.stack([first, second], -2), valid)


@jax.jit
def _weibull_triangle(margin: Array, sigma: Array) -> Triangle:
    """The information is P(failure) · E[(1, 1 + z)(1, 1 + z)' | failure] / σ².

    So R follows from the mean and variance of z given z < ζ, with no cancellation however few
    units fail. They are integrated over the distance below ζ; above ζ = 4 all units fail.
    """
    zeta = jnp.clip(margin, -2000 * sigma, 4 * sigma) / sigma
    log_failing = log_extreme_value_cdf(zeta)

    def moments(depth: Array) -> Array:
        z = zeta[..., None] - depth
        density = jnp.exp((zeta - log_failing)[..., None] - depth - jnp.exp(z))
        return jnp.stack([density * depth, density * depth**2])

    knee, end = jnp.full_like(zeta, 6), jnp.full_like(zeta, 48)
    start = jnp.zeros_like(knee)
    mean, square = integrate(moments, start, knee, 40) + integrate(moments, knee, end, 40)
    r11 = jnp.exp(log_failing / 2) / sigma
    return r11, r11 * (1 + zeta - mean), r11 * jnp.sqrt(square - mean**2)


@jax.jit
def _birnbaum_saunders_triangle(margin: Array, alpha: Array) -> Triangle:
    """The failures' scores are integrated over v = asinh(αu / 2), in which they are smooth.

    Everything is scaled by φ(u_c) when u_c < 0, so that heavy censoring does not underflow.
    """
    reach = jnp.array([-55.0, 10.0], alpha.dtype).reshape(2, *[1] * alpha.ndim)
    edge = jnp.arcsinh(alpha * reach / 2)
    top = jnp.clip(margin / 2, edge[0], edge[1])
    cut = 2 / alpha * jnp.sinh(top)  # u_c
    low = jnp.where(cut < 0, cut, 0)
    shape = alpha[..., None]

    def products(v: Array) -> Array:
        u, r = 2 / shape * jnp.sinh(v), 2 / shape * jnp.cosh(v)
        density = jnp.exp(log_normal_density(u) + low[..., None] ** 2 / 2) * r
        location, scale = (u * r - u / r) / 2, (u * u - 1) / shape
        return density * jnp.stack([location * location, location * scale, scale * scale])

    bottom = jnp.arcsinh(-alpha * jnp.sqrt(low * low + 100) / 2)
    middle = (bottom + top) / 2
    i11, i12, i22 = integrate(products, bottom, middle, 64) + integrate(products, middle, top, 64)
    survivors = normal_hazard(cut) * jnp.exp(log_normal_density(cut) + low**2 / 2)
    location, scale = jnp.cosh(top) / alpha, cut / alpha
    i11 += survivors * location**2
    i12 += survivors * location * scale
    i22 += survivors * scale**2
    size = jnp.exp(-(low**2) / 4)
    rest = jnp.maximum(i22 - i12 * (i12 / i11), jnp.finfo(alpha.dtype).eps * i22)
    return size * jnp.sqrt(i11), size * i12 / jnp.sqrt(i11), size * jnp.sqrt(rest)
