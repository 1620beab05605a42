"""Factors that range over an interval: a grid, and ever closer looks around the optimum on it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.filters import meets, rows_where
from jaxalloc.tables.columns import MAX_ROWS, Columns

_LEVELS = {1: 201, 2: 41, 3: 13, 4: 7}  # of a range in the first grid; with more ranges, the next
_FEW_LEVELS = 3
_ZOOM = 3  # each round looks this much more closely around the support
_FEWEST_ZOOMS, _MOST_ZOOMS = 9, 24  # in between, it goes on while that gains anything
_SAME_PEAK = 0.2  # of a step of the first grid
_SPECK = 1e-3  # of the weights
_ADDED = 512  # points beside the grid, always as many, so that nothing compiles again
_DIGITS, _MOST_DIGITS = 5, 14  # of its range, to which a point is given
_HALVINGS = 20  # of a step, in which the edge of a filter is found to those digits
_WEIGHT = "_weight"


class Weighed(NamedTuple):
    """The optimum on a table."""

    weights: np.ndarray  # of its rows
    score: float  # the logarithm of its efficiency, up to a constant
    noise: float  # scores that differ by less are the same


class Refined(NamedTuple):
    candidates: DataFrame  # the grid, with the optimum's points in place of their neighbours
    examined: DataFrame  # those, and then every other point that was looked at


Weigh = Callable[[DataFrame], Weighed]


class Ranges:
    """A grid over the ranges, at each row of a table of the other factors."""

    def __init__(
        self, ranges: Mapping[str, tuple[float, float]], others: DataFrame | None, where: str | None
    ) -> None:
        self._pandas = optional("pandas", "A design on ranges")
        self._names = list(ranges)
        self._where = where
        ends = [np.asarray(pair, float) for pair in ranges.values()]
        if not all(end.shape == (2,) and 0 < end[1] - end[0] < np.inf for end in ends):
            raise ValueError("a range is a low and a higher number, as in dose=0:150")
        if others is not None and (both := [name for name in ranges if name in others]):
            raise ValueError(f"{both[0]!r} is both a range and a column; give it once")
        self._low, self._high = np.array(ends).T
        self.levels = count = _LEVELS.get(len(ranges), _FEW_LEVELS)
        self._step = 1 / (count - 1)
        if (size := count ** len(ranges) * (1 if others is None else len(others))) > MAX_ROWS:
            raise ValueError(
                f"the ranges' first grid would have {size:,} points, and the limit is "
                f"{MAX_ROWS:,}. Give some of the factors as a few levels, not as ranges"
            )
        units = np.indices([count] * len(ranges)).reshape(len(ranges), -1).T / (count - 1)
        grid = self._pandas.DataFrame(self._in_units(units, _DIGITS + 2), columns=self._names)
        grid = _numbered(grid if others is None else grid.merge(others, how="cross"))
        self.grid = grid
        if where is not None:
            kept = grid[rows_where(Columns(grid, "the ranges"), where)]
            edges = [self._edge(kept, axis, way) for axis in range(len(ranges)) for way in (-1, 1)]
            self.grid = _numbered(self._sorted([kept, *edges]).drop_duplicates())

    def refined(self, weigh: Weigh) -> Refined:
        """Zoom in on the optimum, and give its points as tidily as costs it nothing."""
        support, best, examined = self._zoomed(weigh)
        for digits in range(_DIGITS, _MOST_DIGITS + 1):
            reach = _SAME_PEAK * self._step * 10.0 ** (_DIGITS - digits)
            points = self._filtered(self._merged(support, reach, digits))
            candidates = self._with(points)
            if (weights := self._weights_if_as_good(candidates, weigh, best)) is not None:
                # A point that is a little off leaves a speck of weight to a grid point by it.
                on_grid = ~self._pandas.concat([points, candidates]).duplicated()[len(points) :]
                specks = on_grid.to_numpy() & (weights > 0) & (weights < _SPECK * weights.sum())
                fewer = _numbered(candidates[~specks])
                if specks.any() and self._weights_if_as_good(fewer, weigh, best) is not None:
                    candidates = fewer
                break
        else:
            candidates = self._sorted([self.grid, support.drop(columns=_WEIGHT)])
            candidates = _numbered(candidates.drop_duplicates())
        everything = self._pandas.concat([candidates, self.grid, *examined], ignore_index=True)
        is_new = ~everything.duplicated() | (everything.index < len(candidates))
        return Refined(candidates=candidates, examined=_numbered(everything[is_new]))

    def _edge(self, kept: DataFrame, axis: int, way: int) -> DataFrame:
        """The outermost points on one side, moved as much further as the filter allows.

        With them the grid spans the region, whose centre and average are taken from it.
        """
        places = self._units(kept)[:, axis]
        outermost = places.max() if way > 0 else places.min()
        edge = kept[places == outermost].copy()
        if outermost in (0, 1):
            return edge
        name = self._names[axis]
        units = self._units(edge)
        for halving in range(1, _HALVINGS + 1):
            further = units + way * self._step / 2**halving * np.eye(len(self._names))[axis]
            tried = edge.assign(**{name: self._in_units(further, _DIGITS)[:, axis]})
            met = meets(Columns(tried, "the ranges"), self._where or "")
            edge[name] = tried[name].where(met, edge[name])
            units[met] = further[met]
        return edge

    def _zoomed(self, weigh: Weigh) -> tuple[DataFrame, Weighed, list[DataFrame]]:
        """The last round's support with its weights, its optimum, and each round's new points."""
        added = self.grid[:1]
        step = self._step
        examined = []
        scores = [-np.inf, -np.inf]
        for zoom in range(_MOST_ZOOMS + 1):
            examined.append(added)
            frame = self._padded(self._pandas.concat([self.grid, added]), added)
            best = weigh(frame)
            support = frame.assign(**{_WEIGHT: best.weights})[best.weights > 0]
            scores.append(best.score)
            if zoom >= _FEWEST_ZOOMS and best.score - scores[-3] < best.noise:
                break
            step /= _ZOOM
            digits = min(_DIGITS + 2 + max(zoom + 1 - _FEWEST_ZOOMS, 0), _MOST_DIGITS)
            heaviest = support.sort_values(_WEIGHT, ascending=False).drop(columns=_WEIGHT)
            added = self._around(heaviest, step, digits)
        return support, best, examined

    def _weights_if_as_good(
        self, candidates: DataFrame, weigh: Weigh, best: Weighed
    ) -> np.ndarray | None:
        """A score that rises is suspect too: a worst case's own optima have then fallen."""
        try:
            found = weigh(self._padded(candidates, candidates[:1]))
        except ValueError:  # they cannot estimate the model, or meet the limits
            return None
        as_good = abs(found.score - best.score) <= best.noise
        return found.weights[: len(candidates)] if as_good else None

    def _padded(self, frame: DataFrame, filler: DataFrame) -> DataFrame:
        """With the `filler` rows over and over, up to the one size that is compiled."""
        missing = max(len(self.grid) + _ADDED - len(frame), 0)
        return self._pandas.concat([frame, filler.iloc[np.arange(missing) % len(filler)]])

    def _with(self, points: DataFrame) -> DataFrame:
        """The grid, with these points in place of their nearest neighbours."""
        crowded = np.zeros(len(self.grid), bool)
        for row in range(len(points)):
            crowded |= self._near(self.grid, points[row : row + 1], self._step / 2)
        return self._sorted([self.grid[~crowded], points])

    def _sorted(self, frames: list[DataFrame]) -> DataFrame:
        return _numbered(self._pandas.concat(frames).sort_values(self._names, kind="stable"))

    def _in_units(self, units: np.ndarray, digits: int) -> np.ndarray:
        """Rounded to so many digits of each range."""
        decimals = digits - np.floor(np.log10(self._high - self._low)).astype(int)
        values = self._low * (1 - units) + self._high * units
        rounded = np.column_stack([v.round(n) for v, n in zip(values.T, decimals, strict=True)])
        return np.clip(rounded, self._low, self._high)

    def _units(self, frame: DataFrame) -> np.ndarray:
        return (frame[self._names].to_numpy(float) - self._low) / (self._high - self._low)

    def _filtered(self, frame: DataFrame) -> DataFrame:
        if self._where is None:
            return frame
        return frame[meets(Columns(frame, "the ranges"), self._where)]

    def _around(self, support: DataFrame, step: float, digits: int) -> DataFrame:
        support = support.drop_duplicates()
        copies = [support]
        for length in (1, -1, 2, -2, _ZOOM + 1, -_ZOOM - 1):
            for axis in np.eye(len(self._names)):
                units = (self._units(support) + length * step * axis).clip(0, 1)
                copies.append(support.copy())
                copies[-1][self._names] = self._in_units(units, digits)
        return self._filtered(self._pandas.concat(copies).drop_duplicates())[:_ADDED]

    def _near(self, frame: DataFrame, point: DataFrame, reach: float) -> np.ndarray:
        """The rows within `reach` of a table's only row, at the same levels of the rest."""
        others = [name for name in self.grid if name not in self._names]
        ours, theirs = (table[others].astype(str).fillna("").to_numpy() for table in (frame, point))
        distances = np.abs(self._units(frame) - self._units(point)).max(1)
        return (ours == theirs).all(1) & (distances < reach)

    def _merged(self, support: DataFrame, reach: float, digits: int) -> DataFrame:
        """Points within `reach` of each other become their weighted mean."""
        left = support.sort_values(_WEIGHT, ascending=False)
        points = []
        while len(left):
            point = left[:1].drop(columns=_WEIGHT)
            near = self._near(left, point, reach)
            mean = np.average(self._units(left[near]), 0, left[_WEIGHT][near])
            point[self._names] = self._in_units(mean[None], digits)
            points.append(point)
            left = left[~near]
        return self._pandas.concat(points).drop_duplicates()


def _numbered(frame: DataFrame) -> DataFrame:
    return frame.set_axis(range(1, len(frame) + 1))
