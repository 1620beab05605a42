"""Comparisons and logic on columns, for filters and for terms such as I(dose > 0)."""

import ast
import functools
import warnings
from collections.abc import Sequence

import numpy as np

from jaxalloc._text import nearest
from jaxalloc.formulas.expressions import ALLOWED, Evaluator, column_of, is_alias
from jaxalloc.tables.columns import Columns
from jaxalloc.tables.levels import find_level, is_near, level_name

_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_ON_PAPER = 1e-12  # numbers this close are equal, so that 0.1 + 0.2 <= 0.3
_BLANK_TESTS = {"isna": True, "isnull": True, "isnan": True, "notna": False, "notnull": False}
_TESTS = (*_BLANK_TESTS, "between")  # that may be written as functions of a column


class Conditions(Evaluator):
    """Arithmetic and conditions. A level that is compared with must exist, if `strict`."""

    def __init__(self, columns: Columns, names: Sequence[str], strict: bool = True) -> None:
        super().__init__(columns, names)
        self.strict = strict

    def condition(self, node: ast.expr) -> np.ndarray:
        """A boolean array or scalar."""
        name = column_of(node, self.names)
        if name is not None and self.holder(name).series(name).dtype.kind == "b":
            return self.column(name) == 1
        with np.errstate(all="ignore"):
            value = np.asarray(self.value(node))
        if value.dtype != bool:
            raise ValueError(
                f"{self.show(node)!r} is not a condition; compare it with something, and "
                "join conditions by and, or"
            )
        return value

    def value(self, node: ast.expr) -> np.ndarray | np.float64:
        match node:
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return ~self.condition(operand)
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                both = np.logical_and if isinstance(op, ast.BitAnd) else np.logical_or
                return both(self.condition(left), self.condition(right))
            case ast.BoolOp(op=op, values=values):
                both = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return functools.reduce(both, map(self.condition, values))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                each = map(self._compare, [left, *rights], ops, rights)
                return functools.reduce(np.logical_and, each)
            case ast.Call(func=ast.Attribute(value=own, attr=name), keywords=[]) if is_alias(own):
                return self._call(node, name, [own, *node.args])
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in _TESTS:
                return self._call(node, name, node.args)
        return super().value(node)

    def holder(self, name: str) -> Columns:
        """The table that has this column."""
        return self.columns

    def spread(self, name: str, values: np.ndarray) -> np.ndarray:
        """Values for the rows of `holder(name)`, for the rows that are being evaluated."""
        return values

    def blank(self, name: str) -> np.ndarray:
        """True for the column's empty cells."""
        return self.spread(name, self.holder(name).blank(name))

    def _call(self, node: ast.expr, name: str, arguments: list[ast.expr]) -> np.ndarray:
        match name, arguments:
            case _, [column] if name in _BLANK_TESTS and is_alias(column):
                return self.blank(column_of(column, self.names) or "") == _BLANK_TESTS[name]
            case "isin", [column, items]:
                return self._compare(column, ast.In(), items)
            case "between", [column, low, high]:
                above = self._compare(column, ast.GtE(), low)
                return above & self._compare(column, ast.LtE(), high)
        raise ValueError(f"{self.show(node)!r} is not allowed. {ALLOWED}")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> np.ndarray:
        if isinstance(op, ast.In | ast.NotIn):
            each = (self._compare(left, ast.Eq(), item) for item in _items(right))
            among = functools.reduce(np.logical_or, each, np.asarray(False))
            return among ^ isinstance(op, ast.NotIn)
        if not isinstance(op, _COMPARISONS):
            raise ValueError(f"that comparison of {self.show(left)!r} is not allowed. {ALLOWED}")
        if isinstance(op, ast.Eq | ast.NotEq) and (same := self._same(left, right)) is not None:
            return same ^ isinstance(op, ast.NotEq)
        a, b = self._operand(left, right), self._operand(right, left)
        difference = a - b
        slack = _ON_PAPER * (self._size(right, b) if b.any() else self._size(left, a))
        equal = (np.abs(difference) <= slack) | (a == b)
        if isinstance(op, ast.Eq | ast.NotEq):
            self._check_number(left, right, b)
            return equal ^ isinstance(op, ast.NotEq)
        strictly = (difference < 0 if isinstance(op, ast.Lt | ast.LtE) else difference > 0) & ~equal
        return strictly | equal if isinstance(op, ast.LtE | ast.GtE) else strictly

    def _size(self, node: ast.expr, value: np.ndarray) -> np.ndarray:
        """The scale of a value's rounding error, which for a sum is that of its terms."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            terms = (self._size(side, self.number(side)) for side in (node.left, node.right))
            return functools.reduce(np.add, terms)
        return np.where(np.isfinite(value), np.abs(value), 0)

    def _operand(self, node: ast.expr, other: ast.expr) -> np.ndarray:
        """A number; or text such as a date, on the scale of the column that it is compared with."""
        if not (isinstance(node, ast.Constant) and isinstance(node.value, str) and is_alias(other)):
            return self.number(node)
        name = column_of(other, self.names) or ""
        if np.isnan(number := self.holder(name).number_of(name, node.value)):
            raise ValueError(
                f"{name} cannot be ordered against {node.value!r}, which is no number or date on "
                "its scale; for categories use ==, != or in"
            )
        return np.asarray(number)

    def _same(self, left: ast.expr, right: ast.expr) -> np.ndarray | None:
        """Equality of labels; None if the two sides are numbers."""
        if not is_alias(left):
            return self._same(right, left) if is_alias(right) else None
        name = column_of(left, self.names) or ""
        numeric = self.holder(name).is_numeric(name)
        match right:
            case ast.Name() if is_alias(right):
                other = column_of(right, self.names) or ""
                if numeric or self.holder(other).is_numeric(other):
                    return None
                return (self._labels(name) == self._labels(other)) & ~self.blank(name)
            case ast.Name(id=label) if not numeric:
                return self._is_level(name, label, quoted=False)
            case ast.Constant(value=""):
                return self.blank(name)
            case ast.Constant(value=str() as label):
                return self._is_level(name, level_name(label))
            case ast.Constant(value=bool() as label) if not numeric:
                return self._is_level(name, level_name(label))
        return None

    def _labels(self, name: str) -> np.ndarray:
        codes, levels = self.holder(name).categories(name, allow_blank=True)
        return self.spread(name, np.array([*levels, ""], object)[codes])

    def _is_level(self, name: str, label: str, quoted: bool = True) -> np.ndarray:
        table = self.holder(name)
        codes, levels = table.categories(name, allow_blank=True)
        if (level := find_level(label, levels)) is not None:
            return self.spread(name, codes == level)
        met = table.numbers_or_nan(name) == table.number_of(name, label)
        if not met.any() and self.strict:
            problem = f"column {name!r} has no level {label!r}"
            if not quoted or is_near(label, levels):
                raise ValueError(f"{problem}. {nearest(label, levels)}")
            warnings.warn(f"{problem}, so no row equals it. {nearest(label, levels)}", stacklevel=2)
        return self.spread(name, met)

    def _check_number(self, left: ast.expr, right: ast.expr, number: np.ndarray) -> None:
        if not (self.strict and is_alias(left) and number.ndim == 0) or is_alias(right):
            return
        name = column_of(left, self.names) or ""
        values = self.holder(name).numbers_or_nan(name)
        distances = np.abs(values[np.isfinite(values)] - number)
        if len(distances) and distances.min() > _ON_PAPER * abs(number):
            closest = values[np.isfinite(values)][distances.argmin()]
            warnings.warn(
                f"no row has {name} equal to {number:.12g}; the nearest is {closest:.12g}",
                stacklevel=2,
            )


def _items(node: ast.expr) -> list[ast.expr]:
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return items
        case ast.Call(func=ast.Name(id="c"), args=items, keywords=[]):
            return items
    return [node]
