"""The region that the I criterion averages over: the box of the factors, cut by the filter."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxalloc._options import either, option
from jaxalloc.formulas.filters import clauses_of, columns_read
from jaxalloc.formulas.linear import Limit
from jaxalloc.formulas.mixtures import mixture_among, relations
from jaxalloc.planning.request import Request
from jaxalloc.planning.response import Response
from jaxalloc.planning.space import Space
from jaxalloc.regions.average import FEWEST_KEPT, rule_for
from jaxalloc.tables.columns import Columns, clean_name


class Predicted(NamedTuple):
    """Where I predicts, if that is not at the candidates."""

    points: Columns
    shares: np.ndarray
    spanned_by: Columns  # the candidates whose box it is
    cuts: np.ndarray | None = None  # the values of a lone range at which its information changes


def predicted_over_region(
    request: Request,
    response: Response,
    table: Columns,
    cuts: np.ndarray | None = None,
    rough: bool = False,
) -> Predicted:
    """Points that stand for the region of the numeric factors, at every level of the others.

    A `rough` region has other and fewer points, to show how far the average can be trusted.
    """
    space = _space(request, response, table)
    own_cuts = cuts if space.names == [*map(clean_name, request.ranges or ())] else None
    points, shares = rule_for(space.region, response.draws.scenarios, own_cuts, rough)
    if len(points) < (FEWEST_KEPT if space.region.allows else 1):
        raise _no_region(f"the filter {request.where!r} leaves too little of the factors' box")
    return Predicted(space.table_at(points, "the region"), shares, spanned_by=table, cuts=cuts)


def _space(request: Request, response: Response, table: Columns) -> Space:
    """It also spans the other parts of a mixture, and any range that the filter reads."""
    where, categorical = request.where, list(response.categorical)
    numbers = [n for n in table.unique_names if np.isfinite(table.numbers_or_nan(n)).all()]
    numbers = [name for name in numbers if name not in categorical]
    read = columns_read(where, table.names)
    limits = [] if where is None else clauses_of(table, where, numbers).limits
    tied = [numbers[at] for limit in limits if limit.equal for at in np.flatnonzero(limit.row)]
    tied += [name for name in map(clean_name, request.ranges or ()) if name in read]
    mixture = None if tied else mixture_among(table, numbers)
    parts = list(mixture.lows) if mixture and set(mixture.lows) & set(response.numeric) else []
    numeric = list(dict.fromkeys([*response.numeric, *tied, *parts]))
    numeric = [name for name in numeric if name not in categorical]
    if unknown := [name for name in read if name not in (*numeric, *categorical)]:
        raise _no_region(f"the filter reads {unknown[0]}, which is no factor of the model")

    values = {name: table.numbers(name) for name in numeric}
    varied = {name: (own.min(), own.max()) for name, own in values.items() if np.ptp(own) > 0}
    sums = []
    if mixture and parts:
        total = np.asarray(mixture.room + sum(mixture.lows.values()))
        sums = [Limit(1.0 * np.isin(list(varied), parts), total, equal=True, strict=False)]
    codes = [table.categories(name).codes for name in categorical]
    firsts = [np.unique(own, return_index=True)[1] for own in codes]  # a row for each level
    rows = np.array(list(itertools.product(*firsts)), int)
    others = {
        name: table.series(name).to_numpy()[at]
        for name, at in zip(categorical, rows.T, strict=True)
    }
    others |= {
        name: own[:1].repeat(len(rows)) for name, own in values.items() if name not in varied
    }
    space = Space(
        varied, table.pandas.DataFrame(others, range(len(rows))), where, table, sums, closed=True
    )
    if len(varied) > 1:
        ties = relations(np.column_stack([values[name] for name in varied]))
        if len(ties) > space.region.factors - space.region.dimension and not request.ranges:
            raise _no_region(
                f"the factors are tied, but are no mixture; say how in {option('where')}"
            )
    return space


def _no_region(cause: str) -> ValueError:
    listed = either(f"with --grid or in a file, without {option('ranges')}", "in the frame")
    return ValueError(
        f"I cannot be averaged over the region: {cause}. List the candidates {listed}, and "
        f"average over them, which is the default of {option('average_over')}"
    )
