"""Nonlinear mixed effects, to first order: each candidate is one subject, measured several times.

Linearised at η = 0, a subject's responses have the mean f and the covariance V = ZΩZ' + diag(error
variances), with J = ∂f/∂θ and Z = ∂f/∂η. Their information about the parameters a and b is

    J_a' V⁻¹ J_b + ½ tr(V⁻¹ ∂_aV V⁻¹ ∂_bV).

With V = LL', its factor is L⁻¹J above the scaled triangles of L⁻¹ ∂V L⁻ᵀ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import numerics, padded_to, select, varying
from jaxalloc._inputs import as_array, as_real, check_product
from jaxalloc._linalg import matrix_root
from jaxalloc._typing import ArrayLike
from jaxalloc.candidates import Candidates
from jaxalloc.models import functions, inputs
from jaxalloc.models.factors import reduced, whitened
from jaxalloc.models.jacobian import jacobian_of, plain_jacobian_of, value_of
from jaxalloc.models.shield import all_finite, shielded

Subject = Callable[[Array, Array, Array], Array]  # from a point, θ and η, the responses
Errors = Callable[[Array, Array], Array]  # from the responses and σ, their error variances


class _Responses(NamedTuple):
    """The linearised model at one point. The slopes in θ are 0 unless the information is full."""

    by_theta: Array  # (r, p) J
    by_effects: Array  # (r, q) Z
    effects_by_theta: Array  # (r, q, p) ∂Z/∂θ
    errors: Array  # (r,) their variances
    errors_by_theta: Array  # (r, p)
    errors_by_sigma: Array  # (r, m)


class _Schedules(NamedTuple):
    places: np.ndarray | Array  # (s, w) of the responses that are measured, and then of others
    measured: np.ndarray | Array  # (s, w) False for those others


@numerics
def mixed(
    mean: Callable[[Array, Any, Array], ArrayLike],
    points: ArrayLike,
    theta: Any,
    omega: ArrayLike,
    sigma: ArrayLike,
    *,
    variance: Callable[[Array, Array], ArrayLike] | None = None,
    schedules: ArrayLike | None = None,
    full: bool = False,
) -> Candidates:
    """A population model, to first order. A candidate is one subject.

    The parameters are theta, the variances in omega, its covariances row by row above the
    diagonal if it is a matrix, and sigma.

    Args:
        mean: a JAX function `(point, theta, eta)` that returns a subject's r responses, given its
            q random effects. It may solve an ODE, and is evaluated once for all the schedules.
        points: as in `nonlinear`; doses, say.
        theta: as in `nonlinear`.
        omega: the effects' variances (q,), or their covariance (..., q, q). For a batch of
            variances use (..., 1, q).
        sigma: the errors' parameters, a scalar or (..., m). For a batch of scalars use m = 1.
        variance: a function `(responses, sigma)` that gives the r error variances. By default they
            are sigma², with one sigma for all the responses or one for each.
        schedules: (s, r) booleans that say which responses each schedule measures; by default,
            all. The candidates are each point with each schedule, the point changing slowest.
        full: whether the responses' covariance tells about theta too. By default it does not, and
            the information is block-diagonal.
    """
    given = functions.arguments(points, theta)
    omega = _checked_omega(omega, given.theta.dtype)
    sigma = as_real(sigma, "sigma", given.theta.dtype)
    own_sigma_shape = sigma.shape[-1:]
    sigma = jnp.atleast_1d(sigma)
    q = omega.shape[-1]

    def subject(point: Array, theta: Array, eta: Array) -> Array:
        return functions.responses(mean(given.own_point(point), given.own_theta(theta), eta))

    def errors(responses: Array, sigma: Array) -> Array:
        if variance is None:
            return _default_errors(responses, sigma)
        return _checked_errors(variance(responses, sigma.reshape(own_sigma_shape)), responses)

    (r,) = given.shape_of(lambda point, theta: subject(point, theta, jnp.zeros(q, theta.dtype)))
    chosen = _checked_schedules(schedules, r)
    count, width = chosen.places.shape
    parameters = given.theta.shape[-1] + len(_estimated_entries(omega)[0]) + sigma.shape[-1]
    largest = (given.points.shape[-2] * count, width * (width + 3) // 2, parameters)
    check_product(largest, **given.batches, omega=omega.shape[:-2], sigma=sigma.shape[:-1])

    @jax.jit
    def build(points: Array, theta: Array, omega: Array, sigma: Array) -> Candidates:
        linearised = _linearised(subject, points, theta[..., None, :], q, full)
        problem = jnp.vectorize(
            functools.partial(_problem, errors, chosen, full),
            signature="(k,r),(k,r,p),(k,r,q),(k,r,q,p),(a,q),(m)->(n,w,t),(n)",
        )
        return inputs.finished(*problem(*linearised, omega, sigma))

    return build(given.points, given.theta, omega, sigma)


def _linearised(
    subject: Subject, points: Array, theta: Array, q: int, full: bool
) -> tuple[Array, Array, Array, Array]:
    """f, J, Z and ∂Z/∂θ at every point; the last is 0 unless `full`."""
    p = theta.shape[-1]

    def of_both(point: Array, both: Array) -> Array:
        return subject(point, both[:p], both[p:])

    def effects(point: Array, theta: Array) -> Array:
        no_effects = varying(jnp.zeros(q, theta.dtype), (point, theta))
        return plain_jacobian_of(lambda at, eta: subject(at, theta, eta), point, no_effects).ravel()

    both = padded_to(theta, (p + q,))
    responses = value_of(of_both, points, both).astype(theta.dtype)
    slopes = jacobian_of(of_both, points, both)
    shape = (*responses.shape, q, p)
    if not full:
        return responses, slopes[..., :p], slopes[..., p:], jnp.zeros(shape, theta.dtype)
    second = jacobian_of(effects, points, theta).reshape(shape)
    return responses, slopes[..., :p], slopes[..., p:], second


def _problem(
    errors: Errors,
    schedules: _Schedules,
    full: bool,
    responses: Array,
    by_theta: Array,
    by_effects: Array,
    effects_by_theta: Array,
    omega: Array,
    sigma: Array,
) -> tuple[Array, Array]:
    """For one set of planning values: every candidate's factor, and whether it is valid."""

    @shielded
    def error_terms(responses: Array, by_theta: Array, sigma: Array) -> tuple[Array, Array, Array]:
        by_sigma = jax.jacfwd(errors, 1)(responses, sigma)
        if not full:
            return errors(responses, sigma), jnp.zeros_like(by_theta), by_sigma
        variances, along = jax.linearize(lambda responses: errors(responses, sigma), responses)
        return variances, jax.vmap(along, 1, 1)(by_theta), by_sigma

    terms = jax.vmap(error_terms, (0, 0, None))(responses, by_theta, sigma)
    at_points = _Responses(by_theta, by_effects, effects_by_theta, *terms)

    count = len(responses) * len(schedules.places)

    def of_subjects(array: Array) -> Array:
        """From (k, r, ...) to (k·s, w, ...), with zeros for what is not measured."""
        chosen = array[:, schedules.places]
        kept = schedules.measured.reshape(schedules.measured.shape + (1,) * (array.ndim - 2))
        return jnp.where(kept, chosen, 0).reshape(count, *chosen.shape[2:])

    subjects = jax.tree.map(of_subjects, at_points)
    measured = jnp.tile(schedules.measured, (len(responses), 1))
    subjects = subjects._replace(errors=jnp.where(measured, subjects.errors, 1))
    covariance, possible = _covariance(omega)
    one = functools.partial(_one_subject, entries=_estimated_entries(omega), full=full)
    factors = jax.vmap(shielded(one), (0, None))(subjects, covariance)
    # A point's responses are differentiated together, so one that is not finite spoils them all.
    finite = jnp.repeat(jax.vmap(all_finite)((responses, at_points)), len(schedules.places))
    valid = possible & finite & jnp.isfinite(factors).all((-2, -1))
    return reduced(select(valid, factors, jnp.zeros_like(factors))), valid


def _one_subject(
    own: _Responses, omega: Array, entries: tuple[np.ndarray, np.ndarray], full: bool
) -> Array:
    """The factor for one point and one schedule; not finite unless its errors are positive."""
    errors = jnp.where(own.errors > 0, own.errors, jnp.nan)
    covariance = own.by_effects @ omega @ own.by_effects.T + jnp.diag(errors)
    whitening = whitened(jnp.eye(len(errors), dtype=errors.dtype), covariance)
    effects = whitening @ own.by_effects

    # Each row of the result's lower part is one entry (i, j) of every L⁻¹ ∂V L⁻ᵀ.
    i, j = np.triu_indices(len(errors))
    a, b = entries
    by_omega = effects[i][:, a] * effects[j][:, b] + effects[i][:, b] * effects[j][:, a]
    by_omega = jnp.where(a == b, by_omega / 2, by_omega)
    by_errors = whitening[i] * whitening[j]
    by_theta = jnp.zeros((len(i), own.by_theta.shape[1]), errors.dtype)
    if full:
        half = jnp.einsum("ir,rap,ab,jb->ijp", whitening, own.effects_by_theta, omega, effects)
        by_theta = half[i, j] + half[j, i] + by_errors @ own.errors_by_theta
    of_covariance = jnp.hstack([by_theta, by_omega, by_errors @ own.errors_by_sigma])
    of_covariance = jnp.where((i == j)[:, None], of_covariance / 2**0.5, of_covariance)
    of_mean = padded_to(whitening @ own.by_theta, of_covariance.shape[1:])
    return jnp.vstack([of_mean, of_covariance])


def _estimated_entries(omega: Array) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the columns of Ω's parameters."""
    diagonal = np.arange(omega.shape[-1])
    rows, columns = np.triu_indices(omega.shape[-2], 1)
    return np.append(diagonal, rows), np.append(diagonal, columns)


def _covariance(omega: Array) -> tuple[Array, Array]:
    """Ω from variances (1, q) or itself, and whether it is possible; if not, a stand-in."""
    has_no_covariances = len(omega) == 1
    if has_no_covariances:
        possible = ((omega >= 0) & (omega < jnp.inf)).all()
        return jnp.diag(jnp.where(possible, omega[0], 1)), possible
    possible = jnp.isfinite(matrix_root(lax.stop_gradient(omega))).all()
    identity = jnp.eye(len(omega), dtype=omega.dtype)
    return jnp.where(possible, (omega + omega.T) / 2, identity), possible


def _checked_omega(omega: ArrayLike, dtype: np.dtype) -> Array:
    """As (..., 1, q) variances or (..., q, q) covariances."""
    given = as_real(omega, "omega", dtype)
    array = jnp.atleast_2d(given)
    if array.shape[-1] == 0 or array.shape[-2] not in (1, array.shape[-1]):
        raise ValueError(
            f"omega must be q variances, or a covariance (..., q, q), not of shape {given.shape}; "
            "for a batch of variances use omega[..., None, :]"
        )
    return array


def _checked_schedules(schedules: ArrayLike | None, r: int) -> _Schedules:
    chosen = np.ones((1, r), bool) if schedules is None else as_array(schedules, "schedules")
    if chosen.ndim != 2 or chosen.shape[1] != r or len(chosen) == 0:
        raise ValueError(
            f"schedules must have shape (s, {r}), with a column for each of the mean's {r} "
            f"responses, not {chosen.shape}"
        )
    if isinstance(chosen, jax.core.Tracer):
        return _Schedules(places=np.broadcast_to(np.arange(r), chosen.shape), measured=chosen != 0)
    if not np.isin(chosen, (0, 1)).all():
        raise ValueError(
            "schedules must hold booleans, not times or counts; to measure a response twice, have "
            "the mean return it twice"
        )
    flags = np.asarray(chosen, bool)
    places = np.argsort(~flags, kind="stable")[:, : max(flags.sum(1).max(), 1)]
    return _Schedules(places=places, measured=np.take_along_axis(flags, places, 1))


def _default_errors(responses: Array, sigma: Array) -> Array:
    if len(sigma) not in (1, len(responses)):
        raise ValueError(
            f"without a variance function, sigma must be one standard deviation, or one for each "
            f"of the {len(responses)} responses, not {len(sigma)}; for a batch use sigma[..., None]"
        )
    return jnp.broadcast_to(jnp.where(sigma > 0, sigma**2, jnp.nan), responses.shape)


def _checked_errors(variances: ArrayLike, responses: Array) -> Array:
    found = as_real(variances, "variance", responses.dtype)
    if found.shape not in ((), (1,), responses.shape):
        raise ValueError(
            f"variance must return a scalar, or one variance for each of the {len(responses)} "
            f"responses, not shape {found.shape}"
        )
    return jnp.broadcast_to(found, responses.shape)
