"""The criterion as a plain differentiable function of a problem, near one design.

The solver's own arithmetic takes roots of matrices and decides ranks, and neither has a
derivative. Here the coordinates are fixed by a constant T with T'MT = I at the design. Any fixed
T gives the same function, so its derivatives of every order are right, and well scaled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._linalg import invert_triangle, qr
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import Problem


class Local(NamedTuple):
    """One problem in the design's own coordinates."""

    candidates: Information
    information: Array  # (p, p), equal to the identity at the design
    # KK' for a trace, K for `Largest`, K orthonormal for a determinant; None for D.
    target: Array | None


def summed(candidates: Information, weights: Array) -> Array:
    """Σ w_l A_l over the candidates that are present."""
    array = candidates.array
    if candidates.mask is not None:
        array = jnp.where(candidates.mask[:, None, None], array, 0)
    if candidates.squared:
        return jnp.einsum("l,lij->ij", weights, array)
    rows = array.reshape(-1, candidates.p)
    return (array * weights[:, None, None]).reshape(rows.shape).T @ rows


def information(problem: Problem, weights: Array) -> Array:
    """M in the caller's coordinates."""
    matrix = summed(problem.candidates, weights)
    if problem.prior is None:
        return matrix
    own = jnp.diag(problem.candidates.identity)
    prior = summed(problem.prior, jnp.ones(problem.prior.k, problem.dtype))
    return matrix + prior * own * own[:, None]


def localise(problem: Problem, weights: Array, transform: Array, sound: Array) -> Local:
    """Apply T. A problem that is not `sound` becomes all zeros before any NaN can spread."""
    candidates = _transformed(problem.candidates, transform, sound)
    matrix = summed(candidates, weights)
    if problem.prior is not None:
        prior = _transformed(problem.prior, transform, sound)
        matrix += summed(prior, jnp.ones(prior.k, weights.dtype))
    return Local(candidates, matrix, _target(problem, candidates, transform, sound))


def slope(local: Local, objective: Objective) -> Array:
    """N, of shape (p, p), such that the value improves by <N, dM>."""
    inverse = inverse_at_identity(local.information)
    if local.target is None:
        return inverse
    if not objective.determinant:
        return inverse @ local.target @ inverse
    dual = inverse @ local.target
    return dual @ inverse_at_identity(local.target.T @ dual) @ dual.T


def sensitivities(local: Local, objective: Objective) -> Array:
    """<N, A_l> for each candidate, over a constant that makes them the sensitivities here."""
    if local.target is None and not local.candidates.squared:
        products = _variances(local.candidates.array, local.information)
    else:
        products = paired(local.candidates, slope(local, objective))
    return products / scale_of(local, objective)


def paired(candidates: Information, matrix: Array) -> Array:
    """<matrix, A_l> for each candidate."""
    array = candidates.array
    return (array * (matrix if candidates.squared else array @ matrix)).sum((1, 2))


def leverages(candidates: Information) -> Array:
    """tr A_l for each candidate."""
    if candidates.squared:
        return jnp.trace(candidates.array, axis1=1, axis2=2)
    return jnp.square(candidates.array).sum((1, 2))


def scale_of(local: Local, objective: Objective) -> Array | int:
    """tr N at the design: a determinant's degree, or the variance."""
    if local.target is None:
        return lax.stop_gradient(nonzero(jnp.round(jnp.trace(local.information))))
    if objective.determinant:
        return local.target.shape[1]
    return lax.stop_gradient(nonzero(jnp.trace(local.target)))


def score_change(local: Local, objective: Objective) -> Array:
    """The score less that of the design: zero, with the score's derivatives."""
    if local.target is None:
        return _log_determinant_at_identity(local.information) / scale_of(local, objective)
    inverse = inverse_at_identity(local.information)
    if objective.determinant:
        covariance = local.target.T @ inverse @ local.target
        return -_log_determinant_at_identity(covariance) / scale_of(local, objective)
    return log_change((inverse * local.target).sum())


def row_score_changes(local: Local) -> Array:
    """The same for each row of `Largest`."""
    assert local.target is not None
    return log_change(
        (local.target * (inverse_at_identity(local.information) @ local.target)).sum(0)
    )


def log_change(variance: Array) -> Array:
    """The change in the score that a variance gives: zero, with its derivatives."""
    variance = nonzero(variance)
    return -jnp.log(variance / lax.stop_gradient(variance))


@jax.custom_jvp
def _log_determinant_at_identity(matrix: Array) -> Array:
    return jnp.where(False, matrix[0, 0], 0)


@_log_determinant_at_identity.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    change = (inverse_at_identity(*primals) * tangents[0]).sum()
    return _log_determinant_at_identity(*primals), change


@jax.custom_jvp
def inverse_at_identity(matrix: Array) -> Array:
    """The inverse of a matrix known to equal the identity, with the inverse's derivatives."""
    # The `where`, which XLA drops, batches the result like its argument under `vmap`.
    return jnp.where(False, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@inverse_at_identity.defjvp
@numerics
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inverse_at_identity(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def _variances(factors: Array, matrix: Array) -> Array:
    """tr(F M⁻¹ F') at M = I. Its own rule spares three products with the identity."""
    return jnp.square(factors).sum((1, 2))


@_variances.defjvp
@numerics
def _variances_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (factors, matrix), (moved, more) = primals, tangents
    solved = _divided(factors, matrix)
    return _variances(*primals), (solved * (2 * moved - solved @ more)).sum((1, 2))


@jax.custom_jvp
def _divided(factors: Array, matrix: Array) -> Array:
    """F M⁻¹ at M = I, which needs no product until it is differentiated."""
    return factors


@_divided.defjvp
@numerics
def _divided_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    solved, (moved, more) = _divided(*primals), tangents
    return solved, (moved - solved @ more) @ inverse_at_identity(primals[1])


def _target(
    problem: Problem, candidates: Information, transform: Array, sound: Array
) -> Array | None:
    objective = problem.objective
    if objective.kind == "mean":
        present = problem.candidates.present.astype(transform.dtype)
        return summed(candidates, present / nonzero(present.sum()))
    if objective.target is None:  # the rows of T are zero for padded parameters
        return None if objective.determinant else transform.T @ transform
    target = jnp.where(sound, objective.target, 0)
    if objective.kind == "matrix":
        return transform.T @ (target + target.T) @ transform / 2
    target = transform.T @ target
    if objective.aim.family == "largest variance":
        return target
    if not objective.determinant:
        return target @ target.T
    orthonormal, triangle = qr(lax.stop_gradient(target))
    undo = invert_triangle(jnp.where(sound, triangle, jnp.eye(len(triangle), dtype=target.dtype)))
    return orthonormal + (target - lax.stop_gradient(target)) @ undo


def _transformed(listed: Information, transform: Array, sound: Array) -> Information:
    kept = sound if listed.mask is None else (listed.mask & sound)[:, None, None]
    array = jnp.where(kept, listed.array, 0) @ transform
    if listed.squared:
        array = transform.T @ array
        array = (array + array.mT) / 2
    return Information(array, squared=listed.squared)
