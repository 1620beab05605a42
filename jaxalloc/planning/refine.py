"""The table for factors on ranges: a grid, with the optimum's own points put into it."""

import dataclasses

from jaxalloc._options import either
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.filters import equated_columns
from jaxalloc.planning.allocation import optimal_weights
from jaxalloc.planning.build import problem_of
from jaxalloc.planning.failures import SingularError
from jaxalloc.planning.ranges import Ranges, Weighed
from jaxalloc.planning.request import Request
from jaxalloc.planning.table import Table, table_of
from jaxalloc.tables.columns import Columns, clean_name

_FINE = 1e-10  # a tolerance that tells apart points which are a hundred-thousandth of a range apart
_FINE_FOR_MINIMAX = 1e-7
# Tidying the points on a range may change the efficiency by this much. A worst case is measured
# against optima that change with the points too.
_NO_LOSS, _NO_LOSS_FOR_MINIMAX = 5e-7, 1e-4


def refined_table(request: Request) -> Table:
    """A filter that ties ranges by an equality gets a note, or the blame for a failure."""
    ranges = request.ranges or {}
    names = [*ranges, *map(clean_name, () if request.frame is None else request.frame)]
    equated = [] if request.where is None else equated_columns(request.where, names)
    if not (tied := [name for name in equated if name in ranges]):
        return _refined(request)
    caution = (
        f"only the points of a coarse grid that happen to meet the equality in {', '.join(tied)} "
        f"can be examined. List such factors {either('with --grid', 'in the frame')}, in steps "
        "that meet it"
    )
    try:
        return dataclasses.replace(_refined(request), notes=(f"On a range, {caution}.",))
    except ValueError as error:
        if isinstance(error, SingularError) or "no candidate meets" in str(error):
            raise ValueError(f"a range cannot follow an equality: {caution}") from error
        raise


def _refined(request: Request) -> Table:
    ranges = Ranges(request.ranges or {}, request.frame, request.where)
    first = table_of(request, Columns(ranges.grid, "the candidates"))

    def table_at(points: DataFrame) -> Table:
        return table_of(request, Columns(points, "the candidates"), first)

    try:
        found = ranges.refined(lambda points: _weighed(request, table_at(points)))
    except SingularError as error:
        raise SingularError(
            f"{error}. The search starts from {ranges.levels} levels of each range: narrow a range "
            "to where the response changes, or list the levels"
        ) from error
    return dataclasses.replace(table_at(found.candidates), examined=table_at(found.examined))


def _weighed(request: Request, table: Table) -> Weighed:
    # Points on a range may lie as close together as they like, so caps bind only the final list.
    problem = problem_of(request, table, capped=False)
    optimum = optimal_weights(problem, _FINE_FOR_MINIMAX if problem.has_kinks else _FINE)
    return Weighed(
        weights=table.by_block(optimum.amounts).sum(0)[: table.listed],
        score=problem.score_of(problem.in_user_units(optimum.value)),
        noise=_NO_LOSS_FOR_MINIMAX if problem.has_kinks else _NO_LOSS,
    )
