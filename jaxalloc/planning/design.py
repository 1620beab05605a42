"""`design`: from a data frame of candidates and a formula to a table of runs."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxalloc._typing import CriterionName, DataFrame, FamilyName, Link
from jaxalloc.candidates import Candidates, from_factors, information_of
from jaxalloc.counts.exchange import MAX_RUNS, ExactDesign, advice_for, exact
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.filters import rows_where
from jaxalloc.formulas.model_matrix import ModelMatrix, spare_columns
from jaxalloc.planning import cautions
from jaxalloc.planning.aims import Aim, Wishes, choose_aim
from jaxalloc.planning.existing import already_run, own_name, read_runs
from jaxalloc.planning.response import Family
from jaxalloc.planning.result import Design, Workings
from jaxalloc.solution import ADVICE, Solution, Status
from jaxalloc.solver.evaluate import Evaluation, evaluate
from jaxalloc.solver.solve import solve
from jaxalloc.tables.columns import Columns, clean_name
from jaxalloc.tables.rows import warn_of_totals


def design(
    frame: DataFrame,
    model: str | None = None,
    *,
    runs: int | None = None,
    criterion: CriterionName | None = None,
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
        repeats: whether a candidate may be run more than once, counting the runs already made.
        lower: the fewest runs, or the least weight, at a candidate: a number or a column's name.
        upper: the most, likewise. A blank cell is no limit.
        existing: the runs already made: a row for each, or with a `count` column. It needs `runs`.
        family: "gaussian", "binomial", "poisson", "gamma", or for life tests "normal", "weibull"
            or "birnbaum-saunders".
        link: as in `models.glm`.
        beta: planning values of the terms' coefficients, in order or by name.
        sigma: the planning value of the normal or Weibull scale.
        alpha: that of the Birnbaum-Saunders shape.
        censor_time: when a life test ends: a number or a column's name.
        seed: for the search for whole runs.
    """
    table = _candidate_table(frame, where)
    _check_runs(runs, seed, needed=existing is not None or not repeats)
    taken = [clean_name(name) for name in (lower, upper, censor_time) if isinstance(name, str)]
    formula = _main_effects(table, taken) if model is None else model
    made = None
    if existing is not None:
        made = read_runs(existing, "the runs already made", table, family == "poisson")
    matrix = ModelMatrix(formula, table, made and made.table, taken)
    response = Family(family, link, beta, sigma, alpha, censor_time)
    response.check(matrix.parameters)
    notes = _first_notes(matrix, is_default=model is None) + response.notes()
    least, most = _limit(lower, table, 0), _limit(upper, table, np.inf)
    if not repeats:
        unused = 1.0 if made is None else 1.0 - already_run(made, matrix, taken)
        most = np.minimum(unused, np.inf if most is None else most)

    with jax.enable_x64(True):
        coding, prior = coding_for(matrix, [made.table] if made else []), None
        if made is not None:
            prior = _repeated(response.candidates(coding, made.table), made.counts)
            count = f"{made.counts.sum():,.0f}"
            notes += [
                *made.notes,
                f"The value and the efficiency include the {count} runs already made.",
            ]
        aim = choose_aim(
            Wishes(criterion, subset, contrast, predict_at, quantile), coding, response
        )
        parameters = response.parameters(matrix.parameters)
        task = _Task(response.candidates(coding, table), prior, aim, parameters, least, most, runs)
        found, amounts = task.solve(seed)
        judge = task.per_run
        ours = found.value if runs is None else judge(amounts).value
        gain = aim.efficiency(float(ours), float(judge(np.ones(len(amounts))).value))

    chosen = table.frame[amounts > 0].copy()
    chosen.attrs = {}
    chosen[own_name("weight" if runs is None else "count", table.names)] = amounts[amounts > 0]
    return Design(
        table=chosen,
        model=formula,
        parameters=parameters,
        numeric=matrix.numeric,
        categorical=matrix.categorical,
        criterion=aim.name,
        value=float(found.value) + aim.offset,
        efficiency_bound=float(found.efficiency_bound),
        gain=gain,
        runs=runs,
        _workings=Workings(notes + task.notes(found, amounts, made), table, amounts, judge),
    )


@dataclasses.dataclass(frozen=True)
class _Task:
    """The table's problem, as the solvers take it."""

    candidates: Candidates
    prior: Candidates | None
    aim: Aim
    parameters: list[str]
    lower: np.ndarray | None
    upper: np.ndarray | None
    runs: int | None

    def solve(self, seed: int) -> tuple[Solution | ExactDesign, np.ndarray]:
        found: Solution | ExactDesign
        if self.runs is None:
            found = solve(self.candidates, self.aim.criterion, lower=self.lower, upper=self.upper)
            amounts = found.weights
        else:
            found = exact(
                self.candidates,
                self.runs,
                self.aim.criterion,
                prior=self.prior,
                lower=self.lower,
                upper=self.upper,
                key=jax.random.key(seed),
            )
            amounts = found.counts
        status = Status(int(found.status))
        if status == Status.SINGULAR:
            mask = None if self.upper is None else np.broadcast_to(self.upper > 0, len(amounts))
            raise ValueError(
                cautions.why_singular(self.candidates, self.prior, self.parameters, mask)
            )
        if status == Status.INFEASIBLE and isinstance(found, ExactDesign):
            raise ValueError(advice_for(found, status, ()))
        if status > Status.SINGULAR:
            raise ValueError(ADVICE[status])
        return found, np.asarray(amounts)

    def per_run(self, amounts: np.ndarray) -> Evaluation:
        with jax.enable_x64(True):
            prior = jax.tree.map(lambda f: np.asarray(f) / (self.runs or 1) ** 0.5, self.prior)
            found = evaluate(
                self.candidates, amounts.astype(float), self.aim.criterion, prior=prior
            )
            return jax.device_get(found)

    def notes(self, found: Solution | ExactDesign, amounts: np.ndarray, made: object) -> list[str]:
        notes, p = [], len(self.parameters)
        if not found.converged:
            notes.append("Precision ran out before the optimum was certified.")
        if cautions.rank_of(cautions.all_rows(self.candidates, self.prior, amounts > 0)) < p:
            notes.append("The design serves its aim, but the whole model cannot be fitted from it.")
        elif self.runs == p and made is None:
            notes.append(
                f"With {p} runs for {p} parameters, none is left to estimate the error or to test "
                "the model; add a few."
            )
        return notes


def _candidate_table(frame: DataFrame, where: str | None) -> Columns:
    table = Columns(frame, "the candidates")
    if not len(table):
        raise ValueError("the table of candidates has no rows")
    if where is not None:
        table = Columns(frame[rows_where(table, where)], table.label)
    warn_of_totals(table)
    return table


def _check_runs(runs: int | None, seed: int, needed: bool) -> None:
    if runs is None and needed:
        raise ValueError(
            "runs already made, and forbidding repeats, both need the number of new runs (--runs)"
        )
    if runs is not None:
        checked_runs(runs, 1, MAX_RUNS)
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed must be from 0 to 2**63 - 1, not {seed}")


def _first_notes(matrix: ModelMatrix, is_default: bool) -> list[str]:
    cautions.warn_of_rounded_dependence(matrix)
    notes = matrix.notes + cautions.unit_notes(matrix)
    if is_default:
        cautions.warn_of_row_numbers(matrix)
        notes.insert(0, "No model was given, so this is for the main effects of all columns.")
    return notes


def _repeated(candidates: Candidates, counts: np.ndarray) -> Candidates:
    return from_factors(np.asarray(information_of(candidates).array) * counts[:, None, None] ** 0.5)


def _main_effects(table: Columns, taken: list[str]) -> str:
    names = spare_columns(table, taken)
    if any("`" in name for name in names):
        raise ValueError("a column's name holds a backtick; rename it, or give a model")
    return " + ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"


def _limit(limit: float | str | None, table: Columns, blank: float) -> np.ndarray | None:
    if limit is None:
        return None
    named = isinstance(limit, str)
    values = table.numbers(clean_name(limit), blank) if named else np.asarray(limit, float)
    if not np.all(values >= 0):
        where = f" in {table.place(int(np.argmin(values)), str(limit))}" if named else ""
        raise ValueError(f"a limit must be zero or more, not {np.min(values):g}{where}")
    return values
