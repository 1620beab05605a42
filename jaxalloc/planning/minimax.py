"""Whole runs for E, G and a worst case, which the search does not take.

The answer is the best of a few designs: the optimal weights rounded, and what the search finds for
the criteria that it does take.
"""

from dataclasses import replace

import numpy as np

from jaxalloc.counts.rounding import apportion
from jaxalloc.planning.allocation import Allocation, optimal_weights, searched_runs
from jaxalloc.planning.audit import broken_limits
from jaxalloc.planning.criterion import criterion_of
from jaxalloc.planning.request import Request
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.problem.objective import Objective

_SAME = 1e-9  # a later design has to be better by this share


def best_of_several(request: Request, problem: TableProblem) -> Allocation:
    """Each design is judged by its score against the optimal weights."""
    optimum = optimal_weights(problem)
    runs = problem.size.runs or int(optimum.amounts.sum())
    designs = [np.asarray(apportion(optimum.amounts, runs))]
    failures = []
    for stand_in in _stand_ins(request, problem, optimum):
        try:
            designs.append(searched_runs(stand_in, request.seed).amounts)
        except ValueError as error:
            failures.append(error)
    allowed = [counts for counts in designs if not broken_limits(counts, problem)]
    judged = [_judged(counts, problem, optimum) for counts in allowed]
    if not (usable := [design for design in judged if design.bound > 0]):
        raise next(iter(failures), None) or ValueError(
            "no whole runs were found that meet the limits and can estimate the model; add runs"
        )
    best = max(design.bound for design in usable)
    return next(design for design in usable if design.bound >= best * (1 - _SAME))


def _stand_ins(request: Request, problem: TableProblem, optimum: Allocation) -> list[TableProblem]:
    """For a worst case, two averages over its scenarios. For E and G, the criteria D, A and I."""
    if problem.draws.worst:
        priors = (problem.draws.probabilities, optimum.least_favourable)
        averages = [problem.draws._replace(probabilities=shares, worst=False) for shares in priors]
        return [replace(problem, draws=draws) for draws in averages]
    requests = [replace(request, criterion=letter) for letter in "DAI"]
    criteria = [criterion_of(other, problem.table, problem.blocks) for other in requests]
    return [replace(problem, criterion=criterion) for criterion in criteria]


def _judged(counts: np.ndarray, problem: TableProblem, optimum: Allocation) -> Allocation:
    scores = problem.scores(counts)
    best = problem.score_of(optimum.value)
    own_bound = 1 if problem.references is None else problem.references.bounds.min()
    figures = map(np.asarray, (scores.score, best, optimum.bound * own_bound))
    bound = float(Objective.efficiency_bound(*figures))
    return optimum._replace(amounts=counts, value=float(scores.value), bound=bound)
