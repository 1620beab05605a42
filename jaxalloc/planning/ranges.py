"""A design with factors on ranges: the search off the grid, and then its whole runs."""

from dataclasses import replace

import numpy as np

from jaxalloc.criteria import Largest
from jaxalloc.planning.allocation import Allocation, optimal_weights, searched_runs
from jaxalloc.planning.bounds import bound_of
from jaxalloc.planning.build import problem_of
from jaxalloc.planning.criterion import criterion_of
from jaxalloc.planning.failures import SingularError, raise_if_failed
from jaxalloc.planning.predicted import Predicted, predicted_over_region
from jaxalloc.planning.ranged_table import RangedTable, space_of
from jaxalloc.planning.request import Request
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.regions import minimax
from jaxalloc.regions.goal import Goal
from jaxalloc.regions.grid import Grid, refined
from jaxalloc.regions.moves import moved
from jaxalloc.regions.search import TOLERANCE, Found, Searcher
from jaxalloc.regions.tidy import rounded

_ALIKE = 1e-3  # in information: how far a point of the refined grid is rounded, if it is listed


class RangeSearch:
    """`first` is the problem on an even grid, and `design` gives the one that has the answer."""

    # These are known once it has searched.
    _grid: Grid
    _found: Found
    _own_points: np.ndarray  # of the scenarios' own optima, in a worst case

    def __init__(self, request: Request) -> None:
        self._request = request
        self._rng = np.random.default_rng(0)
        self._space = space_of(request)
        self._table = RangedTable(request, self._space, self._rng)
        self._searcher = Searcher(self._table.offers, self._table.region, self._rng)
        self.first = self._table.problem
        self._criterion = self.first.criterion
        self._predicted = self.first.table.region
        # Points on a range may lie as close together as they like, so caps bind only on a list.
        upper, _ = bound_of("upper", request.upper, self.first.table.candidates, self.first.size)
        has_caps = upper is not None and bool(((upper > 0) & (upper < np.inf)).any())
        self._is_capped = has_caps or not request.repeats
        self._predictions: minimax.Predictions | None = None

    @property
    def notes(self) -> list[str]:
        return [f"On a range, {self._space.caution}."] if self._space.uncut_by else []

    def design(self) -> tuple[TableProblem, Allocation]:
        """Its bound is against every point that the search examined, with no caps."""
        self._search()
        found = self._found
        points, amounts = found.fit.points, found.fit.weights
        names = [limit.name for limit in self.first.limits]
        prices = dict(zip(names, found.fit.priced.charges.tolist(), strict=True))
        if self.first.size.whole or self._is_capped:
            points, amounts, prices = self._on_a_list()
            if not self._is_capped:
                region = self._table.region
                points = moved(found.goal, region, self._grid, points, amounts, self._rng)
            found = found._replace(ceiling=self._searcher.ceiling_now(found))
        if self._predictions is not None:
            self._predictions.guard_peaks(self._table.offers, points, amounts)
            self._predict_at(self._predictions.points)

        problem, places, _ = self._problem_with(points)
        if problem.draws.scenarios:  # their own optima need more than the even grid
            known = np.vstack([self._usable, points, self._own_points])
            problem = replace(problem, wider=self._problem_with(known, capped=False)[0])
        placed = np.zeros(problem.factors.shape[-3], amounts.dtype)
        np.add.at(placed, places, amounts)
        judged = problem.scores(placed)
        bound = min(float(np.exp(judged.score - found.ceiling)), 1.0)
        if problem.draws.worst:
            bound *= float(problem.own_optima.bounds.min())
        return problem, Allocation(
            amounts=placed,
            value=float(judged.value),
            bound=bound,
            converged=1 - found.bound <= TOLERANCE,
            prices=np.array([prices.get(limit.name, 0.0) for limit in problem.limits]),
        )

    @property
    def _usable(self) -> np.ndarray:
        return self._grid.points[self._grid.offer.is_valid]

    def _search(self) -> None:
        request, table, first = self._request, self._table, self.first
        searcher = self._searcher
        self._grid = grid = refined(searcher.offers, table.region, table.even, self._rng)
        if request.criterion == "I" and table.region.factors == 1:
            response, candidates = first.table.response, first.table.candidates
            self._use(predicted_over_region(request, response, candidates, cuts=self._usable[:, 0]))
        draws = first.draws
        goal = Goal(
            offers=searcher.offers,
            wrapped=lambda factors: draws.wrapped(factors if draws.scenarios else factors[0]),
            criterion=self._criterion.coded,
            prior=first.arguments["prior"],
            constraints=table.constraints,
            total=first.size.total,
            has_kinks=first.has_kinks,
        )
        self._own_points = grid.points[:0]
        if draws.worst:
            self._found, self._own_points = minimax.worst_case(searcher, goal, grid)
        elif request.criterion == "G":
            p = first.factors.shape[-1]
            earlier = np.zeros((0, p)) if first.prior is None else first.prior.reshape(-1, p)
            self._predictions = minimax.Predictions(searcher, grid, self._rows_at, earlier)
            self._found = self._predictions.best(goal)
            self._predict_at(self._predictions.points)
        else:
            self._found = searcher.best(goal, grid)
        try:
            raise_if_failed(first, self._found.fit.priced.solution)
        except SingularError as error:
            if self._space.uncut_by:
                raise self._space.blamed_on_equality() from error
            raise

    def _on_a_list(self) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        """The best design on the even grid and the optimum's points, with any caps."""
        offered = [self._found.fit.points, self._own_points]
        if self._is_capped:  # the runs then spread out, and need neighbours that are as good
            offers, region = self._searcher.offers, self._table.region
            offered.append(rounded(offers, region, self._grid.ruler, self._usable, _ALIKE))
        problem, _, points = self._problem_with(np.vstack(offered))
        if problem.size.whole:
            found = searched_runs(problem, self._request.seed)
        else:
            found = optimal_weights(problem)
        prices = dict(zip((limit.name for limit in problem.limits), found.prices, strict=True))
        return points[found.amounts > 0], found.amounts[found.amounts > 0], prices

    def _problem_with(
        self, points: np.ndarray, capped: bool = True
    ) -> tuple[TableProblem, np.ndarray, np.ndarray]:
        """As `RangedTable.table_with`, with the table's problem."""
        table, places, everyone = self._table.table_with(points)
        table = replace(table, region=self._predicted, on_ranges=True)
        return problem_of(self._request, table, capped, self._criterion), places, everyone

    def _rows_at(self, points: np.ndarray) -> np.ndarray:
        """Of the predictions there, which take the mean of the blocks."""
        rows = self._table.information(points)[0, :, 0]
        return np.pad(rows, ((0, 0), (0, self.first.factors.shape[-1] - rows.shape[1])))

    def _predict_at(self, points: np.ndarray) -> None:
        self._criterion = self._criterion._replace(coded=Largest(self._rows_at(points)))

    def _use(self, predicted: Predicted) -> None:
        self._predicted = predicted
        table = replace(self.first.table, region=predicted)
        self._criterion = criterion_of(self._request, table, self.first.blocks)
