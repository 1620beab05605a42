"""Generalised linear models."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import numerics
from jaxalloc._inputs import check_product, one_of
from jaxalloc._typing import ArrayLike, GlmFamily, Link, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.models import inputs
from jaxalloc.models.special import log_extreme_value_cdf, log_normal_hazard

# The logarithm of a run's weight (dμ/dη)² / Var(y) at linear predictor η, for unit dispersion, and
# whether η must be positive. The first link of a family is its default.
_Link = tuple[Callable[[Array], Array], bool]
_COUNTS: dict[Link, _Link] = {
    "log": (lambda eta: eta, False),
    "identity": (lambda eta: -jnp.log(eta), True),
}
_FAMILIES: dict[GlmFamily, dict[Link, _Link]] = {
    "binomial": {
        "logit": (lambda eta: -jax.nn.softplus(eta) - jax.nn.softplus(-eta), False),
        "probit": (lambda eta: log_normal_hazard(eta) + log_normal_hazard(-eta), False),
        "cloglog": (
            lambda eta: 2 * eta - jnp.exp(jnp.minimum(eta, 50)) - log_extreme_value_cdf(eta),
            False,
        ),
    },
    "poisson": _COUNTS,
    "negative_binomial": _COUNTS,  # which `glm` then divides by the overdispersion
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


def default_link(family: GlmFamily) -> Link:
    """The canonical one; for the negative binomial, the log."""
    return next(iter(_FAMILIES[family]))


@numerics
def glm(
    X: Rows,
    beta: ArrayLike,
    family: GlmFamily,
    link: Link | None = None,
    *,
    size: ArrayLike | None = None,
) -> Candidates:
    """A generalised linear model at the planning values `beta`, with dispersion 1.

    Args:
        X: (..., k, p) regressor rows.
        beta: (..., p).
        family: "binomial", "poisson", "negative_binomial", "gamma" or "gaussian".
        link: for binomial, "logit", "probit" or "cloglog"; for the two kinds of count, "log" or
            "identity"; for gamma, "inverse", "log" or "identity"; for Gaussian, "identity" or
            "log". The first is the default. A mean that must be positive and is not is invalid.
        size: (...) for the negative binomial only, whose variance is μ + μ² / size. It is no
            parameter: whether it is known or estimated, beta is estimated equally well.
    """
    one_of(family, "family", tuple(_FAMILIES))
    if (size is None) == (family == "negative_binomial"):
        raise ValueError('size is needed for family="negative_binomial", and for no other')
    links = _FAMILIES[family]
    link = default_link(family) if link is None else link
    one_of(link, f"the {family} link", tuple(links))
    log_weight, positive = links[link]
    rows, finite = inputs.regressors(X)
    eta, valid = inputs.predictor(rows, beta)
    valid = valid & finite & (eta > 0 if positive else True)
    eta = jnp.where(valid, eta, 1)
    log_weights = log_weight(eta)
    if size is not None:
        size, possible = inputs.positive(size, "size", eta)
        check_product(rows.shape[-2:], **{"X and beta": eta.shape[:-1], "size": size.shape[:-1]})
        log_mean = eta if link == "log" else jnp.log(eta)
        log_weights -= jax.nn.softplus(log_mean - jnp.log(size))
        valid &= possible
    root = jnp.exp(log_weights / 2)
    return inputs.finished((root[..., None] * rows)[..., None, :], valid)
