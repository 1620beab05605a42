"""Know a user's functions by what they compute, so that one folder never mixes two programs.

A function is run on a few fixed inputs, and digests of its results are stored. They are compared
to within rounding, so another processor or a newer JAX still agrees; a hash of the code or of the
bits would not.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Digest: TypeAlias = dict[str, object]
Probes: TypeAlias = dict[str, list[Digest]]
"""For each function, by the name of its argument, the digests of its results in every cell."""

Prober: TypeAlias = Callable[[int], Probes]
"""Probes the functions as a given version of the probes does."""

VERSION = 2
_GOLDEN = 0.6180339887498949  # its multiples, modulo 1, are spread evenly and never repeat
_TOLERANCE = {"float32": 1e-4, "float64": 1e-5}  # a result may rest on a solve to the default tol


def spread(count: int) -> np.ndarray:
    """`count` fixed, irregular numbers between 0 and 1."""
    return np.arange(1, count + 1) * _GOLDEN % 1


def digest(results: np.ndarray) -> Digest:
    """For each column, its size and two irregular averages; each has its own units."""
    columns = np.asarray(results, float).reshape(-1, results.shape[-1])
    finite = np.isfinite(columns)
    columns = np.where(finite, columns, 0)
    size = np.abs(columns).max(0)
    unit = columns / np.where(size > 0, size, 1)
    emphasis = spread(len(columns))
    averages = np.stack([emphasis @ unit, emphasis[::-1] @ np.abs(unit)]) / len(columns) ** 0.5
    return {
        "shape": list(results.shape),
        "not_finite": int((~finite).sum()),
        "size": size.tolist(),
        "averages": averages.tolist(),
    }


def changed(stored: Probes, fresh: Probes, dtype: str) -> list[str]:
    """The names of the functions that no longer compute what they did."""

    def alike(old: Digest, new: Digest) -> bool:
        if "structure" in old or "structure" in new:
            return old == new
        if any(old[key] != new[key] for key in ("shape", "not_finite")):
            return False
        tolerance = _TOLERANCE[dtype]
        sizes, averages = (np.array([old[key], new[key]]) for key in ("size", "averages"))
        same_sizes = np.allclose(sizes[0], sizes[1], rtol=tolerance, atol=0)
        return same_sizes and np.allclose(averages[0], averages[1], rtol=tolerance, atol=tolerance)

    def same(old: list[Digest], new: list[Digest]) -> bool:
        return len(old) == len(new) and all(map(alike, old, new))

    return [name for name in stored | fresh if not same(stored.get(name, []), fresh.get(name, []))]
