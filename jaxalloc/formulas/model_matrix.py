"""A formula's regressor rows, for the candidates and for other tables with the same columns."""

import functools
import itertools
import math
import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._inputs import check_entries
from jaxalloc._text import nearest
from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.expressions import columns_in
from jaxalloc.formulas.formula import check_terms, rewrite
from jaxalloc.tables.columns import UNNAMED, Columns
from jaxalloc.tables.levels import find_level, look_alike, warn_of_look_alikes


class Piece(NamedTuple):
    """One factor's part in a column of the model matrix, which is a product of pieces."""

    factor: int
    level: int | None = None  # None for a number
    contrast: bool = False  # one of n − 1 contrasts among n levels, not one of n indicators


class ModelMatrix:
    """A formula, fixed to the columns and levels of the candidates and of any runs already `made`.

    `taken` are columns that serve another purpose, and that a dot in the formula leaves out.
    """

    def __init__(
        self,
        formula: str,
        candidates: Columns,
        made: Columns | None = None,
        taken: Sequence[str] = (),
    ) -> None:
        formulaic = optional("formulaic", "A model formula")
        self.formula = formula
        self.candidates = candidates
        self.names = candidates.names
        tables = [candidates] if made is None else [candidates, made]
        text, self.factors, self.notes = rewrite(formula, tables, spare_columns(candidates, taken))
        try:
            self._terms = formulaic.Formula(text)
        except formulaic.errors.FormulaicError as error:
            raise ValueError(
                f"cannot read the formula {formula!r}; join terms with +, : or *"
            ) from error
        if not len(self._terms):
            raise ValueError(f"the formula {formula!r} has no terms")
        kept = {str(name) for term in self._terms for name in term.factors}
        used = [factor for index, factor in enumerate(self.factors) if f"f{index}" in kept]
        self.categorical = {f.label: _levels(f.label, tables) for f in used if f.categorical}
        read = (n for f in used if not f.categorical for n in columns_in(f.tree, self.names))
        self.numeric = list(dict.fromkeys(read))
        width = self._width()
        check_terms(width)
        check_entries((len(candidates), width), "the model's rows")
        self.columns = self._columns()
        self.parameters = [":".join(map(self._label, c)) or "Intercept" for c in self.columns]
        self.rows = self.rows_of(candidates)

    @property
    def variables(self) -> list[str]:
        """The table's columns that the model reads."""
        return list(dict.fromkeys([*self.numeric, *self.categorical]))

    def rows_of(self, table: Columns) -> np.ndarray:
        """The regressor rows of a table."""
        return products(self.columns, self.reader(table), len(table))

    def reader(self, table: Columns) -> Callable[[Piece], np.ndarray]:
        """A function that gives a piece's value in each row of the table."""
        values = functools.cache(lambda index: self.values(index, table))

        def read(piece: Piece) -> np.ndarray:
            factor = self.factors[piece.factor]
            found = values(piece.factor)
            if piece.level is None:
                return found
            if piece.contrast and factor.sum_coded:
                last = len(self.categorical[factor.label]) - 1
                return (found == piece.level - 1).astype(float) - (found == last)
            return (found == piece.level).astype(float)

        return read

    def values(self, index: int, table: Columns) -> np.ndarray:
        """One factor in each row of the table: a number, or the position of a level."""
        factor = self.factors[index]
        if factor.categorical:
            return self.codes(factor.label, table)
        reader = Conditions(table, self.names, strict=table is self.candidates)
        values = np.broadcast_to(reader.number(factor.tree), len(table))
        if not np.isfinite(values).all():
            place = table.place(int(np.isfinite(values).argmin()))
            raise ValueError(
                f"{factor.label} is not finite in {place}; change the term or remove the row"
            )
        return values

    def codes(self, name: str, table: Columns) -> np.ndarray:
        """For each row of the table, the position of its level among the model's."""
        codes, found = table.categories(name)
        levels = self.categorical[name]
        positions = [find_level(level, levels) for level in found]
        if None in positions:
            code = positions.index(None)
            raise _unknown_level(table, name, codes == code, found[code], levels)
        return np.array(positions, int)[codes]

    def _level_counts(self) -> dict[str, int]:
        return {
            f"f{index}": len(self.categorical[factor.label])
            for index, factor in enumerate(self.factors)
            if factor.categorical and factor.label in self.categorical
        }

    def _width(self) -> int:
        """The number of columns. To formulaic, a term also spans what it leaves when categorical
        factors are dropped from it: a:b has a column for every pair of levels."""
        levels = {name: max(count, 2) for name, count in self._level_counts().items()}
        spanned: set[frozenset[str]] = set()
        for term in self._terms:
            names = frozenset(map(str, term.factors)) - {"1"}
            droppable = names.intersection(levels)
            check_terms(math.prod(levels[name] for name in droppable))
            for count in range(len(droppable) + 1):
                spanned.update(map(names.difference, itertools.combinations(droppable, count)))
        return sum(math.prod(levels.get(name, 2) - 1 for name in names) for names in spanned)

    def _columns(self) -> list[tuple[Piece, ...]]:
        """Formulaic decides which columns there are. It never sees the user's text."""
        pandas = self.candidates.pandas
        sample = {f"f{index}": [1.0] for index in range(len(self.factors))}
        for name, count in self._level_counts().items():
            sample[name] = pandas.Categorical.from_codes([0], range(count))
        frame = pandas.DataFrame(sample, index=[0])
        matrix = self._terms.get_model_matrix(frame, output="numpy", context={})
        return [
            tuple(
                Piece(int(factor), int(level) if level else None, bool(reduced))
                for factor, reduced, level in re.findall(r"\bf(\d+)(?:\[(T\.)?(\d+)\])?", name)
            )
            for name in matrix.model_spec.column_names
        ]

    def _label(self, piece: Piece) -> str:
        factor = self.factors[piece.factor]
        if piece.level is None:
            return factor.label
        level = piece.level - 1 if piece.contrast and factor.sum_coded else piece.level
        return f"{factor.label}[{self.categorical[factor.label][level]}]"


def products(columns: Sequence[Sequence], read: Callable, count: int) -> np.ndarray:
    """(count, columns) for each column, the product of what `read` gives for its parts."""
    rows = np.empty((count, len(columns)))
    for column, parts in zip(rows.T, columns, strict=True):
        column[:] = functools.reduce(np.multiply, map(read, parts)) if parts else 1
    return rows


def spare_columns(table: Columns, taken: Sequence[str]) -> list[str]:
    """The named columns that serve no other purpose."""
    return [name for name in table.names if name not in taken and not name.startswith(UNNAMED)]


def _levels(name: str, tables: Sequence[Columns]) -> list[str]:
    """The candidates' levels, then those that occur only in the runs already made."""
    levels = tables[0].categories(name).levels
    warn_of_look_alikes(name, levels)
    for table in tables[1:]:
        codes, found = table.categories(name)
        known = levels.copy()
        for code, level in enumerate(found):
            if find_level(level, known) is not None:
                continue
            if look_alike(level, known):
                raise _unknown_level(table, name, codes == code, level, known)
            levels.append(level)
        if levels != known:
            warnings.warn(
                f"column {name!r} of {table.label} has levels that no candidate has, and the model "
                f"includes them: {', '.join(map(repr, levels[len(known) :]))}. If one is mistyped, "
                "correct it",
                stacklevel=2,
            )
    return levels


def _unknown_level(
    table: Columns, name: str, rows: np.ndarray, level: str, levels: list[str]
) -> ValueError:
    place = table.place(int(rows.argmax()), name)
    return ValueError(f"{place} holds {level!r}, which no candidate has. {nearest(level, levels)}")
