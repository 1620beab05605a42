"""What a search is for, and the optimum of that on a list of points."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np

from jaxalloc._typing import Rows
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criterion
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Status
from jaxalloc.solver.priced import Priced, Variant, priced_optimum

_FINEST, _FINEST_WITH_KINKS = 1e-12, 1e-9  # tolerances of a solve
_PRICED_AT_ONCE = 2048  # points


class Offer(NamedTuple):
    """What a run at each of n points gives, and what it takes."""

    factors: np.ndarray  # (scenarios, n, r, p); not finite where the point cannot be run
    usage: np.ndarray  # (n, m) its entries in the constraints' rows

    def at(self, places: np.ndarray | slice) -> "Offer":
        return Offer(self.factors[:, places], self.usage[places])

    @property
    def is_valid(self) -> np.ndarray:
        return np.isfinite(self.factors).all((0, 2, 3))


Offers: TypeAlias = Callable[[np.ndarray], Offer]  # at some points


def joined(*offers: Offer) -> Offer:
    factors, usage = zip(*offers, strict=True)
    return Offer(np.concatenate(factors, 1), np.concatenate(usage))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Goal:
    """The arguments of `solve`, with a function in place of the candidates."""

    offers: Offers
    wrapped: Callable[[np.ndarray], Candidates | Scenarios]  # from an offer's factors
    criterion: Criterion
    prior: Rows | Candidates | Scenarios | None = None
    constraints: Sequence[Constraint] = ()  # for their kinds and limits; the offers have the rows
    total: float | None = 1.0
    has_kinks: bool = False
    criterion_has_kinks: bool = False  # so that even one scenario by itself has
    variant: Variant = dataclasses.field(default_factory=Variant)

    def varied(self, **changes: object) -> Self:
        """With these fields of its `variant` changed."""
        return dataclasses.replace(self, variant=dataclasses.replace(self.variant, **changes))  # type: ignore[arg-type]

    def constraints_on(self, usage: np.ndarray) -> list[Constraint]:
        ends = np.cumsum([len(own.rows) for own in self.constraints], dtype=int)
        parts = np.split(usage.T, ends)
        return [
            type(own)(rows, own.limits) for own, rows in zip(self.constraints, parts, strict=False)
        ]


class Slope(NamedTuple):
    """How fast the score rises towards each point, by the certificate of some optimum."""

    dual: np.ndarray  # (scenarios, p, s) H
    charges: np.ndarray  # (m,) for a unit of each constraint
    scenarios: slice  # those of an offer that count
    level: float = 0.0  # the greatest on the list that was solved

    def heights(self, offer: Offer) -> np.ndarray:
        """Above the level. A point that cannot be run is at minus infinity."""
        factors = offer.factors[self.scenarios]
        count, n, r, p = factors.shape
        with np.errstate(over="ignore", invalid="ignore"):
            focused = (factors.reshape(count, n * r, p) @ self.dual).reshape(count, n, -1)
            heights = np.einsum("snj,snj->n", focused, focused) - offer.usage @ self.charges
        return np.where(np.isfinite(heights), heights - self.level, -np.inf)

    def heights_at(self, offers: Offers, points: np.ndarray) -> np.ndarray:
        """A part at a time, since there may be very many."""
        parts = (
            offers(points[at : at + _PRICED_AT_ONCE])
            for at in range(0, len(points), _PRICED_AT_ONCE)
        )
        return np.concatenate([self.heights(part) for part in parts])


class Pool:
    """A grid, and room beside it for other points. Its size is fixed, so it is compiled once."""

    def __init__(self, goal: Goal, grid: np.ndarray, on_grid: Offer, room: int) -> None:
        self.goal = goal
        self.grid = grid
        self.room = -(-(len(grid) + room) // 256) * 256 - len(grid)
        self._offer = on_grid.at(np.arange(len(grid) + self.room) % len(grid))
        self._is_valid = on_grid.is_valid
        self._listed = set(map(bytes, np.ascontiguousarray(grid + 0.0)))

    @property
    def on_grid(self) -> Offer:
        return self._offer.at(slice(len(self.grid)))

    def has_on_grid(self, points: np.ndarray) -> np.ndarray:
        return np.array([point.tobytes() in self._listed for point in points + 0.0], bool)

    def solved(self, added: np.ndarray, with_grid: bool = True) -> "Fit":
        """The optimum on as many of the points as there is room for, and perhaps on the grid."""
        added = added[: self.room]
        places = slice(len(self.grid), len(self.grid) + len(added))
        mask = np.zeros(len(self._offer.usage), bool)
        mask[: len(self.grid)] = self._is_valid & with_grid
        if len(added):
            offer = self.goal.offers(added)
            self._offer.factors[:, places], self._offer.usage[places] = offer
            mask[places] = offer.is_valid
        return fit_of(self.goal, np.vstack([self.grid, added]), self._offer, mask)


class Fit(NamedTuple):
    """The optimum on a list."""

    points: np.ndarray  # those with weight, the heaviest first
    weights: np.ndarray
    priced: Priced
    slope: Slope
    ceiling: float  # on the score of any design on the list

    @property
    def score(self) -> float:
        return -np.inf if self.has_failed else float(self.priced.score)

    @property
    def has_failed(self) -> bool:
        return bool(self.priced.solution.status >= Status.SINGULAR)


def fit_of(goal: Goal, points: np.ndarray, offer: Offer, mask: np.ndarray, tol: float = 0.0) -> Fit:
    """The `offer` may go on beyond the points, where the `mask` hides it."""
    found = jax.device_get(
        priced_optimum(
            goal.wrapped(offer.factors),
            goal.criterion,
            goal.variant,
            mask=mask,
            prior=goal.prior,
            constraints=goal.constraints_on(offer.usage),
            total=goal.total,
            tol=max(tol, _FINEST_WITH_KINKS if goal.has_kinks else _FINEST),
        )
    )
    alone = goal.variant.scenario
    slope = Slope(
        found.dual, found.charges, slice(None) if alone is None else slice(alone, alone + 1)
    )
    idle = 0 if goal.total is None else -np.inf  # a free total may be left unused
    heights = slope.heights(offer.at(mask))
    slope = slope._replace(level=heights.max(initial=idle))
    weights = np.asarray(found.solution.weights)
    held = np.flatnonzero(weights > 0)
    support, which = np.unique(points[held] + 0.0, axis=0, return_inverse=True)
    totals = np.bincount(which.ravel(), weights[held], len(support))  # a point may be listed twice
    order = np.argsort(-totals, kind="stable")
    with np.errstate(divide="ignore", invalid="ignore"):
        ceiling = float(found.score - np.log(found.solution.efficiency_bound))
    return Fit(support[order], totals[order], found, slope, ceiling)
