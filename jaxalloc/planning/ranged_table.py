"""A request with ranges, as the search off the grid sees it; and its points as a table again."""

import dataclasses

import numpy as np

from jaxalloc._options import option
from jaxalloc.constraints import Constraint
from jaxalloc.planning.build import problem_of
from jaxalloc.planning.limits import columns_named
from jaxalloc.planning.request import Request
from jaxalloc.planning.space import Space
from jaxalloc.planning.table import Table, table_of
from jaxalloc.regions.goal import Offer
from jaxalloc.regions.grid import even_grid
from jaxalloc.tables.columns import MAX_ROWS, Columns, clean_name

_LEVELS = {1: 201, 2: 41, 3: 13, 4: 7}  # of the even grid, by its dimension; otherwise the next
_FEW_LEVELS = 3


class RangedTable:
    """A point's setting is a row of the other factors, in a block.

    After those settings come the centre runs, each with one of its own, where a point cannot move.
    """

    def __init__(self, request: Request, space: Space, rng: np.random.Generator) -> None:
        self._space = space
        self._budgets = columns_named(request.budget, "budget")
        self._listed = _even_grid(request, space, rng)
        self.first = table_of(request, space.table_at(self._listed, "the candidates"))
        if both := [name for name in self.first.response.categorical if name in space.names]:
            raise ValueError(f"{both[0]!r} is a range, so it cannot be categories; list its levels")
        self.problem = problem = problem_of(request, self.first, capped=False)
        self.blocks = 1 if problem.blocks is None else problem.blocks.new
        self.region = dataclasses.replace(
            space.region, limits=np.tile(space.region.limits, (self.blocks, 1))
        )
        k, central = len(self.first.candidates), self.first.central
        self._central = np.flatnonzero(central) if central is not None else np.zeros(0, int)
        p = len(self.first.response.parameters)  # any further ones are the blocks' effects
        of_centres = problem.factors[..., self._central, :, :p]
        self._of_centres = of_centres if problem.draws.scenarios else of_centres[None]
        # For each setting, a candidate of the first problem whose limits are the same; or -1.
        ordinary = np.setdiff1d(np.arange(len(self._listed)), self._central)
        alike = np.full(space.rows, -1)
        alike[self._listed[ordinary, -1].astype(int)] = ordinary
        starts = k * np.arange(self.blocks)[:, None]
        self._alike = np.r_[
            np.where(alike < 0, -1, alike + starts).ravel(), (self._central + starts).ravel()
        ]

    @property
    def constraints(self) -> list[Constraint]:
        return self.problem.arguments["constraints"]

    @property
    def even(self) -> np.ndarray:
        """The even grid in every block, and the centre runs."""
        shifts = np.zeros((self.blocks, 1, self._listed.shape[1]))
        shifts[:, 0, -1] = self._space.rows * np.arange(self.blocks)
        centres = np.zeros((self.blocks * len(self._central), self._listed.shape[1]))
        centres[:, -1] = self.region.settings + np.arange(len(centres))
        return np.vstack([*(self._listed + shifts), centres])

    def information(self, points: np.ndarray) -> np.ndarray:
        """(scenarios, n, r, p) without the blocks' effects."""
        is_fixed = self.region.is_fixed(points)
        factors = np.empty((len(self._of_centres), len(points), *self._of_centres.shape[2:]))
        factors[:, is_fixed] = self._of_centres[:, self._centre_of(points[is_fixed])]
        if not is_fixed.all():
            table = self._space.table_at(points[~is_fixed])
            factors[:, ~is_fixed] = self.first.response.unchecked_factors(table)
        return factors

    def offers(self, points: np.ndarray) -> Offer:
        problem, alike = self.problem, self._alike[points[:, -1].astype(int)]
        factors = self.information(points)
        if problem.blocks is not None:
            factors = problem.blocks.with_effects(
                factors, self.first.response, self._block_of(points)
            )
        is_closed = alike < 0
        if problem.upper is not None:
            is_closed |= np.broadcast_to(problem.upper, problem.factors.shape[-3])[alike] == 0
        factors[:, is_closed] = np.nan
        usage = np.vstack(
            [
                np.zeros((0, len(points))),
                *(np.asarray(own.rows)[:, alike] for own in self.constraints),
            ]
        ).T
        moves = ~self.region.is_fixed(points)
        for axis, name in enumerate(map(clean_name, self._space.names)):
            for place, counted in enumerate(self._budgets):  # the budgets are the first limits
                if counted == name:
                    usage[moves, place] = points[moves, axis]
        return Offer(factors, usage)

    def table_with(self, points: np.ndarray) -> tuple[Table, np.ndarray, np.ndarray]:
        """The even grid with these points among it.

        Also returns their places among its problem's candidates, and the points of all those.
        """
        is_fixed, first = self.region.is_fixed(points), self.first
        moving = points[~is_fixed] + 0.0
        moving[:, -1] %= self._space.rows
        listed, places = np.unique(np.vstack([self._listed, moving]), axis=0, return_inverse=True)
        frame, added = self._space.frame_at(listed), first.candidates.frame[first.listed :]
        if len(added):
            frame = self._space.pandas.concat([frame, added])
        of_first = np.r_[places.ravel()[: first.listed], len(listed) + np.arange(len(added))]
        centres = of_first[self._central]
        table = dataclasses.replace(
            first,
            candidates=Columns(frame, first.candidates.label, first.candidates),
            listed=len(listed),
            central=None if first.central is None else np.isin(np.arange(len(frame)), centres),
        )
        rows = np.zeros(len(points), int)
        rows[~is_fixed] = places.ravel()[first.listed :]
        rows[is_fixed] = centres[self._centre_of(points[is_fixed])]

        everyone = np.zeros((self.blocks, len(frame), listed.shape[1]))
        everyone[:, : len(listed)] = listed
        everyone[..., -1] += self._space.rows * np.arange(self.blocks)[:, None]
        numbers = self.region.settings + np.arange(self.blocks * len(centres))
        everyone[:, centres, -1] = numbers.reshape(self.blocks, len(centres))
        return table, self._block_of(points) * len(frame) + rows, np.vstack(list(everyone))

    def _centre_of(self, fixed: np.ndarray) -> np.ndarray:
        return (fixed[:, -1].astype(int) - self.region.settings) % max(len(self._central), 1)

    def _block_of(self, points: np.ndarray) -> np.ndarray:
        settings = points[:, -1].astype(int)
        of_centres = (settings - self.region.settings) // max(len(self._central), 1)
        return np.where(self.region.is_fixed(points), of_centres, settings // self._space.rows)


def space_of(request: Request) -> Space:
    """Raise for ranges that are not well formed."""
    ranges, others = request.ranges or {}, request.frame
    ends = [np.asarray(pair, float) for pair in ranges.values()]
    if not all(end.shape == (2,) and 0 < end[1] - end[0] < np.inf for end in ends):
        raise ValueError("a range is a low and a higher number, as in dose=0:150")
    if others is not None and not len(Columns(others, "the candidates")):
        raise ValueError("the table of candidates has no rows")
    if others is not None and (both := [name for name in ranges if name in others]):
        raise ValueError(f"{both[0]!r} is both a range and a column; give it once")
    if counted := [name for name in columns_named(request.quota, "quota") if name in ranges]:
        raise ValueError(
            f"a quota counts the runs at each level, and {counted[0]!r} is a range; list its "
            f"levels, or limit its total with {option('budget')}"
        )
    return Space(ranges, others, request.where)


def _even_grid(request: Request, space: Space, rng: np.random.Generator) -> np.ndarray:
    region = space.region
    levels = _LEVELS.get(region.dimension, _FEW_LEVELS)
    untied = int((~region.rows.any(0)).sum())
    if (size := levels**untied * space.rows) > MAX_ROWS:
        raise ValueError(
            f"the ranges' first grid would have {size:,} points, and the limit is "
            f"{MAX_ROWS:,}. Give some of the factors as a few levels, not as ranges"
        )
    listed = even_grid(region, levels, MAX_ROWS, rng)
    if not len(listed) and space.uncut_by:
        raise space.blamed_on_equality()
    if not len(listed):
        raise ValueError(
            f"no candidate meets the filter {request.where!r}, on a grid of {levels} levels of "
            "each range. If it leaves only a small part of them, narrow the ranges to that part"
        )
    if request.where is not None:
        space.warn_of_filter(listed[0], request.where)
    return listed
