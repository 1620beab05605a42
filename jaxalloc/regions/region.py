"""Where a point may lie: a box, at each setting of the discrete factors, cut by limits.

A *point* is a row with the continuous factors in their own units, and then its setting's number.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

Filter: TypeAlias = Callable[[np.ndarray], np.ndarray]  # True for each point that is allowed

_ROUNDING = 2e-13  # of a limit's terms
_NOISE = 4e-15  # of a factor's size
_NEGLIGIBLE = 1e-11  # a distance from a limit, or a part of a direction, in widths of the box
_SECTIONS, _CUTS = 16, 9  # a filter's edge is found to 16⁻⁹ of the way to it


class Directions(NamedTuple):
    """Ways to move some points. Each leaves one bound or limit, and keeps to the others."""

    vectors: np.ndarray  # (n, dimension, factors), each as long as the box is wide
    leaves: np.ndarray  # (n, dimension) a factor's number; or, after those, a limit's


@dataclasses.dataclass(frozen=True)
class Region:
    """low <= x <= high and rows · x <= limits[setting], or = where `equal`."""

    low: np.ndarray  # (factors,)
    high: np.ndarray  # above low
    rows: np.ndarray  # (m, factors)
    limits: np.ndarray  # (settings, m)
    equal: np.ndarray  # (m,)
    allows: Filter | None = None  # any further condition
    # Points at settings beyond those of `limits` are fixed: they are allowed, and cannot move.

    @property
    def factors(self) -> int:
        return len(self.low)

    @property
    def settings(self) -> int:
        return len(self.limits)

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @functools.cached_property
    def free_axes(self) -> list[int]:
        """Factors that determine all the others, through the equalities."""
        tied = self.rows[self.equal] * self.width
        dependent: list[int] = []
        for axis in np.argsort(self.width, kind="stable")[::-1]:  # the widest have most room
            if len(tied) and np.linalg.matrix_rank(tied[:, [*dependent, axis]]) > len(dependent):
                dependent.append(axis)
        return [axis for axis in range(self.factors) if axis not in dependent]

    @property
    def dimension(self) -> int:
        return len(self.free_axes)

    def completed(self, free: np.ndarray, settings: np.ndarray) -> np.ndarray:
        """The points with these values (n, dimension) on the free axes, whether inside or not."""
        points = np.zeros((len(free), self.factors + 1))
        points[:, self.free_axes], points[:, -1] = free, settings
        if dependent := [axis for axis in range(self.factors) if axis not in self.free_axes]:
            owed = self.slacks(points)[:, self.equal]
            points[:, dependent] = owed @ np.linalg.pinv(self.rows[self.equal][:, dependent]).T
        return self.cleaned(points)

    def cleaned(self, points: np.ndarray) -> np.ndarray:
        """Without the last digits' noise, which solving for a limit leaves in 0.3 or in 0."""
        tied = self.rows.any(0)
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        cleaned = points.copy()
        for axis in np.flatnonzero(tied):
            values = points[:, axis]
            brief = values.round(12 - int(np.ceil(np.log10(size[axis])))) + 0.0
            for exact in (brief, self.low[axis], self.high[axis]):
                is_noise = np.abs(values - exact) <= _NOISE * size[axis]
                cleaned[:, axis] = np.where(is_noise, exact, cleaned[:, axis])
        return cleaned

    def is_fixed(self, points: np.ndarray) -> np.ndarray:
        return points[:, -1] >= self.settings

    def slacks(self, points: np.ndarray) -> np.ndarray:
        """(n, m) by how much each limit exceeds what the point uses of it."""
        settings = np.minimum(points[:, -1], self.settings - 1).astype(int)
        return self.limits[settings] - points[:, :-1] @ self.rows.T

    def meets_limits(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is in the box and meets the linear limits."""
        slacks, values = self.slacks(points), points[:, :-1]
        sizes = np.abs(self.rows) @ np.maximum(np.abs(self.low), np.abs(self.high))
        is_met = np.where(self.equal, np.abs(slacks), -slacks) <= _ROUNDING * sizes
        return np.asarray(is_met.all(1)) & ((self.low <= values) & (values <= self.high)).all(1)

    def contains(self, points: np.ndarray) -> np.ndarray:
        inside = self.meets_limits(points)
        if self.allows is not None and inside.any():
            inside[inside] = self.allows(points[inside])
        return inside | self.is_fixed(points)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """(n, factors + m) to each nearer bound and to each limit, in widths of the box."""
        values = points[:, :-1]
        to_bounds = np.minimum(values - self.low, self.high - values) / self.width
        lengths = np.linalg.norm(self.rows * self.width, axis=1)
        to_limits = np.where(
            lengths > 0, self.slacks(points) / np.where(lengths, lengths, 1), np.inf
        )
        return np.hstack([to_bounds, to_limits])

    def touches(self, points: np.ndarray) -> np.ndarray:
        """(n, factors + m) whether each point is on a factor's bound, or on a limit."""
        return self.distances(points) <= _NEGLIGIBLE

    def directions(self, points: np.ndarray, rng: np.random.Generator) -> Directions:
        """At a vertex they follow its edges. Where more limits meet than need to, chance picks."""
        count, factors = len(points), self.factors
        if not self.rows.any():
            leaves = np.broadcast_to(np.arange(factors), (count, factors))
            vectors = np.broadcast_to(np.eye(factors), (count, factors, factors))
        else:
            normals = np.vstack([np.eye(factors), self.rows * self.width])
            normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
            chosen = _first_independent(normals, self._by_nearness(points, rng))
            equalities = factors - self.dimension
            leaves = chosen[:, equalities:]
            vectors = np.linalg.inv(normals[chosen]).mT[:, equalities:]
            vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
            vectors[np.abs(vectors) < _NEGLIGIBLE] = 0
        return Directions(vectors * self.width * ~self.is_fixed(points)[:, None, None], leaves)

    def _by_nearness(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The equalities, what each point touches, the other bounds, and then the other limits."""
        ranks = self.distances(points)
        touched = ranks <= _NEGLIGIBLE
        ranks[:, self.factors :] += 1
        ranks[touched] = -rng.random(touched.sum())
        ranks[:, self.factors :][:, self.equal] = -2
        return np.argsort(ranks, axis=1)

    def reach(self, points: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The largest multiple of each move (n, factors) that the bounds and limits allow."""
        values = points[:, :-1]
        rates = moves @ self.rows.T
        binds = ~self.equal & (rates > _NEGLIGIBLE * (np.abs(moves) @ np.abs(self.rows.T)))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            to_bounds = (np.where(moves > 0, self.high, self.low) - values) / moves
            to_limits = self.slacks(points) / rates
        multiples = np.hstack(
            [np.where(moves, to_bounds, np.inf), np.where(binds, to_limits, np.inf)]
        )
        return np.maximum(multiples.min(1, initial=np.inf), 0)

    def moved(
        self, points: np.ndarray, moves: np.ndarray, anchors: np.ndarray | None = None
    ) -> np.ndarray:
        """Each point after its move, which ends early at a bound or a limit.

        One that the filter forbids is then drawn back to its edge: the way that it came, or towards
        its anchor. That is a point further inside, and lets it slide along a curved edge.
        """
        steps = moves * np.minimum(self.reach(points, moves), 1)[:, None]
        values = points[:, :-1] + steps
        for bound in (self.low, self.high):
            values = np.where(np.abs(values - bound) <= 1e-15 * np.abs(steps), bound, values)
        moved = np.column_stack([values.clip(self.low, self.high), points[:, -1]])
        moved = np.where(self.is_fixed(points)[:, None], points, moved)
        if self.allows is not None and (outside := ~self.contains(moved)).any():
            inside = points if anchors is None else anchors
            moved[outside] = self._edge_between(inside[outside], moved[outside])
        return moved

    def _edge_between(self, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        shares = np.linspace(0, 1, _SECTIONS + 1)[:, None]
        each = np.arange(len(inside))
        for _ in range(_CUTS):
            tried = inside[:, None] + shares * (outside - inside)[:, None]
            is_inside = self.contains(tried.reshape(-1, tried.shape[2])).reshape(len(each), -1)
            is_inside[:, 0], is_inside[:, -1] = True, False
            first_outside = is_inside.argmin(1)
            inside, outside = tried[each, first_outside - 1], tried[each, first_outside]
        return inside


def _first_independent(normals: np.ndarray, orders: np.ndarray) -> np.ndarray:
    """In each order, the first of the unit `normals` that together make a basis."""
    count, size = len(orders), normals.shape[1]
    chosen = np.zeros((count, size), int)
    found = np.zeros(count, int)
    projection = np.tile(np.eye(size), (count, 1, 1))  # onto what the chosen ones miss
    for offered in orders.T:
        missed = np.einsum("nij,nj->ni", projection, normals[offered])
        lengths = np.linalg.norm(missed, axis=1)
        is_new = (lengths > 1e-7) & (found < size)
        unit = missed[is_new] / lengths[is_new, None]
        projection[is_new] -= unit[:, :, None] * unit[:, None]
        chosen[is_new, found[is_new]] = offered[is_new]
        found += is_new
    return chosen


def distinct(points: np.ndarray) -> np.ndarray:
    """Each point once, in the order of their first appearance."""
    as_bytes = np.ascontiguousarray(points + 0.0).view(f"V{8 * points.shape[1]}")  # it sorts faster
    return points[np.sort(np.unique(as_bytes, return_index=True)[1])]
