"""The region that the I criterion averages over: the box of the factors, cut by the filter."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxalloc._options import either, option
from jaxalloc.formulas.filters import columns_read, meets
from jaxalloc.formulas.mixtures import relations
from jaxalloc.planning.response import Response
from jaxalloc.regions.box import Box
from jaxalloc.tables.columns import Columns

_MOST_NODES, _FEWEST_NODES = 24, 3  # of Gauss's, for a factor that is taken in one piece
_FEWEST_TO_SPARE = 6  # nodes, from which one can be dropped for a second opinion
_MOST_POINTS = 20_000
_SCATTERED = 1 << 14
_MOST_IN_SCENARIOS = 5_000_000  # points times scenarios, up to which factors are cut into pieces
_FEWEST_KEPT = 16  # of the scattered points; fewer cannot stand for a region


class Region(NamedTuple):
    """Where I and G predict, if that is not at the candidates."""

    points: Columns
    shares: np.ndarray
    spanned_by: Columns  # the candidates whose box it is


class _Pieces(NamedTuple):
    """How a range is cut: evenly, and ever finer towards its ends, where responses change fast."""

    even: int
    finer: int  # at each end, each a quarter of the last
    nodes: int  # in each piece

    @property
    def points(self) -> int:
        return (self.even + 2 * self.finer) * self.nodes


_FINEST_FIRST = (_Pieces(even=100, finer=10, nodes=8), _Pieces(even=9, finer=7, nodes=6))


def region_of(response: Response, table: Columns, where: str | None, rough: bool = False) -> Region:
    """Points that stand for the box of the numeric factors, at every level of the others.

    A `rough` region has other and fewer points, to show how far the average can be trusted.
    """
    numeric, categorical = response.numeric, list(response.categorical)
    _check_volume(table, numeric, categorical, where)
    codes = [table.categories(name).codes for name in categorical]
    firsts = [np.unique(own, return_index=True)[1] for own in codes]  # a row for each level
    counts = [len(rows) for rows in firsts]
    pieces = _pieces(len(numeric), math.prod(counts), response.draws.scenarios)
    if where is None and pieces.nodes >= (_FEWEST_TO_SPARE if rough else _FEWEST_NODES):
        pieces = pieces._replace(nodes=pieces.nodes - rough)
        units, levels, shares = _gauss_points(len(numeric), counts, pieces)
    else:
        size = _SCATTERED // 2 if rough else _SCATTERED
        units, levels, shares = _scattered_points(len(numeric), counts, size)
    columns = {
        name: table.series(name).to_numpy()[rows[level]]
        for name, rows, level in zip(categorical, firsts, levels, strict=True)
    }
    for name, unit in zip(numeric, units, strict=True):
        columns.setdefault(name, table.numbers(name).min() + np.ptp(table.numbers(name)) * unit)
    points = Columns(table.pandas.DataFrame(columns), "the region", table)
    if where is None:
        return Region(points=points, shares=shares / shares.sum(), spanned_by=table)
    kept = meets(points, where)
    if kept.sum() < _FEWEST_KEPT:
        raise _no_region(f"the filter {where!r} leaves too little of the factors' box")
    points = Columns(points.frame[kept], "the region", table)
    return Region(points=points, shares=shares[kept] / kept.sum(), spanned_by=table)


def _check_volume(
    table: Columns, numeric: Sequence[str], categorical: Sequence[str], where: str | None
) -> None:
    read = columns_read(where, table.names)
    if others := [name for name in read if name not in (*numeric, *categorical)]:
        raise _no_region(f"the filter reads {others[0]}, which is no factor of the model")
    varied = [name for name in numeric if np.ptp(table.numbers(name)) > 0]
    values = np.array([table.numbers(name) for name in varied]).T
    if len(varied) > 1 and len(relations(values)):
        raise _no_region(
            "the region takes no equality, and the factors are tied by one, as a mixture's are"
        )


def _no_region(cause: str) -> ValueError:
    listed = either(f"with --grid or in a file, without {option('ranges')}", "in the frame")
    return ValueError(
        f"I cannot be averaged over the region: {cause}. List the candidates {listed}, and "
        f"average over them, which is the default of {option('average_over')}"
    )


def _pieces(numeric: int, mixes: int, scenarios: int) -> _Pieces:
    """As many as the points allow, at each of so many `mixes` of levels."""
    most = min(_MOST_POINTS, _MOST_IN_SCENARIOS // max(scenarios, 1))
    for pieces in _FINEST_FIRST:
        if pieces.points**numeric * mixes <= most:
            return pieces
    nodes = int((_MOST_POINTS / mixes) ** (1 / max(numeric, 1)))
    return _Pieces(even=1, finer=0, nodes=min(nodes, _MOST_NODES))


def _gauss_points(numeric: int, counts: list[int], pieces: _Pieces) -> tuple[np.ndarray, ...]:
    """The numeric factors' places from 0 to 1, the others' levels, and the points' shares."""
    near_ends = 0.25 ** np.arange(1, pieces.finer + 1) / pieces.even
    cuts = np.sort(np.r_[np.linspace(0, 1, pieces.even + 1), near_ends, 1 - near_ends])
    nodes, weights = legendre.leggauss(pieces.nodes)
    places = (cuts[:-1, None] + np.outer(np.diff(cuts), (nodes + 1) / 2)).ravel()
    weights = np.outer(np.diff(cuts), weights).ravel()
    indices = np.indices([len(places)] * numeric + counts).reshape(numeric + len(counts), -1)
    return places[indices[:numeric]], indices[numeric:], weights[indices[:numeric]].prod(0)


def _scattered_points(numeric: int, counts: list[int], size: int) -> tuple[np.ndarray, ...]:
    discrete = {numeric + n: np.arange(count) for n, count in enumerate(counts)}
    points = Box.checked(np.zeros(numeric + len(counts)), 1, discrete).scattered(size).T
    return points[:numeric], points[numeric:].astype(int), np.ones(size)
