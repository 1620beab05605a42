"""Continuous columns, at each row of a table of the others, as a region; and its points as rows."""

import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._options import either
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.filters import clauses_of, meets, rows_where
from jaxalloc.formulas.linear import Limit
from jaxalloc.regions.polytope import EmptyRegion, tightened
from jaxalloc.regions.region import Region
from jaxalloc.tables.columns import Columns, clean_name


class Space:
    """A point's setting is a row of `others`. The filter's linear clauses are its limits."""

    def __init__(
        self,
        ranges: Mapping[str, tuple[float, float]],
        others: DataFrame | None,
        where: str | None,
        like: Columns | None = None,
        more: Sequence[Limit] = (),
        closed: bool = False,
    ) -> None:
        """A limit written with < is a filter too, unless the region is to be `closed`."""
        self.pandas = optional("pandas", "A design on ranges")
        self.names = list(ranges)
        self._like = like
        self._others = self.pandas.DataFrame(index=[0]) if others is None else others
        self.uncut_by: list[str] = []  # the ranges in equalities that are no limits
        low, high = np.array(list(ranges.values()), float).reshape(-1, 2).T
        limits, allows = list(more), None
        self._corners = np.column_stack([np.tile(low, (self.rows, 1)), np.arange(self.rows)])
        if where is not None:
            clauses = clauses_of(self.table_at(self._corners), where, [*map(clean_name, ranges)])
            limits += clauses.limits
            self.uncut_by = clauses.equated

            is_strict = not closed and any(limit.strict for limit in limits)
            if is_strict or not clauses.are_all_linear:
                allows = functools.partial(self._meets, where)
        rows = np.array([limit.row for limit in limits]).reshape(len(limits), len(low))
        bounds = np.zeros((self.rows, len(limits)))
        for place, limit in enumerate(limits):
            bounds[:, place] = limit.bound
        equal = np.array([limit.equal for limit in limits], bool)
        try:
            self.region = replace(tightened(Region(low, high, rows, bounds, equal)), allows=allows)
        except EmptyRegion:
            raise ValueError(f"no point of the ranges meets the filter {where!r}") from None

    @property
    def caution(self) -> str:
        """If the filter has an equality that is no limit."""
        return (
            f"only the points of a coarse grid that happen to meet the equality in "
            f"{', '.join(self.uncut_by)} can be examined. Make it a linear clause, or list such "
            f"factors {either('with --grid', 'in the frame')}, in steps that meet it"
        )

    def blamed_on_equality(self) -> ValueError:
        return ValueError(f"a range cannot follow this equality: {self.caution}")

    def warn_of_filter(self, point: np.ndarray, where: str) -> None:
        """Of the other factors' blanks and unknown levels. The `point` meets it."""
        with warnings.catch_warnings():
            for name in self.names:  # a range has every value
                warnings.filterwarnings("ignore", f"no row has {re.escape(clean_name(name))} equal")
            rows_where(self.table_at(np.vstack([point, self._corners])), where)

    @property
    def rows(self) -> int:
        """Of the other columns."""
        return len(self._others)

    def _meets(self, where: str, points: np.ndarray) -> np.ndarray:
        return meets(self.table_at(points), where)

    def frame_at(self, points: np.ndarray) -> DataFrame:
        """Numbered from 1. A setting beyond the rows counts them again, as in a further block."""
        index = self.pandas.RangeIndex(1, len(points) + 1)
        frame = self.pandas.DataFrame(points[:, :-1], index, self.names)
        if not len(self._others.columns):
            return frame
        others = self._others.take(points[:, -1].astype(int) % self.rows).set_axis(index)
        return self.pandas.concat([frame, others], axis=1)

    def table_at(self, points: np.ndarray, label: str = "the ranges") -> Columns:
        return Columns(self.frame_at(points), label, self._like)
