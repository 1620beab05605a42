"""The scores of a given design, with their derivatives. Nothing is solved."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import inexact, numerics, with_leaves
from jaxalloc._batching import as_batch, first_of
from jaxalloc._typing import Backend
from jaxalloc.problem.objective import Aim, Objective
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Verdict
from jaxalloc.solver import dispatch
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative.worst import along_eigenvectors, untied_spectrum
from jaxalloc.solver.standardise import per_unit


def for_shares(problem: Problem, total: Array) -> Problem:
    """The problem without constraints, for a design of this total scaled to 1."""
    return replace(per_unit(replace(problem, total=total), total), constraints=None)


def scenario_scores(
    problem: Problem, shares: Array, total: Array, backend: Backend
) -> tuple[Array, Array]:
    """Each scenario's score at the weights `total` × `shares`, and its gradient in the shares."""
    scaled = for_shares(problem, total)
    scores, sensitivities = scaled.in_each_scenario(lambda one: _score_at(one, shares, backend))
    return scores + jnp.log(total), sensitivities


def combined_score(objective: Objective, scores: Array, gradients: Array) -> tuple[Array, Array]:
    """The same for the whole objective, from what `scenario_scores` gives."""
    if objective.rule == "single":
        return scores[0], gradients[0]
    counted = jnp.where(objective.shares[:, None] > 0, gradients[: objective.rivals], 0)
    return objective.combine(scores), objective.emphasis(scores)[: objective.rivals] @ counted


def verdict_on(problem: Problem, shares: Array, backend: Backend) -> Verdict:
    """On a plain problem's `init`, which `shares` are in proportion to. It has derivatives."""
    verdict = first_of(dispatch.evaluate(as_batch(lax.stop_gradient(problem)), backend))
    return verdict._replace(value=_value_at(problem, shares, verdict.value, backend))


def _score_at(problem: Problem, shares: Array, backend: Backend) -> tuple[Array, Array]:
    """For a problem without scenarios."""
    objective = problem.objective
    smooth_aim = replace(objective.aim, family="trace") if objective.has_kinks else objective.aim
    plain = replace(problem, init=shares, objective=replace(objective, aims=(smooth_aim,)))
    verdict = verdict_on(plain, shares, backend)
    if not objective.has_kinks:
        return plain.score_of(verdict.value), verdict.sensitivities

    # The criterion is the variance of the worst contrast. The verdict above is on their sum.
    value = lax.stop_gradient(verdict.value)
    estimates = jnp.isfinite(value)
    transform = _transform(plain, shares, estimates, backend)
    target = objective.target
    if target is None:
        transform, vectors, errors = along_eigenvectors(transform)
        worst = vectors[:, 0]
    else:
        worst = target[:, jnp.square(transform.T @ target).sum(0).argmax()]
    contrast = Objective(worst[:, None], aims=(Aim("columns", "trace", columns=1),))
    score, sensitivities = _score_at(replace(problem, objective=contrast), shares, backend)
    if target is None:  # the worst contrast of E turns as the problem changes
        local = smooth.localise(problem, shares, transform, estimates)
        change, _ = untied_spectrum(errors).near(local.information)
        score = lax.stop_gradient(score) + change
    return jnp.where(estimates, score, plain.score_of(value)), sensitivities


def _transform(problem: Problem, weights: Array, sound: Array, backend: Backend) -> Array:
    """To the design's own coordinates; zero unless it is `sound`."""
    no_dual = jnp.zeros((1, problem.candidates.p, 0), problem.dtype)
    flat = as_batch(lax.stop_gradient(replace(problem, init=weights)))
    return jnp.where(sound, dispatch.own_transform(flat, no_dual, backend)[0], 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _value_at(problem: Problem, weights: Array, value: Array, backend: Backend) -> Array:
    """`value`, which is that of the `weights`, given its derivatives."""
    return value


@_value_at.defjvp
@numerics
def _value_at_jvp(
    backend: Backend, primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
) -> tuple[Array, Array]:
    problem, weights, _ = primals
    change, moved, _ = tangents
    value = _value_at(*primals, backend)
    sound = jnp.isfinite(value)
    weights, moved = jnp.where(sound, weights, 0), jnp.where(sound, moved, 0)
    transform = _transform(problem, weights, sound, backend)
    score = problem.score_of(jnp.where(sound, value, 1))

    def score_change(data: Problem, weights: Array) -> Array:
        local = smooth.localise(with_leaves(problem, data), weights, transform, sound)
        return smooth.score_change(local, problem.objective)

    gained = jax.jvp(score_change, (inexact(problem), weights), (inexact(change), moved))[1]
    return value, jnp.where(sound, jax.jvp(problem.value_of, (score,), (gained,))[1], 0)
