"""The clauses of a filter that are linear in some columns, as limits on those columns."""

import ast
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc.formulas.expressions import Evaluator, column_of, columns_in, is_alias


class Limit(NamedTuple):
    """row · columns <= bound, or < if `strict`, or = if `equal`."""

    row: np.ndarray
    bound: np.ndarray  # one number, or one for each row of the other columns' table
    equal: bool
    strict: bool


class Clauses(NamedTuple):
    """Of a filter whose clauses are joined by `and`."""

    limits: list[Limit]
    others: list[ast.expr]  # those that are not linear in the columns, or do not read them


class _NotLinear(Exception):
    """An expression is no sum of multiples of the columns."""


def linear_clauses(tree: ast.expr, columns: Sequence[str], reader: Evaluator) -> Clauses:
    """The `reader` evaluates whatever does not read these `columns`."""
    found = Clauses([], [])
    for clause in _clauses(tree):
        try:
            found.limits.append(_limit(clause, list(columns), reader))
        except (_NotLinear, ValueError, RecursionError):  # the filter itself reports its errors
            found.others.append(clause)
    return found


def _clauses(node: ast.expr) -> Iterator[ast.expr]:
    """With chains of comparisons, and `between`, taken apart."""
    match node:
        case ast.BoolOp(op=ast.And(), values=values):
            for value in values:
                yield from _clauses(value)
        case ast.Compare(left=left, ops=ops, comparators=rights):
            for op, (first, second) in zip(ops, itertools.pairwise([left, *rights]), strict=True):
                yield ast.Compare(first, [op], [second])
        case (
            ast.Call(func=ast.Name(id="between"), args=[own, low, high], keywords=[])
            | ast.Call(func=ast.Attribute(value=own, attr="between"), args=[low, high], keywords=[])
        ):
            yield from _clauses(ast.Compare(low, [ast.LtE(), ast.LtE()], [own, high]))
        case _:
            yield node


def _limit(clause: ast.expr, columns: list[str], reader: Evaluator) -> Limit:
    match clause:
        case ast.Compare(
            left=left, ops=[ast.Lt() | ast.LtE() | ast.Eq() as op], comparators=[right]
        ):
            lesser, greater = left, right
        case ast.Compare(left=left, ops=[ast.Gt() | ast.GtE() as op], comparators=[right]):
            lesser, greater = right, left
        case _:
            raise _NotLinear
    with np.errstate(all="ignore"):
        row, constant = _form(ast.BinOp(lesser, ast.Sub(), greater), columns, reader)
    if not (row.any() and np.isfinite(row).all()) or np.isinf(constant).any():
        raise _NotLinear
    return Limit(row, -constant, isinstance(op, ast.Eq), isinstance(op, ast.Lt | ast.Gt))


def _form(node: ast.expr, columns: list[str], reader: Evaluator) -> tuple[np.ndarray, np.ndarray]:
    """The expression as row · columns + constant."""
    if not set(columns_in(node, reader.names)) & set(columns):
        return np.zeros(len(columns)), reader.number(node)
    match node:
        case ast.Name() if is_alias(node):
            return 1.0 * (np.array(columns) == column_of(node, reader.names)), np.zeros(())
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
            return _times(_form(operand, columns, reader), -1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            first, second = _form(left, columns, reader), _form(right, columns, reader)
            if isinstance(op, ast.Add | ast.Sub):
                second = _times(second, -1 if isinstance(op, ast.Sub) else 1)
                return first[0] + second[0], first[1] + second[1]
            if isinstance(op, ast.Mult) and _is_number(first):
                return _times(second, first[1])
            if isinstance(op, ast.Mult | ast.Div) and _is_number(second):
                return _times(first, second[1] if isinstance(op, ast.Mult) else 1 / second[1])
    raise _NotLinear


def _is_number(form: tuple[np.ndarray, np.ndarray]) -> bool:
    return not form[0].any() and form[1].ndim == 0


def _times(
    form: tuple[np.ndarray, np.ndarray], factor: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return form[0] * factor, form[1] * factor
