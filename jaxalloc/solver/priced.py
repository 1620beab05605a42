"""One problem's optimum, with what its certificate says of candidates that are not on the list."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import numerics, padded_to, pytree
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint, as_listed
from jaxalloc.criteria import Criterion
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Solution
from jaxalloc.solver.arguments import Arguments, admit_arguments, admit_limits, checked_problem
from jaxalloc.solver.optimum import find_optimum
from jaxalloc.solver.solve import solution_of
from jaxalloc.solver.standardise import standardise


@pytree
class Variant:
    """What the list alone cannot tell a problem that stands for one on a region."""

    mean_roots: ArrayLike | None = None  # (S, p, p) R'R is the mean information, for "I"
    references: ArrayLike | None = None  # (S,) the own optima's scores, for a worst case
    scenario: int | None = None  # solve only this one, by itself

    def with_means(self, problem: Problem) -> Problem:
        """With a target for each aim that would take its mean over the candidates."""
        objective, p = problem.objective, problem.candidates.p
        if self.mean_roots is None:
            return problem
        target = jnp.zeros((max(problem.scenarios, 1), p, p), problem.dtype)
        if objective.target is not None:
            width = max(objective.target.shape[-1], p)
            target = jnp.broadcast_to(
                padded_to(objective.target, (p, width)), (len(target), p, width)
            )
        aims = []
        for aim, span in objective.spans():
            if aim.kind == "mean":
                target = target.at[span, :, :p].set(jnp.asarray(self.mean_roots)[span].mT)
            aims.append(replace(aim, kind="columns", columns=p) if aim.kind == "mean" else aim)
        target = target if problem.scenarios else target[0]
        return replace(problem, objective=replace(objective, target=target, aims=tuple(aims)))


class Priced(NamedTuple):
    """A candidate with factors F and constraints' entries a has the slope |FH|² − charges · a."""

    solution: Solution
    score: Array | np.ndarray | float
    dual: Array  # (scenarios, p, s) H, over which the squares are summed
    charges: Array  # (m,)
    scenario_scores: Array  # (S,) each less its reference, if the objective has kinks


def priced_optimum(
    candidates: Candidates | Scenarios,
    criterion: Criterion,
    variant: Variant,
    *,
    mask: ArrayLike,
    prior: Rows | Candidates | Scenarios | None,
    constraints: Iterable[Constraint],
    total: float | None,
    tol: float,
) -> Priced:
    """The other arguments are as in `solve`. There is no batch, and there are no derivatives."""
    arguments = admit_arguments(mask, prior=prior, tol=tol) | admit_limits(constraints, total)
    return _priced(candidates, criterion, variant, arguments)


@jax.jit
@numerics
def _priced(
    candidates: Candidates | Scenarios, criterion: Criterion, variant: Variant, arguments: Arguments
) -> Priced:
    problem = variant.with_means(checked_problem(candidates, criterion, arguments))
    problem = replace(problem, wants_dual=True)
    if variant.scenario is None:
        return _optimum(problem, variant.references, arguments)
    # Each aim has a program of its own.
    by_aim = problem.by_aim()
    width = problem.dual_shape[-1]

    def alone(span: slice, alike: Problem) -> Priced:
        place = variant.scenario - span.start
        one = jax.tree.map(lambda leaf: leaf[jnp.minimum(place, len(leaf) - 1)], alike)
        found = _optimum(one, None, arguments)
        solution = replace(found.solution, least_favourable=None)
        return found._replace(
            solution=solution, dual=padded_to(found.dual, (one.candidates.p, width))
        )

    aim = sum(variant.scenario >= span.stop for span, _ in by_aim)
    return lax.switch(aim, [lambda own=own: alone(*own) for own in by_aim])


def _optimum(problem: Problem, references: ArrayLike | None, arguments: Arguments) -> Priced:
    standard = standardise(problem, Options())
    small = standard.problem
    if references is not None:
        objective = replace(
            small.objective, references=jnp.asarray(references) - standard.own_shifts
        )
        small = replace(small, objective=objective)
    found = find_optimum(small, Options())
    solution = solution_of(problem, standard, found)
    prices = as_listed(solution.prices, arguments.get("constraints"))
    return Priced(
        solution=replace(solution, prices=prices),
        score=found.score + standard.shift,
        dual=found.dual if problem.scenarios else found.dual[None],
        charges=jnp.zeros(0) if prices is None else prices * standard.total,
        scenario_scores=found.scores,
    )
