"""Move the points of a design whose numbers of runs are fixed.

A step offers each point a few neighbours, and shares its runs among them as well as it can. That is
a problem for `solve`, whatever the criterion and the limits. The point then goes to their mean.
"""

from dataclasses import replace

import numpy as np

from jaxalloc.constraints import Exactly
from jaxalloc.regions import ruler
from jaxalloc.regions.climb import anchors_of
from jaxalloc.regions.goal import Fit, Goal, Offer, fit_of
from jaxalloc.regions.grid import Grid
from jaxalloc.regions.region import Region
from jaxalloc.regions.tidy import SAME_POINT, rounded

MOST_MOVED = 200  # points; a larger design has little to gain
_FIRST_REACH, _LAST_REACH = 0.3, 2e-5  # how far a step goes, in information
_MOST_STEPS = 80
_NO_GAIN = 1e-7


def moved(
    goal: Goal,
    region: Region,
    grid: Grid,
    points: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The points, each with the same count as before. They are rounded, as far as that is free."""
    if len(points) > MOST_MOVED or not region.dimension:
        return points
    design = _Counted(goal, region, counts)
    first = design.score(points)
    best, score = points, first
    anchors = points if region.allows is None else anchors_of(region, points, grid.points)
    lengths = np.full((len(points), region.factors + len(region.rows)), 1e-2)
    each = np.arange(len(points))[:, None]
    reach = _FIRST_REACH
    for _ in range(_MOST_STEPS):
        vectors, leaves = region.directions(best, rng)
        for _ in range(8):  # until the steps are as long, in information, as they should be
            around = _around(region, best, anchors, vectors * lengths[each, leaves][..., None])
            offer = goal.offers(around.reshape(-1, around.shape[2]))
            whitened = grid.ruler.whitened(offer.factors)
            whitened = whitened.reshape(*around.shape[:2], *whitened.shape[1:])
            apart = ruler.distances(whitened[:, 1:], whitened[:, :1])
            apart = np.maximum(*np.split(apart, 2, axis=1))
            factors = np.clip(reach / np.maximum(apart, 1e-300), 1 / 16, 4)
            lengths[each, leaves] = np.minimum(lengths[each, leaves] * factors, 0.25)
            if (apart <= 2 * reach).all():
                break
        shared = design.shared(around, offer)
        if shared.has_failed:
            break
        shares = (
            np.asarray(shared.found.solution.weights).reshape(around.shape[:2]) / counts[:, None]
        )
        tried = region.moved(
            best, np.einsum("na,naf->nf", shares, around - best[:, None])[:, :-1], anchors
        )
        gain, promised = design.score(tried) - score, shared.score - score
        if gain > 0:
            best, score = tried, score + gain
        if not gain > max(promised / 4, _NO_GAIN * reach):
            reach /= 3
        if reach < _LAST_REACH:
            break
    if score < first + _NO_GAIN:
        best, score = points, first
    for near in SAME_POINT:
        brief = rounded(goal.offers, region, grid.ruler, best, near)
        if design.score(brief) >= score - _NO_GAIN:
            return brief
    return best


def _around(
    region: Region, points: np.ndarray, anchors: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """(n, 1 + 2 dimension, ...) each point, and then a step from it each way."""
    moves = np.concatenate([np.zeros_like(steps[:, :1]), steps, -steps], 1)
    starts, anchors = (np.repeat(own, moves.shape[1], axis=0) for own in (points, anchors))
    return region.moved(starts, moves.reshape(len(starts), -1), anchors).reshape(
        *moves.shape[:2], -1
    )


class _Counted:
    """The goal, with a constraint for each point: it and its neighbours have its runs."""

    def __init__(self, goal: Goal, region: Region, counts: np.ndarray) -> None:
        self._offers = goal.offers
        self._each = 1 + 2 * region.dimension
        self._members = np.eye(len(counts)).repeat(self._each, axis=0)
        constraints = [*goal.constraints, Exactly(self._members.T, counts.astype(float))]
        self._goal = replace(goal, constraints=constraints, total=float(counts.sum()))

    def shared(self, around: np.ndarray, offer: Offer, mask: np.ndarray | bool = True) -> Fit:
        offer = Offer(offer.factors, np.hstack([offer.usage, self._members]))
        return fit_of(
            self._goal, around.reshape(-1, around.shape[-1]), offer, offer.is_valid & mask
        )

    def score(self, points: np.ndarray) -> float:
        """Minus infinity if they break a limit."""
        places = np.arange(len(self._members))
        offer = self._offers(points).at(places // self._each)
        return self.shared(points[places // self._each], offer, places % self._each == 0).score
