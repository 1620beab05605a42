"""The derivative of a user's mean in its parameters, through removable singularities.

At a dose of 0, (dose / ed50)^h and the like have a derivative, but the chain rule meets 0 · ∞ on
the way. There the limit is taken: the zero is replaced by tiny numbers, and the result accepted if
it does not depend on how tiny.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr

from jaxalloc._arrays import varying
from jaxalloc.models.division import with_steady_division

Mean: TypeAlias = Callable[[Array, Array], Array]

_NUDGE_POWERS = (0.45, 0.33, 0.22, 0.14, 0.09, 0.06)  # of the least float; the tiniest comes first


def jacobian_of(mean: Mean, point: Array, theta: Array) -> Array:
    """∂mean/∂theta, (r, p); NaN where there is none."""
    program = jax.make_jaxpr(mean)(point, theta)

    def bound(constants: Sequence[Array]) -> Mean:
        steady = with_steady_division(ClosedJaxpr(program.jaxpr, constants))
        return lambda *arguments: steady(*arguments)[0]

    if "custom_vjp" in str(program):  # as an ODE solver has, so there is no forward mode
        fixed = lax.stop_gradient((program.consts, point, theta))
        at = _first_settled(bound(fixed[0]), *fixed[1:], jax.jacrev)[1]
        return jax.jacrev(mean, 1)(jnp.where(point == 0, at, point), theta)

    # Only a caller who differentiates pays for compiling the careful form.
    @jax.custom_jvp
    def quick(constants: Sequence[Array], point: Array, theta: Array) -> Array:
        return _first_settled(bound(constants), point, theta, jax.jacfwd)[0]

    def careful(constants: Sequence[Array], point: Array, theta: Array) -> Array:
        return _differentiable(bound(constants), point, theta)

    quick.defjvp(functools.partial(jax.jvp, careful))
    return quick(program.consts, point, theta)


def _first_settled(mean: Mean, point: Array, theta: Array, mode: Callable) -> tuple[Array, Array]:
    """The Jacobian and where it was taken. The loop holds the program's only copy of it."""
    nudges = jnp.append(jnp.zeros(1, point.dtype), _nudges(point))
    jacobian = mode(lambda *arguments: (mean(*arguments),) * 2, 1, has_aux=True)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, earlier, _ = state
        found, value = jacobian(jnp.where(point == 0, nudges[count], point), theta)
        found = jnp.where(jnp.isnan(value).any(), jnp.nan, found)
        regular = (count == 0) & (_all_finite(found) | (point != 0).all())
        settled = _agree(earlier, found).all()
        return count + 1 - settled, jnp.where(settled, earlier, found), regular | settled

    shape = jax.eval_shape(mean, point, theta)
    blank = jnp.full((*shape.shape, len(theta)), jnp.nan, shape.dtype)
    start = varying((jnp.zeros((), jnp.int32), blank, jnp.asarray(False)), (point, theta))
    count, found, done = lax.while_loop(lambda s: ~s[2] & (s[0] < len(nudges)), attempt, start)
    return jnp.where(done & _all_finite(point, theta), found, jnp.nan), nudges[count - 1]


def _nudges(point: Array) -> Array:
    tiny = float(jnp.finfo(point.dtype).tiny)
    return jnp.asarray([tiny**power for power in _NUDGE_POWERS], point.dtype)


def _agree(tinier: Array, larger: Array) -> Array:
    return jnp.abs(tinier - larger) <= jnp.finfo(larger.dtype).eps ** 0.25 * (
        1e-2 + jnp.abs(larger)
    )


def _differentiable(mean: Mean, point: Array, theta: Array) -> Array:
    """The same Jacobian, taken where its own derivatives are finite too, if they are anywhere."""
    jacobian = jax.jacfwd(mean, 1)
    at, guess = jax.lax.stop_gradient((point, theta))
    nudges = _nudges(point)

    def trial(nudge: Array) -> tuple[Array, Array]:
        """The Jacobian there, and whether it and its derivative in theta are finite."""
        at_nudge = functools.partial(jacobian, jnp.where(at == 0, nudge, at))
        found, slope = jax.jvp(at_nudge, (guess,), (jnp.ones_like(guess),))
        return found, _all_finite(found, slope)

    trials, smooth = jax.vmap(trial)(jnp.append(nudges, 0))
    trials, smooth, regular = trials[:-1], smooth[:-2], smooth[-1]
    settled = _agree(trials[:-1], trials[1:]).all((1, 2))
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
