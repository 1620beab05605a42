"""The runs that a report judges."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc._inputs import check_entries
from jaxalloc._options import either, option
from jaxalloc.formulas.standard import contrasts
from jaxalloc.planning.existing import Made
from jaxalloc.tables.columns import Columns

_MOST_BLOCKS = 2000
_NEGLIGIBLE = 1e-8  # of a unit vector


class Runs(NamedTuple):
    parts: Sequence[Made]  # a design's own runs, and any that were made before
    blocks: Mapping[str, np.ndarray]  # by column, a label for each row of all the parts
    candidates: Columns | None  # the conditions that could have been run
    notes: Sequence[str] = ()  # on how the tables were understood

    @property
    def counts(self) -> np.ndarray:
        return np.concatenate([part.counts for part in self.parts])

    @property
    def block_counts(self) -> dict[str, int]:
        return {name: len(np.unique(labels)) for name, labels in self.blocks.items()}

    def block_columns(self) -> np.ndarray:
        """Contrasts for each column of blocks, but for those that earlier ones already span."""
        count = len(self.counts)
        columns = np.ones((count, 1))
        for name, labels in self.blocks.items():
            levels, codes = np.unique(labels, return_inverse=True)
            if len(levels) > _MOST_BLOCKS:
                raise ValueError(
                    f"column {name!r} makes {len(levels):,} blocks; the limit is {_MOST_BLOCKS:,}. "
                    f"Name another column with {option('blocks')}"
                )
            check_entries((count, columns.shape[1] + len(levels)), "the blocks' columns")
            added = contrasts(len(levels))[codes]
            if columns.shape[1] > 1 and added.size:  # as when days lie within weeks
                basis = np.linalg.qr(columns)[0]
                _, sizes, mixes = np.linalg.svd(
                    added - basis @ (basis.T @ added), full_matrices=False
                )
                kept = sizes > _NEGLIGIBLE * count**0.5
                added = added if kept.all() else added @ mixes[kept].T
            columns = np.hstack([columns, added])
        return columns[:, 1:]


def adding_runs() -> str:
    """The remedy for runs that cannot fit their model."""
    return f"add runs with {either('design --existing', 'design(existing=...)')}"
