"""Whole runs for E, G and a worst case, which the search does not take.

The answer is the best of a few designs: the optimal weights rounded, and what the search finds for
the criteria that it does take.
"""

from collections.abc import Sequence

import numpy as np

from jaxalloc.counts.rounding import apportion
from jaxalloc.planning.audit import broken_limits
from jaxalloc.planning.task import Answer, Task

_SAME = 1e-9  # a later design has to be better by this share


def best_of_several(task: Task, others: Sequence[Task], seed: int) -> Answer:
    """`others` are the same task under other criteria. A worst case adds two averages."""
    optimum, draws = task.weights(), task.response.draws
    if draws.worst and draws.probabilities is not None and optimum.least_favourable is not None:
        others = [task.averaged(draws.probabilities), task.averaged(optimum.least_favourable)]
    runs = task.runs or int(optimum.amounts.sum())
    designs, failures = [np.asarray(apportion(optimum.amounts, runs))], []
    for other in others:
        try:
            designs.append(other.whole_runs(seed).amounts)
        except ValueError as error:
            failures.append(error)
    judged = task.judged(np.array(designs))
    allowed = [not broken_limits(counts, task) for counts in designs]
    bounds = np.where(allowed, np.nan_to_num(judged.efficiency_bound), 0)
    if not bounds.any():
        raise next(iter(failures), None) or ValueError(
            "no whole runs were found that meet the limits and can estimate the model; add runs"
        )
    best = int(np.argmax(bounds >= bounds.max() * (1 - _SAME)))
    return optimum._replace(
        amounts=designs[best], value=float(judged.value[best]), bound=float(bounds[best])
    )
