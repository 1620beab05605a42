"""Judge a design for a general problem.

Multipliers and a least favourable prior would take a solve to find, so the bound comes from the
solve itself: it is the design's efficiency against that optimum, times the optimum's own bound.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._batching import as_batch, each, first_of
from jaxalloc._linalg import svd
from jaxalloc._typing import Backend
from jaxalloc.methods.evaluate import BOUND_SLACK
from jaxalloc.methods.interior_point import MAX_ITER
from jaxalloc.methods.prepare import bounds_of
from jaxalloc.problem import Goal, Options, Problem
from jaxalloc.solution import Status
from jaxalloc.solver import forms, smooth
from jaxalloc.solver.derivative import value_at
from jaxalloc.solver.general.scores import blended, score_of, value_of
from jaxalloc.solver.general.solve import optimum_of, own_optima
from jaxalloc.solver.general.standard import cleaned, per_unit, standardise

_SCORE_NOISE = 8  # two scores are compared to within this many ε of their size


class Judgement(NamedTuple):
    """The fields of an `Evaluation`."""

    value: Array
    information: Array
    sensitivities: Array
    efficiency_bound: Array
    efficiencies: Array | None


def evaluate_general(problem: Problem) -> Judgement:
    """One problem's `init`."""
    given, valid = cleaned(problem)
    assert given.init is not None
    weights = jnp.where(given.candidates.present, given.init, 0)
    held = nonzero(weights.sum())
    total = (
        held if given.free_total else jnp.ones_like(held) if given.total is None else given.total
    )
    apart = replace(per_unit(given, total), constraints=None).by_scenario()
    scores, slopes = each(lambda one: scores_at(one, weights / held), apart)
    scores = jnp.where(valid, scores + jnp.log(total), jnp.nan)

    unjudged = replace(problem, init=None, max_iter=jnp.asarray(MAX_ITER, jnp.int32))
    standard, efficiencies, sureness = standardise(unjudged, Options()), None, jnp.ones_like(held)
    small, gain, blend = standard.problem, standard.gain, given.blend
    if blend is not None and small.blend is not None:
        standardised = blend.rule == "standardised"
        own = own_optima(small if standardised else lax.stop_gradient(small), Options())
        efficiencies = lax.stop_gradient(jnp.exp(scores - own.value - gain))
        efficiencies = jnp.where(standard.unbounded, jnp.nan, efficiencies)
        if standardised:
            references = jnp.where(standard.unbounded, jnp.nan, own.value + gain)
            given = replace(given, blend=replace(blend, references=references))
            small = replace(small, blend=replace(small.blend, references=own.value))
            gain, sureness = jnp.zeros_like(gain), own.efficiency_bound.min()
    score, emphasis = jax.value_and_grad(lambda parts: blended(given, parts))(scores)
    best = optimum_of(lax.stop_gradient(small), Options()).solution
    noise = _SCORE_NOISE * epsilon(score) * (1 + jnp.abs(best.value))
    bound = (
        jnp.exp(jnp.minimum(score - best.value - gain, 0) - noise)
        * best.efficiency_bound
        * sureness
    )
    certain = _is_feasible(given, weights * (total / held)) & (best.status < Status.SINGULAR)
    certain &= ~standard.unbounded
    matrices = total * each(lambda one: smooth.information(one, weights / held), apart)
    ignored = jnp.zeros(1, bool) if blend is None else blend.probabilities == 0
    return Judgement(
        value_of(given, score),
        jnp.where(jnp.isnan(score), jnp.nan, matrices[0] if blend is None else matrices),
        lax.stop_gradient(emphasis @ jnp.where(ignored[:, None], 0, slopes) / total),
        lax.stop_gradient(jnp.where(jnp.isnan(score), jnp.nan, jnp.where(certain, bound, 0))),
        efficiencies,
    )


def scores_at(problem: Problem, weights: Array, backend: Backend = "auto") -> tuple[Array, Array]:
    """The score and sensitivities of weights that sum to 1, for one scenario."""
    problem = replace(problem, init=weights)
    flat = as_batch(lax.stop_gradient(problem))
    verdict = first_of(forms.evaluate(flat, backend))
    if not problem.goal.largest:
        return score_of(problem, value_at(problem, weights, verdict.value)), verdict.sensitivities

    # The criterion is the variance of the worst contrast. The verdict above is on their sum.
    estimates = jnp.isfinite(verdict.value)
    no_dual = jnp.zeros((1, problem.candidates.p, 0), problem.dtype)
    transform = jnp.where(estimates, forms.own_transform(flat, no_dual, backend)[0], 0)
    target = problem.goal.target
    if target is None:
        vectors, errors, turn = svd(transform)
        worst = vectors[:, 0]
    else:
        worst = target[:, jnp.square(transform.T @ target).sum(0).argmax()]
    contrast = replace(problem, goal=Goal(worst[:, None], "columns", determinant=False))
    score, sensitivities = scores_at(contrast, weights, backend)
    if target is None:  # the worst contrast of E turns as the problem changes
        local = smooth.localise(problem, weights, transform @ turn.T, estimates)
        change = smooth.eigenvalue_score_change(local, errors / nonzero(errors[0]))
        score = lax.stop_gradient(score) + change
    return jnp.where(estimates, score, -jnp.log(verdict.value)), sensitivities


def _is_feasible(problem: Problem, weights: Array) -> Array:
    share, rules = BOUND_SLACK * epsilon(weights) ** 0.5, problem.constraints
    # `bounds_of` takes the total to be 1, so only the bounds as given count here.
    lower = bounds_of(problem).lower
    upper = (
        jnp.inf
        if problem.upper is None
        else jnp.where(problem.candidates.present, problem.upper, 0)
    )
    within = ((weights * (1 + share) >= lower) & (weights * (1 - share) <= upper)).all()
    if rules is None:
        return within
    excess = rules.rows @ weights - rules.limits
    excess = jnp.where(rules.equal, jnp.abs(excess), excess)
    return within & (excess <= share * (jnp.abs(rules.rows) @ weights)).all()
