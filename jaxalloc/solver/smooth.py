"""The criterion as a plain differentiable function of a problem, near one design.

The solver's own arithmetic takes roots of matrices and decides ranks, and neither has a
derivative. Here the coordinates are fixed by a constant T with T'MT = I at the design. Any fixed
T gives the same function, so its derivatives of every order are right, and well scaled.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._linalg import qr
from jaxalloc.candidates import Candidates, present
from jaxalloc.criteria import Criterion, Space
from jaxalloc.solver.prepare import identity_of
from jaxalloc.solver.problem import Problem


class Local(NamedTuple):
    """One problem in the design's own coordinates."""

    candidates: Candidates
    information: Array  # (p, p), equal to the identity at the design
    aim: Array | None  # KK' for the trace family, K for a subset, None for D


def summed(candidates: Candidates, weights: Array) -> Array:
    """Σ w_l A_l over the candidates that are present."""
    array = _cleared(candidates, jnp.asarray(True))
    if candidates._squared:
        return jnp.einsum("l,lij->ij", weights, array)
    rows = array.reshape(-1, candidates.p)
    return (array * weights[:, None, None]).reshape(rows.shape).T @ rows


def localise(problem: Problem, weights: Array, transform: Array, sound: Array) -> Local:
    """Apply T. A problem that is not `sound` becomes all zeros before any NaN can spread."""
    candidates = _transformed(problem.candidates, transform, sound)
    matrix = summed(candidates, weights)
    if problem.prior is not None:
        prior = _transformed(problem.prior, transform, sound)
        matrix += summed(prior, jnp.ones(prior.k, weights.dtype))
    criterion = jax.tree.map(lambda array: jnp.where(sound, array, 0), problem.criterion)
    mask = present(problem.candidates).astype(weights.dtype)
    space = Space(identity_of(problem.candidates), lambda: transform)  # roots are not used here
    if criterion._determinant:
        target = criterion._target(space)
        aim = None if target is None else qr(transform.T @ target)[0]
    else:
        aim = criterion._weighting(space, transform, summed(candidates, mask / nonzero(mask.sum())))
    return Local(candidates, matrix, aim)


def slope(local: Local, criterion: Criterion) -> Array:
    """N, of shape (p, p), such that the value improves by <N, dM>."""
    inverse = inverse_at_identity(local.information)
    if local.aim is None:
        return inverse
    if not criterion._determinant:
        return inverse @ local.aim @ inverse
    dual = inverse @ local.aim
    return dual @ inverse_at_identity(local.aim.T @ dual) @ dual.T


def gains(local: Local, criterion: Criterion) -> Array:
    """<N, A_l> for each candidate: the sensitivities, times `gain_scale`."""
    if local.aim is None and not local.candidates._squared:
        return _variances(local.candidates._array, local.information)
    array, matrix = local.candidates._array, slope(local, criterion)
    return (array * (matrix if local.candidates._squared else array @ matrix)).sum((1, 2))


def gain_scale(local: Local, criterion: Criterion, parameters: Array) -> Array:
    """The constant by which `gains` exceed the sensitivities."""
    if local.aim is None:
        return parameters.astype(local.information.dtype)
    size = jnp.square(local.aim).sum() if criterion._determinant else jnp.trace(local.aim)
    return lax.stop_gradient(nonzero(size))


def value_change(local: Local, change: Local, criterion: Criterion) -> Array:
    """The first-order change in the value."""
    improvement = (slope(local, criterion) * change.information).sum()
    if criterion._determinant:
        return improvement
    assert change.aim is not None
    return (inverse_at_identity(local.information) * change.aim).sum() - improvement


@jax.custom_jvp
def inverse_at_identity(matrix: Array) -> Array:
    """The inverse of a matrix known to equal the identity, with the inverse's derivatives."""
    # The `where`, which XLA drops, batches the result like its argument under `vmap`.
    return jnp.where(False, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@inverse_at_identity.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse, highest = inverse_at_identity(*primals), lax.Precision.HIGHEST
    return inverse, -jnp.dot(
        jnp.dot(inverse, *tangents, precision=highest), inverse, precision=highest
    )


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


def _cleared(candidates: Candidates, sound: Array) -> Array:
    return jnp.where((present(candidates) & sound)[:, None, None], candidates._array, 0)


def _transformed(candidates: Candidates, transform: Array, sound: Array) -> Candidates:
    array = _cleared(candidates, sound) @ transform
    if candidates._squared:
        array = transform.T @ array
        array = (array + array.mT) / 2
    return dataclasses.replace(candidates, _array=array, _mask=None, _parameters=None)
