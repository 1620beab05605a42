"""Why a table's problem has no design, in the terms of the table and of the caller's options."""

from typing import TYPE_CHECKING

import numpy as np

from jaxalloc._options import option
from jaxalloc._text import some_of
from jaxalloc.counts.exchange import MAX_RUNS, ExactDesign
from jaxalloc.planning import cautions
from jaxalloc.solution import Solution, Status

if TYPE_CHECKING:
    from jaxalloc.planning.task import Task

_NAMED_IN_CONFLICT = 8


class SingularError(ValueError):
    """No design on the candidates can estimate the criterion."""


def raise_if_failed(task: "Task", found: Solution | ExactDesign) -> None:
    """Raise `ValueError` unless there is a design."""
    status = Status(int(found.status))
    if status == Status.SINGULAR:
        raise SingularError(_why_singular(task, found))
    if status == Status.UNBOUNDED:
        raise ValueError(
            f"the budgets and quotas leave some candidates without a limit, or allow over "
            f"{MAX_RUNS:,} runs; give each a positive cost, or give {option('runs')} a number"
        )
    if status == Status.INFEASIBLE:
        raise ValueError(_why_infeasible(task, found))
    if status == Status.INVALID_INPUT:
        raise ValueError(
            "the criterion is zero, or a number overflows. Check the planning values and the "
            "point of prediction against the columns' units"
        )


def _why_infeasible(task: "Task", found: Solution | ExactDesign) -> str:
    needed = int(found.runs_needed) if isinstance(found, ExactDesign) else 0
    if needed < 0:
        return _why_none_was_found(task)
    if (reason := _why_bounds_fail(task)) is not None:
        return reason
    conflict = np.flatnonzero(np.nan_to_num(0 if found.prices is None else found.prices))
    if len(conflict) or not needed:
        names = some_of([task.limits[index].name for index in conflict], _NAMED_IN_CONFLICT)
        bounded = task.lower is not None or task.upper is not None
        return (
            f"the limits{f' on {names}' if names else ''} cannot be met{_size_of(task)}"
            f"{', within the bounds on each candidate' if bounded else ''}; relax one of them"
        )
    forced = task.lower is not None and task.lower.any()
    purpose = f"meet {option('lower')} and estimate" if forced else "estimate"
    return f"too few runs: {needed:,} runs are needed to {purpose} the model"


def _why_none_was_found(task: "Task") -> str:
    factors, prior = task.first_scenario()
    known = 0 if prior is None else cautions.rank_of(cautions.all_rows(prior, None, None))
    needed = -(
        -(cautions.rank_of(cautions.all_rows(factors, prior, None)) - known) // len(factors[0])
    )
    if task.runs is not None and task.runs < needed and task.aim.name not in ("c", "Ds"):
        blocks = " and the blocks' effects" if task.blocked else ""
        return f"too few runs: {needed:,} runs are needed to estimate the model{blocks}"
    return (
        "the search found no whole runs that meet the limits and can estimate the model. Relax "
        f"a limit, or change the number of runs; if you know that some exist, try another "
        f"{option('seed')}"
    )


def _why_bounds_fail(task: "Task") -> str | None:
    count = task.factors.shape[-3]
    lower = np.broadcast_to(0 if task.lower is None else task.lower, count)
    upper = np.broadcast_to(np.inf if task.upper is None else task.upper, count)
    if (lower > upper).any():
        place = task.response.table.place(int((lower > upper).argmax()) % len(task.response.table))
        return f"{option('lower')} is above what may be run in {place}; lower it"
    if task.total is not None and lower.sum() > task.total:
        rounded = ", in whole runs," if task.runs else ""
        return (
            f"{option('lower')} adds up{rounded} to {lower.sum():,.6g}, which cannot "
            f"be met{_size_of(task)}; lower it"
        )
    if task.total is not None and upper.sum() < task.total:
        return (
            f"the bounds allow at most {upper.sum():,.6g} {'runs' if task.runs else 'in all'}, "
            f"not {task.total:,}; raise {option('upper')}, allow repeats, or add candidates"
        )
    return None


def _size_of(task: "Task") -> str:
    if task.runs:
        return f" with {task.runs:,} runs"
    return "" if task.free else " with weights that sum to 1"


def _why_singular(task: "Task", found: Solution | ExactDesign) -> str:
    response, factors, prior, opening = task.response, task.factors, task.prior, ""
    if found.scenario_status is not None:
        scenario = int(np.argmax(np.asarray(found.scenario_status) > 0))
        factors, prior = factors[scenario], None if prior is None else prior[scenario]
        values = response.draws.values[scenario].round(6).tolist()
        opening = f"in scenario {scenario + 1}, with the values {values}, "
    effects = factors.shape[-1] - len(response.parameters)
    names = response.parameters + ["a block's effect"] * effects
    mask = None if task.upper is None else np.broadcast_to(task.upper > 0, len(factors))
    reason = cautions.why_singular(factors, prior, names, mask, limited=bool(task.limits))
    if response.coding is None:
        reason += (
            f". Every name in {option('theta')} is estimated: if one is a known constant, type "
            "its number into the mean instead"
        )
    return opening + reason
