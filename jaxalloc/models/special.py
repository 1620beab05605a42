"""Special functions in forms whose values and derivatives stay finite in the tails."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_normal_density(u: Array) -> Array:
    """log φ(u)."""
    return -u * u / 2 - LOG_ROOT_TWO_PI


def normal_hazard(u: Array) -> Array:
    """φ(u) / (1 − Φ(u)). Its continued fraction takes over before either part underflows."""
    near, far = jnp.minimum(u, 5), jnp.maximum(u, 5)
    fraction = far
    for depth in range(28, 0, -1):
        fraction = far + depth / fraction
    return jnp.where(u < 5, 2 * jnp.exp(log_normal_density(near)) / erfc(near / 2**0.5), fraction)


def log_normal_hazard(u: Array) -> Array:
    """The logarithm of `normal_hazard`, also where that underflows."""
    low = jnp.minimum(u, 0)
    direct = log_normal_density(low) - jnp.log(erfc(low / 2**0.5) / 2)
    return jnp.where(u < 0, direct, jnp.log(normal_hazard(jnp.where(u < 0, 0, u))))


def log_normal_survival(u: Array) -> Array:
    """log(1 − Φ(u)), also where that underflows."""
    high = jnp.where(u < 0, 0, u)
    direct = jnp.log1p(-erfc(-jnp.where(u < 0, u, 0) / 2**0.5) / 2)
    return jnp.where(u < 0, direct, log_normal_density(high) - jnp.log(normal_hazard(high)))


def log_extreme_value_cdf(z: Array) -> Array:
    """log(1 − exp(−eᶻ))."""
    tail = jnp.exp(jnp.where(z < -12, z, -12))
    middle = jnp.log(-jnp.expm1(-jnp.exp(jnp.clip(z, -13, 4))))
    return jnp.where(z < -12, z - tail / 2 + tail * tail / 24, middle)


def integrate(integrand: Callable[[Array], Array], start: Array, end: Array, nodes: int) -> Array:
    """Gauss-Legendre quadrature. `integrand` gets the points along a new last axis."""
    points, weights = (jnp.asarray(a, end.dtype) for a in np.polynomial.legendre.leggauss(nodes))
    half = (end - start) / 2
    return half * (integrand((start + half)[..., None] + half[..., None] * points) @ weights)
