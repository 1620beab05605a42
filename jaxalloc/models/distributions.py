"""The standard distributions of a latent error z, for life tests and ordinal responses."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, ndtri

from jaxalloc.models.special import (
    log_extreme_value_cdf,
    log_normal_density,
    log_normal_survival,
    normal_hazard,
)

FAR = 2000.0
"""Past ±FAR, the root of every density here has underflowed, so z may be clipped to it."""

_LARGEST_EXPONENT = 50  # its exponential fits in float32


class Distribution(NamedTuple):
    log_density: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]
    log_survival: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    hazard_slope: Callable[[Array], Array]  # the derivative of the log hazard
    top: float  # above this, what is left of the information is lost in rounding
    panels: Callable[[Array], list[Array]]  # from ζ <= top, the ends of quadratures that reach it


def _exp(z: Array) -> Array:
    return jnp.exp(jnp.minimum(z, _LARGEST_EXPONENT))


def _normal_panels(zeta: Array) -> list[Array]:
    bottom = -jnp.hypot(jnp.minimum(zeta, 0), 10)
    return [bottom, (bottom + zeta) / 2, zeta]


def _logistic_panels(zeta: Array) -> list[Array]:
    mode = jnp.minimum(zeta, 0)
    return [mode - 48, mode - 6, jnp.minimum(zeta, 6), zeta]


EXTREME_VALUE = Distribution(
    log_density=lambda z: z - _exp(z),
    log_cdf=log_extreme_value_cdf,
    log_survival=lambda z: -_exp(z),
    quantile=lambda share: jnp.log(-jnp.log1p(-share)),
    hazard_slope=jnp.ones_like,
    top=4,
    panels=lambda zeta: [zeta - 48, zeta - 6, zeta],
)
NORMAL = Distribution(
    log_density=log_normal_density,
    log_cdf=lambda z: log_normal_survival(-z),
    log_survival=log_normal_survival,
    quantile=ndtri,
    hazard_slope=lambda z: normal_hazard(z) - z,
    top=9,
    panels=_normal_panels,
)
LOGISTIC = Distribution(
    log_density=lambda z: -jax.nn.softplus(z) - jax.nn.softplus(-z),
    log_cdf=lambda z: -jax.nn.softplus(-z),
    log_survival=lambda z: -jax.nn.softplus(z),
    quantile=logit,
    hazard_slope=lambda z: jax.nn.sigmoid(-z),
    top=40,
    panels=_logistic_panels,
)


class Intervals(NamedTuple):
    """The m + 1 intervals that m edges make. Each has a probability π.

    An interval's row of a factor is its score times √π: `upper` times the gradient of its upper
    edge, less `lower` times that of its lower one.
    """

    roots: Array  # (..., m + 1) √π
    upper: Array  # (..., m + 1) the density at the upper edge over √π; 0 for the last
    lower: Array  # (..., m + 1) that at the lower edge; 0 for the first


def intervals(distribution: Distribution, edges: Array) -> Intervals:
    """`edges` (..., m) ascend, within ±FAR. Between two that are equal, everything is 0."""
    log_cdf = distribution.log_cdf(edges)
    log_survival = distribution.log_survival(edges)

    # A probability is the difference of two tails, on the side where they are small.
    below = (log_cdf < log_survival)[..., :-1]
    outer = jnp.where(below, log_cdf[..., 1:], log_survival[..., :-1])
    inner = jnp.where(below, log_cdf[..., :-1], log_survival[..., 1:])
    wide = inner < outer
    between = outer + jnp.log(-jnp.expm1(jnp.where(wide, inner - outer, -1)))
    log_roots = jnp.concatenate([log_cdf[..., :1], between, log_survival[..., -1:]], -1) / 2

    log_density = distribution.log_density(edges)
    upper = padded(jnp.exp(log_density - log_roots[..., :-1]), 0, 1)
    lower = padded(jnp.exp(log_density - log_roots[..., 1:]), 1, 0)
    empty = padded(~wide, 1, 1)
    return Intervals(*(jnp.where(empty, 0, part) for part in (jnp.exp(log_roots), upper, lower)))


def padded(array: Array, before: int, after: int) -> Array:
    """With so many zeros at the ends of its last axis."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(before, after)])
