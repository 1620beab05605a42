"""Compare designs for one problem without solving it again. None of this is public.

A design's score is the logarithm of its efficiency, up to a constant. Nothing here takes a batch.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._batching import each
from jaxalloc._typing import ArrayLike
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criterion
from jaxalloc.methods.interior_point import MAX_ITER
from jaxalloc.problem import Options
from jaxalloc.scenarios import Scenarios
from jaxalloc.solver.door import Admitted, Arguments, admit_arguments, admit_limits, checked_problem
from jaxalloc.solver.general.evaluate import scores_at
from jaxalloc.solver.general.scores import blended, score_of, value_of
from jaxalloc.solver.general.solve import own_optima
from jaxalloc.solver.general.standard import per_unit, standardise

_SCORE_NOISE = 8  # two scores are compared to within this many ε of their size


class Scores(NamedTuple):
    """What one design is worth."""

    score: Array
    value: Array
    by_scenario: Array  # (S,) its score in each; (1,) without scenarios
    sensitivities: Array  # (k,) for its weights scaled to sum to 1


class OwnOptima(NamedTuple):
    """The best that can be done in each scenario by itself."""

    scores: Array  # (S,)
    efficiency_bound: Array  # the least of theirs


@jax.jit
@numerics
def scores_of(
    candidates: Candidates | Scenarios,
    criterion: Criterion,
    prior: Candidates | Scenarios | None,
    weights: ArrayLike,
    own: OwnOptima | None,
) -> Scores:
    """The weights are taken as they are. Only a standardised worst case needs its `own` optima."""
    weights = jnp.asarray(weights)
    total = nonzero(weights.sum())
    problem = checked_problem(
        candidates, criterion, admit_arguments(None, prior=prior, total=total)
    )
    apart = per_unit(problem, total).by_scenario()
    scores, sensitivities = each(lambda one: scores_at(one, weights / total), apart)
    scores += jnp.log(total)
    if problem.blend is not None and own is not None:
        problem = replace(problem, blend=replace(problem.blend, references=own.scores))
    score, emphasis = jax.value_and_grad(lambda parts: blended(problem, parts))(scores)
    return Scores(
        score=score,
        value=value_of(problem, score),
        by_scenario=scores,
        sensitivities=emphasis @ sensitivities,
    )


@jax.jit
def score_of_value(candidates: Candidates | Scenarios, criterion: Criterion, value: float) -> Array:
    """The score that goes with a value, as `solve` reports it."""
    problem = checked_problem(candidates, criterion, {})
    given = jnp.asarray(value)
    if problem.blend is None:
        return score_of(problem, given)
    if problem.blend.rule == "log":
        return given if problem.goal.determinant else -given
    assert problem.blend.rule == "standardised"
    return jnp.log(given)


def own_optima_of(
    candidates: Candidates | Scenarios,
    criterion: Criterion,
    *,
    prior: Candidates | Scenarios | None,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    constraints: Iterable[Constraint],
    total: float | None,
) -> OwnOptima:
    """Solve each scenario by itself. The arguments are as in `solve`."""
    arguments = admit_arguments(None, prior=prior, lower=lower, upper=upper)
    return _own_optima(candidates, criterion, arguments | admit_limits(constraints, total))


@jax.jit
@numerics
def _own_optima(candidates: Admitted, criterion: Criterion, arguments: Arguments) -> OwnOptima:
    problem = checked_problem(candidates, criterion, arguments | {"max_iter": MAX_ITER})
    standard = standardise(problem, Options())
    own = own_optima(standard.problem, Options())
    return OwnOptima(scores=own.value + standard.gain, efficiency_bound=own.efficiency_bound.min())


def efficiency(score: ArrayLike, other: ArrayLike) -> np.ndarray:
    """That of a design with this score, against one with the `other`."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.exp(np.asarray(score) - np.asarray(other))


def efficiency_bound(score: float, optimum: float, bound: float, own: OwnOptima | None) -> float:
    """For a feasible design, from the `optimum`'s score and `bound`. `own` is as in `scores_of`."""
    noise = _SCORE_NOISE * np.finfo(float).eps * (1 + abs(optimum))
    sureness = 1 if own is None else float(own.efficiency_bound)
    return float(efficiency(np.minimum(score, optimum), optimum + noise)) * bound * sureness
