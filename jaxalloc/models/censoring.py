"""What one unit of a life test tells about the location μ and the scale or shape s of its log life.

Each function gives a 2×2 factor R of that information, R'R, for every `margin`: the log of a time,
less μ.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc.models.distributions import FAR, Distribution, intervals, padded
from jaxalloc.models.factors import reduced
from jaxalloc.models.special import integrate, log_normal_density, normal_hazard

_NODES = 40  # in each panel


def triangle(r11: Array, r12: Array, r22: Array) -> Array:
    """(..., 2, 2) the upper triangular matrices with these entries."""
    r11, r12, r22 = jnp.broadcast_arrays(r11, r12, r22)
    return jnp.stack([jnp.stack([r11, r12], -1), jnp.stack([jnp.zeros_like(r22), r22], -1)], -2)


@jax.jit(static_argnums=0)
def censored(error: Distribution, margin: Array, sigma: Array) -> Array:
    """A unit that is watched until the margin, which is ζ in units of σ.

    With H the slope of the log hazard, the information is the integral of (H, 1 + zH)(H, 1 + zH)'
    / σ² over the failures (Efron and Johnstone, 1990). Both z and the density are taken relative
    to a typical failure, so that nothing cancels or underflows however few units fail.
    """
    zeta = jnp.clip(margin, -FAR * sigma, error.top * sigma) / sigma
    typical = jnp.minimum(zeta, 0)
    log_height = error.log_density(typical)

    def products(z: Array) -> Array:
        density = jnp.exp(error.log_density(z) - log_height[..., None])
        location = error.hazard_slope(z)
        scale = 1 + (z - typical[..., None]) * location
        return density * jnp.stack([location * location, location * scale, scale * scale])

    ends = jnp.stack(error.panels(zeta))
    i11, i12, i22 = integrate(products, ends[:-1], ends[1:], _NODES).sum(1)
    size = jnp.exp(log_height / 2) / sigma
    r11 = size * jnp.sqrt(i11)
    return triangle(r11, r11 * (typical + i12 / i11), size * jnp.sqrt(i22 - i12 * (i12 / i11)))


@jax.jit(static_argnums=0)
def inspected(error: Distribution, margins: Array, sigma: Array) -> Array:
    """A unit of which only the interval is seen, between margins (..., m), in which it failed."""
    sigma = sigma[..., None]
    edges = jnp.clip(margins, -FAR * sigma, FAR * sigma) / sigma
    _, upper, lower = intervals(error, edges)
    location = upper - lower
    scale = upper * padded(edges, 0, 1) - lower * padded(edges, 1, 0)
    return reduced(jnp.stack([location, scale], -1)) / sigma[..., None]


@jax.jit
def censored_birnbaum_saunders(margin: Array, alpha: Array) -> Array:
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
    return triangle(size * jnp.sqrt(i11), size * i12 / jnp.sqrt(i11), size * jnp.sqrt(rest))
