"""Rows of a file that may not be meant as data: hidden ones, totals, and those the user names."""

import re
import warnings
from collections.abc import Collection

import numpy as np

from jaxalloc._typing import DataFrame
from jaxalloc.tables.columns import Columns

_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|sum|summe|somme|suma|gesamt)\b:?", re.IGNORECASE)
_MEAN = re.compile(r"(mean|average|avg\.?|mittelwert|moyenne):?", re.IGNORECASE)
_LAST_ROWS = 3  # totals are looked for among these
_ROUNDED = 5e-3  # a total as shown may be this far from the true one
_HIDDEN_NAMED = 5


def drop_rows(
    frame: DataFrame, listed: str | None, hidden: Collection[int], name: str
) -> DataFrame:
    """Without the `listed` rows, such as "2,10-12,hidden", and a known row of units.

    Warns of hidden rows that remain.
    """
    is_hidden = frame.index.isin(hidden)
    dropped = frame.index == frame.attrs.get("units_row")
    for item in (item.strip() for item in listed.split(",")) if listed else ():
        if item == "hidden":
            dropped |= is_hidden
            continue
        if not (ends := re.fullmatch(r"(\d+)(?:-(\d+))?", item)):
            raise ValueError(f"--drop-rows takes rows such as 2,10-12 or hidden, not {item!r}")
        within = (frame.index >= int(ends[1])) & (frame.index <= int(ends[2] or ends[1]))
        if not within.any():
            raise ValueError(
                f"--drop-rows names {item}, but the data are in rows {frame.index[0]} to "
                f"{frame.index[-1]}"
            )
        dropped |= within
    if len(left := frame.index[is_hidden & ~dropped]):
        named = ", ".join(map(str, left[:_HIDDEN_NAMED]))
        remedy = "delete them"
        if frame.attrs.get("can_drop_rows"):
            remedy = "add --drop-rows hidden"
        warnings.warn(
            f"{name} has {len(left):,} hidden or filtered rows "
            f"({named}{', ...' if len(left) > _HIDDEN_NAMED else ''}), which are used like the "
            f"others; to leave them out, {remedy}",
            stacklevel=2,
        )
    if dropped.all():
        raise ValueError("--drop-rows leaves no rows")
    return frame[~dropped] if dropped.any() else frame


def warn_of_totals(table: Columns) -> None:
    """Warn if one of the last rows sums up the others."""
    names = table.unique_names
    numeric = [name for name in names if table.series(name).dtype.kind in "iuf"]
    columns = [table.numbers_or_nan(name) for name in numeric]
    for row in range(max(len(table) - _LAST_ROWS, 2), len(table)):
        labels = [str(table.series(name).iloc[row]) for name in names if name not in numeric]
        filled = [values for values in columns if np.isfinite(values[row])]
        sums = [_is_sum(values[:row], values[row]) for values in filled]
        means = [np.isclose(np.nansum(v[:row]) / row, v[row], _ROUNDED) for v in filled]
        unlabelled = row == len(table) - 1 and len(sums) > 1 and all(sums)
        total = any(map(_TOTAL.match, labels)) and any(sums)
        if unlabelled or total or (any(map(_MEAN.fullmatch, labels)) and means and all(means)):
            warnings.warn(
                f"{table.place(row)} looks like a total of the rows above, but is used like the "
                f"others; if it is one, {table.how_to_drop(row)}",
                stacklevel=2,
            )


def _is_sum(above: np.ndarray, value: float) -> bool:
    close = np.isclose(np.nansum(above), value, _ROUNDED)
    return bool(close and value > np.nanmax(above, initial=0))
