"""The runs already made: how many each row stands for, and which candidates they used."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc._typing import DataFrame
from jaxalloc.planning.roles import block_column
from jaxalloc.tables.columns import Columns
from jaxalloc.tables.levels import find_level
from jaxalloc.tables.rows import warn_of_totals

_COUNTS = ("count", "rep..")  # ours, and that of R's AlgDesign
_SHARES = "Proportion"  # what AlgDesign calls weights
_LIKE_COUNTS = ("n", "runs", "reps", "replicates", "repeats", "freq", "frequency", "counts")
_ROUNDED_SHARES = 1e-2  # their sum may miss 1 by this much
_DIGITS = 12  # to which two settings must agree


class Made(NamedTuple):
    """A table of runs, with no row that counts none."""

    table: Columns
    counts: np.ndarray
    notes: Sequence[str] = ()
    counted_by: str | None = None  # the column of the counts
    blocked_by: str | None = None  # the column of the blocks

    @property
    def blocks(self) -> np.ndarray:
        """Each row's block, from 0. Without a column, the runs are one block."""
        if self.blocked_by is None:
            return np.zeros(len(self.table), int)
        return np.unique(self.table.categories(self.blocked_by).codes, return_inverse=True)[1]

    @property
    def block_count(self) -> int:
        return int(self.blocks.max()) + 1

    @property
    def last_block(self) -> int:
        """The number after which further blocks are numbered."""
        if self.blocked_by is None:
            return 0
        numbers = self.table.numbers_or_nan(self.blocked_by)
        return int(numbers[np.isfinite(numbers)].max(initial=self.block_count))

    def in_blocks(self, factors: Sequence[str]) -> "Made":
        """With its block column in use, if it has one that is none of the `factors`."""
        name = block_column(self.table, factors)
        unused = name is None or self.table.blank(name).all()
        return self if unused else self._replace(blocked_by=name)


def own_name(name: str, taken: Sequence[object]) -> str:
    """What a column that we add is called, in a table that has the names `taken`."""
    return own_name(f"design_{name}", taken) if name in taken else name


def read_runs(
    frame: DataFrame,
    label: str,
    candidates: Columns | None,
    counted_response: bool = False,
    factors: Sequence[str] = (),
) -> Made | None:
    """A row is one run, unless the table has the `count` column that a design is written with.

    The candidates' columns and other `factors` are never counts, whatever their names.
    """
    table = Columns(frame, label, candidates)
    taken = [*factors, *(candidates.names if candidates else [])]
    warn_of_totals(table)
    counts = np.ones(len(table))
    notes = []
    others = [name for name in table.names if name not in taken]
    is_run_sheet = own_name("run", taken) in others
    named = [name for name in others if name.startswith("design_") and name.endswith("_count")]
    plain = [] if is_run_sheet else [name for name in others if name.casefold() in _COUNTS]
    if plain and not named and counted_response and plain[0].casefold() == "count":
        raise ValueError(
            f"column {plain[0]!r} of {label} could be numbers of runs, or the counts observed. "
            "Rename it: to design_count if it is numbers of runs. A run sheet needs no such column"
        )
    column = next(iter(named or plain), None)
    if column is not None:
        counts = _whole_numbers(table, column)
        notes.append(f"Column {column!r} of {label} gives each row's number of runs.")
    elif is_run_sheet:  # where a column of counts is more likely the response
        notes += [_doubt(table, n, "design_count") for n in others if n.casefold() in _COUNTS]
    else:
        _check_no_shares(table, [n for n in others if n in (own_name("weight", taken), _SHARES)])
        notes += [_doubt(table, n, "count") for n in others if n.casefold() in _LIKE_COUNTS]
    if not counts.any():
        return None
    made = Columns(frame[counts > 0], label, candidates)
    return Made(table=made, counts=counts[counts > 0], notes=notes, counted_by=column)


def already_run(
    made: Made, candidates: Columns, variables: Sequence[str], limits: Sequence[str]
) -> np.ndarray:
    """True for the candidates that were run. Of equal candidates, as many as there were runs."""
    pandas = candidates.pandas
    keys = [np.zeros(len(candidates) + len(made.table), int)]
    for name in candidates.names:
        if name not in made.table.names or (name in limits and name not in variables):
            continue
        ours, theirs = _settings(name, candidates, made.table)
        identifies = len(np.unique(ours)) == len(ours)
        # Another column, such as remarks or results, may have been edited since.
        if name in variables or identifies or np.isin(theirs, ours).all():
            keys.append(np.concatenate([ours, theirs]))
    groups = pandas.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup()
    own = groups.iloc[: len(candidates)]
    runs = np.bincount(groups.to_numpy()[len(candidates) :], made.counts, len(groups))
    return own.groupby(own).cumcount().to_numpy() < runs[own.to_numpy()]


def _settings(name: str, candidates: Columns, made: Columns) -> tuple[np.ndarray, np.ndarray]:
    """A column of both tables, as numbers that are equal where the settings are."""
    ours, theirs = candidates.numbers_or_nan(name), made.numbers_or_nan(name)
    if np.isfinite(ours).all() and np.isfinite(theirs).all():
        size = np.abs(ours).max() or 1
        return np.round(ours / size, _DIGITS), np.round(theirs / size, _DIGITS)
    (ours, levels), (codes, found) = (t.categories(name, True) for t in (candidates, made))
    places = [find_level(label, levels) for label in found]
    return ours, np.array([*(len(levels) if at is None else at for at in places), -1])[codes]


def _whole_numbers(table: Columns, name: str) -> np.ndarray:
    counts = table.numbers(name)
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        row = int(wrong.argmax())
        raise ValueError(
            f"{table.place(row, name)} holds {counts[row]:g}, which is not a number of runs. "
            "Correct it, or rename the column if it holds something else"
        )
    return counts


def _check_no_shares(table: Columns, names: list[str]) -> None:
    for name in names:
        if np.isclose(table.numbers_or_nan(name).sum(), 1, rtol=_ROUNDED_SHARES):
            raise ValueError(
                f"column {name!r} of {table.label} holds shares, not runs. Give a row for each "
                "run, or a column named count"
            )


def _doubt(table: Columns, name: str, better_name: str) -> str:
    return (
        f"Each row of {table.label} is taken as one run; if {name!r} is the number of runs, "
        f"rename it to {better_name}."
    )
