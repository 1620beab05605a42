"""The steps from a request to a design."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxalloc._inputs import check_whole, one_of
from jaxalloc._typing import DataFrame
from jaxalloc.counts.exchange import MAX_RUNS
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.filters import rows_where
from jaxalloc.formulas.model_matrix import ModelMatrix, spare_columns
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning import cautions
from jaxalloc.planning.aims import Region, Wishes, choose_aim
from jaxalloc.planning.blocks import Blocks, centre_limits, with_centre
from jaxalloc.planning.draws import Guess
from jaxalloc.planning.existing import Made, already_run, own_name, read_runs
from jaxalloc.planning.limits import (
    Budgets,
    Limit,
    Quotas,
    budget_columns,
    budget_limits,
    quota_limits,
)
from jaxalloc.planning.ranges import Ranges, region_of
from jaxalloc.planning.response import Family, FormulaResponse, MeanResponse, Response, factors_of
from jaxalloc.planning.result import Design, Usage, Workings
from jaxalloc.planning.task import Answer, Task
from jaxalloc.tables.columns import Columns, clean_name
from jaxalloc.tables.rows import warn_of_totals

_FINE = 1e-10  # a tolerance that tells apart points which are a hundred-thousandth of a range apart
_FINE_FOR_MINIMAX = 1e-7
_USED_UP = 1e-9


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `design`."""

    frame: DataFrame | None
    model: str | None
    runs: int | str | None
    where: str | None
    repeats: bool
    lower: float | str | None
    upper: float | str | None
    existing: DataFrame | None
    seed: int
    wishes: Wishes
    family: Family
    budget: Budgets | None
    quota: Quotas | None
    blocks: int | Sequence[int] | None
    centre_runs: int
    mean: str | None
    theta: Mapping[str, Guess]
    draws: DataFrame | None
    worst_case: bool
    ranges: Mapping[str, tuple[float, float]] | None
    coded: bool
    average_over: str


def plan(request: Request) -> Design:
    """Call it with x64 on."""
    _check(request)
    if not request.ranges:
        return _Planner(request, _candidate_table(request.frame, request.where)).design()
    ranges = Ranges(request.ranges, request.frame, request.where)
    first = _Planner(request, Columns(ranges.grid, "the candidates"))

    def planner(frame: DataFrame) -> _Planner:
        return _Planner(request, Columns(frame, "the candidates"), first)

    return planner(ranges.refined(lambda frame: planner(frame).candidate_weights())).design()


class _Planner:
    """One table's problem. On ranges, the `first` grid's planner has settled the region."""

    def __init__(self, request: Request, table: Columns, first: "_Planner | None" = None) -> None:
        self.request, self.size, self.first = request, len(table), first
        costs = budget_columns(request.budget)
        named = (request.lower, request.upper, request.family.censor_time)
        self.taken = [clean_name(name) for name in named if isinstance(name, str)] + costs
        self.made: Made | None = None
        if request.existing is not None:
            self.made = read_runs(
                request.existing, "the runs already made", table, request.family.name == "poisson"
            )
        self.formula = request.mean or request.model or _main_effects(table, self.taken)
        self.response, self.central = self._response(table), None
        if request.centre_runs:
            frame, self.central = with_centre(
                table, self.response.numeric, list(self.response.categorical)
            )
            self.response = self._response(Columns(frame, table.label, table))
        self.table, self.blocks = self.response.table, None
        if request.blocks is not None:
            self.blocks = Blocks.of(request.blocks, request.runs, self.made is not None)
        self.task = self._task()

    def candidate_weights(self) -> np.ndarray:
        """The optimum with fractional runs, on the rows of the table that was given."""
        tol = _FINE_FOR_MINIMAX if self.task.is_minimax else _FINE
        return self.task.weights(tol).amounts.reshape(-1, len(self.table)).sum(0)[: self.size]

    def design(self) -> Design:
        task, whole = self.task, self.request.runs is not None or self.blocks is not None
        notes = self._first_notes()
        found = task.whole_runs(self.request.seed) if whole else task.weights()
        amounts, total = found.amounts, float(found.amounts.sum())
        judge = functools.partial(task.per_run, size=total)
        ours = float(judge(amounts).value) if whole or task.free else found.value
        by_candidate = amounts.reshape(-1, len(self.table)).sum(0)
        workings = Workings(
            notes=notes + self._last_notes(found, whole),
            candidates=self.table,
            amounts=by_candidate,
            sensitivities=lambda: np.reshape(
                judge(amounts).sensitivities, (-1, len(self.table))
            ).max(0),
            usage=self._usage(found),
            draws=self.response.draws,
            efficiencies=task.scenario_efficiencies(amounts),
            made=self.made,
            is_formula=self.request.mean is None,
            is_linear=self.response.is_linear,
            block=own_name("block", self.table.names) if self.blocks else None,
            on_ranges=bool(self.request.ranges),
        )
        return Design(
            table=self._chosen(amounts, whole, workings.block),
            model=self.formula,
            parameters=self.response.parameters,
            numeric=self.response.numeric,
            categorical=self.response.categorical,
            criterion=task.aim.name,
            value=task.in_user_units(found.value),
            efficiency_bound=found.bound,
            gain=task.efficiency(ours, float(judge(np.ones(len(amounts))).value)),
            runs=int(total) if whole else None,
            _workings=workings,
        )

    def _response(self, table: Columns) -> Response:
        request, made = self.request, self.made and self.made.table
        draws = None if request.draws is None else Columns(request.draws, "the draws")
        if self.first is not None and isinstance(self.first.response, MeanResponse):
            return self.first.response.at(table)
        if request.mean is not None:
            return MeanResponse(
                request.mean, request.theta, table, request.family, draws, request.worst_case
            )
        coding = coding_for(
            ModelMatrix(self.formula, table, made, self.taken), [made] if made else []
        )
        return FormulaResponse(
            Standard(coding) if request.coded else coding, request.family, draws, request.worst_case
        )

    @functools.cached_property
    def region(self) -> Region | None:
        request, response = self.request, self.response
        if self.first is not None:
            return self.first.region
        if request.ranges and request.wishes.criterion == "G":
            return Region(self.table, np.ones(len(self.table)))
        if request.wishes.criterion == "I" and (request.ranges or request.average_over == "region"):
            return region_of(
                self.table, response.numeric, list(response.categorical), request.where
            )
        return None

    def _task(self) -> Task:
        request, response, table, made, blocks = (
            self.request,
            self.response,
            self.table,
            self.made,
            self.blocks,
        )
        factors, prior = factors_of(response.candidates(table)), None
        if made is not None:
            prior = factors_of(response.candidates(made.table)) * made.counts[:, None, None] ** 0.5
        lower, upper = self._bounds()
        budgets, quotas = budget_limits(request.budget, table), quota_limits(request.quota, table)
        limits, in_blocks = budgets + quotas, list[Limit]()
        if self.central is not None:
            centre, in_blocks = centre_limits(
                self.central, request.centre_runs, len(table) > self.size, blocks
            )
            limits.append(centre)
        runs = None if request.runs is None or request.runs == "auto" else int(request.runs)
        if blocks is not None:
            factors, runs = blocks.factors(factors, response), sum(blocks.sizes)
            prior = None if prior is None else blocks.factors(prior, response, made=True)
            limits = blocks.limits(limits, lower, upper, table) + in_blocks
            lower, upper = (
                None,
                None
                if upper is None
                else np.tile(np.broadcast_to(upper, len(table)), len(blocks.sizes)),
            )
        sized = bool(budgets) or any(quota.limit >= 1 for quota in quotas) or request.runs == "auto"
        aim = choose_aim(
            request.wishes, response, self.region, factors.shape[-1] - len(response.parameters)
        )
        return Task(
            response,
            factors,
            prior,
            aim,
            lower,
            upper,
            limits,
            runs,
            runs is None and sized,
            blocks is not None,
        )

    def _bounds(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        request, table, response = self.request, self.table, self.response
        lower, upper = _limit(request.lower, table, 0), _limit(request.upper, table, np.inf)
        if request.repeats:
            return lower, upper
        variables = [*response.numeric, *response.categorical]
        allowed = (
            1.0 if self.made is None else 1.0 - already_run(self.made, table, variables, self.taken)
        )
        if self.central is not None:  # they are there to be repeated
            allowed = np.where(self.central, max(request.centre_runs, 1), allowed)
        return lower, np.minimum(allowed, np.inf if upper is None else upper)

    def _chosen(self, amounts: np.ndarray, whole: bool, block: str | None) -> DataFrame:
        blocks, rows = np.divmod(np.flatnonzero(amounts > 0), len(self.table))
        chosen = self.table.frame.iloc[rows].copy()
        chosen.attrs = {}
        if block is not None:
            chosen.insert(0, block, blocks + 1)
        chosen[own_name("count" if whole else "weight", self.table.names)] = amounts[amounts > 0]
        return chosen

    def _usage(self, found: Answer) -> list[Usage]:
        usage = []
        for item, price in zip(
            self.task.limits, [] if found.prices is None else found.prices, strict=True
        ):
            used, limit = (
                float(item.row @ found.amounts),
                item.limit + item.share * float(found.amounts.sum()),
            )
            binds = item.sense == "=" or bool(price) or abs(used - limit) <= _USED_UP * abs(limit)
            if item.shown:
                usage.append(Usage(item.name, used, item.sense, limit, binds))
        return usage

    def _first_notes(self) -> list[str]:
        notes, coding = [], self.response.coding
        if coding is not None:
            cautions.warn_of_rounded_dependence(coding.model)
            if self.request.model is None:
                cautions.warn_of_row_numbers(coding.model)
                notes.append("No model was given, so this is for the main effects of all columns.")
            notes += coding.model.notes + cautions.unit_notes(coding.model)
        notes += self.response.notes
        if self.made is not None:
            count = f"{self.made.counts.sum():,.0f}"
            notes += [
                *self.made.notes,
                f"The value and the efficiency include the {count} runs already made.",
            ]
        return notes

    def _last_notes(self, found: Answer, whole: bool) -> list[str]:
        task, notes, p = self.task, [], self.task.factors.shape[-1]
        if not found.converged:
            notes.append("Precision ran out before the optimum was certified.")
        if task.free and not whole:
            notes.append(
                f"The weights are numbers of runs, {found.amounts.sum():.6g} in all; "
                "--runs auto makes them whole."
            )
        factors, prior = (
            part if part is None or part.ndim == 3 else part[0]
            for part in (task.factors, task.prior)
        )
        assert factors is not None
        if cautions.rank_of(cautions.all_rows(factors, prior, found.amounts > 0)) < p:
            notes.append("The design serves its aim, but the whole model cannot be fitted from it.")
        elif whole and found.amounts.sum() == p and self.made is None:
            notes.append(
                f"With {p} runs for {p} parameters, none is left to estimate the error or "
                "to test the model; add a few."
            )
        return notes


def _check(request: Request) -> None:
    sized = request.runs is not None or request.blocks is not None or request.budget is not None
    if not sized and (request.existing is not None or not request.repeats or request.centre_runs):
        raise ValueError(
            "runs already made, centre runs and forbidding repeats all need the number "
            "of new runs (--runs)"
        )
    if request.runs is not None and request.runs != "auto":
        checked_runs(request.runs, 1, MAX_RUNS)
    if not 0 <= request.seed < 2**63:
        raise ValueError(f"seed must be from 0 to 2**63 - 1, not {request.seed}")
    check_whole(request.centre_runs, "centre_runs", 0, MAX_RUNS)
    one_of(request.average_over, "average_over", ("candidates", "region"))
    if request.average_over == "region" and request.wishes.criterion != "I":
        raise ValueError("only the I criterion averages over the region; add --criterion I")
    if request.mean is not None and (request.model is not None or request.coded):
        raise ValueError(
            "a mean takes the place of a model, and has no coded units; give one of them"
        )
    if request.theta and request.mean is None:
        raise ValueError("theta is for the parameters of a mean; for a model's terms, use beta")


def _candidate_table(frame: DataFrame | None, where: str | None) -> Columns:
    table = Columns(frame, "the candidates")
    if not len(table):
        raise ValueError("the table of candidates has no rows")
    if where is not None:
        table = Columns(table.frame[rows_where(table, where)], table.label)
    warn_of_totals(table)
    return table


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
