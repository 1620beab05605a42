"""`design`: from a data frame of candidates and a formula to a table of runs."""

from collections.abc import Mapping, Sequence
from typing import Literal

import jax

from jaxalloc._typing import CriterionName, DataFrame, FamilyName, Link
from jaxalloc.planning.allocation import optimal_weights, searched_runs
from jaxalloc.planning.build import problem_of
from jaxalloc.planning.draws import Guess
from jaxalloc.planning.finish import design_of
from jaxalloc.planning.limits import Budgets, Quotas
from jaxalloc.planning.notes import first_notes
from jaxalloc.planning.ranges import RangeSearch
from jaxalloc.planning.request import Request, check_request
from jaxalloc.planning.result import Design
from jaxalloc.planning.table import listed_table


def design(
    frame: DataFrame | None,
    model: str | None = None,
    *,
    runs: int | Literal["auto"] | None = None,
    criterion: CriterionName | Literal["G"] | None = None,
    subset: Sequence[str] | None = None,
    contrast: Mapping[str, float] | None = None,
    predict_at: Mapping[str, object] | None = None,
    quantile: float | None = None,
    where: str | None = None,
    repeats: bool = True,
    lower: float | str | None = None,
    upper: float | str | None = None,
    existing: DataFrame | None = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    beta: Sequence[Guess] | Mapping[str, Guess] | None = None,
    sigma: Guess | None = None,
    alpha: Guess | None = None,
    censor_time: float | str | None = None,
    seed: int = 0,
    budget: Budgets | None = None,
    quota: Quotas | None = None,
    blocks: int | Sequence[int] | None = None,
    centre_runs: int = 0,
    mean: str | None = None,
    theta: Mapping[str, Guess] | None = None,
    draws: DataFrame | None = None,
    worst_case: bool = False,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    coded: bool = False,
    average_over: Literal["candidates", "region"] = "candidates",
) -> Design:
    """Choose the runs of an experiment from a table of candidates. It works in float64.

    Anything that prevents a design raises `ValueError`, naming the cause.

    Args:
        frame: a pandas data frame with a row for each candidate; None if `ranges` are all.
        model: a formula such as "quadratic(temp, pressure) + C(catalyst)". By default, the main
            effects of all columns.
        runs: how many runs to allocate. Without it the result is weights; with "auto", as many
            whole runs as the budget and quotas allow.
        criterion: "D", the default, "A", "I", "E" or "G".
        subset: instead, estimate these named parameters best.
        contrast: instead, estimate this combination of named parameters best.
        predict_at: instead, estimate the linear predictor best at these values of the columns.
        quantile: with `predict_at` and a life-test family, estimate this quantile of the lifetime.
        where: keep only the candidates that meet this condition.
        repeats: whether a candidate may be run more than once, counting the runs already made.
        lower: the fewest runs, or the least weight, at a candidate: a number or a column's name.
            With `runs`, a number below 1 or text such as "10%" is a share of them.
        upper: the most, likewise. A blank cell is no limit.
        existing: the runs already made: a row for each, or with a `count` column. It needs `runs`.
            A `block` column puts them in blocks, and the new runs in further ones.
        family: "gaussian", "binomial", "poisson", "gamma", or for life tests "normal", "weibull",
            "lognormal", "loglogistic" or "birnbaum-saunders".
        link: as in `models.glm`.
        beta: planning values of the terms' coefficients, in order or by name. Any planning
            value may be a range (low, high), which gives the design that is best on average.
        sigma: the planning value of a life test's scale. For the gaussian family it is the errors'
            standard deviation, and for the gamma their coefficient of variation; those two change
            no design, and serve its report.
        alpha: that of the Birnbaum-Saunders shape.
        censor_time: when a life test ends: a number or a column's name.
        seed: for the search for whole runs.
        budget: the most that a column may add up to over the runs, as {"cost": 1000}. Without
            `runs`, the size is then free.
        quota: runs for a column's levels, as {"site": {"A": 10, "B": 20}}, {"unit": 1} or
            {"site": "equal"}. Budgets and quotas may also be text, such as "site<=A:10,B:20".
            A number below 1, or a percentage, is a share of the runs.
        blocks: their sizes; or their number, to share `runs` evenly.
        centre_runs: how many of the runs must be at the centre of the numeric factors; for a
            mixture, or if the filter forbids that centre, at the candidates' centroid.
        mean: instead of `model`, a nonlinear mean such as "e0 + emax*dose/(ed50 + dose)".
        theta: the planning values of its parameters, by name.
        draws: a data frame of planning values, with a column for each parameter that varies, and
            optionally one named `probability`. `beta` or `theta` gives only the other parameters.
        worst_case: make the least efficiency over the ranges or draws as high as it can be.
        ranges: factors that may take any value in a range, as {"dose": (0, 150)}.
        coded: take A and E in coded units, free of the columns' units and of the levels' order.
        average_over: "region" takes I over the factors' ranges, not over the candidates.
    """
    request = Request(**locals())  # it has a field for each argument
    check_request(request)
    with jax.enable_x64(True):
        if ranges:
            search = RangeSearch(request)
            notes = first_notes(request, search.first) + search.notes
            return design_of(request, *search.design(), notes)
        problem = problem_of(request, listed_table(request))
        notes = first_notes(request, problem)
        allocation = (
            searched_runs(problem, seed) if problem.size.whole else optimal_weights(problem)
        )
        return design_of(request, problem, allocation, notes)
