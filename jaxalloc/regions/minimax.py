"""The criteria that need searches of their own: a standardised worst case, and G."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from jaxalloc.criteria import D, Largest
from jaxalloc.regions.goal import Goal, Offer, Offers, Slope
from jaxalloc.regions.grid import Grid
from jaxalloc.regions.region import distinct
from jaxalloc.regions.search import TOLERANCE, Found, Searcher
from jaxalloc.solver.scores import own_optima_of

_ALL_SEARCHED = 64  # up to this many scenarios, each one's own optimum is searched for
_SAMPLED = 16  # of more, so many show how much the grid loses
_MARGIN = 3  # times that loss: a scenario further above the worst cannot become the worst
_OWN_GAP = 2e-8
_PRECISION = 1e-10  # of a climb to the largest variance
_MOST_PASSES = 12
_GUARDED_PEAKS = 256  # rows of G beside the grid's
_MOST_GUARDED = 20_000


def worst_case(searcher: Searcher, goal: Goal, grid: Grid) -> tuple[Found, np.ndarray]:
    """Against each scenario's optimum on the region. Also returns those optima's points."""
    count = len(grid.offer.factors)
    references, is_searched = np.zeros(count), np.zeros(count, bool)
    wanted = np.arange(count)
    if count > _ALL_SEARCHED:
        references = _own_scores_on(goal, grid)
        wanted = np.linspace(0, count - 1, _SAMPLED).astype(int)
    pool = searcher.pool(goal, grid)
    own_points, loss = [grid.points[:0]], 0.0
    known = None
    for _ in range(_MOST_PASSES):
        for scenario in wanted:
            pool.goal = replace(
                goal.varied(scenario=int(scenario)), has_kinks=goal.criterion_has_kinks
            )
            fit, _ = searcher.rounds(pool, grid, own_points[-1], _OWN_GAP)
            if not fit.has_failed:  # if it has, so will the whole, and say why
                loss = max(loss, fit.score - references[scenario])
                references[scenario] = fit.score
                own_points.append(fit.points)
        is_searched[wanted] = True
        found = searcher.best(goal.varied(references=np.nan_to_num(references)), grid, known)
        if found.fit.has_failed:
            break
        above_worst = found.fit.priced.scenario_scores - found.fit.score
        wanted = np.flatnonzero(~is_searched & (above_worst <= _MARGIN * loss + TOLERANCE))
        if not len(wanted):
            break
        known = found.fit.points
    return found, distinct(np.concatenate(own_points))


def _own_scores_on(goal: Goal, grid: Grid) -> np.ndarray:
    offer = grid.offer.at(grid.offer.is_valid)
    own = own_optima_of(
        goal.wrapped(offer.factors),
        goal.criterion,
        prior=goal.prior,
        lower=None,
        upper=None,
        constraints=goal.constraints_on(offer.usage),
        total=goal.total,
        variant=goal.variant,
    )
    return np.array(jax.device_get(own.scores))


class Predictions:
    """G: the largest variance of a prediction anywhere in the region.

    The criterion guards a list of points. A design's peaks join it, until none is higher.
    """

    def __init__(
        self,
        searcher: Searcher,
        grid: Grid,
        rows_at: Callable[[np.ndarray], np.ndarray],
        prior: np.ndarray,
    ) -> None:
        """`prior` has rows (n, p) for the information that there is already."""
        self._searcher = searcher
        self._grid = grid
        self._rows_at = rows_at
        self._prior = prior
        order = searcher.rng.permutation(len(grid.points))
        self._guarded = grid.points[np.sort(order[:_MOST_GUARDED])]
        self._peaks = grid.points[:0]

    @property
    def points(self) -> np.ndarray:
        """Those that are guarded. There are always as many, so that nothing compiles again."""
        peaks = np.vstack([self._peaks, self._guarded])
        return np.vstack([peaks[np.arange(_GUARDED_PEAKS) % len(peaks)], self._guarded])

    def best(self, goal: Goal) -> Found:
        """The design. Without a prior or limits it is the D-optimal one, so it starts from that."""
        found = self._searcher.best(replace(goal, criterion=D(), has_kinks=False), self._grid)
        if found.fit.has_failed:
            return found
        self.guard_peaks(goal.offers, found.fit.points, found.fit.weights)
        for _ in range(_MOST_PASSES):
            guarding = replace(goal, criterion=Largest(self._rows_at(self.points)), has_kinks=True)
            found = self._searcher.best(guarding, self._grid, found.fit.points)
            if found.fit.has_failed:
                return found
            excess = self.guard_peaks(goal.offers, found.fit.points, found.fit.weights)
            if excess <= TOLERANCE / 4:
                break
        solution = found.fit.priced.solution
        judged = found.fit.priced._replace(
            score=found.fit.score - excess,
            solution=replace(solution, value=solution.value * np.exp(excess)),
        )
        ceiling = self._searcher.ceiling_now(found)  # the last climb has examined more points
        return found._replace(fit=found.fit._replace(priced=judged), ceiling=ceiling)

    def guard_peaks(self, offers: Offers, points: np.ndarray, amounts: np.ndarray) -> float:
        """Those of a design's variance. Returns the log of the highest, over what was guarded."""
        factors = offers(points).factors[0] * np.sqrt(amounts)[:, None, None]
        rows = np.vstack([factors.reshape(-1, factors.shape[-1]), self._prior])
        sizes = np.linalg.norm(rows, axis=0)
        root = np.linalg.pinv(np.linalg.qr(rows / sizes, mode="r")) / sizes[:, None]
        slope = Slope(root[None], np.zeros(0), slice(None))

        def variances(at: np.ndarray) -> np.ndarray:
            return slope.heights(Offer(self._rows_at(at)[None, :, None], np.zeros((len(at), 0))))

        guarded = variances(self.points).max()
        on_grid = variances(self._grid.points)
        peaks = self._searcher.peaks(
            lambda at: variances(at) / guarded - 1, points, on_grid, self._grid, _PRECISION
        )
        highest = peaks.points[np.argsort(-peaks.heights)[: _GUARDED_PEAKS // 2]]
        self._peaks = distinct(np.vstack([highest, self._peaks]))[:_GUARDED_PEAKS]
        return float(np.log1p(peaks.heights.max(initial=0)))
