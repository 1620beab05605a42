"""The least and the most that each candidate may get."""

from typing import NamedTuple

import numpy as np

from jaxalloc._options import option
from jaxalloc.planning.limits import ON_PAPER, percentage
from jaxalloc.tables.columns import Columns, clean_name


class Size(NamedTuple):
    """What is known of a design's size before it is found."""

    whole: bool  # whether the amounts are whole runs
    total: float | None  # what they sum to; None if the limits set that

    @property
    def free(self) -> bool:
        return self.total is None

    @property
    def runs(self) -> int | None:
        """The number of whole runs, if it is fixed."""
        return int(self.total) if self.whole and self.total is not None else None


def bound_of(
    name: str, given: float | str | None, table: Columns, size: Size
) -> tuple[np.ndarray | None, list[str]]:
    """`lower` or `upper` in amounts, with notes. Among whole runs, numbers up to 1 are shares."""
    if given is None:
        return None, []
    values, in_percent = _read(given, table, 0 if name == "lower" else np.inf)
    finite = values[np.isfinite(values)]
    are_shares = in_percent or (size.whole and (finite <= 1).all() and (finite % 1 > 0).any())
    if are_shares and size.free:
        raise ValueError(
            f"{option(name, given)} is a share, so it needs a fixed number of runs; give "
            f"{option('runs')} a number, or give the limit in runs"
        )
    if not size.whole:
        return values, []
    notes = []
    if are_shares and size.runs is not None:
        values = values * size.runs
        notes.append(f"{option(name, given)} is taken as a share of the {size.runs:,} runs.")
    whole = np.ceil(values - ON_PAPER) if name == "lower" else np.floor(values + ON_PAPER)
    return np.abs(whole), notes


def _read(given: float | str, table: Columns, blank: float) -> tuple[np.ndarray, bool]:
    """The numbers, and whether they were percentages."""
    if not isinstance(given, str):
        values, in_percent = np.asarray(given, float), False
    elif clean_name(given) not in table.names and (share := percentage(given)) is not None:
        values, in_percent = np.asarray(share), True
    else:
        in_percent = table.scale(clean_name(given)).unit == "%"
        values = table.numbers(clean_name(given), blank) / (100 if in_percent else 1)
    if not np.all(values >= 0):
        where = f" in {table.place(int(np.argmin(values)), str(given))}" if values.ndim else ""
        raise ValueError(f"a limit must be zero or more, not {np.min(values):g}{where}")
    return values, in_percent
