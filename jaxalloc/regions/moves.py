"""Move the points of a design whose numbers of runs are fixed.

A step offers each point a few neighbours, and shares its runs among them as well as it can. That is
a problem for `solve`, whatever the criterion and the limits. The point then goes to their mean.
"""

from dataclasses import replace

import numpy as np

from jaxalloc.constraints import Exactly
from jaxalloc.regions.goal import Fit, Goal, Offer, fit_of
from jaxalloc.regions.grid import Grid
from jaxalloc.regions.region import Region
from jaxalloc.regions.steps import Stepper
from jaxalloc.regions.tidy import SAME_PEAK, SAME_POINT, merged, rounded

MOST_MOVED = 200  # points; a larger design has little to gain
_FIRST_REACH, _LAST_REACH = 0.25, 2e-5  # how far a step goes, in information
_LONGEST_STEP = 0.1  # in widths of the box
_MOST_STEPS, _FEWEST_STEPS = 80, 12
_MOST_OFFERED = 20_000  # neighbours in all the steps, which bounds the time for a large design
_ROUGH = 1e-3  # times the square of the reach: the tolerance of a step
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
    stepper = Stepper(region, grid, points, _LONGEST_STEP)
    everyone = np.arange(len(points))
    first = design.score(points)
    best, score, reach = points, first, _FIRST_REACH
    affordable = _MOST_OFFERED // (len(points) * (1 + 2 * region.dimension))
    for _ in range(min(max(affordable, _FEWEST_STEPS), _MOST_STEPS)):
        around, offer = stepper.shortened(goal.offers, best, reach, rng)
        shared = design.shared(around, offer, tol=_ROUGH * reach**2)
        if shared.has_failed:
            break
        shares = np.reshape(shared.priced.solution.weights, around.shape[:2]) / counts[:, None]
        moves = np.einsum("na,naf->nf", shares, around - best[:, None])[:, None, :-1]
        tried = stepper.moved(everyone, best, moves)[:, 0]
        gain, promised = design.score(tried) - score, shared.score - score
        if gain > 0:
            best, score = tried, score + gain
        if gain > max(promised / 4, _NO_GAIN * reach):
            stepper.lengths = np.minimum(2 * stepper.lengths, _LONGEST_STEP)
        else:
            reach /= 3
            stepper.lengths /= 3
        if reach < _LAST_REACH:
            break
    if score < first + _NO_GAIN:
        best, score = points, first
    for radius in SAME_PEAK:  # points that have met
        clusters, means = merged(goal.offers, region, grid.ruler, best, counts, radius)
        together = best.copy()
        for cluster, mean in zip(clusters, means, strict=True):
            together[cluster] = mean
        if len(clusters) < len(best) and design.score(together) >= score - _NO_GAIN:
            best = together
            break
    for near in SAME_POINT:
        brief = rounded(goal.offers, region, grid.ruler, best, near)
        if design.score(brief) >= score - _NO_GAIN:
            return brief
    return best


class _Counted:
    """The goal, with a constraint for each point: it and its neighbours have its runs."""

    def __init__(self, goal: Goal, region: Region, counts: np.ndarray) -> None:
        self._offers = goal.offers
        self._each = 1 + 2 * region.dimension
        self._members = np.eye(len(counts)).repeat(self._each, axis=0)
        constraints = [*goal.constraints, Exactly(self._members.T, counts.astype(float))]
        self._goal = replace(goal, constraints=constraints, total=float(counts.sum()))

    def shared(
        self, around: np.ndarray, offer: Offer, mask: np.ndarray | bool = True, tol: float = 0.0
    ) -> Fit:
        """The optimum on a stencil."""
        offer = Offer(offer.factors, np.hstack([offer.usage, self._members]))
        points = around.reshape(-1, around.shape[-1])
        return fit_of(self._goal, points, offer, offer.is_valid & mask, tol)

    def score(self, points: np.ndarray) -> float:
        """Minus infinity if they break a limit."""
        whose, place = np.divmod(np.arange(len(self._members)), self._each)
        return self.shared(points[whose], self._offers(points).at(whose), place == 0).score
