"""Compare designs for one problem without solving it again. Nothing here takes a batch."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criterion
from jaxalloc.problem.problem import Options
from jaxalloc.scenarios import Scenarios
from jaxalloc.solver.arguments import Arguments, admit_arguments, admit_limits, checked_problem
from jaxalloc.solver.judge import combined_score, scenario_scores
from jaxalloc.solver.priced import Variant
from jaxalloc.solver.references import OwnOptima, own_optima
from jaxalloc.solver.standardise import standardise


class Scores(NamedTuple):
    """What one design is worth."""

    score: Array
    value: Array
    by_scenario: Array  # (S,) its score in each; (1,) without scenarios
    sensitivities: Array  # (k,) for its weights scaled to sum to 1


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
    problem = checked_problem(candidates, criterion, admit_arguments(None, prior=prior))
    scores, gradients = scenario_scores(problem, weights / total, total, "auto")
    objective = replace(problem.objective, references=None if own is None else own.scores)
    score, sensitivities = combined_score(objective, scores, gradients)
    return Scores(score, problem.value_of(score), by_scenario=scores, sensitivities=sensitivities)


@jax.jit
def score_of_value(candidates: Candidates | Scenarios, criterion: Criterion, value: float) -> Array:
    """The score that goes with a value, as `solve` reports it."""
    return checked_problem(candidates, criterion, {}).score_of(jnp.asarray(value))


def own_optima_of(
    candidates: Candidates | Scenarios,
    criterion: Criterion,
    *,
    prior: Rows | Candidates | Scenarios | None,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    constraints: Iterable[Constraint],
    total: float | None,
    variant: Variant | None = None,
) -> OwnOptima:
    """Solve each scenario by itself. The arguments are as in `solve`."""
    arguments = admit_arguments(None, prior=prior, lower=lower, upper=upper)
    arguments |= admit_limits(constraints, total)
    return _own_optima(candidates, criterion, variant or Variant(), arguments)


@jax.jit
@numerics
def _own_optima(
    candidates: Candidates | Scenarios, criterion: Criterion, variant: Variant, arguments: Arguments
) -> OwnOptima:
    problem = variant.with_means(checked_problem(candidates, criterion, arguments))
    standard = standardise(problem, Options())
    own = own_optima(standard.problem, Options())
    return own._replace(scores=own.scores + standard.own_shifts)
