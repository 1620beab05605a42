"""Keep the rows of a table, or of a grid too large to build, that meet a condition."""

import ast
import itertools
import math
import re
import warnings
from collections.abc import Sequence

import numpy as np

from jaxalloc._typing import DataFrame
from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.expressions import aliased, columns_in, parse
from jaxalloc.tables.columns import Columns, check_rows
from jaxalloc.tables.grid import Factors, build_grid, check_combinations

FILTERED_BY = "filtered_by"  # among a data frame's attrs: the filter that its rows have passed
_SLAB = 1 << 17  # combinations that are filtered at once

# R's, SQL's and pandas' spellings. As in R and DataFrame.query, & and | bind less than comparisons.
_SPELLINGS = {
    r"&&?|\b(?:AND|And)\b": " and ",
    r"\|\|?|\b(?:OR|Or)\b": " or ",
    r"<>|~=|≠": "!=",
    r"!(?!=)|~|\b(?:NOT|Not)\b": " not ",
    r"%in%|\bIN\b": " in ",
    r"(?<![<>=!])=(?!=)": "==",
    "≤": "<=",
    "≥": ">=",
    r"\bis\.na\b|\bpd\.isna\b": "isna",
    r"\b(?:TRUE|true)\b": "True",
    r"\b(?:FALSE|false)\b": "False",
}
_QUOTED = r"""('[^']*'|"[^"]*")"""


def rows_where(columns: Columns, text: str) -> np.ndarray:
    """Which rows meet the filter `text`. A blank cell equals nothing, and has no order."""
    reader = _Filter(columns, columns.names)
    met = np.broadcast_to(reader.apply(_parsed(text, columns.names)), len(columns))
    for name in reader.compared_blanks - reader.tested_blanks:
        blank = columns.blank(name)
        warnings.warn(
            f"column {name!r} is blank in {blank.sum():,} rows, of which the filter keeps "
            f"{(blank & met).sum():,}; to settle this, test it with isna({name}) or notna({name})",
            stacklevel=2,
        )
    _check_any(met.sum(), text)
    return met


def meets(columns: Columns, text: str) -> np.ndarray:
    """As `rows_where`, for rows that are not the user's own: with no warning, and no error."""
    reader = _Filter(columns, columns.names)
    reader.strict = False
    return np.broadcast_to(reader.apply(_parsed(text, columns.names)), len(columns))


def columns_read(text: str | None, names: Sequence[str]) -> list[str]:
    """The columns that a filter reads, if there is one."""
    return [] if text is None else list(dict.fromkeys(columns_in(_parsed(text, names), names)))


def equated_columns(text: str, names: Sequence[str]) -> list[str]:
    """Those that take part in one of its equalities."""
    comparisons = [node for node in ast.walk(_parsed(text, names)) if isinstance(node, ast.Compare)]
    equalities = [node for node in comparisons if ast.Eq in map(type, node.ops)]
    return list(dict.fromkeys(name for node in equalities for name in columns_in(node, names)))


def grid_where(factors: Factors, text: str) -> DataFrame:
    """The rows of the full factorial that meet the filter, found without building the rest."""
    shape = tuple(map(len, factors.values()))
    check_combinations(math.prod(shape))
    reader = _GridFilter(factors)
    tree = _parsed(text, reader.names)
    split = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _SLAB)
    inner = math.prod(shape[split + 1 :])
    step = _SLAB // inner
    kept = []
    count = 0
    for outer, leading in enumerate(itertools.product(*map(range, shape[:split]))):
        for first in range(0, shape[split], step):
            reader.slab = [*(slice(n, n + 1) for n in leading), slice(first, first + step)]
            own = (1,) * split + (min(step, shape[split] - first), *shape[split + 1 :])
            places = np.flatnonzero(np.broadcast_to(reader.apply(tree), own))
            kept.append(places + (outer * shape[split] + first) * inner)
            count += len(places)
            check_rows(count)
            reader.strict = False  # the levels have been checked
    _check_any(count, text)
    frame = build_grid(factors, np.concatenate(kept))
    frame.attrs[FILTERED_BY] = text
    return frame


def _parsed(text: str, names: Sequence[str]) -> ast.expr:
    if not re.search(_QUOTED, text):  # a word processor's quotes
        text = re.sub("[“”]", '"', re.sub("[‘’]", "'", text))
    pieces = re.split(_QUOTED, aliased(text, names))
    for spelling, ours in _SPELLINGS.items():
        pieces[::2] = [re.sub(spelling, ours, piece) for piece in pieces[::2]]
    return parse("".join(pieces), names)


def _check_any(count: int, text: str) -> None:
    if count == 0:
        raise ValueError(f"no candidate meets the filter {text!r}")


class _Filter(Conditions):
    """Conditions that let blank cells through, and remember where they did."""

    def __init__(self, columns: Columns, names: Sequence[str]) -> None:
        super().__init__(columns, names)
        self.compared_blanks: set[str] = set()
        self.tested_blanks: set[str] = set()
        self._numbers: dict[str, np.ndarray] = {}

    def apply(self, tree: ast.expr) -> np.ndarray:
        try:
            return self.condition(tree)
        except RecursionError as error:
            raise ValueError("the filter is nested too deeply; simplify it") from error

    def column(self, name: str) -> np.ndarray:
        if name not in self._numbers:
            self._numbers[name] = self.holder(name).numbers(name, blank=np.nan)
            if np.isnan(self._numbers[name]).any():
                self.compared_blanks.add(name)
        return self.spread(name, self._numbers[name])

    def blank(self, name: str) -> np.ndarray:
        self.tested_blanks.add(name)
        return super().blank(name)


class _GridFilter(_Filter):
    """Each factor lies along an axis of its own, and `slab` picks a part of the leading ones."""

    def __init__(self, factors: Factors) -> None:
        self._tables = [Columns(build_grid(dict([item])), "the grid") for item in factors.items()]
        self.slab: list[slice] = []
        super().__init__(self._tables[0], [table.names[0] for table in self._tables])

    def holder(self, name: str) -> Columns:
        return self._tables[self.names.index(name)]

    def spread(self, name: str, values: np.ndarray) -> np.ndarray:
        axis = self.names.index(name)
        part = values[self.slab[axis]] if axis < len(self.slab) else values
        return part.reshape(-1, *[1] * (len(self.names) - axis - 1))
