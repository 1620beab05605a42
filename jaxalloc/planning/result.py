"""A design as a table, with an account of it in plain words."""

import dataclasses
import html
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxalloc.tables.columns import Columns

_MEANINGS = {
    "D": "log det M; higher is better",
    "A": "sum of the variances; lower is better",
    "I": "mean variance of prediction; lower is better",
    "c": "variance of the chosen estimate; lower is better",
    "Ds": "log det of the chosen parameters' information; higher is better",
}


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

    table: Any
    model: str
    parameters: list[str]
    numeric: list[str]
    categorical: dict[str, list[str]]
    criterion: str
    value: float
    efficiency_bound: float
    gain: float
    runs: int | None
    _notes: list[str]
    _columns: Columns
    _amounts: np.ndarray
    _evaluate: Callable[[np.ndarray], Any]

    def run_sheet(self, seed: int = 0) -> Any:
        """A data frame with one numbered line for each run, in seeded random order."""
        if self.runs is None:
            raise ValueError("a run sheet needs whole runs: give the number of runs (--runs)")
        lines = np.repeat(np.arange(len(self.table)), self.table.iloc[:, -1])
        sheet = self.table.iloc[np.random.default_rng(seed).permutation(lines), :-1]
        column = "run"
        while column in sheet.columns:
            column = f"design_{column}"
        sheet.insert(0, column, np.arange(1, len(lines) + 1))
        return sheet.reset_index(drop=True)

    def _facts(self) -> list[tuple[str, str]]:
        categories = [f"{name} ({', '.join(levels)})" for name, levels in self.categorical.items()]
        digits = 4 if self.efficiency_bound > 0.9999 else 2
        percent = math.floor(self.efficiency_bound * 10 ** (digits + 2)) / 10**digits  # never up
        rival = "the best possible design" + ", even one that could split runs" * (
            self.runs is not None
        )
        chosen = f"{len(self.table):,} of {len(self._amounts):,} candidates"
        return [
            ("Model", self.model),
            ("Terms", f"{', '.join(self.parameters)} ({len(self.parameters)} in all)"),
            ("Numbers", ", ".join(self.numeric) or "none"),
            ("Categories", "; ".join(categories) or "none"),
            ("Criterion", f"{self.criterion} = {self.value:.8g} ({_MEANINGS[self.criterion]})"),
            ("Efficiency", f"at least {percent:.{digits}f}% as efficient as {rival}"),
            ("Gain", f"{self.gain:.3f} times as efficient as equal allocation to all candidates"),
            ("Design", chosen if self.runs is None else f"{self.runs:,} runs at {chosen}"),
            *(("Note", note) for note in self._notes),
        ]

    def __repr__(self) -> str:
        return self._text(self.table, index=True)

    def _text(self, table: Any, index: bool) -> str:
        lines = [f"{label + ':':<12}{text}" for label, text in self._facts()]
        last = {self.table.columns[-1]: "{:.6g}".format} if self.runs is None else None
        body = table.to_string(
            index=index, formatters=last, float_format="{:.12g}".format, na_rep=""
        )
        return "\n".join(map(printable, [*lines, "", *body.split("\n")]))

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th style="text-align:left">{label}</th>'
            f'<td style="text-align:left">{html.escape(text)}</td></tr>'
            for label, text in self._facts()
        )
        return f"<table>{rows}</table>{self.table.to_html(na_rep='')}"


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() or c == "\u00a0" else repr(c)[1:-1] for c in text)
