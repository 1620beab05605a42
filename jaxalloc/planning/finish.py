"""From an allocation to the `Design` that is handed out: its table, figures and notes."""

from dataclasses import replace

import jax
import numpy as np

from jaxalloc._typing import DataFrame
from jaxalloc.planning.allocation import Allocation
from jaxalloc.planning.audit import check_design
from jaxalloc.planning.bounds import Size
from jaxalloc.planning.existing import own_name
from jaxalloc.planning.notes import last_notes, region_notes
from jaxalloc.planning.request import Request
from jaxalloc.planning.result import Design, Usage, Workings
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.problem.objective import Objective
from jaxalloc.tables.columns import Columns

_USED_UP = 1e-9


def design_of(
    request: Request, problem: TableProblem, found: Allocation, notes: list[str]
) -> Design:
    """`notes` are those on how the request was understood."""
    table = problem.table
    amounts = found.amounts
    chosen = _chosen_rows(problem, amounts)
    check_design(Columns(chosen, "the design", table.candidates), amounts, problem, request.where)

    efficiencies = None
    if problem.draws.scenarios:
        efficiencies = Objective.efficiency(
            problem.scores(amounts).by_scenario, problem.own_optima.scores
        )

    unlimited = _without_limits(problem, float(amounts.sum()))
    notes = notes + region_notes(request, unlimited, amounts) + last_notes(problem, found)

    def sensitivities() -> np.ndarray:
        with jax.enable_x64(True):
            return table.by_block(np.asarray(unlimited.scores(amounts).sensitivities)).max(0)

    workings = Workings(
        table=table,
        notes=notes,
        amounts=table.by_block(amounts).sum(0),
        sensitivities=sensitivities,
        usage=_usage(problem, found),
        efficiencies=jax.device_get(efficiencies),
        block=None if problem.blocks is None else chosen.columns[0],
    )
    return Design(
        table=chosen,
        model=table.formula,
        parameters=table.response.parameters,
        numeric=table.response.numeric,
        categorical=table.response.categorical,
        criterion=problem.criterion.name,
        value=problem.in_user_units(found.value),
        efficiency_bound=found.bound,
        gain=_gain(unlimited, amounts),
        runs=int(amounts.sum()) if problem.size.whole else None,
        _workings=workings,
    )


def _chosen_rows(problem: TableProblem, amounts: np.ndarray) -> DataFrame:
    candidates = problem.table.candidates
    blocks, rows = np.nonzero(problem.table.by_block(amounts) > 0)
    chosen = candidates.frame.iloc[rows].copy()
    chosen.attrs = {}
    if problem.blocks is not None:
        chosen.insert(0, own_name("block", candidates.names), blocks + problem.blocks.first)
    last = own_name("count" if problem.size.whole else "weight", candidates.names)
    chosen[last] = amounts[amounts > 0]
    return chosen


def _without_limits(problem: TableProblem, total: float) -> TableProblem:
    """Limits change a design's score only in a worst case, through the scenarios' own optima."""
    is_limited = problem.limits or problem.lower is not None or problem.upper is not None
    if not (is_limited and problem.draws.worst):
        return problem
    wider = problem.wider and _without_limits(problem.wider, total)
    size = Size(whole=False, total=total)
    return replace(problem, lower=None, upper=None, limits=[], size=size, wider=wider)


def _gain(unlimited: TableProblem, amounts: np.ndarray) -> float:
    """The efficiency against equal allocation of as many runs, which heeds no limit."""
    ours = unlimited.scores(amounts)
    equal = unlimited.scores(np.full(len(amounts), amounts.mean()))
    return float(Objective.efficiency(ours.score, equal.score))


def _usage(problem: TableProblem, found: Allocation) -> list[Usage]:
    usage = []
    for item, price in zip(problem.limits, found.prices, strict=True):
        if not item.shown:
            continue
        used = float(item.row @ found.amounts)
        limit = item.allowed(float(found.amounts.sum()))
        binds = item.sense == "=" or bool(price) or abs(used - limit) <= _USED_UP * abs(limit)
        usage.append(Usage(name=item.name, used=used, sense=item.sense, limit=limit, binds=binds))
    return usage
