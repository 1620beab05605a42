"""Columns that are tied by a linear relation, as the parts of a mixture are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc.tables.columns import Columns

_TIED = 0.02  # of the columns' spread: a relation may be missed by this much, for typed digits
_SAMPLE = 10_000  # rows on which a relation is looked for


class Mixture(NamedTuple):
    """Parts that add up to the same total in every row."""

    lows: dict[str, float]  # the least of each part
    room: float  # the total, less those
    rounding: float  # by how much a row's sum may miss the total, as a share of the room


def relations(values: np.ndarray) -> np.ndarray:
    """Rows c, in the columns' units, for which values · c is the same in every row of `values`."""
    sample = values
    if len(values) > _SAMPLE:
        sample = values[np.random.default_rng(0).integers(len(values), size=_SAMPLE)]
    spread = np.where(sample.std(0) > 0, sample.std(0), 1)
    unit = (sample - sample.mean(0)) / spread
    variances, vectors = np.linalg.eigh(unit.T @ unit / len(unit))
    return vectors.T[variances < _TIED**2] / spread


def mixture_among(table: Columns, names: Sequence[str]) -> Mixture | None:
    """The mixture that some of these columns of numbers form, if there is one."""
    names = [name for name in names if np.ptp(table.numbers(name)) > 0]
    if len(names) < 2:
        return None
    values = np.column_stack([table.numbers(name) for name in names])
    choices = [np.ones(len(names), bool)]
    for relation in relations(values):  # there may be process factors beside the parts
        shares = np.abs(relation) * values.std(0)
        choices.append(shares > _TIED * shares.max())
    for chosen in choices:
        parts = values[:, chosen]
        sums, lows = parts.sum(1), parts.min(0)
        room = float(np.median(sums) - lows.sum())
        if (lows >= 0).all() and np.ptp(sums) <= _TIED * room:
            listed = [name for name, is_part in zip(names, chosen, strict=True) if is_part]
            return Mixture(dict(zip(listed, lows.tolist(), strict=True)), room, np.ptp(sums) / room)
    return None
