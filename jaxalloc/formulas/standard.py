"""A model in the coded units of practice: numbers from −1 to 1, and orthonormal contrasts."""

import ast
import functools

import numpy as np

from jaxalloc.formulas.coding import Coding
from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.expressions import column_of
from jaxalloc.formulas.mixtures import mixture_among
from jaxalloc.formulas.model_matrix import ModelMatrix, Piece, products
from jaxalloc.tables.columns import Columns

_SAME_SPAN = 1e-7
_MAGNIFIED = 20  # a mixture's rounding may be this much larger in a product of its parts
_SAMPLE = 5000  # rows on which two codings are compared


def contrasts(count: int) -> np.ndarray:
    """(count, count − 1) Helmert's, with mean 0 and mean square 1 over the levels."""
    steps = np.arange(1, count)
    helmert = np.triu(np.ones((count, count - 1))) - np.eye(count, count - 1, -1) * steps
    return helmert * np.sqrt(count / (steps * (steps + 1)))


class Standard(Coding):
    """The ranges are those of the model's candidates. `base` is the coding that it would have had.

    A model that lacks a lower term, such as x² without x, would change if x were centred. Its
    columns are then only scaled, and `centred` is False.

    The parts of a `mixture` become pseudo-components, which run from 0 and add up to 1. Centring
    them would nearly remove the constant that their sum stands for.
    """

    is_raw = False

    def __init__(self, base: Coding) -> None:
        self.model: ModelMatrix = base.model
        self._base = base
        table = base.model.candidates
        self.mixture = None
        if "Intercept" not in self.model.parameters:
            self.mixture = mixture_among(table, self.model.numeric)
        # The span is the same only as far as the parts do add up.
        allowed = _SAME_SPAN + (0 if self.mixture is None else _MAGNIFIED * self.mixture.rounding)
        sample = np.random.default_rng(0).permutation(len(table))[:_SAMPLE]
        theirs = base.rows_of(table)[sample]
        sizes = np.where(theirs.any(0), np.abs(theirs).max(0), 1)
        for self.centred in (True, False):
            ours = self.rows_of(table)[sample]
            # The map takes the base's rows to ours: ours = theirs · map.
            self._map = np.linalg.lstsq(theirs / sizes, ours)[0] / sizes[:, None]
            if np.abs(theirs @ self._map - ours).max() <= allowed:
                break
        self.log_determinant = base.log_determinant - np.linalg.slogdet(self._map)[1]

    def rows_of(self, table: Columns) -> np.ndarray:
        @functools.cache
        def read(piece: Piece) -> np.ndarray:
            factor = self.model.factors[piece.factor]
            if piece.level is None:
                return self._coded(factor.tree, table)
            codes = self.model.values(piece.factor, table)
            if not piece.contrast or not self.centred:
                return self.model.reader(table)(piece)
            return contrasts(len(self.model.categorical[factor.label]))[codes, piece.level - 1]

        return products(self.model.columns, read, len(table))

    def coefficients(self, beta: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self._map, self._base.coefficients(beta))[0]

    def targets(self, columns: np.ndarray, joint: bool = False) -> tuple[np.ndarray, float]:
        coded, offset = self._base.targets(columns, joint)
        terms = len(self._map)
        return np.vstack([self._map.T @ coded[:terms], coded[terms:]]), offset

    def _coded(self, tree: ast.expr, table: Columns) -> np.ndarray:
        match tree:
            case ast.BinOp(left=left, op=ast.Pow(), right=ast.Constant(value=int() as n)) if n > 0:
                return self._coded(left, table) ** n
            case ast.BinOp(left=left, op=ast.Mult(), right=right) if not any(
                isinstance(side, ast.Constant) for side in (left, right)
            ):
                return self._coded(left, table) * self._coded(right, table)
        span, values = (self._numbers(tree, source) for source in (self.model.candidates, table))
        if not self.centred or span.min() == span.max():
            return values / (np.abs(span).max() or 1)
        name = column_of(tree, self.model.names)
        if self.mixture is not None and name in self.mixture.lows:
            return (values - self.mixture.lows[name]) / self.mixture.room
        return (values - (span.min() / 2 + span.max() / 2)) / (np.ptp(span) / 2)

    def _numbers(self, tree: ast.expr, table: Columns) -> np.ndarray:
        reader = Conditions(table, self.model.names, strict=False)
        return np.broadcast_to(reader.number(tree), len(table))
