"""Planning values: one for each parameter, or scenarios from ranges or a table of draws."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxalloc import models
from jaxalloc.candidates import Candidates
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


class Draws(NamedTuple):
    """The planning values, with a leading axis if there are scenarios."""

    values: np.ndarray  # (q,) or (S, q)
    probabilities: np.ndarray | None
    worst: bool
    notes: list[str]

    @property
    def scenarios(self) -> int:
        """Their number; 0 for none."""
        return 0 if self.probabilities is None else len(self.probabilities)

    def wrapped(self, candidates: Candidates) -> Candidates | Scenarios:
        """As the solvers take them."""
        if self.probabilities is None:
            return candidates
        return worst_case(candidates) if self.worst else average(candidates, self.probabilities)


def choose_draws(
    guesses: Mapping[str, Guess | None], table: Columns | None, worst: bool, missing: str
) -> Draws:
    """`guesses` has every parameter, in order. `missing` is the complaint if one has no value."""
    names, drawn = list(guesses), _drawn_columns(list(guesses), table)
    ends = np.array(
        [_ends(name, 0 if name in drawn else guess, missing) for name, guess in guesses.items()]
    )
    low, high = ends.reshape(-1, 2).T
    ranges = int((high > low).sum())
    if table is not None:
        if ranges:
            raise ValueError("give either ranges or draws, not both; add the column to the draws")
        values = np.tile(low, (len(table), 1))
        for name, column in drawn.items():
            values[:, names.index(name)] = table.numbers(column)
        unused = [name for name in table.names if name not in (*drawn.values(), "probability")]
        notes = (
            [
                "These columns of the draws are no parameters, and are not used: "
                f"{', '.join(unused)}."
            ]
            if unused
            else []
        )
        return Draws(values, _probabilities(table), worst, notes)
    if not ranges:
        if worst:
            raise ValueError(
                "a worst case needs a range such as 10:40 among the planning values, or draws"
            )
        return Draws(low, None, False, [])
    if not worst:
        values, shares = map(np.asarray, models.uniform(low, high, _NODES.get(ranges, _MANY_NODES)))
        return Draws(values, shares, False, [])
    if ranges > _MOST_WORST_RANGES:
        raise ValueError(
            f"a worst case takes at most {_MOST_WORST_RANGES} ranges, not {ranges}; give "
            "draws instead"
        )
    axes = [
        np.linspace(a, b, _LEVELS.get(ranges, 3) if b > a else 1)
        for a, b in zip(low, high, strict=True)
    ]
    values = np.array(list(itertools.product(*axes)))
    return Draws(values, np.full(len(values), 1 / len(values)), True, [])


def _drawn_columns(names: Sequence[str], table: Columns | None) -> dict[str, str]:
    """For each parameter that the table has, its column."""
    if table is None:
        return {}
    if not 1 <= len(table) <= _MOST_DRAWS:
        raise ValueError(
            f"there must be 1 to {_MOST_DRAWS:,} draws, not {len(table):,}; keep every tenth"
        )
    found = {}
    for column in table.names:
        with contextlib.suppress(ValueError):
            found[
                names[positions(column.replace("(Intercept)", "Intercept"), list(names), False)[0]]
            ] = column
    if not found:
        raise ValueError(
            "the draws need a column for a parameter; the parameters are "
            f"{', '.join(names) or 'none'}"
        )
    return found


def _ends(name: str, guess: Guess | None, missing: str) -> np.ndarray:
    ends = np.array(np.nan if guess is None else guess, float).ravel()
    if not np.isfinite(ends).all():
        raise ValueError(missing)
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be a number or a range from low to high, not {guess}")
    return ends[[0, -1]]


def _probabilities(table: Columns) -> np.ndarray:
    shares = table.numbers("probability") if "probability" in table.names else np.ones(len(table))
    if (shares < 0).any() or not shares.any():
        raise ValueError("the draws' probability must be zero or more, and not all zero")
    return shares / shares.sum()
