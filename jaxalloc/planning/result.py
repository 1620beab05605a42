"""A design as a table, with an account of it in plain words."""

import dataclasses
import html
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxalloc._typing import DataFrame
from jaxalloc.planning.existing import own_name
from jaxalloc.solver.evaluate import Evaluation
from jaxalloc.tables.columns import Columns

_MEANINGS = {
    "D": "log det M; higher is better",
    "A": "sum of the variances; lower is better",
    "I": "mean variance of prediction; lower is better",
    "c": "variance of the chosen estimate; lower is better",
    "Ds": "log det of the chosen parameters' information; higher is better",
}


class Workings(NamedTuple):
    """What the command and the plots need of a design, beyond its public fields."""

    notes: list[str]
    candidates: Columns
    amounts: np.ndarray  # for each candidate
    evaluate: Callable[[np.ndarray], Evaluation]  # any amounts, per run


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design:
    """The result of `design`.

    Attributes:
        table: the chosen rows with all their columns and their index, then `weight` or `count`.
            If the candidates have a column of that name, it is prefixed with `design_`.
        model: the formula.
        parameters: the names of the model's parameters.
        numeric: the columns that were read as numbers.
        categorical: those read as categories, each with its levels. The first is the baseline.
        criterion: "D", "A", "I", "c" or "Ds".
        value: the criterion in the table's own units: for all the runs if `runs` was given, else
            for one.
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
        """A data frame with one numbered line for each run, in seeded random order."""
        if self.runs is None:
            raise ValueError("a run sheet needs whole runs: give the number of runs (--runs)")
        lines = np.repeat(np.arange(len(self.table)), self.table.iloc[:, -1])
        sheet = self.table.iloc[np.random.default_rng(seed).permutation(lines), :-1]
        sheet.insert(0, own_name("run", list(sheet.columns)), np.arange(1, len(lines) + 1))
        return sheet.reset_index(drop=True)

    def __repr__(self) -> str:
        return as_text(self, self.table)

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{label}</th>'
            f'<td style="text-align:left">{html.escape(text)}</td></tr>'
            for label, text in _facts(self)
        )
        return f"<table>{rows}</table>{self.table.to_html(na_rep='')}"


def workings_of(design: Design) -> Workings:
    """The design as the rest of the package reads it."""
    return design._workings


def as_text(design: Design, table: DataFrame) -> str:
    """The account, over the design's own table or its run sheet."""
    lines = [f"{label + ':':<12}{text}" for label, text in _facts(design)]
    last = {design.table.columns[-1]: "{:.6g}".format} if design.runs is None else None
    body = table.rename_axis(columns="row" if table.index.names == [None] else None).to_string(
        index=table is design.table, formatters=last, float_format="{:.12g}".format, na_rep=""
    )
    return "\n".join(map(printable, [*lines, "", *body.split("\n")]))


def at_least(bound: float) -> str:
    """A bound on an efficiency as a percentage, never rounded up."""
    digits = 4 if bound > 0.9999 else 2
    return f"{math.floor(bound * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"


def _facts(design: Design) -> list[tuple[str, str]]:
    workings = workings_of(design)
    categories = [f"{name} ({', '.join(levels)})" for name, levels in design.categorical.items()]
    rival = "the best possible design"
    size = f"{len(design.table):,} of {len(workings.amounts):,} candidates"
    if design.runs is not None:
        rival += ", even one that could split runs"
        size = f"{design.runs:,} runs at {size}"
    facts = [
        ("Model", design.model),
        ("Terms", f"{', '.join(design.parameters)} ({len(design.parameters)} in all)"),
        ("Numbers", ", ".join(design.numeric) or "none"),
        ("Categories", "; ".join(categories) or "none"),
        ("Criterion", f"{design.criterion} = {design.value:.8g} ({_MEANINGS[design.criterion]})"),
        ("Efficiency", f"at least {at_least(design.efficiency_bound)} as efficient as {rival}"),
    ]
    # Equal allocation wins only where the runs or the limits do not allow it.
    if round(design.gain, 3) >= 1 and math.isfinite(design.gain):
        gain = f"{design.gain:.3f} times as efficient as equal allocation to all candidates"
        facts.append(("Gain", gain))
    return [*facts, ("Design", size), *(("Note", note) for note in workings.notes)]


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() or c == "\u00a0" else repr(c)[1:-1] for c in text)
