"""The region that the I criterion averages over: the box of the factors, cut by the filter."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from jaxalloc._options import either, option
from jaxalloc.formulas.filters import columns_read, meets
from jaxalloc.formulas.mixtures import relations
from jaxalloc.planning.aims import Region
from jaxalloc.regions.box import Box
from jaxalloc.tables.columns import Columns

_MOST_NODES, _FEWEST_NODES = 24, 3  # of Gauss's, for each factor
_MOST_POINTS, _SCATTERED = 20_000, 1 << 14
_FEWEST_KEPT = 16  # of the scattered points; fewer cannot stand for a region


def region_of(
    table: Columns, numeric: Sequence[str], categorical: Sequence[str], where: str | None
) -> Region:
    """Points that stand for the box of the numeric factors, at every level of the others."""
    _check_volume(table, numeric, categorical, where)
    firsts = {
        name: np.unique(table.categories(name).codes, return_index=True)[1] for name in categorical
    }
    counts = [len(rows) for rows in firsts.values()]
    nodes = min(int((_MOST_POINTS / math.prod(counts)) ** (1 / max(len(numeric), 1))), _MOST_NODES)
    if where is None and nodes >= _FEWEST_NODES:
        units, levels, shares = _gauss_points(len(numeric), counts, nodes)
    else:
        units, levels, shares = _scattered_points(len(numeric), counts)
    columns = {
        name: table.series(name).to_numpy()[rows[level]]
        for (name, rows), level in zip(firsts.items(), levels, strict=True)
    }
    for name, unit in zip(numeric, units, strict=True):
        columns.setdefault(name, table.numbers(name).min() + np.ptp(table.numbers(name)) * unit)
    points = Columns(table.pandas.DataFrame(columns), "the region", table)
    if where is None:
        return Region(points, shares / shares.sum())
    kept = meets(points, where)
    if kept.sum() < _FEWEST_KEPT:
        raise _no_region(f"the filter {where!r} leaves too little of the factors' box")
    return Region(Columns(points.frame[kept], "the region", table), shares[kept] / kept.sum())


def _check_volume(
    table: Columns, numeric: Sequence[str], categorical: Sequence[str], where: str | None
) -> None:
    read = [] if where is None else columns_read(where, table.names)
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


def _gauss_points(numeric: int, counts: list[int], nodes: int) -> tuple[np.ndarray, ...]:
    """The numeric factors' places from 0 to 1, the others' levels, and the points' shares."""
    places, weights = legendre.leggauss(nodes)
    indices = np.indices([nodes] * numeric + counts).reshape(numeric + len(counts), -1)
    return (
        (places[indices[:numeric]] + 1) / 2,
        indices[numeric:],
        weights[indices[:numeric]].prod(0),
    )


def _scattered_points(numeric: int, counts: list[int]) -> tuple[np.ndarray, ...]:
    discrete = {numeric + n: np.arange(count) for n, count in enumerate(counts)}
    points = Box.checked(np.zeros(numeric + len(counts)), 1, discrete).scattered(_SCATTERED).T
    return points[:numeric], points[numeric:].astype(int), np.ones(_SCATTERED)
