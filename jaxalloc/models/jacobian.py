"""The derivative of a user's mean in its parameters, through removable singularities.

At a dose of 0, (dose / ed50)^h and the like have a derivative, but the chain rule meets 0 · ∞ on
the way. There the limit is taken: the zero is replaced by tiny numbers, and the result accepted if
it does not depend on how tiny.

A mean maps one point (d,) and theta (p,) to a vector (r,). The points (..., d) and the theta
(..., p) at which it is taken may have leading axes, which broadcast.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxalloc._arrays import varying
from jaxalloc._batching import anywhere
from jaxalloc.models.adjoints import contradicted
from jaxalloc.models.division import with_steady_division
from jaxalloc.models.shield import all_finite, differentiated_as, fixed_unless, shielded

Mean: TypeAlias = Callable[[Array, Array], Array]
Form: TypeAlias = Callable[[Mean, Array, Array], Array]
Mode: TypeAlias = Callable[[Mean, Array, Array], tuple[Array, Array]]  # the Jacobian and the mean

_NUDGE_POWERS = (0.45, 0.33, 0.22, 0.14, 0.09, 0.06)  # of the least float; the tiniest comes first
_JACOBIANS = "(d),(p)->(r,p)"
_VALUES = "(d),(p)->(r)"


def jacobian_of(mean: Mean, points: Array, theta: Array) -> Array:
    """∂mean/∂theta, (..., r, p); not finite where there is none."""
    program, points, theta = _prepared(mean, points, theta)
    (r,) = program.out_avals[0].shape
    reverse = _has_no_forward_mode(program)

    def quick(steady: Mean, points: Array, theta: Array) -> Array:
        return _first_settled(steady, r, points, theta, _reverse if reverse else _forward).accepted

    def careful(steady: Mean, points: Array, theta: Array) -> Array:
        if reverse:
            points = _regular_points(steady, points, theta)
            one = shielded(jax.jacrev(steady, 1))
        else:
            one = functools.partial(_differentiable, jax.jacfwd(steady, 1), steady)
        return jnp.vectorize(one, signature=_JACOBIANS)(points, theta)

    found = _quick_or_careful(program, quick, careful, points, theta)
    if not reverse:
        return found
    constants, *fixed = lax.stop_gradient((program.consts, points, theta, found))
    return jnp.where(contradicted(_bound(program, constants), *fixed)[..., None], jnp.nan, found)


def value_of(function: Mean, points: Array, theta: Array) -> Array:
    """Its values (..., r), with derivatives that pass those singularities."""
    program, points, theta = _prepared(function, points, theta)

    def quick(steady: Mean, points: Array, theta: Array) -> Array:
        return jnp.vectorize(steady, signature=_VALUES)(points, theta)

    def careful(steady: Mean, points: Array, theta: Array) -> Array:
        if _has_no_forward_mode(program):
            points = _regular_points(steady, points, theta)
            one = shielded(steady)
        else:
            one = functools.partial(_differentiable, steady, steady)
        return jnp.vectorize(one, signature=_VALUES)(points, theta)

    return _quick_or_careful(program, quick, careful, points, theta)


def plain_jacobian_of(mean: Mean, point: Array, theta: Array) -> Array:
    """At one point, and with no limit taken: for use inside a mean that `jacobian_of` is given."""
    program = _traced(mean, point, theta)
    if _has_no_forward_mode(program):
        return jax.jacrev(mean, 1)(point, theta)
    return jax.jacfwd(_bound(program, program.consts), 1)(point, theta)


def _prepared(mean: Mean, points: Array, theta: Array) -> tuple[ClosedJaxpr, Array, Array]:
    """Inside `shard_map`, a nudged point differs between devices if any input does."""
    program = _traced(mean, points, theta)
    given = (points, theta)
    alike = varying(given, (given, program.consts))
    return program if alike is given else _traced(mean, *alike), *alike


def _traced(mean: Mean, points: Array, theta: Array) -> ClosedJaxpr:
    return jax.make_jaxpr(mean)(*(array[(0,) * (array.ndim - 1)] for array in (points, theta)))


def _forward(mean: Mean, point: Array, theta: Array) -> tuple[Array, Array]:
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(functools.partial(mean, point), (theta,), (direction,))[::-1]

    directions = jnp.asarray(np.eye(len(theta), dtype=theta.dtype))
    return jax.vmap(along, out_axes=(1, None))(varying(directions, theta))


def _reverse(mean: Mean, point: Array, theta: Array) -> tuple[Array, Array]:
    return jax.jacrev(lambda *at: (mean(*at),) * 2, 1, has_aux=True)(point, theta)


def _quick_or_careful(
    program: ClosedJaxpr, quick: Form, careful: Form, points: Array, theta: Array
) -> Array:
    def of_constants(form: Form) -> Callable[..., Array]:
        return lambda constants, *at: form(_bound(program, constants), *at)

    result = differentiated_as(of_constants(careful), of_constants(quick))
    return result(program.consts, points, theta)


def _has_no_forward_mode(program: ClosedJaxpr) -> bool:
    """As with an ODE solver."""
    return "custom_vjp" in str(program)


def _bound(program: ClosedJaxpr, constants: Sequence[Array]) -> Mean:
    steady = with_steady_division(ClosedJaxpr(program.jaxpr, constants))
    return lambda *arguments: steady(*arguments)[0]


def _regular_points(mean: Mean, points: Array, theta: Array) -> Array:
    """The points, with their zeros nudged if the Jacobian needs that."""
    program = _traced(mean, points, theta)
    (r,) = program.out_avals[0].shape
    constants, at, guess = lax.stop_gradient((program.consts, points, theta))
    nudge = _first_settled(_bound(program, constants), r, at, guess, _reverse).nudge
    return jnp.where(points == 0, nudge[..., None], points)


class _Attempts(NamedTuple):
    tries: Array
    latest: Array  # (..., r, p) the Jacobian of the last attempt
    accepted: Array  # (..., r, p) NaN where an entry is still sought; infinite where there is none
    nudge: Array  # (...) the one at which a point's last entry was accepted


def _first_settled(mean: Mean, r: int, points: Array, theta: Array, mode: Mode) -> _Attempts:
    """Take the Jacobian at the points, and then at ever larger nudges until two agree.

    The loop holds the program's only copy of it. One loop serves all the points, and each entry
    settles by itself: that leaves few kernels, and compiling them is most of a first call.
    """
    nudges = jnp.asarray(np.append(np.zeros(1, points.dtype), _nudges(points)))

    jacobian = jnp.vectorize(functools.partial(mode, mean), signature="(d),(p)->(r,p),(r)")

    def attempt(state: _Attempts) -> _Attempts:
        nudge = nudges[state.tries]
        nudged = jnp.where(points == 0, nudge, points)
        found, values = jacobian(nudged, theta)
        sound = (~jnp.isnan(values)).all(-1) & jnp.isfinite(nudged).all(-1)
        # Written apart from `found`, the test of theta would be a kernel of its own.
        sound = sound[..., None, None] & jnp.isfinite(theta[..., None, :] + 0 * found)
        found = jnp.where(sound, found, jnp.nan).astype(theta.dtype)
        has_zero = (nudged == 0).any(-1)[..., None, None]  # it is read only while the nudge is 0
        plain = jnp.where(sound, found, jnp.where(has_zero, jnp.nan, jnp.inf))
        limit = jnp.where(_agree(state.latest, found), state.latest, jnp.nan)
        sought = jnp.isnan(state.accepted)
        earlier_nudge = nudges[jnp.maximum(state.tries - 1, 0)]
        return _Attempts(
            tries=state.tries + 1,
            latest=found,
            accepted=jnp.where(sought, jnp.where(state.tries == 0, plain, limit), state.accepted),
            nudge=jnp.where(sought.any((-2, -1)), earlier_nudge, state.nudge),
        )

    def unsettled(state: _Attempts) -> Array:
        # With a flag for each member, `vmap` would repeat all that depends on the point alone.
        return anywhere(jnp.isnan(state.accepted.sum())) & (state.tries < len(nudges))

    batch = jnp.broadcast_shapes(points.shape[:-1], theta.shape[:-1])
    blank = jnp.full((*batch, r, theta.shape[-1]), jnp.nan, theta.dtype)
    start = _Attempts(
        tries=jnp.zeros((), jnp.int32),
        latest=blank,
        accepted=blank,
        nudge=jnp.zeros(batch, points.dtype),
    )
    return lax.while_loop(unsettled, attempt, varying(start, (points, theta)))


def _nudges(point: Array) -> np.ndarray:
    tiny = float(jnp.finfo(point.dtype).tiny)
    return np.array([tiny**power for power in _NUDGE_POWERS], point.dtype)


def _agree(tinier: Array, larger: Array) -> Array:
    tolerance = jnp.finfo(larger.dtype).eps ** 0.25
    return jnp.abs(tinier - larger) <= tolerance * (1e-2 + jnp.abs(larger))


def _differentiable(function: Mean, mean: Mean, point: Array, theta: Array) -> Array:
    """`function`, the mean or its Jacobian, taken where its derivatives are finite, if anywhere."""
    at, guess = jax.lax.stop_gradient((point, theta))
    nudges = jnp.asarray(_nudges(point))

    def trial(nudge: Array) -> tuple[Array, Array]:
        """The function there, and whether it and its derivative in theta are finite."""
        at_nudge = functools.partial(function, jnp.where(at == 0, nudge, at))
        found, slope = jax.jvp(at_nudge, (guess,), (jnp.ones_like(guess),))
        return found, all_finite((found, slope))

    trials, smooth = jax.vmap(trial)(jnp.append(nudges, 0))
    regular = smooth[-1]  # the last trial is the point itself
    pairs = len(nudges) - 1
    settled = _agree(trials[:pairs], trials[1 : pairs + 1]).reshape(pairs, -1).all(1)
    # The tiniest nudge that agrees with the next; if any such is smooth, the tiniest of those.
    nudge = nudges[jnp.argmax(settled * (1 + smooth[:pairs]))]
    point = jnp.where((at == 0) & ~regular & settled.any(), nudge, point)

    # The function's own derivatives flow only where they are finite.
    at = jax.lax.stop_gradient(point)
    by_point, by_theta = (jax.jacfwd(function, argument)(at, guess) for argument in (0, 1))
    valid = all_finite((at, guess)) & ~jnp.isnan(mean(at, guess)).any()
    program = _traced(function, point, theta)
    point = fixed_unless(valid & all_finite(by_point), point)
    theta, *constants = fixed_unless(valid & all_finite(by_theta), [theta, *program.consts])
    (found,) = jaxpr_as_fun(ClosedJaxpr(program.jaxpr, constants))(point, theta)
    return jnp.where(valid, found, jnp.nan)
