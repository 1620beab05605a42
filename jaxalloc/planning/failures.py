"""Why a table's problem has no design, in the terms of the table and of the caller's options."""

import math

import numpy as np

from jaxalloc._options import option
from jaxalloc._text import some_of
from jaxalloc.counts.exchange import MAX_RUNS, ExactDesign
from jaxalloc.planning import cautions
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.solution import Solution, Status

_NAMED_IN_CONFLICT = 8


class SingularError(ValueError):
    """No design on the candidates can estimate the criterion."""


def raise_if_failed(problem: TableProblem, found: Solution | ExactDesign) -> None:
    """Raise `ValueError` unless there is a design."""
    status = Status(int(found.status))
    if status == Status.SINGULAR:
        raise SingularError(_why_singular(problem, found))
    if status == Status.UNBOUNDED:
        raise ValueError(
            f"the budgets and quotas leave some candidates without a limit, or allow over "
            f"{MAX_RUNS:,} runs; give each a positive cost, or give {option('runs')} a number"
        )
    if status == Status.INFEASIBLE:
        raise ValueError(_why_infeasible(problem, found))
    if status == Status.INVALID_INPUT:
        raise ValueError(
            "the criterion is zero, or a number overflows. Check the planning values and the "
            "point of prediction against the columns' units"
        )


def _why_infeasible(problem: TableProblem, found: Solution | ExactDesign) -> str:
    needed = int(found.runs_needed) if isinstance(found, ExactDesign) else 0
    if needed < 0:
        return _why_none_was_found(problem)
    if (reason := _why_bounds_fail(problem)) is not None:
        return reason
    conflict = np.flatnonzero(np.nan_to_num(0 if found.prices is None else found.prices))
    if len(conflict) or not needed:
        names = some_of([problem.limits[index].name for index in conflict], _NAMED_IN_CONFLICT)
        bounded = problem.lower is not None or problem.upper is not None
        return (
            f"the limits{f' on {names}' if names else ''} cannot be met{_size_of(problem)}"
            f"{', within the bounds on each candidate' if bounded else ''}; relax one of them"
        )
    forced = problem.lower is not None and problem.lower.any()
    purpose = f"meet {option('lower')} and estimate" if forced else "estimate"
    return f"too few runs: {needed:,} runs are needed to {purpose} the model"


def _why_none_was_found(problem: TableProblem) -> str:
    factors, prior = problem.in_scenario(0)
    known = 0 if prior is None else cautions.rank_of(cautions.all_rows(prior, None, None))
    unknown = cautions.rank_of(cautions.all_rows(factors, prior, None)) - known
    needed = math.ceil(unknown / factors.shape[-2])
    runs = problem.size.runs
    if runs is not None and runs < needed and problem.criterion.name not in ("c", "Ds"):
        blocks = " and the blocks' effects" if problem.blocks else ""
        return f"too few runs: {needed:,} runs are needed to estimate the model{blocks}"
    return (
        "the search found no whole runs that meet the limits and can estimate the model. Relax "
        f"a limit, or change the number of runs; if you know that some exist, try another "
        f"{option('seed')}"
    )


def _why_bounds_fail(problem: TableProblem) -> str | None:
    count = problem.factors.shape[-3]
    total, runs = problem.size.total, problem.size.runs
    lower = np.broadcast_to(0 if problem.lower is None else problem.lower, count)
    upper = np.broadcast_to(np.inf if problem.upper is None else problem.upper, count)
    if (lower > upper).any():
        candidates = problem.table.candidates
        place = candidates.place(int((lower > upper).argmax()) % len(candidates))
        return f"{option('lower')} is above what may be run in {place}; lower it"
    if total is not None and lower.sum() > total:
        rounded = ", in whole runs," if runs else ""
        return (
            f"{option('lower')} adds up{rounded} to {lower.sum():,.6g}, which cannot "
            f"be met{_size_of(problem)}; lower it"
        )
    if total is not None and upper.sum() < total:
        return (
            f"the bounds allow at most {upper.sum():,.6g} {'runs' if runs else 'in all'}, "
            f"not {total:,}; raise {option('upper')}, allow repeats, or add candidates"
        )
    return None


def _size_of(problem: TableProblem) -> str:
    if problem.size.runs:
        return f" with {problem.size.runs:,} runs"
    return "" if problem.size.free else " with weights that sum to 1"


def _why_singular(problem: TableProblem, found: Solution | ExactDesign) -> str:
    response = problem.table.response
    scenario = 0
    opening = ""
    if found.scenario_status is not None:
        scenario = int(np.argmax(np.asarray(found.scenario_status) > 0))
        values = problem.draws.values[scenario].round(6).tolist()
        opening = f"in scenario {scenario + 1}, with the values {values}, "
    factors, prior = problem.in_scenario(scenario)
    effects = factors.shape[-1] - len(response.parameters)
    names = response.parameters + ["a block's effect"] * effects
    mask = None if problem.upper is None else np.broadcast_to(problem.upper > 0, len(factors))
    reason = cautions.why_singular(factors, prior, names, mask, limited=bool(problem.limits))
    if response.coding is None:
        reason += (
            f". Every name in {option('theta')} is estimated: if one is a known constant, type "
            "its number into the mean instead"
        )
    return opening + reason
