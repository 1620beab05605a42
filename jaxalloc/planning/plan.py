"""The steps from a request to a design."""

import dataclasses
import functools

import numpy as np

from jaxalloc._options import either, option
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.filters import FILTERED_BY, equated_columns, rows_where
from jaxalloc.formulas.model_matrix import ModelMatrix, spare_columns
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning.aims import Aim, Region, Wishes, choose_aim
from jaxalloc.planning.audit import check_design
from jaxalloc.planning.blocks import Blocks
from jaxalloc.planning.bounds import Size, bound_of
from jaxalloc.planning.centre import centre_limits, centre_of, check_centre_has, with_centre
from jaxalloc.planning.existing import Made, already_run, own_name, read_runs
from jaxalloc.planning.failures import SingularError
from jaxalloc.planning.limits import (
    Limit,
    budget_columns,
    budget_limits,
    check_whole_quotas,
    quota_columns,
    quota_limits,
)
from jaxalloc.planning.minimax import best_of_several
from jaxalloc.planning.notes import first_notes, last_notes, region_notes
from jaxalloc.planning.ranges import Ranges, Weighed
from jaxalloc.planning.region import region_of
from jaxalloc.planning.request import Request, check_request
from jaxalloc.planning.response import FormulaResponse, MeanResponse, Response, factors_of
from jaxalloc.planning.result import Design, Usage, Workings
from jaxalloc.planning.task import Answer, Task
from jaxalloc.solver.evaluate import Evaluation
from jaxalloc.tables.columns import Columns, clean_name
from jaxalloc.tables.rows import warn_of_totals

_FINE = 1e-10  # a tolerance that tells apart points which are a hundred-thousandth of a range apart
_FINE_FOR_MINIMAX = 1e-7
# Tidying the points on a range may change the efficiency by this much. A worst case is measured
# against optima that change with the points too.
_NO_LOSS, _NO_LOSS_FOR_MINIMAX = 5e-7, 1e-4
_USED_UP = 1e-9


def plan(request: Request) -> Design:
    """Call it with x64 on."""
    check_request(request)
    if not request.ranges:
        return _Planner(request, _candidate_table(request.frame, request.where)).design()
    names = [*request.ranges, *map(clean_name, () if request.frame is None else request.frame)]
    equated = [] if request.where is None else equated_columns(request.where, names)
    if not (tied := [name for name in equated if name in request.ranges]):
        return _plan_on_ranges(request, [])
    caution = (
        f"only the points of a coarse grid that happen to meet the equality in {', '.join(tied)} "
        f"can be examined. List such factors {either('with --grid', 'in the frame')}, in steps "
        "that meet it"
    )
    try:
        return _plan_on_ranges(request, [f"On a range, {caution}."])
    except ValueError as error:
        if isinstance(error, SingularError) or "no candidate meets" in str(error):
            raise ValueError(f"a range cannot follow an equality: {caution}") from error
        raise


def _plan_on_ranges(request: Request, notes: list[str]) -> Design:
    assert request.ranges is not None
    ranges = Ranges(request.ranges, request.frame, request.where)
    first = _Planner(request, Columns(ranges.grid, "the candidates"))

    def planner(frame: DataFrame, capped: bool) -> _Planner:
        return _Planner(request, Columns(frame, "the candidates"), first, capped)

    # Points on a range may lie as close together as they like, so caps bind only the final list.
    try:
        refined = ranges.refined(lambda frame: planner(frame, capped=False).weighed())
    except SingularError as error:
        raise SingularError(
            f"{error}. The search starts from {ranges.levels} levels of each range: narrow a range "
            "to where the response changes, or list the levels"
        ) from error
    rival = planner(refined.examined, capped=False)
    return planner(refined.candidates, capped=True).design(rival, notes)


class _Planner:
    """One table's problem. On ranges, the `first` grid's planner has settled the region and centre.

    Unless it is `capped`, it heeds only those upper bounds that are zero.
    """

    def __init__(
        self, request: Request, table: Columns, first: "_Planner | None" = None, capped: bool = True
    ) -> None:
        self.request, self.listed, self.first, self.capped = request, len(table), first, capped
        named = (request.lower, request.upper, request.family.censor_time)
        self.taken = [clean_name(name) for name in named if isinstance(name, str)]
        self.taken += budget_columns(request.budget)
        self.made: Made | None = None
        if request.existing is not None:
            counted = request.family.name == "poisson"
            made = read_runs(request.existing, "the runs already made", table, counted)
            self.made = made and made.in_blocks(table.names)
        self.formula = request.mean or request.model or _main_effects(table, self.taken)
        self.response, self.central = self._response(table), None
        if request.centre_runs:
            categorical = list(self.response.categorical)
            frame, self.central = with_centre(table, self.centre, categorical, request.where)
            self.response = self._response(Columns(frame, table.label, table))
            limited = budget_columns(request.budget) + quota_columns(request.quota)
            check_centre_has(self.response.table, self.central, limited)
        self.table = self.response.table
        self.blocks = Blocks.of(request.blocks, request.runs, self.made)
        self.notes: list[str] = []
        self.task = self._task()

    def weighed(self) -> Weighed:
        """The optimum with fractional runs, on the rows of the table that was given."""
        task = self.task
        found = task.weights(_FINE_FOR_MINIMAX if task.is_minimax else _FINE)
        return Weighed(
            weights=self._by_candidate(found.amounts)[: self.listed],
            score=task.score(task.in_user_units(found.value)),
            noise=_NO_LOSS_FOR_MINIMAX if task.is_minimax else _NO_LOSS,
        )

    def design(self, rival: "_Planner | None" = None, notes: list[str] | None = None) -> Design:
        """The value and the bound are among the candidates of any `rival`: ours, and more."""
        request, task, whole = self.request, self.task, self.request.is_whole
        notes = [*first_notes(request, self.response, self.made), *self.notes, *(notes or [])]
        found = self._answer()
        amounts, total = found.amounts, float(found.amounts.sum())
        block = own_name("block", self.table.names) if self.blocks else None
        table = self._chosen(amounts, whole, block)
        check_design(Columns(table, "the design", self.table), amounts, task, request.where)

        value, bound, judged = task.in_user_units(found.value), found.bound, None
        if rival is not None:
            judged = rival.judged(self, amounts)
            value = rival.task.in_user_units(float(judged.value))
            bound = float(judged.efficiency_bound)
        elif self.response.draws.scenarios:
            judged = task.judged(amounts)
        efficiencies = None if judged is None else judged.efficiencies
        per_run = functools.partial(task.per_run, size=total)
        ours = float(per_run(amounts).value) if whole or task.free else found.value
        equal = float(per_run(np.ones(len(amounts))).value)
        notes += self._doubts_of_region(amounts)
        workings = Workings(
            notes=notes + last_notes(task, found, whole, self.made is not None),
            candidates=self.table,
            amounts=self._by_candidate(amounts),
            sensitivities=lambda: np.reshape(
                per_run(amounts).sensitivities, (-1, len(self.table))
            ).max(0),
            usage=self._usage(found),
            draws=self.response.draws,
            efficiencies=None if efficiencies is None else np.asarray(efficiencies),
            made=self.made,
            is_formula=request.mean is None,
            is_linear=self.response.is_linear,
            block=block,
            on_ranges=bool(request.ranges),
        )
        return Design(
            table=table,
            model=self.formula,
            parameters=self.response.parameters,
            numeric=self.response.numeric,
            categorical=self.response.categorical,
            criterion=task.aim.name,
            value=value,
            efficiency_bound=bound,
            gain=float(np.exp(task.score(ours) - task.score(equal))),
            runs=int(total) if whole else None,
            _workings=workings,
        )

    def judged(self, other: "_Planner", amounts: np.ndarray) -> Evaluation:
        """The `other`'s design, among this planner's candidates."""
        theirs = amounts.reshape(-1, len(other.table))
        ours = np.zeros((len(theirs), len(self.table)))
        ours[:, : other.listed] = theirs[:, : other.listed]
        for row in range(other.listed, len(other.table)):  # centres that it had to add
            assert self.central is not None
            names = list(self.response.categorical)
            same = [self.table.series(n) == other.table.series(n).iloc[row] for n in names]
            ours[:, np.all([self.central, *same], 0).argmax()] += theirs[:, row]
        return self.task.judged(ours.ravel())

    @functools.cached_property
    def centre(self) -> dict[str, float]:
        if self.first is not None:
            return self.first.centre
        response = self.response
        return centre_of(
            response.table, response.numeric, list(response.categorical), self.request.where
        )

    @functools.cached_property
    def region(self) -> Region | None:
        request, response = self.request, self.response
        if self.first is not None:
            return self.first.region
        if request.ranges and request.wishes.criterion == "G":
            return Region(self.table, np.ones(len(self.table)))
        if request.wishes.criterion == "I" and (request.ranges or request.average_over == "region"):
            return region_of(response, self.table, request.where)
        return None

    def _doubts_of_region(self, amounts: np.ndarray) -> list[str]:
        """A note if the design's mean variance depends on the points that stand for the region."""
        request, task = self.request, self.task
        if request.wishes.criterion != "I" or self.region is None:
            return []
        try:
            rough = region_of(self.response, (self.first or self).table, request.where, rough=True)
            other = dataclasses.replace(task, aim=self._aim(request.wishes, task.factors, rough))
        except ValueError:  # too few points meet the filter, or there are too many scenarios
            return []
        ours, theirs = (
            t.score(float(t.per_run(amounts, amounts.sum()).value)) for t in (task, other)
        )
        return region_notes(abs(np.expm1(ours - theirs)))

    def _answer(self) -> Answer:
        task, seed = self.task, self.request.seed
        if not self.request.is_whole:
            return task.weights()
        if not task.is_minimax:
            return task.whole_runs(seed)
        letters = "DAI" if task.aim.name in ("E", "G") else ""
        aims = (
            self._aim(Wishes(letter, None, None, None, None), task.factors) for letter in letters
        )
        return best_of_several(task, [dataclasses.replace(task, aim=aim) for aim in aims], seed)

    def _aim(self, wishes: Wishes, factors: np.ndarray, region: Region | None = None) -> Aim:
        effects = factors.shape[-1] - len(self.response.parameters)
        return choose_aim(wishes, self.response, region or self.region, effects)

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

    def _task(self) -> Task:
        request, response, table = self.request, self.response, self.table
        budgets, quotas = budget_limits(request.budget, table), quota_limits(request.quota, table)
        size = self._size(sized=bool(budgets) or any(quota.limit >= 1 for quota in quotas))
        if size.whole:
            check_whole_quotas(quotas, size.runs)
        lower, upper = self._bounds(size)
        factors, prior = factors_of(response.candidates(table)), None
        if self.made is not None:
            prior = factors_of(response.candidates(self.made.table))
            if self.blocks is not None:
                prior = self.blocks.earlier_factors(prior, response, self.made)
            prior = prior * self.made.counts[:, None, None] ** 0.5
        if self.blocks is not None:
            factors = self.blocks.factors(factors, response)
        limits, in_blocks = budgets + quotas, list[Limit]()
        if self.central is not None:
            added = len(table) > self.listed
            centre, in_blocks = centre_limits(self.central, request.centre_runs, added, self.blocks)
            limits.append(centre)
        if self.blocks is not None and self.blocks.sizes:
            limits = self.blocks.limits(limits, lower, upper, table) + in_blocks
            lower = None  # it is among the limits now
            if upper is not None:
                upper = np.tile(np.broadcast_to(upper, len(table)), self.blocks.new)
        return Task(
            response=response,
            factors=factors,
            prior=prior,
            aim=self._aim(request.wishes, factors),
            lower=lower,
            upper=upper,
            limits=limits,
            runs=size.runs,
            free=size.free,
            blocked=self.blocks is not None,
        )

    def _size(self, sized: bool) -> Size:
        """`sized` says that the budgets or quotas could set it."""
        runs = self.request.runs
        if self.blocks is not None and self.blocks.sizes:
            return Size(whole=True, runs=sum(self.blocks.sizes), free=False)
        if runs is None or runs == "auto":
            return Size(whole=runs is not None, runs=None, free=sized or runs is not None)
        return Size(whole=True, runs=int(runs), free=False)

    def _bounds(self, size: Size) -> tuple[np.ndarray | None, np.ndarray | None]:
        request, table, response = self.request, self.table, self.response
        lower, lower_notes = bound_of("lower", request.lower, table, size)
        upper, upper_notes = bound_of("upper", request.upper, table, size)
        self.notes += lower_notes + upper_notes
        if lower is not None and len(table) > self.listed:  # an added centre is no candidate
            lower = np.where(np.arange(len(table)) < self.listed, lower, 0)
        if not self.capped:
            return lower, None if upper is None else np.where(upper > 0, np.inf, 0)
        if request.repeats:
            return lower, upper
        allowed = np.ones(len(table))
        if self.made is not None:
            variables = [*response.numeric, *response.categorical]
            allowed -= already_run(self.made, table, variables, self.taken)
        if self.central is not None:  # they are there to be repeated
            allowed = np.where(self.central, max(request.centre_runs, 1), allowed)
        return lower, np.minimum(allowed, np.inf if upper is None else upper)

    def _by_candidate(self, amounts: np.ndarray) -> np.ndarray:
        """Summed over the blocks."""
        return amounts.reshape(-1, len(self.table)).sum(0)

    def _chosen(self, amounts: np.ndarray, whole: bool, block: str | None) -> DataFrame:
        blocks, rows = np.divmod(np.flatnonzero(amounts > 0), len(self.table))
        chosen = self.table.frame.iloc[rows].copy()
        chosen.attrs = {}
        if block is not None and self.blocks is not None:
            chosen.insert(0, block, blocks + self.blocks.first)
        chosen[own_name("count" if whole else "weight", self.table.names)] = amounts[amounts > 0]
        return chosen

    def _usage(self, found: Answer) -> list[Usage]:
        usage = []
        prices = np.zeros(0) if found.prices is None else found.prices
        for item, price in zip(self.task.limits, prices, strict=True):
            used, limit = float(item.row @ found.amounts), item.allowed(float(found.amounts.sum()))
            binds = item.sense == "=" or bool(price) or abs(used - limit) <= _USED_UP * abs(limit)
            if item.shown:
                usage.append(Usage(item.name, used, item.sense, limit, binds))
        return usage


def _candidate_table(frame: DataFrame | None, where: str | None) -> Columns:
    table = Columns(frame, "the candidates")
    if not len(table):
        raise ValueError("the table of candidates has no rows")
    if where is not None and table.frame.attrs.get(FILTERED_BY) != where:
        table = Columns(table.frame[rows_where(table, where)], table.label)
    warn_of_totals(table)
    return table


def _main_effects(table: Columns, taken: list[str]) -> str:
    names = spare_columns(table, taken)
    if any("`" in name for name in names):
        raise ValueError(f"a column's name holds a backtick; rename it, or give {option('model')}")
    return " + ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"
