"""From many starts at once to the nearest peaks of a function, with no derivatives.

A point is compared with a step either way in each direction. A parabola through each three gives a
move, and the length of the next step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxalloc.regions.steps import Stepper

Heights: TypeAlias = Callable[[np.ndarray], np.ndarray]  # at some points

_LONGEST_STEP = 0.5  # in widths of the box
_GROWTH, _SHRINKAGE, _AFTER_NO_GAIN = 4, 1 / 16, 1 / 4
_MOST_STEPS = 50
_SMOOTH = 1e-5  # where the height changes by less over a step, a parabola is trusted
_SHARE_OF_DEPTH = 1e-3  # a peak below zero need be known only to this share of its depth
_LEAST_ROOM = 1e-6  # of a step; with less on one side, there is no parabola


class Peaks(NamedTuple):
    points: np.ndarray
    heights: np.ndarray


def climbed(
    heights_at: Heights,
    stepper: Stepper,
    starts: np.ndarray,
    precision: float,
    rng: np.random.Generator,
) -> Peaks:
    """Each climb ends when no step promises a gain of `precision`.

    The stepper's lengths must be short for the peaks, or a climb may step over its own.
    """
    region = stepper.region
    points, earlier, heights = starts.copy(), starts.copy(), heights_at(starts)
    climbing = np.flatnonzero(np.isfinite(heights) & ~region.is_fixed(starts))

    def tried(moves: np.ndarray) -> Peaks:
        there = stepper.moved(climbing, points[climbing], moves)
        found = np.repeat(heights[climbing, None], moves.shape[1], axis=1)
        has_moved = (there != points[climbing, None]).any(2)  # on a bound, half the steps cannot
        if has_moved.any():
            found[has_moved] = heights_at(there[has_moved])
        return Peaks(there, found)

    for _ in range(_MOST_STEPS if region.dimension else 0):
        if not len(climbing):
            break
        here, level = points[climbing], heights[climbing]
        vectors, leaves = region.directions(here, rng)
        lengths = stepper.lengths[climbing[:, None], leaves]
        steps = vectors * lengths[..., None]
        both_ways = np.concatenate([steps, -steps], 1)
        sides = tried(both_ways)
        room = region.reach(
            here.repeat(both_ways.shape[1], 0), both_ways.reshape(-1, region.factors)
        )
        rises = np.maximum(sides.heights - level[:, None], -1e100)
        multiples, gains = _summits(rises, np.minimum(room.reshape(rises.shape), 1))

        move = np.einsum("nd,ndf->nf", multiples, steps)
        onward = move + (here - earlier[climbing])[:, :-1]  # which follows a ridge
        leaps = tried(np.stack([move, move / 2, onward] if region.dimension > 1 else [move], 1))
        places = np.concatenate([here[:, None], leaps.points, sides.points], 1)
        found = np.hstack([level[:, None], leaps.heights, sides.heights])
        best = np.arange(len(here)), found.argmax(1)
        earlier[climbing] = here
        points[climbing], heights[climbing] = places[best], found[best]

        gained = found[best] - level
        coarse = _SHARE_OF_DEPTH * np.maximum(-found[best], 0)
        changes = np.maximum(*np.split(np.abs(rises), 2, axis=1))
        is_smooth = changes <= np.maximum(coarse, _SMOOTH)[:, None]
        factors = np.clip(np.abs(multiples), np.where(is_smooth, 1, _SHRINKAGE), _GROWTH)
        factors = np.where(gained[:, None] > 0, factors, np.minimum(factors, _AFTER_NO_GAIN))
        stepper.lengths[climbing[:, None], leaves] = np.minimum(lengths * factors, _LONGEST_STEP)
        is_at_peak = is_smooth.all(1) & (np.maximum(gains.sum(1), gained) <= precision + coarse)
        climbing = climbing[~is_at_peak]
    return Peaks(points, heights)


def _summits(rises: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best multiple of each step, and the gain that it promises.

    Both arguments have the steps ahead and then those behind: how the height rose, and the share
    of the step that there was room for.
    """
    (ahead, behind), (rise_ahead, rise_behind) = (
        np.split(both, 2, axis=1) for both in (room, rises)
    )
    with np.errstate(all="ignore"):
        bend = -(rise_ahead / ahead + rise_behind / behind) / (ahead + behind)
        slope = rise_ahead / ahead + bend * ahead
        summit = np.clip(slope / (2 * bend), -_GROWTH, _GROWTH)
        gain = summit * (slope - bend * summit)
    is_concave = (ahead > _LEAST_ROOM) & (behind > _LEAST_ROOM) & (bend > 0)
    rise = np.maximum(np.maximum(rise_ahead, rise_behind), 0)
    uphill = np.where(rise_ahead > rise_behind, _GROWTH, -_GROWTH) * (rise > 0)
    return np.where(is_concave, summit, uphill), np.where(is_concave, gain, rise)
