"""A check on derivatives that come from an adjoint ODE solver.

`odeint` finds them by integrating the state backwards. Where the state decays, as a drug in the gut
does, that is unstable, and the result can be wrong by many orders of magnitude.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_STEP = 2e-3  # of each parameter's size
_MULTIPLES = (1, 2, 3)  # of that step. Their differences disagree by their own noise and bias
_DOUBT = 10  # times that disagreement
_RELATIVE = 5e-3  # of a response's own change
_NEGLIGIBLE = 1e-4  # of the largest change in any response at any point
_GOLDEN = (5**0.5 - 1) / 2


def contradicted(
    mean: Callable[[Array, Array], Array], points: Array, theta: Array, jacobian: Array
) -> Array:
    """(..., r) True where central differences, in one direction, refute a row of the Jacobian."""
    uneven = 0.5 + np.arange(1, theta.shape[-1] + 1) * _GOLDEN % 1  # so that errors do not cancel
    step = _STEP * uneven.astype(theta.dtype) * jnp.where(theta == 0, 1, theta)
    multiples = jnp.asarray(_MULTIPLES, theta.dtype)

    def moved(multiple: Array) -> Array:
        return jnp.vectorize(mean, signature="(d),(p)->(r)")(points, theta + multiple * step)

    above, below = jnp.split(jax.vmap(moved)(jnp.append(multiples, -multiples)), 2)
    changes = jax.vmap(jnp.divide)(above - below, 2 * multiples)
    terms = jacobian * step[..., None, :]
    sizes = jnp.nan_to_num(jnp.abs(changes[0]), posinf=0)
    largest = sizes.max(tuple(range(sizes.ndim))[-2:], keepdims=True)
    rounding = jnp.finfo(theta.dtype).eps * jnp.abs(above[0])
    allowed = _DOUBT * (jnp.ptp(changes, 0) + rounding) + _NEGLIGIBLE * largest
    return jnp.abs(terms.sum(-1) - changes[0]) > allowed + _RELATIVE * jnp.abs(terms).sum(-1)
