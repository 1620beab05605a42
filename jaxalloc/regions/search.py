"""The optimal design on a region, by the generation of candidates.

Each round solves on the grid and the points found so far. Its certificate says how fast the score
rises towards any other point. The round climbs that slope to its peaks, and adds them, with points
on the way. So only the model's values are needed, and every criterion and limit of `solve` serves.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxalloc import _interrupts
from jaxalloc.regions.climb import Heights, Peaks, climbed
from jaxalloc.regions.goal import Fit, Goal, Offer, Offers, Pool
from jaxalloc.regions.grid import Grid
from jaxalloc.regions.region import Region, distinct
from jaxalloc.regions.steps import Stepper
from jaxalloc.regions.tidy import tidied

TOLERANCE = 1e-6  # a search with a smaller gap has converged
_GAP, _GAP_WITH_KINKS = 1e-10, 1e-8  # it goes on to these, which give the points five digits
_MOST_ROUNDS, _PATIENCE, _PROGRESS = 60, 5, 0.7  # it ends when so many have not cut the gap to this
_LEAST_ROOM, _MOST_ROOM = 384, 4096  # for points beside the grid
_MOST_ON_THE_WAY = 7
_SURE_PLACES = 32  # for the highest peaks, however large the support
_PRECISION = 1e-3  # of the last gap: a climb ends when it can gain no more
_FIRST_STEP, _FIRST_REACH = 1e-2, 0.03  # at most this share of the box, and so far in information
_STARTS = {1: 8, 2: 32}  # beside the support, by the dimension; otherwise the next
_MANY_STARTS = 128


class Found(NamedTuple):
    """What a search ends with."""

    goal: Goal
    fit: Fit
    ceiling: float  # on the score of any design on the points that were examined
    proof: Fit  # the round whose certificate gives that

    @property
    def bound(self) -> float:
        return min(float(np.exp(self.fit.score - self.ceiling)), 1.0)


class Searcher:
    """Searches one region from one grid. It remembers every point that the model has seen."""

    def __init__(self, offers: Offers, region: Region, rng: np.random.Generator) -> None:
        self.region = region
        self.rng = rng
        self._offers = offers
        self._examined: list[np.ndarray] = []

    def offers(self, points: np.ndarray) -> Offer:
        """For the goals and the grid to use."""
        _interrupts.check()
        self._examined.append(points)
        return self._offers(points)

    def best(self, goal: Goal, grid: Grid, known: np.ndarray | None = None) -> Found:
        """The tidy optimum, held against every point examined. It starts from the `known` too."""
        pool = self.pool(goal, grid)
        fit, proof = self.rounds(pool, grid, grid.points[:0] if known is None else known)
        for is_last in (False, False, True):
            if fit.has_failed:
                return Found(goal, fit, np.nan, proof)
            tidy = tidied(pool, self.region, grid.ruler, fit, proof.slope)
            examined, heights = self._examined_under(proof)
            found = Found(goal, tidy, _ceiling(proof, heights), proof)
            if found.ceiling - tidy.score <= TOLERANCE / 4 or is_last:
                break
            overlooked = examined[np.argsort(-heights)[:_MANY_STARTS]]
            fit, proof = self.rounds(pool, grid, np.vstack([fit.points, overlooked]))
        return found

    def ceiling_now(self, found: Found) -> float:
        """Also for the points that have been examined since."""
        return _ceiling(found.proof, self._examined_under(found.proof)[1])

    def _examined_under(self, proof: Fit) -> tuple[np.ndarray, np.ndarray]:
        """The points, and their heights."""
        examined = distinct(np.concatenate(self._examined))
        return examined, proof.slope.heights_at(self._offers, examined)

    def pool(self, goal: Goal, grid: Grid) -> Pool:
        p = grid.offer.factors.shape[-1]
        room = max(_LEAST_ROOM * min(self.region.dimension, 3), min(2 * p * p, _MOST_ROOM), 64)
        return Pool(goal, grid.points, grid.offer, room)

    def rounds(
        self, pool: Pool, grid: Grid, added: np.ndarray, target: float | None = None
    ) -> tuple[Fit, Fit]:
        """The best design, and the round with the lowest ceiling.

        They differ near a singular optimum, whose certificate varies from round to round.
        """
        target = target or (_GAP_WITH_KINKS if pool.goal.has_kinks else _GAP)
        best = proof = fit = pool.solved(added)
        ceiling, progress = np.inf, _Progress()
        everywhere = True  # whether to climb from all the starts, or from the support alone
        for _ in range(_MOST_ROUNDS):
            if fit.has_failed:
                break
            best = max(fit, best, key=lambda own: own.score)
            on_grid = fit.slope.heights(pool.on_grid) if everywhere else None
            heights_at = functools.partial(fit.slope.heights_at, pool.goal.offers)
            precision = max(_PRECISION * progress.gap, target / 10)
            peaks = self.peaks(heights_at, fit.points, on_grid, grid, precision)
            progress.note(_ceiling(fit, peaks.heights) - best.score)
            if everywhere:  # only such a round has a ceiling that can be trusted
                if (own := _ceiling(fit, peaks.heights)) < ceiling:
                    proof, ceiling = fit, own
                if ceiling - best.score <= target or progress.idle >= _PATIENCE:
                    break
            elif progress.gap <= target:
                everywhere = True
                continue
            is_elsewhere = (peaks.heights[len(fit.points) :] > progress.gap / 2).any()
            everywhere = bool(is_elsewhere) or progress.idle > 0
            added = self._added(pool, fit.points, peaks, added)
            fit = pool.solved(added)
        return best, proof

    def peaks(
        self,
        heights_at: Heights,
        support: np.ndarray,
        on_grid: np.ndarray | None,
        grid: Grid,
        precision: float,
    ) -> Peaks:
        """First those of the support. Given the heights `on_grid`, it climbs from there too."""
        starts = support if on_grid is None else self._starts(support, on_grid, grid)
        stepper = Stepper(self.region, grid, starts, _FIRST_STEP)
        if self.region.dimension:
            stepper.shortened(self.offers, starts, _FIRST_REACH, self.rng)
        return climbed(heights_at, stepper, starts, precision, self.rng)

    def _starts(self, support: np.ndarray, heights: np.ndarray, grid: Grid) -> np.ndarray:
        """The support, the highest peaks of the grid's `heights`, and some points by chance."""
        first, second = grid.neighbours.T
        is_peak = np.ones(len(heights), bool)
        is_peak[np.where(heights[first] < heights[second], first, second)] = False
        peaks = np.flatnonzero(is_peak)
        count = _STARTS.get(self.region.dimension, _MANY_STARTS)
        count = min(count * self.region.settings, max(count, _MANY_STARTS)) + len(support)
        highest = peaks[np.argsort(-heights[peaks])[:count]]
        # Along one factor, the grid has a peak of its own for every peak that it can see.
        by_chance = self.rng.integers(len(heights), size=count // 2 * (self.region.dimension > 1))
        return distinct(np.vstack([support, grid.points[highest], grid.points[by_chance]]))

    def _added(
        self, pool: Pool, support: np.ndarray, peaks: Peaks, earlier: np.ndarray
    ) -> np.ndarray:
        """The next round's points beside the grid. If there is too little room, the last go."""
        order = np.argsort(-peaks.heights)
        higher = peaks.points[order[peaks.heights[order] > 0]]
        # A support point's best place is usually on the way to its peak.
        count = min(pool.room // (2 * len(support)), _MOST_ON_THE_WAY)
        shares = np.linspace(0, 1, count + 2)[1:-1, None, None]
        moves = (shares * (peaks.points[: len(support)] - support)).reshape(-1, support.shape[1])
        on_the_way = self.region.moved(np.tile(support, (count, 1)), moves[:, :-1])
        added = distinct(np.vstack([higher[:_SURE_PLACES], support, higher, on_the_way, earlier]))
        return added[~pool.has_on_grid(added)][: pool.room]


class _Progress:
    """The last round's gap, and how many rounds have passed since it fell by much."""

    def __init__(self) -> None:
        self.gap = 1e-2
        self.idle = 0
        self._to_beat = np.inf

    def note(self, gap: float) -> None:
        self.gap = gap
        self.idle += 1
        if gap < self._to_beat:
            self.idle = 0
            self._to_beat = _PROGRESS * gap


def _ceiling(fit: Fit, heights: np.ndarray) -> float:
    """The fit's own, raised to hold for points of these heights too."""
    return fit.ceiling + heights.max(initial=0)
