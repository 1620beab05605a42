"""Arithmetic on columns, for formulas and filters.

Text is parsed by `ast` and walked here; it never reaches `eval`. Column names are first replaced
by aliases, so a name can hold any character, and nothing from a file is ever parsed as code.
"""

import ast
import functools
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxalloc._text import nearest
from jaxalloc.tables.columns import Columns, clean_name, level_name

MAX_LENGTH = 20_000
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": np.positive,
    **{
        name: getattr(np, name)
        for name in ("log", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "tan")
    },
}
_ARITHMETIC = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
}
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
_ALIAS = re.compile(r"_column(\d+)_")
_ALLOWED = f"Only arithmetic, comparisons and the functions {', '.join(FUNCTIONS)} are allowed"


def aliased(text: str, names: Sequence[str]) -> str:
    """`text` with an alias for each column that it names, in backticks or not, and ** for ^."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula or filter may have at most {MAX_LENGTH:,} characters")

    def reads_as_arithmetic(name: str) -> bool:
        words = re.findall(r"[^\W\d]\w*", name)
        return not words or (
            bool(re.search(r"[-+*/^:(]", name)) and all(w in names or w in FUNCTIONS for w in words)
        )

    bare = sorted((name for name in names if not reads_as_arithmetic(name)), key=len, reverse=True)
    spelt = "|".join(map(re.escape, bare)) or "(?!)"
    pattern = rf"""`([^`]*)`|(?<![\w.])({spelt})(?!\w|\s*\()|('[^']*'|"[^"]*")|(\^)"""

    def replace(match: re.Match[str]) -> str:
        if match[3] or match[4]:
            return match[3] or "**"
        name = match[2] or clean_name(match[1])
        if name not in names:
            raise ValueError(f"there is no column {name!r}. {nearest(name, names)}")
        return f"_column{names.index(name)}_"

    return re.sub(pattern, replace, " ".join(unicodedata.normalize("NFC", text).split()))


def readable(text: str, names: Sequence[str]) -> str:
    """The inverse of `aliased`, for display."""
    text = re.sub(r"\s*\*\*\s*", "^", text)
    return _ALIAS.sub(
        lambda match: names[int(match[1])] if int(match[1]) < len(names) else match[0], text
    )


def parse(text: str, names: Sequence[str]) -> ast.expr:
    """The syntax tree of aliased text."""
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        for words in re.findall(r"[^\W\d]\w*(?: +\w+)+", text):
            if not {"and", "or", "not", "in"} & set(words.split()):
                raise unknown_column(readable(words, names), names) from error
        raise ValueError(
            f"cannot read {readable(text, names)!r}; check its brackets and operators (== compares)"
        ) from error


def unknown_column(name: str, names: Sequence[str]) -> ValueError:
    """The error for a misspelt column."""
    return ValueError(f"there is no column {name!r}. {nearest(name, names)}")


def column_of(node: ast.expr, names: Sequence[str]) -> str | None:
    """The column that `node` is, if it is a bare name."""
    if not isinstance(node, ast.Name):
        return None
    match = _ALIAS.fullmatch(node.id)
    if not match or int(match[1]) >= len(names):
        raise unknown_column(node.id, names)
    return names[int(match[1])]


class Evaluator:
    """Evaluates trees whose aliases refer to `names` on the rows of `columns`."""

    def __init__(self, columns: Columns, names: Sequence[str]) -> None:
        self.columns, self.names = columns, names

    def number(self, node: ast.expr) -> Any:
        """A float array or scalar. True counts as 1."""
        with np.errstate(all="ignore"):
            return np.asarray(self._value(node), float)

    def condition(self, node: ast.expr) -> Any:
        """A boolean array or scalar."""
        with np.errstate(all="ignore"):
            value = np.asarray(self._value(node))
        if value.dtype != bool:
            raise ValueError(
                f"{self._show(node)!r} is not a condition; compare it with something, and "
                "join conditions by and, or"
            )
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name():
                return self.columns.numbers(column_of(node, self.names) or "")
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return np.float64(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self.number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return ~self.condition(operand)
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                both = np.logical_and if isinstance(op, ast.BitAnd) else np.logical_or
                return both(self.condition(left), self.condition(right))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.BoolOp(op=op, values=values):
                both = np.logical_and if isinstance(op, ast.And) else np.logical_or
                return functools.reduce(both, map(self.condition, values))
            case ast.Compare(left=left, ops=ops, comparators=rights):
                return functools.reduce(
                    np.logical_and, map(self._compare, [left, *rights], ops, rights)
                )
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
                name in FUNCTIONS
            ):
                return FUNCTIONS[name](self.number(argument))
        raise ValueError(f"{self._show(node)!r} is not allowed. {_ALLOWED}")

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
            among = functools.reduce(
                np.logical_or,
                (self._compare(left, ast.Eq(), item) for item in right.elts),
                np.False_,
            )
            return among ^ isinstance(op, ast.NotIn)
        if not isinstance(op, _COMPARISONS):
            raise ValueError(f"that comparison of {self._show(left)!r} is not allowed. {_ALLOWED}")
        for column, label in ((left, right), (right, left)):
            is_label = isinstance(label, ast.Constant) and isinstance(label.value, str | bool)
            if (
                isinstance(label, ast.Constant)
                and is_label
                and isinstance(op, ast.Eq | ast.NotEq)
                and (name := column_of(column, self.names))
            ):
                codes, levels = self.columns.categories(name)
                level = level_name(label.value)
                return (codes == (levels.index(level) if level in levels else -1)) ^ isinstance(
                    op, ast.NotEq
                )
        a, b = self.number(left), self.number(right)
        equal = np.isclose(a, b, rtol=1e-12, atol=0)  # so that 0.1 + 0.2 <= 0.3, as on paper
        less, more = (a < b) & ~equal, (a > b) & ~equal
        return (less, less | equal, more, more | equal, equal, ~equal)[_COMPARISONS.index(type(op))]

    def _show(self, node: ast.expr) -> str:
        return readable(ast.unparse(node), self.names)


def rows_where(columns: Columns, text: str) -> np.ndarray:
    """Which rows meet the filter `text`."""
    tree = parse(aliased(text, columns.names), columns.names)
    try:
        met = np.broadcast_to(Evaluator(columns, columns.names).condition(tree), len(columns.frame))
    except RecursionError as error:
        raise ValueError("the filter is nested too deeply; simplify it") from error
    if not met.any():
        raise ValueError(f"no candidate meets the filter {text!r}")
    return met
