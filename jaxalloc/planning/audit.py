"""The last check of a design, on the very table that is handed out."""

from collections.abc import Sequence

import numpy as np

from jaxalloc.formulas.filters import meets
from jaxalloc.planning.limits import Limit
from jaxalloc.planning.task import Task
from jaxalloc.tables.columns import Columns

_ROUNDING = 1e-12  # of a limit's terms


def check_design(runs: Columns, amounts: np.ndarray, task: Task, where: str | None) -> None:
    """Raise unless the `runs` meet the filter, and their `amounts` every limit of the task."""
    broken = broken_limits(amounts, task)
    if where is not None and not (met := meets(runs, where)).all():
        broken.append(f"the filter, in {runs.place(int(met.argmin()))}")
    if broken:
        raise ValueError(
            f"the best design that was found breaks {broken[0]}, so it is withheld. Relax that "
            "limit, or change the number of runs"
        )


def broken_limits(amounts: np.ndarray, task: Task) -> list[str]:
    """Among the total, the bounds, the budgets, the quotas, the centre runs and the blocks."""
    broken = [f"the limit on {limit.name}" for limit in _unmet(task.limits, amounts)]
    if task.total is not None and not abs(amounts.sum() - task.total) <= _ROUNDING * task.total:
        broken.append("the number of runs")
    if not (amounts >= (0 if task.lower is None else task.lower)).all():
        broken.append("a lower bound")
    if task.upper is not None and not (amounts <= task.upper).all():
        broken.append("an upper bound")
    return broken


def _unmet(limits: Sequence[Limit], amounts: np.ndarray) -> list[Limit]:
    unmet = []
    for limit in limits:
        allowed = limit.allowed(amounts.sum())
        excess = limit.row @ amounts - allowed
        miss = {"<=": excess, ">=": -excess, "=": abs(excess)}[limit.sense]
        if not miss <= _ROUNDING * (np.abs(limit.row) @ amounts + abs(allowed)):
            unmet.append(limit)
    return unmet
