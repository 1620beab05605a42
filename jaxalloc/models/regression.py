"""Generalised linear and nonlinear regression."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_batches, one_of
from jaxalloc._typing import ArrayLike, GlmFamily, Link, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.models import inputs
from jaxalloc.models.division import with_steady_division
from jaxalloc.models.special import log_extreme_value_cdf, log_normal_hazard

# The logarithm of a run's weight (dμ/dη)² / Var(y) at linear predictor η, for unit dispersion, and
# whether η must be positive. The first link of a family is its default.
_Link = tuple[Callable[[Array], Array], bool]
_FAMILIES: dict[GlmFamily, dict[Link, _Link]] = {
    "binomial": {
        "logit": (lambda eta: -jax.nn.softplus(eta) - jax.nn.softplus(-eta), False),
        "probit": (lambda eta: log_normal_hazard(eta) + log_normal_hazard(-eta), False),
        "cloglog": (
            lambda eta: 2 * eta - jnp.exp(jnp.minimum(eta, 50)) - log_extreme_value_cdf(eta),
            False,
        ),
    },
    "poisson": {
        "log": (lambda eta: eta, False),
        "identity": (lambda eta: -jnp.log(eta), True),
    },
    "gamma": {
        "inverse": (lambda eta: -2 * jnp.log(eta), True),
        "log": (jnp.zeros_like, False),
        "identity": (lambda eta: -2 * jnp.log(eta), True),
    },
    "gaussian": {
        "identity": (jnp.zeros_like, False),
        "log": (lambda eta: 2 * eta, False),
    },
}

_NUDGE_POWERS = (0.45, 0.33, 0.22, 0.14, 0.09, 0.06)  # of the least float; the tiniest comes first


@numerics
def glm(X: Rows, beta: ArrayLike, family: GlmFamily, link: Link | None = None) -> Candidates:
    """A generalised linear model at the planning values `beta`, with dispersion 1.

    Args:
        X: (..., k, p) regressor rows.
        beta: (..., p).
        family: "binomial", "poisson", "gamma" or "gaussian".
        link: for binomial, "logit", "probit" or "cloglog"; for Poisson, "log" or "identity"; for
            gamma, "inverse", "log" or "identity"; for Gaussian, "identity" or "log". The first,
            canonical one is the default. A mean that must be positive and is not is invalid.
    """
    one_of(family, "family", tuple(_FAMILIES))
    links = _FAMILIES[family]
    link = next(iter(links)) if link is None else link
    one_of(link, f"the {family} link", tuple(links))
    log_weight, positive = links[link]
    rows, finite = inputs.regressors(X)
    eta, valid = inputs.predictor(rows, beta)
    valid = valid & finite & (eta > 0 if positive else True)
    root = jnp.exp(log_weight(jnp.where(valid, eta, 1)) / 2)
    return inputs.finished((root[..., None] * rows)[..., None, :], valid)


@numerics
def nonlinear(
    mean: Callable[[Array, Array], ArrayLike], points: ArrayLike, theta: ArrayLike
) -> Candidates:
    """Nonlinear regression with independent errors of variance 1, at the planning values `theta`.

    Args:
        mean: a JAX function `(point, theta)` that returns a scalar, or a vector of responses.
        points: (k,) scalars, or (..., k, d) vectors. For a batch of scalar points use d = 1.
        theta: (..., p).
    """
    points, theta = as_real(points, "points"), as_real(theta, "theta")
    if points.ndim < 1 or theta.ndim < 1 or 0 in points.shape[-2:] or theta.shape[-1] == 0:
        raise ValueError(
            f"points must have shape (k,) or (..., k, d), and theta (..., p); "
            f"not {points.shape} and {theta.shape}"
        )
    dtype = jnp.result_type(points, theta)
    check_batches(points=points.shape[:-2], theta=theta.shape[:-1])

    def responses(point: Array, theta: Array) -> Array:
        found = jnp.asarray(mean(point, theta))
        if found.ndim > 1:
            raise ValueError(f"mean must return a scalar or a vector, not shape {found.shape}")
        return found.reshape(-1)

    def one(point: Array, theta: Array) -> Array:
        point = point[0] if points.ndim == 1 else point
        return _jacobian(with_steady_division(responses, point, theta), point, theta)

    vectors = points[:, None] if points.ndim == 1 else points
    factors = jnp.vectorize(one, signature="(d),(p)->(r,p)")
    return Candidates(factors(vectors.astype(dtype), theta.astype(dtype)[..., None, :]))


def _jacobian(mean: Callable[[Array, Array], Array], point: Array, theta: Array) -> Array:
    """∂mean/∂theta, (r, p), through removable singularities.

    At a dose of 0, (dose / ed50)^h and the like have a derivative, but the chain rule meets 0 · ∞
    on the way. There the limit is taken: the zero is replaced by tiny numbers, and the result
    accepted if it does not depend on how tiny.
    """
    jacobian = jax.jacfwd(mean, 1)
    at, guess = jax.lax.stop_gradient((point, theta))
    info = jnp.finfo(point.dtype)
    nudges = jnp.asarray([float(info.tiny) ** power for power in _NUDGE_POWERS], point.dtype)

    def trial(nudge: Array) -> tuple[Array, Array]:
        """The Jacobian there, and whether it and its derivative in theta are finite."""
        at_nudge = functools.partial(jacobian, jnp.where(at == 0, nudge, at))
        found, slope = jax.jvp(at_nudge, (guess,), (jnp.ones_like(guess),))
        return found, _all_finite(found, slope)

    trials, smooth = jax.vmap(trial)(jnp.append(nudges, 0))
    trials, smooth, regular = trials[:-1], smooth[:-2], smooth[-1]
    allowed = info.eps**0.25 * (1e-2 + jnp.abs(trials[1:]))
    settled = (jnp.abs(trials[:-1] - trials[1:]) <= allowed).all((1, 2))
    nudge = nudges[jnp.argmax(settled * (1 + smooth))]
    point = jnp.where((at == 0) & ~regular & settled.any(), nudge, point)

    # The Jacobian's own derivatives flow only where they are finite.
    at = jax.lax.stop_gradient(point)
    by_point, by_theta = (jax.jacfwd(jacobian, argument)(at, guess) for argument in (0, 1))
    valid = _all_finite(at, guess) & ~jnp.isnan(mean(at, guess)).any()
    point = jnp.where(valid & _all_finite(by_point), point, at)
    theta = jnp.where(valid & _all_finite(by_theta), theta, guess)
    return jnp.where(valid, jacobian(point, theta), jnp.nan)


def _all_finite(*arrays: Array) -> Array:
    return jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()
