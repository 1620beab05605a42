"""`design`: from a data frame of candidates and a formula to a table of runs."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxalloc.candidates import Candidates
from jaxalloc.counts.exchange import MAX_RUNS, ExactDesign, exact
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.criteria import Criterion
from jaxalloc.formulas.expressions import rows_where
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.planning.response import Family, choose_criterion
from jaxalloc.planning.result import Design
from jaxalloc.solution import ADVICE, Solution, Status
from jaxalloc.solver.evaluate import dependent_columns, evaluate
from jaxalloc.solver.solve import solve
from jaxalloc.tables.columns import UNNAMED, Columns, clean_name


def design(
    frame: Any,
    model: str | None = None,
    *,
    runs: int | None = None,
    criterion: str | None = None,
    subset: Sequence[str] | None = None,
    contrast: Mapping[str, float] | None = None,
    predict_at: Mapping[str, Any] | None = None,
    quantile: float | None = None,
    where: str | None = None,
    repeats: bool = True,
    lower: float | str | None = None,
    upper: float | str | None = None,
    existing: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    beta: Sequence[float] | Mapping[str, float] | None = None,
    sigma: float | None = None,
    alpha: float | None = None,
    censor_time: float | str | None = None,
    seed: int = 0,
) -> Design:
    """Choose the runs of an experiment from a table of candidates. It works in float64.

    Anything that prevents a design raises `ValueError`, naming the cause.

    Args:
        frame: a pandas data frame with a row for each candidate.
        model: a formula such as "quadratic(temp, pressure) + C(catalyst)". By default, the main
            effects of all columns.
        runs: how many runs to allocate. Without it the result is weights.
        criterion: "D", the default, "A" or "I".
        subset: instead, estimate these named parameters best.
        contrast: instead, estimate this combination of named parameters best.
        predict_at: instead, estimate the linear predictor best at these values of the columns.
        quantile: with `predict_at` and a life-test family, estimate this quantile of the lifetime.
        where: keep only the candidates that meet this condition.
        repeats: whether a candidate may be run more than once.
        lower: the fewest runs, or the least weight, at a candidate: a number or a column's name.
        upper: the most, likewise. A blank cell is no limit.
        existing: a data frame with a row for each run already made. It needs `runs`.
        family: "gaussian", "binomial", "poisson", "gamma", or for life tests "normal", "weibull"
            or "birnbaum-saunders".
        link: as in `models.glm`.
        beta: planning values of the terms' coefficients, in order or by name.
        sigma: the planning value of the normal or Weibull scale.
        alpha: that of the Birnbaum-Saunders shape.
        censor_time: when a life test ends: a number or a column's name.
        seed: for the search for whole runs.
    """
    table = Columns(frame, "the candidates")
    if not len(frame):
        raise ValueError("the table of candidates has no rows")
    if where is not None:
        table = Columns(frame[rows_where(table, where)], table.label)
    if runs is None and (existing is not None or not repeats):
        raise ValueError(
            "runs already made, and forbidding repeats, both need the number of new runs (--runs)"
        )
    if runs is not None:
        checked_runs(runs, 1, MAX_RUNS)
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed must be from 0 to 2**63 - 1, not {seed}")
    formula = _main_effects(table, (lower, upper, censor_time)) if model is None else model
    matrix, response = (
        ModelMatrix(formula, table),
        Family(family, link, beta, sigma, alpha, censor_time),
    )
    response.check(matrix.parameters)
    parameters = response.parameters(matrix.parameters)
    limits = {"lower": _limit(lower, table, 0), "upper": _limit(upper, table, np.inf)}
    if not repeats:
        limits["upper"] = np.minimum(1.0, np.inf if upper is None else limits["upper"])

    with jax.enable_x64(True):
        aims = {"subset": subset, "contrast": contrast, "predict_at": predict_at}
        aim, name = choose_criterion(criterion, aims, quantile, matrix, response, table)
        candidates, prior = response.candidates(matrix.rows, table, matrix.parameters), None
        if existing is not None and len(made := Columns(existing, "the runs already made").frame):
            done = Columns(made, "the runs already made")
            prior = response.candidates(matrix.rows_of(done), done, matrix.parameters)
        found: Solution | ExactDesign
        if runs is None:
            found = solve(candidates, aim, **limits)
            amounts = np.asarray(found.weights)
        else:
            found = exact(candidates, runs, aim, prior=prior, key=jax.random.key(seed), **limits)
            amounts = np.asarray(found.counts)
        _raise_failure(found, candidates, prior, parameters, limits["upper"])
        judge = functools.partial(_per_run, candidates, aim, prior, runs or 1)
        equal = float(judge(np.ones(len(amounts))).value)
        ours = float(found.value if runs is None else judge(amounts).value)
        gain = float(
            np.exp((ours - equal) / (len(aim._static or ()) or len(parameters)))
            if aim._determinant
            else equal / ours
        )

    column = "weight" if runs is None else "count"
    while column in table.names:
        column = f"design_{column}"
    chosen = table.frame[amounts > 0].copy()
    chosen.attrs = {}
    chosen[column] = amounts[amounts > 0]
    return Design(
        table=chosen,
        model=formula,
        parameters=parameters,
        numeric=matrix.numeric,
        categorical=matrix.categorical,
        criterion=name,
        value=float(found.value),
        efficiency_bound=float(found.efficiency_bound),
        gain=gain,
        runs=runs,
        _notes=_notes(model is None, response, found, prior),
        _columns=table,
        _amounts=amounts,
        _evaluate=judge,
    )


def _per_run(
    candidates: Candidates,
    criterion: Criterion,
    prior: Candidates | None,
    runs: int,
    amounts: np.ndarray,
) -> Any:
    with jax.enable_x64(True):
        scaled = jax.tree.map(lambda factors: np.asarray(factors) / runs**0.5, prior)
        return jax.device_get(evaluate(candidates, amounts.astype(float), criterion, prior=scaled))


def _main_effects(table: Columns, options: tuple[Any, ...]) -> str:
    taken = [clean_name(option) for option in options if isinstance(option, str)]
    names = [name for name in table.names if name not in taken and not name.startswith(UNNAMED)]
    if any("`" in name for name in names):
        raise ValueError("a column's name holds a backtick; rename it, or give a model")
    return " + ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"


def _limit(limit: float | str | None, table: Columns, blank: float) -> Any:
    if limit is None:
        return None
    values = (
        table.numbers(clean_name(limit), blank) if isinstance(limit, str) else np.float64(limit)
    )
    if not np.all(values >= 0):
        where = (
            f" in {table.place(int(np.argmin(values)), limit)}" if isinstance(limit, str) else ""
        )
        raise ValueError(f"a limit must be zero or more, not {np.min(values):g}{where}")
    return values


def _raise_failure(
    found: Solution | ExactDesign,
    candidates: Candidates,
    prior: Candidates | None,
    parameters: list[str],
    upper: Any,
) -> None:
    status = Status(int(found.status))
    if status == Status.SINGULAR:
        mask = None if upper is None else np.broadcast_to(upper > 0, candidates.k)
        dependent = np.flatnonzero(dependent_columns(candidates, mask=mask, prior=prior))
        if not len(dependent):
            raise ValueError(
                "the limits leave too few candidates to estimate the model; relax them"
            )
        raise ValueError(
            "these candidates cannot estimate the model, however many runs are made: the terms "
            f"{', '.join(parameters[index] for index in dependent)} are linearly dependent. "
            "Drop one of them, or add candidates with more levels"
        )
    if status > Status.SINGULAR:
        raise ValueError(
            found._advice(status, ()) if isinstance(found, ExactDesign) else ADVICE[status]
        )


def _notes(
    default_model: bool, family: Family, found: Solution | ExactDesign, prior: Candidates | None
) -> list[str]:
    notes = ["No model was given, so this is for the main effects of all columns."] * default_model
    if family != Family("gaussian", None, None, None, None, None):
        values = ", ".join(
            f"{name} = {value}"
            for name, value in list(family._asdict().items())[1:]
            if value is not None
        )
        notes.append(f"The design is for the {family.name} family with {values}.")
    if prior is not None:
        notes.append(f"The value and the efficiency include the {prior.k:,} runs already made.")
    if not found.converged:
        notes.append(
            "Precision ran out before the optimum was certified; centring the columns may help."
        )
    return notes
