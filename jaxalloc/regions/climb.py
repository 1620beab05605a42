"""From many starts at once to the nearest peaks of a function, with no derivatives.

A point is compared with a step either way in each direction. A parabola through each three gives a
move, and the next step. So the steps find their own scale, however narrow the peak.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxalloc.regions.region import Region

Heights: TypeAlias = Callable[[np.ndarray], np.ndarray]  # at some points

_FIRST_STEP, _LONGEST_STEP = 2e-3, 0.5  # in widths of the box
_GROWTH, _SHRINKAGE = 4, 1 / 16
_MOST_STEPS = 50
_SMOOTH = 1e-5  # where the height changes by less over a step, a parabola is trusted
_NEAREST = 24  # points of the grid, whose mean is an anchor


class Peaks(NamedTuple):
    points: np.ndarray
    heights: np.ndarray


def climbed(
    heights_at: Heights,
    region: Region,
    starts: np.ndarray,
    grid: np.ndarray,
    precision: float,
    rng: np.random.Generator,
) -> Peaks:
    """Each climb ends when no step promises a gain of `precision`."""
    points, heights = starts.copy(), heights_at(starts)
    anchors = starts if region.allows is None else anchors_of(region, starts, grid)
    steps = np.full((len(starts), region.factors + len(region.rows)), _FIRST_STEP)
    earlier = starts.copy()
    climbing = np.flatnonzero(np.isfinite(heights) & ~region.is_fixed(starts))
    for _ in range(_MOST_STEPS if region.dimension else 0):
        if not len(climbing):
            break
        here, level, own_anchors = points[climbing], heights[climbing], anchors[climbing]
        vectors, leaves = region.directions(here, rng)
        lengths = steps[climbing[:, None], leaves]
        sides = _Sides(heights_at, region, here, level, own_anchors, vectors * lengths[..., None])
        multiples, gains = sides.best_multiples()
        move = np.einsum("nd,ndf->nf", multiples * lengths, vectors)
        onward = move + (here - earlier[climbing])[:, :-1]  # which follows a ridge
        moves = np.stack([move, move / 2, onward] if region.dimension > 1 else [move], 1)
        tried, found = _tried(heights_at, region, here, own_anchors, moves)
        tried = np.concatenate([here[:, None], tried, sides.points], 1)
        found = np.hstack([level[:, None], found, sides.heights])
        best = np.arange(len(here)), found.argmax(1)
        earlier[climbing], points[climbing], heights[climbing] = here, tried[best], found[best]

        is_smooth = sides.changes <= _SMOOTH
        factors = np.clip(np.abs(multiples), _SHRINKAGE, _GROWTH)
        factors = np.where(is_smooth, np.maximum(factors, 1), factors)
        factors = np.where(found[best] > level, factors.T, np.minimum(factors.T, 0.25)).T
        steps[climbing[:, None], leaves] = np.minimum(lengths * factors, _LONGEST_STEP)
        is_at_peak = is_smooth.all(1) & (np.maximum(gains.sum(1), found[best] - level) <= precision)
        climbing = climbing[~is_at_peak]
    return Peaks(points, heights)


def anchors_of(region: Region, points: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each point, one that is near it and further inside; or else itself."""
    anchors = points.copy()
    for anchor in anchors:
        alike = grid[grid[:, -1] == anchor[-1], :-1]
        apart = np.square((alike - anchor[:-1]) / region.width).sum(1)
        anchor[:-1] = alike[np.argsort(apart)[: _NEAREST * region.dimension]].mean(0)
    return np.where(region.contains(anchors)[:, None], anchors, points)


def _tried(
    heights_at: Heights, region: Region, points: np.ndarray, anchors: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each point's moves (n, moves, factors) lead, and the heights there."""
    count, each, factors = moves.shape
    starts, anchors = (np.repeat(own, each, axis=0) for own in (points, anchors))
    tried = region.moved(starts, moves.reshape(-1, factors), anchors)
    return tried.reshape(count, each, -1), heights_at(tried).reshape(count, each)


class _Sides:
    """A step ahead and a step behind each point, in each direction, as far as there is room."""

    def __init__(
        self,
        heights_at: Heights,
        region: Region,
        points: np.ndarray,
        level: np.ndarray,
        anchors: np.ndarray,
        steps: np.ndarray,
    ) -> None:
        moves = np.concatenate([steps, -steps], 1)
        self.points, self.heights = _tried(heights_at, region, points, anchors, moves)
        starts = np.repeat(points, moves.shape[1], axis=0)
        room = region.reach(starts, moves.reshape(len(starts), -1)).reshape(self.heights.shape)
        self._ahead, self._behind = np.split(np.minimum(room, 1), 2, axis=1)
        rises = np.maximum(self.heights - level[:, None], -1e100)
        self._rise_ahead, self._rise_behind = np.split(rises, 2, axis=1)
        self.changes = np.maximum(np.abs(self._rise_ahead), np.abs(self._rise_behind))

    def best_multiples(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each step; and the gain that each promises."""
        ahead, behind = self._ahead, self._behind
        with np.errstate(all="ignore"):
            slope_ahead, slope_behind = self._rise_ahead / ahead, self._rise_behind / behind
            bend = -(slope_ahead + slope_behind) / (ahead + behind)
            slope = slope_ahead + bend * ahead
            summit = np.clip(slope / (2 * bend), -_GROWTH, _GROWTH)
            gain = summit * (slope - bend * summit)
        is_concave = (ahead > 1e-6) & (behind > 1e-6) & (bend > 0)
        rise = np.maximum(np.maximum(self._rise_ahead, self._rise_behind), 0)
        uphill = np.where(self._rise_ahead > self._rise_behind, _GROWTH, -_GROWTH) * (rise > 0)
        return np.where(is_concave, summit, uphill), np.where(is_concave, gain, rise)
