"""A formula's regressor rows, for the candidates and for other tables with the same columns."""

import ast
import itertools
import math
import re
from typing import Any

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._inputs import check_entries
from jaxalloc._text import nearest
from jaxalloc.formulas.expressions import Evaluator, column_of
from jaxalloc.formulas.formula import Factor, check_terms, rewrite
from jaxalloc.tables.columns import Columns, warn_of_look_alikes


class ModelMatrix:
    """A formula, fixed to the candidates' columns and levels."""

    def __init__(self, formula: str, candidates: Columns) -> None:
        self._formulaic = optional("formulaic", "A model formula")
        self._names = candidates.names
        text, self._factors = rewrite(formula, candidates)
        try:
            self._formula = self._formulaic.Formula(text)
        except self._formulaic.errors.FormulaicError as error:
            raise ValueError(
                f"cannot read the formula {formula!r}; join terms with +, : or *"
            ) from error
        if not len(self._formula):
            raise ValueError(f"the formula {formula!r} has no terms")
        self.categorical = {
            f.label: candidates.categories(f.label).levels for f in self._factors if f.categorical
        }
        for name, levels in self.categorical.items():
            warn_of_look_alikes(name, levels)
        nodes = (node for f in self._factors if not f.categorical for node in _operands(f.tree))
        self.numeric = list(dict.fromkeys(column_of(node, self._names) or "" for node in nodes))
        width = self._width()
        check_terms(width)
        check_entries((len(candidates.frame), width), "the model's rows")
        matrix = self._materialise(candidates)
        self.rows = np.ascontiguousarray(matrix)
        self.parameters = [self._label(name) for name in matrix.model_spec.column_names]

    def rows_of(self, other: Columns) -> np.ndarray:
        """The regressor rows of another table."""
        return np.asarray(self._materialise(other))

    def _width(self) -> int:
        """The number of columns. To formulaic, a term also spans what it leaves when categorical
        factors are dropped from it: a:b has a column for every pair of levels."""
        levels = {
            f"f{index}": max(len(self.categorical[factor.label]), 2)
            for index, factor in enumerate(self._factors)
            if factor.categorical
        }
        spanned: set[frozenset[str]] = set()
        for term in self._formula:
            names = frozenset(map(str, term.factors)) - {"1"}
            droppable = names.intersection(levels)
            check_terms(math.prod(levels[name] for name in droppable))
            for count in range(len(droppable) + 1):
                spanned.update(map(names.difference, itertools.combinations(droppable, count)))
        return sum(math.prod(levels.get(name, 2) - 1 for name in names) for names in spanned)

    def _materialise(self, table: Columns) -> Any:
        data = {
            f"f{index}": self._values(factor, table) for index, factor in enumerate(self._factors)
        }
        frame = table.pandas.DataFrame(data, index=range(len(table.frame)), copy=False)
        return self._formula.get_model_matrix(frame, output="numpy", na_action="ignore", context={})

    def _values(self, factor: Factor, table: Columns) -> Any:
        if not factor.categorical:
            values = np.broadcast_to(
                Evaluator(table, self._names).number(factor.tree), len(table.frame)
            )
            if not np.isfinite(values).all():
                place = table.place(int(np.isfinite(values).argmin()))
                raise ValueError(
                    f"{factor.label} is not finite in {place}; change the term or remove the row"
                )
            return values
        (codes, found), levels = table.categories(factor.label), self.categorical[factor.label]
        for code, level in enumerate(found):
            if level not in levels:
                place = table.place(int((codes == code).argmax()), factor.label)
                raise ValueError(
                    f"{place} holds {level!r}, which no candidate has. {nearest(level, levels)}"
                )
        # Numbered levels keep the user's text out of the column names that formulaic builds.
        codes = np.array([levels.index(level) for level in found], int)[codes]
        return table.pandas.Categorical.from_codes(codes, range(len(levels)))

    def _label(self, name: str) -> str:
        def spell(match: re.Match[str]) -> str:
            label = self._factors[int(match[1])].label
            return (
                label if match[2] is None else f"{label}[{self.categorical[label][int(match[2])]}]"
            )

        return re.sub(r"\bf(\d+)(?:\[(?:T\.)?(\d+)\])?", spell, name)


def _operands(tree: ast.AST) -> list[ast.Name]:
    """The names in a tree, other than those of functions."""
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Name) and node not in functions and node.id.startswith("_column")
    ]
