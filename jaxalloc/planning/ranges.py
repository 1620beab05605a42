"""Factors that range over an interval: a region to average over, and candidates anywhere in it."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.polynomial import legendre

from jaxalloc._extras import optional
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.filters import rows_where
from jaxalloc.planning.aims import Region
from jaxalloc.regions.box import Box
from jaxalloc.tables.columns import Columns, check_rows

_MOST_NODES, _REGION_POINTS, _SCATTERED = 24, 20_000, 1 << 14
_LEVELS = {1: 201, 2: 41, 3: 13, 4: 7}  # of a range in the first grid; with more ranges, the next
_FEW_LEVELS = 3
_ZOOMS, _ZOOM = 9, 3  # each looks this much more closely around the support
_SAME_PEAK = 0.2  # of a step of the first grid
_ADDED = 512  # points beside the grid, always as many, so that nothing compiles again
_DIGITS = 5  # of its range, to which a point is given


def region_of(
    table: Columns, numeric: Sequence[str], categorical: Sequence[str], where: str | None
) -> Region:
    """Points that stand for the box of the numeric factors, at every level of the others."""
    firsts = {
        name: np.unique(table.categories(name).codes, return_index=True)[1] for name in categorical
    }
    mixes = math.prod(map(len, firsts.values()))
    count = min(int((_REGION_POINTS / mixes) ** (1 / max(len(numeric), 1))), _MOST_NODES)
    if where is None and count >= _FEW_LEVELS:
        nodes, weights = legendre.leggauss(count)
        places = np.indices([count] * len(numeric) + [len(rows) for rows in firsts.values()])
        places = places.reshape(len(places), -1)
        units, shares = (
            (nodes[places[: len(numeric)]] + 1) / 2,
            weights[places[: len(numeric)]].prod(0),
        )
        levels = places[len(numeric) :]
    else:
        discrete = {
            len(numeric) + n: np.arange(len(rows)) for n, rows in enumerate(firsts.values())
        }
        points = (
            Box.checked(np.zeros(len(numeric) + len(firsts)), 1, discrete).scattered(_SCATTERED).T
        )
        units, levels, shares = (
            points[: len(numeric)],
            points[len(numeric) :].astype(int),
            np.ones(_SCATTERED),
        )
    columns = {
        name: table.series(name).to_numpy()[rows[level]]
        for (name, rows), level in zip(firsts.items(), levels, strict=True)
    }
    for name, unit in zip(numeric, units, strict=True):
        columns.setdefault(name, table.numbers(name).min() + np.ptp(table.numbers(name)) * unit)
    frame = table.pandas.DataFrame(columns)
    kept = (
        np.ones(len(frame), bool)
        if where is None
        else rows_where(Columns(frame, "the region", table), where)
    )
    return Region(Columns(frame[kept], "the region", table), shares[kept] / shares[kept].sum())


class Ranges:
    """A grid over the ranges, at each row of a table of the other factors."""

    def __init__(
        self, ranges: Mapping[str, tuple[float, float]], others: DataFrame | None, where: str | None
    ) -> None:
        pandas, self._names, self._where = (
            optional("pandas", "A design on ranges"),
            list(ranges),
            where,
        )
        ends = np.array(list(ranges.values()), float)
        if (
            ends.shape != (len(ranges), 2)
            or not np.isfinite(ends).all()
            or (np.diff(ends) <= 0).any()
        ):
            raise ValueError("a range is a low and a higher number, as in dose=0:150")
        if others is not None and (both := [name for name in ranges if name in others]):
            raise ValueError(f"{both[0]!r} is both a range and a column; give it once")
        (self._low, self._high), self._count = ends.T, _LEVELS.get(len(ranges), _FEW_LEVELS)
        check_rows(self._count ** len(ranges) * (1 if others is None else len(others)))
        units = np.indices([self._count] * len(ranges)).reshape(len(ranges), -1).T / (
            self._count - 1
        )
        grid = pandas.DataFrame(self._in_units(units), columns=self._names)
        self._pandas, self.grid = (
            pandas,
            self._filtered(grid if others is None else grid.merge(others, how="cross")),
        )

    def refined(self, weigh: Callable[[DataFrame], np.ndarray]) -> DataFrame:
        """The grid, with the points that the optimum needs in place of their neighbours.

        `weigh` gives the optimal weights of a table's rows.
        """
        added, step = self.grid[:1], 1 / (self._count - 1)
        for _ in range(_ZOOMS + 1):
            frame = self._pandas.concat([self.grid, added.iloc[np.arange(_ADDED) % len(added)]])
            support = frame.assign(_weight=weigh(frame)).query("_weight > 0")
            step /= _ZOOM
            added = self._around(
                support.sort_values("_weight", ascending=False).drop(columns="_weight"), step
            )
        found = self._filtered(self._merged(support))
        crowded = np.zeros(len(self.grid), bool)
        for _, point in found.iterrows():
            crowded |= self._near(self.grid, point, 0.5)
        frame = self._pandas.concat([self.grid[~crowded], found]).sort_values(
            self._names, kind="stable"
        )
        return frame.set_axis(range(1, len(frame) + 1))

    def _in_units(self, units: np.ndarray) -> np.ndarray:
        decimals = _DIGITS + 2 - np.floor(np.log10(self._high - self._low)).astype(int)
        values = self._low * (1 - units) + self._high * units
        return np.clip(
            np.column_stack([v.round(n) for v, n in zip(values.T, decimals, strict=True)]),
            self._low,
            self._high,
        )

    def _units(self, frame: DataFrame) -> np.ndarray:
        return (frame[self._names].to_numpy(float) - self._low) / (self._high - self._low)

    def _filtered(self, frame: DataFrame) -> DataFrame:
        frame = frame.set_axis(range(1, len(frame) + 1))
        return (
            frame
            if self._where is None
            else frame[rows_where(Columns(frame, "the ranges"), self._where)]
        )

    def _around(self, support: DataFrame, step: float) -> DataFrame:
        support = support.drop_duplicates()
        moves = [
            m * step * axis
            for m in (1, -1, 2, -2, _ZOOM + 1, -_ZOOM - 1)
            for axis in np.eye(len(self._names))
        ]
        copies = [support]
        for move in moves:
            copies.append(support.copy())
            copies[-1][self._names] = self._in_units((self._units(support) + move).clip(0, 1))
        return self._filtered(self._pandas.concat(copies).drop_duplicates())[:_ADDED]

    def _near(self, frame: DataFrame, point: object, steps: float) -> np.ndarray:
        one = self._pandas.DataFrame([point])
        others = [name for name in self.grid if name not in self._names]
        same = (
            frame[others].astype(str).to_numpy()
            == one[others].astype(frame[others].dtypes).astype(str).to_numpy()
        ).all(1)
        return same & (
            np.abs(self._units(frame) - self._units(one)).max(1) < steps / (self._count - 1)
        )

    def _merged(self, support: DataFrame) -> DataFrame:
        """Points that share a peak become their weighted mean."""
        left, points = support.sort_values("_weight", ascending=False), []
        while len(left):
            near, point = (
                self._near(left, left.iloc[0], _SAME_PEAK),
                left[:1].drop(columns="_weight"),
            )
            mean = np.average(self._units(left[near]), 0, left["_weight"][near])
            decimals = _DIGITS - np.floor(np.log10(self._high - self._low)).astype(int)
            values = [
                v.round(n) for v, n in zip(self._in_units(mean[None])[0], decimals, strict=True)
            ]
            point[self._names] = [np.clip(values, self._low, self._high)]
            points.append(point)
            left = left[~near]
        return self._pandas.concat(points)
