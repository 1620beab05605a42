"""A design as a table, with an account of it in plain words."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxalloc._options import option
from jaxalloc._text import as_html, at_least, printable
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.planning.existing import Made, own_name
from jaxalloc.planning.report import report_on
from jaxalloc.planning.report_result import Report
from jaxalloc.planning.runs import Runs
from jaxalloc.planning.table import Table
from jaxalloc.planning.terms import Test
from jaxalloc.tables.columns import Columns

_MEANINGS = {
    "D": "log det M; higher is better",
    "A": "sum of the variances; lower is better",
    "I": "mean variance of prediction; lower is better",
    "E": "least eigenvalue of M; higher is better",
    "G": "largest variance of prediction; lower is better",
    "c": "variance of the chosen estimate; lower is better",
    "Ds": "log det of the chosen parameters' information; higher is better",
}
_SENSES = {"<=": "at most", ">=": "at least", "=": "exactly"}
_MOST_LIMITS_SHOWN = 12


class Usage(NamedTuple):
    """What a design uses of one budget or quota."""

    name: str
    used: float
    sense: str
    limit: float
    binds: bool


class Workings(NamedTuple):
    """What the command, the report and the plots need of a design, beyond its public fields."""

    table: Table
    notes: list[str]
    amounts: np.ndarray  # for each candidate, over all the blocks
    sensitivities: Callable[[], np.ndarray]
    usage: list[Usage]
    efficiencies: np.ndarray | None  # in each scenario
    block: str | None  # the name of that column

    @property
    def scenarios(self) -> dict[str, float] | None:
        """Their number, and the design's mean and least efficiency in them."""
        if self.efficiencies is None:
            return None
        draws = self.table.response.draws
        mean = float(np.average(self.efficiencies, weights=draws.probabilities))
        least = float(self.efficiencies.min())
        return {"count": draws.scenarios, "mean_efficiency": mean, "least_efficiency": least}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design:
    """The result of `design`.

    Attributes:
        table: the chosen rows with all their columns and their index, then `weight` or `count`;
            with blocks, `block` comes first.
            If the candidates have a column of that name, it is prefixed with `design_`.
        model: the formula.
        parameters: the names of the model's parameters.
        numeric: the columns that were read as numbers.
        categorical: those read as categories, each with its levels. The first is the baseline,
            except under `C(x, Sum)`.
        criterion: "D", "A", "I", "E", "G", "c" or "Ds".
        value: the criterion in the table's own units: for all the runs if `runs` was given, else
            for one. With scenarios it is as in `average`, or the least efficiency.
        efficiency_bound: a lower bound on the efficiency against the best design.
        gain: the efficiency against equal allocation to all candidates.
        runs: the number of runs, or None for weights.
    """

    table: DataFrame
    model: str
    parameters: list[str]
    numeric: list[str]
    categorical: dict[str, list[str]]
    criterion: str
    value: float
    efficiency_bound: float
    gain: float
    runs: int | None
    _workings: Workings

    def run_sheet(self, seed: int = 0) -> DataFrame:
        """A data frame with one numbered line for each run, in random order within blocks."""
        if self.runs is None:
            raise ValueError(f"a run sheet needs whole runs: give their number ({option('runs')})")
        lines = np.repeat(np.arange(len(self.table)), self.table.iloc[:, -1])
        sheet = self.table.iloc[np.random.default_rng(seed).permutation(lines), :-1]
        if self._workings.block is not None:
            sheet = sheet.sort_values(self._workings.block, kind="stable")
        sheet.insert(0, own_name("run", list(sheet.columns)), np.arange(1, len(lines) + 1))
        return sheet.reset_index(drop=True)

    def report(self, *, effect: float = 2.0, level: float = 0.05) -> Report:
        """The `report` on these runs, with their blocks, planning values and any earlier runs."""
        workings = self._workings
        if self.runs is None:
            raise ValueError(f"a report needs whole runs: give their number ({option('runs')})")
        table = workings.table.candidates
        made = workings.table.made
        runs = Columns(self.table.iloc[:, :-1], "the runs", table)
        new = Made(table=runs, counts=self.table.iloc[:, -1].to_numpy(float))
        parts = [new, made] if made else [new]
        blocks = {}
        if workings.block is not None:  # the earlier blocks get numbers below those of the new
            earlier = [] if made is None else -1 - made.blocks
            blocks[workings.block] = np.concatenate([self.table[workings.block], earlier])
        response = workings.table.response
        model = None
        if response.coding is not None:
            others = [n for n in table.names if n not in (*self.numeric, *self.categorical)]
            model = ModelMatrix(self.model, table, parts[-1].table, others)
        judged = Runs(parts=parts, blocks=blocks, candidates=table)
        return report_on(judged, response, model, Test(effect=effect, level=level))

    def __repr__(self) -> str:
        return as_text(self, self.table)

    def _repr_html_(self) -> str:
        return as_html(_facts(self), self.table.to_html(na_rep=""))


def workings_of(design: Design) -> Workings:
    """The design as the rest of the package reads it."""
    return design._workings


def as_text(design: Design, table: DataFrame) -> str:
    """The account, over the design's own table or its run sheet."""
    lines = [f"{label + ':':<12}{text}" for label, text in _facts(design)]
    last = {design.table.columns[-1]: "{:.6g}".format} if design.runs is None else None
    written = _not_rounder if workings_of(design).table.on_ranges else "{:.12g}".format
    body = table.rename_axis(columns="row" if table.index.names == [None] else None).to_string(
        index=table is design.table, formatters=last, float_format=written, na_rep=""
    )
    return "\n".join(map(printable, [*lines, "", *body.split("\n")]))


def _not_rounder(value: float) -> str:
    """A point just short of a strict limit or a step must not look as if it were on it."""
    text = f"{value:.12g}"
    return repr(float(value)) if float(text) == float(f"{value:.10g}") != value else text


def _facts(design: Design) -> list[tuple[str, str]]:
    workings = workings_of(design)
    categories = [f"{name} ({', '.join(levels)})" for name, levels in design.categorical.items()]
    rival = "the best possible design"
    if workings.table.on_ranges:
        rival = "the best design on the points examined"
    size = f"{np.count_nonzero(workings.amounts):,} of {len(workings.amounts):,} candidates"
    if design.runs is not None:
        rival += ", even one that could split runs"
        size = f"{design.runs:,} runs at {size}"
    facts = [
        ("Model", design.model),
        ("Terms", f"{', '.join(design.parameters)} ({len(design.parameters)} in all)"),
        ("Numbers", ", ".join(design.numeric) or "none"),
        ("Categories", "; ".join(categories) or "none"),
        ("Criterion", f"{design.criterion} = {design.value:.8g} ({_meaning(design)})"),
        ("Efficiency", f"at least {at_least(design.efficiency_bound)} as efficient as {rival}"),
    ]
    if scenarios := workings.scenarios:
        spread = (
            f"{scenarios['count']:,}; against each one's own best design it is "
            f"{scenarios['mean_efficiency']:.1%} efficient on average, and "
            f"{scenarios['least_efficiency']:.1%} at worst"
        )
        facts.append(("Scenarios", spread))
    facts += [("Limit", text) for text in _usage_lines(workings.usage)]
    # Equal allocation wins only where the runs or the limits do not allow it.
    if round(design.gain, 3) >= 1 and math.isfinite(design.gain) and not workings.usage:
        gain = f"{design.gain:.3f} times as efficient as equal allocation to all candidates"
        facts.append(("Gain", gain))
    return [*facts, ("Design", size), *(("Note", note) for note in workings.notes)]


def _meaning(design: Design) -> str:
    draws = workings_of(design).table.response.draws
    if draws.worst:
        return "least efficiency over the scenarios; higher is better"
    if not draws.scenarios:
        return _MEANINGS[design.criterion]
    if design.criterion in ("D", "Ds"):
        return "mean of log det M over the number of parameters; higher is better"
    return "mean of the log variance; lower is better"


def _usage_lines(usage: list[Usage]) -> list[str]:
    shown = usage
    if len(usage) > _MOST_LIMITS_SHOWN:
        shown = [item for item in usage if item.sense != "="][:_MOST_LIMITS_SHOWN]
    lines = [
        f"{u.name}: {u.used:.6g} used of {_SENSES[u.sense]} {u.limit:.6g}"
        + ("" if u.sense == "=" else "; it binds" if u.binds else "; it does not bind")
        for u in shown
    ]
    if len(shown) < len(usage):
        lines.append(f"{len(usage) - len(shown):,} more, all met")
    return lines
