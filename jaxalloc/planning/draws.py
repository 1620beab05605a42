"""Planning values: one for each parameter, or scenarios from ranges or a table of draws."""

import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxalloc import models
from jaxalloc._text import some_of
from jaxalloc.candidates import Candidates, from_factors
from jaxalloc.planning.names import positions
from jaxalloc.scenarios import Scenarios, average, worst_case
from jaxalloc.tables.columns import Columns

Guess: TypeAlias = float | tuple[float, float]
"""A planning value, or the range that it lies in."""

_NODES = {1: 32, 2: 144}  # of an average, by the number of ranges; otherwise the next
_MANY_NODES = 256
_LEVELS = {1: 41, 2: 9, 3: 5}  # of each range in a worst case; otherwise its ends and its middle
_MOST_WORST_RANGES = 6
_MOST_DRAWS = 100_000
_UNUSED_NAMED = 12


class Draws(NamedTuple):
    """The planning values, with a leading axis if there are scenarios."""

    values: np.ndarray  # (q,) or (S, q)
    probabilities: np.ndarray | None = None
    worst: bool = False
    notes: Sequence[str] = ()

    @property
    def scenarios(self) -> int:
        """Their number; 0 for none."""
        return 0 if self.probabilities is None else len(self.probabilities)

    def wrapped(self, factors: np.ndarray) -> Candidates | Scenarios:
        """Factors of the information at these values, as the solvers take them."""
        candidates = from_factors(factors)
        if self.probabilities is None:
            return candidates
        return worst_case(candidates) if self.worst else average(candidates, self.probabilities)


def choose_draws(
    guesses: Mapping[str, Guess | None], table: Columns | None, worst: bool, missing: str
) -> Draws:
    """`guesses` has every parameter, in order. `missing` is the complaint if one has no value."""
    if table is not None:
        return _from_table(guesses, table, worst, missing)
    ends = np.array([_ends(name, guess, missing) for name, guess in guesses.items()])
    low, high = ends.reshape(-1, 2).T
    ranges = int((high > low).sum())
    if not ranges:
        if worst:
            raise ValueError(
                "a worst case needs a range such as 10:40 among the planning values, or draws"
            )
        return Draws(values=low)
    if not worst:
        values, shares = map(np.asarray, models.uniform(low, high, _NODES.get(ranges, _MANY_NODES)))
        return Draws(values=values, probabilities=shares)
    if ranges > _MOST_WORST_RANGES:
        raise ValueError(
            f"a worst case takes at most {_MOST_WORST_RANGES} ranges, not {ranges}; give "
            "draws instead"
        )
    levels = np.where(high > low, _LEVELS.get(ranges, 3), 1)
    axes = map(np.linspace, low, high, levels)
    values = np.array(list(itertools.product(*axes)))
    return Draws(values=values, probabilities=np.full(len(values), 1 / len(values)), worst=True)


def drawn_names(table: Columns) -> list[str]:
    """What a mean may call the table's columns: by their names, or as brms's parameters."""
    short = (re.fullmatch(r"b_(\w+)_Intercept", name) for name in table.names)
    return [*table.names, *(match[1] for match in short if match)]


def all_drawn(names: Sequence[str], table: Columns) -> bool:
    """Whether the table has a column for each of these parameters."""
    return {_parameter_of(column, names) for column in table.names} >= set(names)


def _from_table(
    guesses: Mapping[str, Guess | None], table: Columns, worst: bool, missing: str
) -> Draws:
    if not 1 <= len(table) <= _MOST_DRAWS:
        raise ValueError(
            f"there must be 1 to {_MOST_DRAWS:,} draws, not {len(table):,}; keep every tenth"
        )
    drawn = _drawn_columns(list(guesses), table)
    if both := [name for name in drawn if guesses[name] is not None]:
        raise ValueError(
            f"{both[0]} has both a planning value and the column {drawn[both[0]]!r} of the draws. "
            "Give values, by name, only for the parameters that the draws lack"
        )
    values = np.empty((len(table), len(guesses)))
    for column, (name, guess) in zip(values.T, guesses.items(), strict=True):
        if name in drawn:
            column[:] = table.numbers(drawn[name])
            continue
        low, high = _ends(name, guess, f"the draws have no column for {name}, so {missing}")
        if high > low:
            raise ValueError("give either ranges or draws, not both; add the column to the draws")
        column[:] = low
    sources = [name if name == own else f"{name} (column {own})" for name, own in drawn.items()]
    notes = [f"The draws give {', '.join(sources)}."]
    chances = next((name for name in table.names if name.casefold() == "probability"), None)
    if unused := [name for name in table.names if name not in (*drawn.values(), chances)]:
        listed = some_of(unused, _UNUSED_NAMED)
        notes.append(f"These columns of the draws are no parameters, and are not used: {listed}.")
    shares = _probabilities(table, chances)
    possible = shares > 0
    return Draws(values=values[possible], probabilities=shares[possible], worst=worst, notes=notes)


def _drawn_columns(names: Sequence[str], table: Columns) -> dict[str, str]:
    """For each parameter that the table has, its column.

    brms writes the coefficients as b_NAME. Its plain `Intercept` is that of centred columns.
    """
    found: dict[str, str] = {}
    for column in table.names:
        if column == "Intercept" and "b_Intercept" in table.names and "b_Intercept" not in names:
            continue
        name = _parameter_of(column, names)
        if name is not None and found.setdefault(name, column) != column:
            raise ValueError(
                f"the columns {found[name]!r} and {column!r} of the draws are both for {name}; "
                "remove one"
            )
    if not found:
        raise ValueError(
            "the draws need a column for a parameter; the parameters are "
            f"{', '.join(names) or 'none'}"
        )
    return {name: found[name] for name in names if name in found}


def _parameter_of(column: str, names: Sequence[str]) -> str | None:
    """R joins a category to its level, as in armlow, and brms writes I(x^2) as IxE2."""

    def as_r_writes(name: str) -> str:
        name = re.sub(r"\[(?:T\.)?([^]]*)\]", r"\1", name)
        return re.sub(r"\s", "", re.sub(r"(\w+)\^(\d+)", r"I\1E\2", name))

    plain = column.replace("(Intercept)", "Intercept")
    for spelling in (plain, re.sub(r"^b_(.+?)(_Intercept)?$", r"\1", plain)):
        with contextlib.suppress(ValueError):
            return names[positions(spelling, list(names), False)[0]]
        if same := [name for name in names if as_r_writes(name) == spelling]:
            return same[0]
    return None


def _ends(name: str, guess: Guess | None, missing: str) -> np.ndarray:
    ends = np.array(np.nan if guess is None else guess, float).ravel()
    if not np.isfinite(ends).all():
        raise ValueError(missing)
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be a number or a range from low to high, not {guess}")
    return ends[[0, -1]]


def _probabilities(table: Columns, column: str | None) -> np.ndarray:
    shares = np.ones(len(table)) if column is None else table.numbers(column)
    if (shares < 0).any() or not shares.any():
        raise ValueError("the draws' probability must be zero or more, and not all zero")
    return shares / shares.sum()
