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
Form: TypeAlias = Callable[[Mean, Array, Array], Array]

_NUDGE_POWERS = (0.45, 0.33, 0.22, 0.14, 0.09, 0.06)  # of the least float; the tiniest comes first


def jacobian_of(mean: Mean, point: Array, theta: Array) -> Array:
    """∂mean/∂theta, (r, p); NaN where there is none."""
    program = jax.make_jaxpr(mean)(point, theta)
    if _has_no_forward_mode(program):
        return jax.jacrev(mean, 1)(_regular_point(program, point, theta), theta)

    def quick(steady: Mean, point: Array, theta: Array) -> Array:
        return _first_settled(steady, point, theta, jax.jacfwd)[0]

    def careful(steady: Mean, point: Array, theta: Array) -> Array:
        return _differentiable(jax.jacfwd(steady, 1), steady, point, theta)

    return _quick_or_careful(program, quick, careful, point, theta)


def value_of(function: Mean, point: Array, theta: Array) -> Array:
    """`function(point, theta)`, a vector, with derivatives that pass those singularities."""
    program = jax.make_jaxpr(function)(point, theta)
    if _has_no_forward_mode(program):
        return function(_regular_point(program, point, theta), theta)

    def careful(steady: Mean, point: Array, theta: Array) -> Array:
        return _differentiable(steady, steady, point, theta)

    return _quick_or_careful(program, lambda steady, *at: steady(*at), careful, point, theta)


def _quick_or_careful(
    program: ClosedJaxpr, quick: Form, careful: Form, point: Array, theta: Array
) -> Array:
    """Two forms of one result. Only a caller who differentiates pays for compiling the second."""

    def of_constants(form: Form) -> Callable[..., Array]:
        return lambda constants, *at: form(_bound(program, constants), *at)

    result = jax.custom_jvp(of_constants(quick))
    result.defjvp(functools.partial(jax.jvp, of_constants(careful)))
    return result(program.consts, point, theta)


def _has_no_forward_mode(program: ClosedJaxpr) -> bool:
    """As with an ODE solver."""
    return "custom_vjp" in str(program)


def _bound(program: ClosedJaxpr, constants: Sequence[Array]) -> Mean:
    steady = with_steady_division(ClosedJaxpr(program.jaxpr, constants))
    return lambda *arguments: steady(*arguments)[0]


def _regular_point(program: ClosedJaxpr, point: Array, theta: Array) -> Array:
    """The point, with its zeros nudged if the Jacobian needs that."""
    constants, at, guess = lax.stop_gradient((program.consts, point, theta))
    nudge = _first_settled(_bound(program, constants), at, guess, jax.jacrev)[1]
    return jnp.where(point == 0, nudge, point)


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
    tolerance = jnp.finfo(larger.dtype).eps ** 0.25
    return jnp.abs(tinier - larger) <= tolerance * (1e-2 + jnp.abs(larger))


def _differentiable(function: Mean, mean: Mean, point: Array, theta: Array) -> Array:
    """`function`, the mean or its Jacobian, taken where its derivatives are finite, if anywhere."""
    at, guess = jax.lax.stop_gradient((point, theta))
    nudges = _nudges(point)

    def trial(nudge: Array) -> tuple[Array, Array]:
        """The function there, and whether it and its derivative in theta are finite."""
        at_nudge = functools.partial(function, jnp.where(at == 0, nudge, at))
        found, slope = jax.jvp(at_nudge, (guess,), (jnp.ones_like(guess),))
        return found, _all_finite(found, slope)

    trials, smooth = jax.vmap(trial)(jnp.append(nudges, 0))
    trials, smooth, regular = trials[:-1], smooth[:-2], smooth[-1]
    settled = _agree(trials[:-1], trials[1:]).reshape(len(smooth), -1).all(1)
    nudge = nudges[jnp.argmax(settled * (1 + smooth))]
    point = jnp.where((at == 0) & ~regular & settled.any(), nudge, point)

    # The function's own derivatives flow only where they are finite.
    at = jax.lax.stop_gradient(point)
    by_point, by_theta = (jax.jacfwd(function, argument)(at, guess) for argument in (0, 1))
    valid = _all_finite(at, guess) & ~jnp.isnan(mean(at, guess)).any()
    point = jnp.where(valid & _all_finite(by_point), point, at)
    theta = jnp.where(valid & _all_finite(by_theta), theta, guess)
    return jnp.where(valid, function(point, theta), jnp.nan)


def _all_finite(*arrays: Array) -> Array:
    return jnp.stack([jnp.isfinite(array).all() for array in arrays]).all()
