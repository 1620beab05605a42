"""Keep the rows of a table, or of a grid too large to build, that meet a condition."""

import ast
import itertools
import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc._lattice import TooMany, lattice
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.expressions import aliased, columns_in, parse
from jaxalloc.formulas.linear import Limit, linear_clauses
from jaxalloc.tables.columns import MAX_ROWS, Columns, check_rows
from jaxalloc.tables.grid import Factors, build_grid, check_combinations, levels_at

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


class Linear(NamedTuple):
    """What a filter asks of some columns of numbers."""

    limits: list[Limit]
    are_all_linear: bool  # the limits are all of it
    equated: list[str]  # those of the columns that are in some other equality


def clauses_of(table: Columns, text: str, names: Sequence[str]) -> Linear:
    """The limits on these columns, with a bound for each of the table's rows if others set it."""
    limits, others = linear_clauses(_parsed(text, table.names), names, _Filter(table, table.names))
    nodes = [node for other in others for node in ast.walk(other) if isinstance(node, ast.Compare)]
    read = [
        n for node in nodes if ast.Eq in map(type, node.ops) for n in columns_in(node, table.names)
    ]
    return Linear(limits, not others, [name for name in names if name in read])


def grid_where(factors: Factors, text: str) -> DataFrame:
    """The rows of the full factorial that meet the filter, found without building the rest."""
    reader = _GridFilter(factors)
    tree = _parsed(text, reader.names)
    levels = _within_limits(reader, tree)
    if levels is None:
        levels = _in_slabs(reader, tree)
    else:
        reader.listed = levels
        levels = levels[np.broadcast_to(reader.apply(tree), len(levels))]
    _check_any(len(levels), text)
    frame = build_grid(factors, levels)
    frame.attrs[FILTERED_BY] = text
    return frame


def _within_limits(reader: "_GridFilter", tree: ast.expr) -> np.ndarray | None:
    """The levels of the combinations that meet the linear clauses; None if that saves little."""
    numeric = [name for name in reader.names if reader.holder(name).is_numeric(name)]
    limits = linear_clauses(tree, numeric, reader).limits
    limits = [limit for limit in limits if limit.bound.ndim == 0]
    combinations = math.prod(reader.shape)
    if not limits or combinations <= _SLAB:
        return None
    rows = dict(zip(numeric, np.transpose([limit.row for limit in limits]), strict=True))
    terms = [
        np.outer(reader.holder(name).numbers(name), rows[name])
        if name in rows
        else np.zeros((size, len(limits)))
        for name, size in zip(reader.names, reader.shape, strict=True)
    ]
    high = np.array([limit.bound for limit in limits])
    low = np.where([limit.equal for limit in limits], high, -np.inf)
    try:
        return lattice(terms, low, high, min(combinations // 8, MAX_ROWS))
    except TooMany:
        return None


def _in_slabs(reader: "_GridFilter", tree: ast.expr) -> np.ndarray:
    """The levels of the combinations that meet the filter, found by trying them all."""
    shape = reader.shape
    check_combinations(math.prod(shape))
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
    return levels_at(np.concatenate(kept), shape)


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
    """Each factor lies along an axis of its own, and `slab` picks a part of the leading ones.

    Or else it is applied to the combinations whose levels are `listed`.
    """

    def __init__(self, factors: Factors) -> None:
        self._tables = [Columns(build_grid(dict([item])), "the grid") for item in factors.items()]
        self.shape = tuple(map(len, factors.values()))
        self.slab: list[slice] = []
        self.listed: np.ndarray | None = None
        super().__init__(self._tables[0], [table.names[0] for table in self._tables])

    def holder(self, name: str) -> Columns:
        return self._tables[self.names.index(name)]

    def spread(self, name: str, values: np.ndarray) -> np.ndarray:
        axis = self.names.index(name)
        if self.listed is not None:
            return values[self.listed[:, axis]]
        part = values[self.slab[axis]] if axis < len(self.slab) else values
        return part.reshape(-1, *[1] * (len(self.names) - axis - 1))
