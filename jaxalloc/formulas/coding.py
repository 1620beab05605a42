"""Coded units: the same model in columns that floating point can tell apart.

Over a few days, the powers of a Julian date are dependent to within rounding. So each number is
written as centre + half-range · u, and each of the model's columns is multiplied out, exactly, as
a polynomial in the u. Elimination then gives X = Z U, where Z is safe to compute and the triangle U
is known in fractions. Parameters, targets and values pass between the two through U.
"""

import ast
import collections
import functools
import math
from collections.abc import Hashable, Iterable, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np

from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.model_matrix import ModelMatrix, Piece, products
from jaxalloc.tables.columns import Columns

Vector: TypeAlias = dict[Any, Fraction]  # sparse; a polynomial's keys are tuples of its variables

_MOST_CANCELLED = 10**6  # raw columns are kept, unless one is this much larger than its own part
_MOST_MONOMIALS, _HIGHEST_POWER = 2000, 20  # past either, the raw columns are kept


class Coding:
    """The user's own columns. `coding_for` gives a subclass where those would lose digits."""

    is_raw = True
    log_determinant = 0.0  # of U

    def __init__(self, model: ModelMatrix) -> None:
        self.model = model

    def rows_of(self, table: Columns) -> np.ndarray:
        """The rows of Z."""
        return self.model.rows if table is self.model.candidates else self.model.rows_of(table)

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        """Uβ, which gives Z the same linear predictor."""
        return beta

    def targets(self, columns: np.ndarray, joint: bool = False) -> tuple[np.ndarray, float]:
        """The combinations K'θ in coded parameters. Rows past the model's terms stay as they are.

        If they are wanted `joint`ly, a tidier basis of their span is given. The second result is
        then what to add to −log det of their covariance, to get that of K'θ.
        """
        return columns, 0.0


def coding_for(model: ModelMatrix, others: Iterable[Columns] = ()) -> Coding:
    """Coded units if the model needs them, centred on the candidates and the `others`."""
    try:
        coded = _Centred(model, [model.candidates, *others])
    except (OverflowError, ZeroDivisionError, RecursionError):  # too long, or truly dependent
        return Coding(model)
    return coded if coded.cancelled > _MOST_CANCELLED else Coding(model)


class _Centred(Coding):
    is_raw = False

    def __init__(self, model: ModelMatrix, tables: list[Columns]) -> None:
        self.model = model
        self._tables = tables
        self._numbers: dict[Hashable, int] = {}
        self._variables: list[Piece | tuple[ast.expr, float, float]] = []
        one: Vector = {(): Fraction(1)}
        expanded = [functools.reduce(_times, map(self._piece, c), one) for c in model.columns]
        self._basis, self._triangle = _eliminate(expanded)
        pivots = [column[j] for j, column in enumerate(self._triangle)]
        self.log_determinant = sum(map(_log, pivots))
        sizes = (max(map(abs, column.values())) for column in expanded)
        self.cancelled = max(size / abs(pivot) for size, pivot in zip(sizes, pivots, strict=True))

    def rows_of(self, table: Columns) -> np.ndarray:
        read_piece, reader = self.model.reader(table), self._reader(table)

        @functools.cache
        def read(number: int) -> np.ndarray:
            variable = self._variables[number]
            if isinstance(variable, Piece):
                return read_piece(variable)
            tree, centre, half = variable
            return (reader.number(tree) - centre) / half

        self.model.rows_of(table)  # for its complaints
        rows = np.zeros((len(table), len(self._basis)))
        for column, polynomial in zip(rows.T, self._basis, strict=True):
            shares = [float(share) for share in polynomial.values()]
            column += products(list(polynomial), read, len(table)) @ shares
        return rows

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        coded = [Fraction(0)] * len(beta)
        for value, column in zip(beta, self._triangle, strict=True):
            for i, entry in column.items():
                coded[i] += entry * Fraction(value)
        return np.array(coded, float)

    def targets(self, columns: np.ndarray, joint: bool = False) -> tuple[np.ndarray, float]:
        solved = [self._divide(column) for column in columns.T]
        offset = 0.0
        if joint:
            solved, triangle = _eliminate(solved)
            offset = -2 * sum(_log(column[j]) for j, column in enumerate(triangle))
        dense = [[float(vector.get(i, 0)) for vector in solved] for i in range(len(columns))]
        return np.array(dense), offset

    def _divide(self, target: np.ndarray) -> Vector:
        """U⁻ᵀ times the target."""
        solved: Vector = {i: Fraction(value) for i, value in enumerate(target)}
        for j, column in enumerate(self._triangle):
            known = sum(entry * solved[i] for i, entry in column.items() if i < j)
            solved[j] = (solved[j] - known) / column[j]
        return solved

    def _piece(self, piece: Piece) -> Vector:
        if piece.level is None:
            return self._polynomial(self.model.factors[piece.factor].tree)
        if piece not in self._numbers:
            self._numbers[piece] = len(self._variables)
            self._variables.append(piece)
        return {(self._numbers[piece],): Fraction(1)}

    def _polynomial(self, tree: ast.expr) -> Vector:
        match tree:
            case ast.Constant(value=int() | float()):
                return {(): Fraction(ast.literal_eval(tree))}
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return _plus({}, self._polynomial(operand), Fraction(-1))
            case ast.Call(func=ast.Name(id="I"), args=[inner]):
                return self._polynomial(inner)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
                sign = Fraction(1 if isinstance(op, ast.Add) else -1)
                return _plus(self._polynomial(left), self._polynomial(right), sign)
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _times(self._polynomial(left), self._polynomial(right))
            case ast.BinOp(left=left, op=ast.Div(), right=ast.Constant() as divisor):
                return _plus({}, self._polynomial(left), 1 / Fraction(ast.literal_eval(divisor)))
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as n)) if n > 0:
                if n > _HIGHEST_POWER:
                    raise OverflowError
                return functools.reduce(_times, [self._polynomial(left)] * n)
        return self._variable(tree)

    def _variable(self, tree: ast.expr) -> Vector:
        """Anything else is a variable of its own: a column, or a function such as log(x)."""
        key = ast.dump(tree)
        if key not in self._numbers:
            values = np.hstack([self._reader(table).number(tree) for table in self._tables])
            low, high = float(values.min()), float(values.max())
            if not math.isfinite(high - low):
                raise OverflowError
            self._numbers[key] = len(self._variables)
            self._variables.append((tree, low / 2 + high / 2, (high - low) / 2))
        variable = self._variables[self._numbers[key]]
        assert not isinstance(variable, Piece)
        _, centre, half = variable
        slope = {(self._numbers[key],): Fraction(half)} if half else {}
        return {(): Fraction(centre), **slope}

    def _reader(self, table: Columns) -> Conditions:
        return Conditions(table, self.model.names, strict=False)  # the model checked the levels


def _plus(a: Vector, b: Vector, factor: Fraction) -> Vector:
    sums = a | {key: a.get(key, 0) + factor * value for key, value in b.items()}
    return {key: value for key, value in sums.items() if value}


def _times(a: Vector, b: Vector) -> Vector:
    if len(a) * len(b) > _MOST_MONOMIALS:
        raise OverflowError
    product: Vector = collections.defaultdict(Fraction)
    for left, x in a.items():
        for right, y in b.items():
            product[tuple(sorted(left + right))] += x * y
    return {key: value for key, value in product.items() if value}


def _eliminate(columns: Sequence[Vector]) -> tuple[list[Vector], list[Vector]]:
    """The columns of L, with entries of at most 1, and of the triangle U, such that E = L U."""
    basis: list[Vector] = []
    pivots: list[Hashable] = []
    triangle = []
    for j, rest in enumerate(columns):
        shares: Vector = {}
        for i, pivot in enumerate(pivots):
            if share := rest.get(pivot):
                shares[i] = share
                rest = _plus(rest, basis[i], -share)
        if not any(rest.values()):
            raise ZeroDivisionError
        pivots.append(max(rest.items(), key=lambda item: abs(item[1]))[0])
        shares[j] = rest[pivots[-1]]
        basis.append(_plus({}, rest, 1 / shares[j]))
        triangle.append(shares)
    return basis, triangle


def _log(value: Fraction) -> float:
    return math.log(abs(value.numerator)) - math.log(value.denominator)
