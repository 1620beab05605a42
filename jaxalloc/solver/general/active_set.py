"""What is held fixed when a general optimum is differentiated, and the criterion near it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, varying
from jaxalloc._batching import each, first_of
from jaxalloc._linalg import svd
from jaxalloc._typing import Backend
from jaxalloc.methods.general.multipliers import level_of
from jaxalloc.methods.general.rounds import SUPPORTS_FOR_SCENARIOS
from jaxalloc.methods.prepare import bounds_of
from jaxalloc.problem import Optimum, Problem
from jaxalloc.solution import Status
from jaxalloc.solver import forms, smooth
from jaxalloc.solver.derivative import sides_of
from jaxalloc.solver.general.scores import blended, score_of

_LEAST_ROOM = 128  # free weights, and tied parts, that there is always room for
_OVERSHOOT = 16  # a weight is a speck if a Newton step would take it this many times past its bound
_SPECK_SHARE = 1e-3  # and if it makes up less than this of the terms of each binding constraint


class Parts(NamedTuple):
    """The parts of the criterion at the optimum: scenarios, rows, or eigenvalues of M⁻¹."""

    transforms: Array  # (S, p, p) to each scenario's own coordinates
    scores: Array  # for E, the standard errors along the eigenvectors, as shares of the largest
    emphasis: Array  # the least favourable prior; for E, the dual matrix
    tied: Array  # True for the parts that are the worst


class ActiveSet(NamedTuple):
    """One optimum, sorted into what moves and what does not."""

    sound: Array  # False for a failed problem, whose arrays are zero
    weights: Array
    free: Array  # (k,)
    binding: Array  # (m,)
    multipliers: Array
    reduced: Array  # (k,) the sensitivities, less what the multipliers charge
    level: Array  # the total's multiplier
    curvatures: Array  # (k,) about the diagonal of the Hessian, and never near zero
    parts: Parts


def room_of(problem: Problem) -> int:
    """The most free weights, and tied parts, that the weights' derivative can take."""
    p = problem.candidates.p
    support = p * (p + 1) // 2 * min(max(problem.scenarios, 1), SUPPORTS_FOR_SCENARIOS)
    return max(support, _LEAST_ROOM) + 2 * problem.m


def active_set_of(problem: Problem, found: Optimum, backend: Backend) -> ActiveSet:
    """For one problem in standard form."""
    assert found.multipliers is not None
    sound = found.solution.status < Status.SINGULAR
    weights = jnp.where(sound, found.solution.weights, 0)
    multipliers = jnp.where(sound, found.multipliers, 0)
    parts = _parts_of(problem, found, weights, sound, backend)
    gains, curvatures = _slopes(problem, localised(problem, weights, parts, sound), parts, weights)
    rows, binding = jnp.zeros((0, len(weights)), problem.dtype), multipliers > 0
    if problem.constraints is not None:
        rows, binding = problem.constraints.rows, (binding | problem.constraints.equal) & sound
    reduced, bounds = gains - multipliers @ rows, bounds_of(problem)
    room = jnp.maximum(jnp.minimum(weights - bounds.lower, bounds.upper - weights), 0)
    # The further inside its bounds a weight is, the nearer its reduced sensitivity is to the level.
    trust = room / jnp.sqrt(curvatures)
    level = reduced @ trust / nonzero(trust.sum())

    # A search that could not land leaves specks of weight, which a Newton step would remove. But a
    # tiny weight may also be all that a tight constraint allows.
    distance = jnp.where(reduced < level, weights - bounds.lower, bounds.upper - weights)
    removable = _OVERSHOOT * distance * curvatures <= jnp.abs(reduced - level)
    sizes = jnp.where(binding[:, None], jnp.abs(rows), 0)
    in_a_limit = (sizes * distance > _SPECK_SHARE * (sizes @ weights)[:, None]).any(0)
    free = (room > 0) & (in_a_limit | ~removable)
    if found.free is not None:  # with the weights that would leave a bound if a limit were eased
        free |= found.free & (room == 0)
    free &= sound
    level = jnp.where(
        trust.any(), level, level_of(reduced, free, *sides_of(problem, weights, free))
    )
    return ActiveSet(
        sound=sound,
        weights=weights,
        free=free,
        binding=binding,
        multipliers=multipliers,
        reduced=reduced,
        level=level,
        curvatures=curvatures,
        parts=parts,
    )


def localised(problem: Problem, weights: Array, parts: Parts, sound: Array) -> smooth.Local:
    """Each scenario in its own coordinates. One that the design cannot estimate is all zeros."""

    def one(scenario: Problem, transform: Array) -> smooth.Local:
        return smooth.localise(scenario, weights, transform, sound & transform.any())

    return each(one, replace(problem, constraints=None).by_scenario(), parts.transforms)


def criterion_near(problem: Problem, local: smooth.Local, parts: Parts) -> tuple[Array, Array]:
    """The criterion's part of the Lagrangian, right to second order, and what must stay tied.

    The latter is a vector with the worst part first. Its entries are listed by `ties_of`.
    """
    goal, blend = problem.goal, problem.blend
    if goal.largest and goal.full_rank:
        return _eigenvalues_near(local.information[0], parts)
    if goal.largest:
        changes = smooth.row_score_changes(first_of(local))
    else:
        changes = jax.vmap(smooth.score_change, (0, None))(local, goal)
    if not problem.is_minimax:
        return blended(problem, parts.scores + changes), changes[:0]
    if blend is not None and blend.references is not None:
        changes -= blend.references - lax.stop_gradient(blend.references)
    return parts.emphasis @ changes, changes[_worst_first(problem, parts)]


def ties_of(problem: Problem, parts: Parts) -> tuple[Array, Array]:
    """For the entries that `criterion_near` lists: which are in force, and which of those must
    move with the first. The rest, off the diagonal of E's matrix, must stay at zero."""
    if problem.goal.largest and problem.goal.full_rank:
        i, j = jnp.triu_indices(len(parts.tied))
        return parts.tied[i] & parts.tied[j], i == j
    tied = parts.tied[_worst_first(problem, parts)]
    return tied, tied


def _worst_first(problem: Problem, parts: Parts) -> Array:
    count = min(len(parts.tied), room_of(problem))
    return lax.top_k(jnp.where(parts.tied, parts.emphasis, -1), count)[1]


def _eigenvalues_near(information: Array, parts: Parts) -> tuple[Array, Array]:
    """The largest eigenvalues of M⁻¹ are, to second order, those of a Schur complement."""
    errors = parts.scores
    covariance = errors[:, None] * smooth.inverse_at_identity(information) * errors
    inverse_gaps = jnp.where(parts.tied, 0, 1 / nonzero(1 - errors**2))
    complement = covariance + (covariance * inverse_gaps) @ covariance
    variance = nonzero((parts.emphasis * complement).sum())
    return -jnp.log(variance), -covariance[jnp.triu_indices(len(errors))]


def _parts_of(
    problem: Problem, found: Optimum, weights: Array, sound: Array, backend: Backend
) -> Parts:
    """A part is tied with the worst if its emphasis outweighs its lead."""
    assert found.emphasis is not None
    goal, blend = problem.goal, problem.blend
    apart = replace(problem, init=weights, constraints=None).by_scenario()
    duals = found.dual[..., :0] if goal.full_rank else found.dual
    transforms = forms.own_transform(apart, duals, backend)
    transforms = jnp.where(sound & jnp.isfinite(transforms), transforms, 0)
    if goal.largest and goal.full_rank:
        return _eigenvalues_of(transforms[0], jnp.where(sound, found.dual[0], 0))
    scores = jnp.zeros(1, problem.dtype)
    if goal.largest and goal.target is not None:
        scores = -jnp.log(jnp.square(transforms[0].T @ goal.target).sum(0))
    elif blend is not None:
        scores = score_of(apart, forms.evaluate(apart, backend).value)
        transforms = jnp.where(jnp.isfinite(scores)[:, None, None], transforms, 0)
        scores -= 0 if blend.references is None else blend.references
    scores = jnp.where(sound, scores, 0)
    emphasis = jnp.where(sound, found.emphasis, 0)
    tied = emphasis > scores - scores.min() if problem.is_minimax else emphasis > 0
    return Parts(transforms, scores, emphasis / nonzero(emphasis.sum()), tied)


def _eigenvalues_of(transform: Array, dual: Array) -> Parts:
    """With T turned so that its columns are orthogonal, they are the eigenvectors of TT' = M⁻¹."""
    vectors, errors, turn = svd(transform)
    errors /= nonzero(errors[0])
    root = vectors.T @ dual
    root /= nonzero(jnp.abs(root).max())
    emphasis = root @ root.T / nonzero(jnp.square(root).sum())
    tied = (jnp.diag(emphasis) > 1 - errors**2).at[0].set(True)
    emphasis = jnp.where(tied[:, None] & tied, emphasis, 0)
    return Parts((transform @ turn.T)[None], errors, emphasis / nonzero(jnp.trace(emphasis)), tied)


def _slopes(
    problem: Problem, local: smooth.Local, parts: Parts, weights: Array
) -> tuple[Array, Array]:
    """Each candidate's sensitivity, and the scale of the criterion's curvature in its weight."""

    def score(information: Array) -> Array:
        return criterion_near(problem, local._replace(information=information), parts)[0]

    slopes = jax.grad(score)(varying(local.information, problem))
    gains = jax.vmap(smooth.paired)(local.candidates, slopes).sum(0)
    shares = jnp.trace(slopes, axis1=1, axis2=2)
    leverages = shares @ jax.vmap(smooth.leverages)(local.candidates)
    floor = nonzero(gains @ weights)
    return gains, jnp.maximum(gains, floor) * jnp.maximum(leverages, floor)
