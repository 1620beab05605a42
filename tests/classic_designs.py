"""Screening and response-surface problems with known good designs, coded so that M = I is ideal."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from tests import oracle


class Classic(NamedTuple):
    rows: np.ndarray
    runs: int
    criterion: str
    reach: float  # det(X'X/n)^(1/p), or the mean variance of prediction

    def figure(self, counts):
        matrix = (self.rows.T * np.asarray(counts)) @ self.rows
        if self.criterion == "D":
            return np.linalg.det(matrix / self.runs) ** (1 / len(matrix))
        return np.trace(np.linalg.solve(matrix, self.rows.T @ self.rows)) / len(self.rows)

    def reached(self, figure):
        """To the digits given."""
        return (
            figure >= self.reach - 5e-5
            if self.criterion == "D"
            else figure <= self.reach + 5e-5 + 1e-12
        )


def categories(*counts):
    """Main effects, by orthonormal contrasts."""
    codes = np.indices(counts).reshape(len(counts), -1)
    contrasts = [
        np.linalg.qr(np.vander(np.arange(n), increasing=True))[0][:, 1:] * n**0.5 for n in counts
    ]
    return np.column_stack(
        [np.ones(codes.shape[1]), *(c[code] for c, code in zip(contrasts, codes, strict=True))]
    )


def interactions(factors):
    main = categories(*[2] * factors)
    return np.column_stack([main, *(a * b for a, b in itertools.combinations(main.T[1:], 2))])


def surface(levels, factors):
    return oracle.quadratic(oracle.grid(np.linspace(-1, 1, levels), factors))


@functools.cache
def classics():
    return {
        "2¹¹ in 12": Classic(categories(*[2] * 11), 12, "D", 1),
        "2¹⁴ in 15": Classic(categories(*[2] * 14), 15, "D", 0.935),
        "2¹⁵ in 16": Classic(categories(*[2] * 15), 16, "D", 1),
        "2¹⁵ in 20": Classic(categories(*[2] * 15), 20, "D", 0.97),
        "2×3⁷ in 18": Classic(categories(2, *[3] * 7), 18, "D", 1),
        "5⁶ in 25": Classic(categories(*[5] * 6), 25, "D", 0.93),
        "2⁷ with interactions in 29": Classic(interactions(7), 29, "D", 0.8563),
        "11³ quadratic in 14, I": Classic(surface(11, 3), 14, "I", 0.4683),
        "5⁵ quadratic in 30, I": Classic(surface(5, 5), 30, "I", 0.5160),
    }
