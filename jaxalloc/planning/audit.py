"""The last check of a design, on the very table that is handed out."""

import numpy as np

from jaxalloc.formulas.filters import meets
from jaxalloc.planning.limits import Limit
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.tables.columns import Columns

_ROUNDING = 1e-12  # of a limit's terms


def check_design(
    runs: Columns, amounts: np.ndarray, problem: TableProblem, where: str | None
) -> None:
    """Raise unless the `runs` meet the filter, and their `amounts` every limit of the problem."""
    broken = _broken_limits(amounts, problem)
    if where is not None and not (met := meets(runs, where)).all():
        broken.append(f"the filter, in {runs.place(int(met.argmin()))}")
    if broken:
        raise ValueError(
            f"the best design that was found breaks {broken[0]}, so it is withheld. Relax that "
            "limit, or change the number of runs"
        )


def _broken_limits(amounts: np.ndarray, problem: TableProblem) -> list[str]:
    """Among the total, the bounds, the budgets, the quotas, the centre runs and the blocks."""
    broken = [f"the limit on {item.name}" for item in problem.limits if not _is_met(item, amounts)]
    total = problem.size.total
    if total is not None and not abs(amounts.sum() - total) <= _ROUNDING * total:
        broken.append("the number of runs")
    if not (amounts >= (0 if problem.lower is None else problem.lower)).all():
        broken.append("a lower bound")
    if problem.upper is not None and not (amounts <= problem.upper).all():
        broken.append("an upper bound")
    return broken


def _is_met(limit: Limit, amounts: np.ndarray) -> bool:
    allowed = limit.allowed(amounts.sum())
    excess = limit.row @ amounts - allowed
    miss = {"<=": excess, ">=": -excess, "=": abs(excess)}[limit.sense]
    return bool(miss <= _ROUNDING * (np.abs(limit.row) @ amounts + abs(allowed)))
