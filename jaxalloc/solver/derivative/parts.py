"""The objective near an optimum, from its parts: scenarios, rows, or eigenvalues of M⁻¹."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, varying
from jaxalloc._linalg import svd
from jaxalloc._typing import Backend
from jaxalloc.methods.weights.working_set import SUPPORTS_FOR_SCENARIOS
from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solver import dispatch
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative.local import Local

_LEAST_ROOM = 128  # free weights, and tied parts, that there is always room for


class Parts(NamedTuple):
    """The parts at the optimum."""

    transforms: Array  # (p, p) to the design's own coordinates, for each scenario
    scores: Array  # for E, the standard errors along the eigenvectors, as shares of the largest
    emphasis: Array  # how much each counts; for E, the dual matrix
    tied: Array  # True for the parts that are the worst
    worst_first: Array  # positions of as many parts as there is room for, the tied ones first


def usual_support(problem: Problem) -> int:
    """How many free weights an optimum needs. Only ties make more of them."""
    p = problem.candidates.p
    return p * (p + 1) // 2 * min(max(problem.scenarios, 1), SUPPORTS_FOR_SCENARIOS)


def room_of(problem: Problem) -> int:
    """The most free weights, and tied parts, that a problem may have unless it is plain."""
    return max(usual_support(problem), _LEAST_ROOM) + 2 * problem.m


def parts_of(problem: Problem, found: Optimum, weights: Array, backend: Backend) -> Parts:
    """A part is tied with the worst if its emphasis outweighs its lead."""
    objective, sound = problem.objective, found.has_design
    ((_, apart),) = replace(problem, init=weights, constraints=None).by_aim()
    duals = found.dual if problem.scenarios else found.dual[None]
    transforms = dispatch.own_transform(
        apart, duals[..., :0] if objective.full_rank else duals, backend
    )
    transforms = jnp.where(sound & jnp.isfinite(transforms), transforms, 0)
    if objective.aim.family == "least eigenvalue":
        return _eigenvalues_of(transforms[0], jnp.where(sound, found.dual, 0))
    if problem.scenarios:
        scores = apart.score_of(dispatch.evaluate(apart, backend).value)
        transforms = jnp.where(jnp.isfinite(scores)[:, None, None], transforms, 0)
        scores -= 0 if objective.references is None else objective.references
    else:
        transforms = transforms[0]
        scores = jnp.zeros(1, problem.dtype)
    if objective.aim.family == "largest variance" and objective.target is not None:
        scores = -jnp.log(jnp.square(transforms.T @ objective.target).sum(0))
    scores = jnp.where(sound, scores, 0)
    if not objective.is_minimax:
        none = jnp.zeros(0, jnp.int32)
        return Parts(
            transforms, scores, objective.emphasis(scores), tied=none > 0, worst_first=none
        )
    emphasis = jnp.where(sound, found.emphasis if problem.scenarios else found.row_emphasis, 0)
    tied = emphasis > scores - scores.min()
    worst_first = lax.top_k(jnp.where(tied, emphasis, -1), min(len(tied), room_of(problem)))[1]
    return Parts(transforms, scores, emphasis / nonzero(emphasis.sum()), tied, worst_first)


def localised(problem: Problem, weights: Array, parts: Parts, sound: Array) -> Local:
    """Each scenario in its own coordinates. One that the design cannot estimate is all zeros."""
    if not problem.scenarios:
        return smooth.localise(problem, weights, parts.transforms, sound)

    def one(scenario: Problem, transform: Array) -> Local:
        return smooth.localise(scenario, weights, transform, sound & transform.any())

    return replace(problem, constraints=None).in_each_scenario(one, parts.transforms)


def objective_near(objective: Objective, local: Local, parts: Parts) -> tuple[Array, Array, Array]:
    """The score, up to a constant; the candidates' sensitivities; and the gaps between tied parts.

    With ties, the score is its part of the Lagrangian, and is right to second order.
    """
    if not objective.scenarios and not objective.is_minimax:
        no_ties = jnp.zeros(0, local.information.dtype)
        return (
            smooth.score_change(local, objective),
            smooth.sensitivities(local, objective),
            no_ties,
        )

    def combined(information: Array) -> tuple[Array, Array]:
        return _combined(objective, local._replace(information=information), parts)

    # Inside `shard_map`, a gradient in an array that all devices share is summed over them.
    information = varying(local.information, (local, parts))
    (score, ties), slopes = jax.value_and_grad(combined, has_aux=True)(information)
    if objective.scenarios:
        return score, jax.vmap(smooth.paired)(local.candidates, slopes).sum(0), ties
    return score, smooth.paired(local.candidates, slopes), ties


def _combined(objective: Objective, local: Local, parts: Parts) -> tuple[Array, Array]:
    if objective.aim.family == "least eigenvalue":
        return _eigenvalues_near(local.information, parts)
    if objective.aim.family == "largest variance":
        changes = smooth.row_score_changes(local)
    else:
        changes = jax.vmap(smooth.score_change, (0, None))(local, objective)
    if not objective.is_minimax:
        return objective.combine(parts.scores + changes), changes[:0]
    if objective.references is not None:
        changes -= objective.references - lax.stop_gradient(objective.references)
    ordered = changes[parts.worst_first]
    ties = jnp.where(parts.tied[parts.worst_first], ordered - ordered[0], 0)
    return parts.emphasis @ changes, ties


def _eigenvalues_near(information: Array, parts: Parts) -> tuple[Array, Array]:
    """The largest eigenvalues of M⁻¹ are, to second order, those of a Schur complement.

    They stay tied if their block of M⁻¹ stays a multiple of the identity.
    """
    errors, tied = parts.scores, parts.tied
    covariance = errors[:, None] * smooth.inverse_at_identity(information) * errors
    inverse_gaps = jnp.where(tied, 0, 1 / nonzero(1 - errors**2))
    complement = covariance + (covariance * inverse_gaps) @ covariance
    variance = nonzero((parts.emphasis * complement).sum())
    i, j = jnp.triu_indices(len(errors))
    ties = jnp.where(i == j, covariance[0, 0], 0) - covariance[i, j]
    return -jnp.log(variance), jnp.where(tied[i] & tied[j], ties, 0)


def _eigenvalues_of(transform: Array, dual: Array) -> Parts:
    """With T turned so that its columns are orthogonal, they are the eigenvectors of TT' = M⁻¹."""
    vectors, errors, turn = svd(transform)
    errors /= nonzero(errors[0])
    root = vectors.T @ dual
    root /= nonzero(jnp.abs(root).max())
    emphasis = root @ root.T / nonzero(jnp.square(root).sum())
    tied = (jnp.diag(emphasis) > 1 - errors**2).at[0].set(True)
    emphasis = jnp.where(tied[:, None] & tied, emphasis, 0)
    return Parts(
        transforms=transform @ turn.T,
        scores=errors,
        emphasis=emphasis / nonzero(jnp.trace(emphasis)),
        tied=tied,
        worst_first=jnp.arange(len(tied)),
    )
