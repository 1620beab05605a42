"""Running summaries in constant memory.

All of it is integer arithmetic, so the result is the same to the last bit however the replicates
are split into blocks, devices, hosts or sittings.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from jaxalloc.solution import Status

Block = Mapping[str, np.ndarray]
"""Results by column name, each with leading axes (replicates, cells)."""

Record = dict[str, Any]
"""A JSON object: a cell's parameters or figures, a sweep's settings, or a manifest."""

_UNIT = 1127  # every float64 is a whole multiple of 2**-_UNIT
_BINS, _DECADES = 8192, 16  # of 1 − efficiency_bound, which gives its median to 0.23%


class Tally:
    """Each cell's statuses, the moments of its `measures`, and the spread of its bounds."""

    def __init__(self, cells: int, measures: Sequence[str]) -> None:
        self.measures = tuple(measures)
        self.statuses = np.zeros((cells, len(Status)), np.int64)
        self.gaps: list[dict[int, int]] = [{} for _ in range(cells)]
        self.moments = np.zeros((len(measures), 3, cells), object)  # count, Σx, Σx²

    def add(self, block: Block) -> None:
        """Count a block. Failed problems add to the statuses alone."""
        status = block["status"]
        self.statuses += (status[..., None] == np.arange(len(Status))).sum(0)
        answered = status < Status.SINGULAR
        gap = np.where(answered, 1 - block["efficiency_bound"].astype(float), 1)
        bins = np.rint(-np.log10(np.clip(gap, 10.0**-_DECADES, 1)) * (_BINS / _DECADES)).astype(int)
        for cell, gaps in enumerate(self.gaps):
            found, counts = np.unique(bins[answered[:, cell], cell], return_counts=True)
            _count(gaps, zip(found.tolist(), counts.tolist(), strict=True))
        for moments, name in zip(self.moments, self.measures, strict=True):
            moments += _moments(block[name], answered & np.isfinite(block[name]))

    def state(self) -> Record:
        """The tally in a form that JSON can carry to another host."""
        gaps = [list(counts.items()) for counts in self.gaps]
        return {"statuses": self.statuses.tolist(), "gaps": gaps, "moments": self.moments.tolist()}

    def merge(self, state: Record) -> None:
        """Add another tally's `state`."""
        self.statuses += np.array(state["statuses"])
        for gaps, other in zip(self.gaps, state["gaps"], strict=True):
            _count(gaps, other)
        self.moments += np.array(state["moments"], object)

    def record(self, cell: int) -> Record:
        """One cell's figures; None for those that have too few problems behind them."""
        total = int(self.statuses[cell].sum())
        record: Record = {"replicates": total}
        for name, (n, first, second) in zip(self.measures, self.moments[..., cell], strict=True):
            record[f"{name}_mean"] = float(Fraction(first, n << _UNIT)) if n else None
            spread = math.isqrt((n * second - first**2) // (n * (n - 1))) if n > 1 else None
            record[f"{name}_sd"] = None if spread is None else float(Fraction(spread, 1 << _UNIT))
        record["efficiency_bound_median"] = _median_bound(self.gaps[cell])
        record["not_converged"] = total - int(self.statuses[cell, Status.CONVERGED])
        return record


def _count(counts: dict[int, int], more: Iterable[Sequence[int]]) -> None:
    for position, count in more:
        counts[position] = counts.get(position, 0) + count


def _moments(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    values = np.where(counted, values, 0)
    if values.dtype.kind in "iub":
        whole, shift = values.astype(object), _UNIT
    else:
        fractions, exponents = np.frexp(values.astype(float))
        least = int(exponents.min())
        mantissas = (fractions * 2**53).astype(np.int64).astype(object)
        whole = mantissas << (exponents - least).astype(object)
        shift = _UNIT + least - 53
    sums = [whole.sum(0) << shift, (whole * whole).sum(0) << 2 * shift]
    return np.array([counted.sum(0).astype(object), *sums], object)


def _median_bound(gaps: dict[int, int]) -> float | None:
    if not gaps:
        return None
    bins = np.array(sorted(gaps))
    seen = np.cumsum([gaps[position] for position in bins])
    middle = bins[np.searchsorted(seen, [(seen[-1] + 1) // 2, seen[-1] // 2 + 1])]
    return float(1 - np.mean(10.0 ** (-middle * _DECADES / _BINS)))
