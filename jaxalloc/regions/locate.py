"""`locate`: the support points themselves, anywhere in a region."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Literal, Self

import jax
import numpy as np
from jax import Array

from jaxalloc._linalg import matrix_root
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criteria, D, as_criterion
from jaxalloc.problem.problem import Problem
from jaxalloc.regions import minimax
from jaxalloc.regions.average import mean_roots, rule_for
from jaxalloc.regions.factors import Factors
from jaxalloc.regions.goal import Goal, Offer, fit_of
from jaxalloc.regions.grid import Grid, even_grid, refined
from jaxalloc.regions.model import Evaluated, Model, batch_for
from jaxalloc.regions.search import TOLERANCE, Found, Searcher
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Status, explain, raise_failures
from jaxalloc.solver.arguments import admit_arguments, checked_problem, leading_axes

_GRID_POINTS, _MOST_GRID_POINTS, _MOST_LEVELS = 2500, 8192, 201


@dataclasses.dataclass(frozen=True)
class Located:
    """The result of `locate`.

    Attributes:
        points: (n, d) the support, sorted; empty if the search failed.
        weights: (n,).
        value: the criterion, as in `solve`.
        status: `CONVERGED` if no point that was examined, near the support or elsewhere, promises a
            gain of 1e-6.
        searched_bound: the efficiency against the best design on the points examined. A peak of
            the sensitivity that the search missed would lower it, so it is no proof.
    """

    points: np.ndarray
    weights: np.ndarray
    value: float
    status: Status
    searched_bound: float
    _faults: Array | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    def check(self) -> Self:
        """Return the result, or raise `SolveError` with the cause and the remedy."""
        code = jax.numpy.asarray(int(self.status))
        raise_failures(code, lambda status, at: explain(status, at, None, self._faults))
        return self


def locate(
    model: Model,
    low: ArrayLike,
    high: ArrayLike,
    criterion: Criteria | Literal["G"] = "D",
    *,
    levels: Mapping[int, ArrayLike] | None = None,
    key: Array | None = None,
    prior: Rows | Candidates | Scenarios | None = None,
    limits: Iterable[Constraint] | None = None,
) -> Located:
    """Find the points of an optimal design in a region, and their weights.

    It runs on the host, in float64, for one problem. Where the optimum is singular, a support
    point may come as two that bracket it, since one alone would not keep the target estimable.

    Args:
        model: a JAX or NumPy function from points (n, d) to rows, `Candidates`, an `average` or a
            `worst_case`. It need not be differentiable.
        low: (d,) the least value of each factor.
        high: (d,) the greatest.
        criterion: as in `solve`. "I" takes the mean variance of a prediction over the region, and
            "G" the largest.
        levels: {axis: values} for the factors that take only those values, whatever their
            `low` and `high` are.
        key: seeds the starts of the search. Without one the result is the same every time.
        prior: as in `solve`: information beside that of the design, whose weights sum to 1.
        limits: `AtMost`, `AtLeast` and `Exactly`, with rows of length d. Every point meets them.
    """
    factors = Factors.checked(low, high, levels, limits)
    region = factors.region
    if not isinstance(key, jax.Array | np.ndarray | None):
        raise TypeError(f"key must be a JAX key, such as jax.random.key(0), not {key!r}")
    rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))
    levels_each = (_GRID_POINTS / region.settings) ** (1 / max(region.dimension, 1))
    odd_levels = int(np.clip(levels_each, 3, _MOST_LEVELS) - 1) // 2 * 2 + 1  # one is the middle
    even = even_grid(region, odd_levels, _MOST_GRID_POINTS, rng)
    with jax.enable_x64(True):
        sample = np.resize(even, (batch_for(region.dimension), even.shape[1]))
        evaluated = Evaluated(model, factors.values_at(sample))

        def offers(points: np.ndarray) -> Offer:
            return Offer(evaluated.factors(factors.values_at(points)), np.zeros((len(points), 0)))

        searcher = Searcher(offers, region, rng)
        grid = refined(searcher.offers, region, even, rng)
        is_g = isinstance(criterion, str) and criterion == "G"
        goal = Goal(
            offers=searcher.offers,
            wrapped=evaluated.wrapped,
            criterion=D() if is_g else as_criterion(criterion),  # type: ignore[arg-type]
            prior=prior,
        )
        shapes = _shapes(goal, grid)
        if not grid.offer.is_valid[: len(even)].all():  # the solver says what is wrong, and where
            failed = fit_of(goal, grid.points, grid.offer, np.ones(len(grid.points), bool))
            found = Found(goal, failed, np.nan, failed)
        elif is_g:
            found = _predictions(searcher, goal, grid, shapes).best(goal)
        else:
            found = _best(searcher, goal, grid, shapes)
    return _located(found, factors)


def _shapes(goal: Goal, grid: Grid) -> Problem:
    """Of the problem on the grid. This checks the arguments."""
    arguments = admit_arguments(None, prior=goal.prior)
    shapes = jax.eval_shape(
        checked_problem, goal.wrapped(grid.offer.factors), goal.criterion, arguments
    )
    if any(leading_axes(shapes)):
        raise ValueError("locate takes one problem; its criterion and prior may have no batch axes")
    return shapes


def _best(searcher: Searcher, goal: Goal, grid: Grid, shapes: Problem) -> Found:
    objective = shapes.objective
    goal = dataclasses.replace(
        goal,
        has_kinks=objective.has_kinks,
        criterion_has_kinks=any(aim.has_kinks for aim in objective.aims),
    )
    if any(aim.kind == "mean" for aim in objective.aims):
        cuts = grid.points[:, 0] if searcher.region.factors == 1 else None
        points, shares = rule_for(searcher.region, shapes.scenarios, cuts)
        if not len(points):
            raise ValueError(
                "the region is too thin to take the mean of I over; use another criterion"
            )
        goal = goal.varied(mean_roots=mean_roots(goal.offers(points).factors, shares))
    if objective.rule == "standardised":
        return minimax.worst_case(searcher, goal, grid)[0]
    return searcher.best(goal, grid)


def _predictions(
    searcher: Searcher, goal: Goal, grid: Grid, shapes: Problem
) -> minimax.Predictions:
    listed = shapes.candidates
    if shapes.scenarios or listed.r > 1:
        raise ValueError(
            '"G" needs a model with one row for each point, and no scenarios; use "D" or "I", or '
            "list the predictions in ja.Largest"
        )
    rows = np.zeros((0, listed.p))
    if goal.prior is not None:
        arguments = admit_arguments(None, prior=goal.prior)
        prior = checked_problem(goal.wrapped(grid.offer.factors), D(), arguments).prior
        assert prior is not None
        factors = np.asarray(matrix_root(prior.array) if prior.squared else prior.array)
        rows = factors[np.asarray(prior.present)].reshape(-1, listed.p)
    return minimax.Predictions(searcher, grid, lambda at: goal.offers(at).factors[0, :, 0], rows)


def _located(found: Found, factors: Factors) -> Located:
    fit, solution = found.fit, found.fit.priced.solution
    points = factors.values_at(fit.points)
    if fit.has_failed:
        status = Status(int(solution.status))
        return Located(points[:0], np.zeros(0), np.nan, status, np.nan, solution.scenario_status)
    order = np.lexsort(points.T[::-1])
    status = Status.CONVERGED if 1 - found.bound <= TOLERANCE else Status.STALLED
    return Located(points[order], fit.weights[order], float(solution.value), status, found.bound)
