"""Candidates as every combination of some factors' levels."""

import math
import warnings
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._typing import DataFrame
from jaxalloc.tables.columns import check_rows

Levels: TypeAlias = Sequence[float] | Sequence[str]
Factors: TypeAlias = dict[str, Levels]

MAX_COMBINATIONS = 10**9  # of a grid, before its filter
_FORMS = "write NAME=LOW:HIGH:STEP, NAME=LOW:HIGH/COUNT or NAME=A,B,C"


class _Steps(NamedTuple):
    """Evenly spaced levels, in decimal arithmetic, so that 0:1:0.1 holds 0.3 and ends at 1."""

    specification: str
    low: Decimal
    step: Decimal
    size: int
    high: Decimal | None  # as it was typed, if the steps may miss it


def read_factors(specifications: Sequence[str], filtered: bool = True) -> Factors:
    """The levels of factors such as "temp=20:80:10", "dose=0:1/5" and "catalyst=A,B".

    Unless it will be `filtered`, a grid that is too large is refused first.
    """
    given: dict[str, Levels | _Steps] = {}
    for specification in specifications:
        name, _, levels = (part.strip() for part in specification.partition("="))
        if not name or not levels or name in given:
            raise ValueError(
                f"cannot read --grid {specification!r}: {_FORMS}, once for each factor"
            )
        is_range = ":" in levels and "," not in levels
        given[name] = _steps(levels, specification) if is_range else _list(levels, specification)
    count = math.prod(own.size if isinstance(own, _Steps) else len(own) for own in given.values())
    if not filtered:
        check_rows(count)
    return {name: _levels(own) if isinstance(own, _Steps) else own for name, own in given.items()}


def check_combinations(count: int) -> None:
    """Raise if a grid is too large even to filter."""
    if count > MAX_COMBINATIONS:
        raise ValueError(
            f"the grid has {count:,} combinations to filter; the limit is "
            f"{MAX_COMBINATIONS:,}, unless linear limits leave few of them. Use fewer levels"
        )


def build_grid(factors: Factors, levels: np.ndarray | None = None) -> DataFrame:
    """The full factorial, numbered from 1; or only its rows with these `levels` (n, factors)."""
    pandas = optional("pandas", "A grid of candidates")
    shape = tuple(map(len, factors.values()))
    if levels is None:
        check_rows(math.prod(shape))
        levels = levels_at(np.arange(math.prod(shape)), shape)
    columns = {
        name: pandas.Index(own).take(chosen)
        for (name, own), chosen in zip(factors.items(), levels.T, strict=True)
    }
    places = np.arange(len(levels))  # if the full factorial's numbers would overflow
    if math.prod(shape) < 2**63:
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        places = np.einsum("na,a->n", levels, np.array(strides, np.int64))
    return pandas.DataFrame(columns, index=places + 1)


def levels_at(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(n, factors) of the rows at these places in the full factorial, from 0."""
    levels = np.empty((len(shape), len(places)), np.min_scalar_type(-max(shape)))
    for axis, size in enumerate(shape):
        levels[axis] = places // math.prod(shape[axis + 1 :]) % size
    return levels.T


def _steps(text: str, specification: str) -> _Steps:
    span, slash, count = text.partition("/")
    try:
        low, high, *rest = map(Decimal, span.split(":"))
        (step,) = [*rest, (high - low) / (int(count) - 1)] if slash else rest
        size = int(count) if slash else int((high - low) / step) + 1
        if not (step > 0 and high >= low):
            raise ValueError
    except (ValueError, ArithmeticError, InvalidOperation) as error:
        raise ValueError(
            f"cannot read --grid {specification!r}: {_FORMS}, with LOW < HIGH and a positive step"
        ) from error
    check_rows(size)
    return _Steps(specification, low=low, step=step, size=size, high=None if slash else high)


def _levels(steps: _Steps) -> Levels:
    specification, low, step, size, high = steps
    levels = _plain([float(low + step * index) for index in range(size)])
    if high is not None and low + step * (size - 1) != high:
        shown = levels if size <= 6 else [*levels[:3], "...", *levels[-2:]]
        warnings.warn(
            f"--grid {specification} does not reach its upper end, {high}: the levels are "
            f"{', '.join(map(str, shown))}. The order is LOW:HIGH:STEP, and LOW:HIGH/COUNT always "
            "includes both ends",
            stacklevel=2,
        )
    return levels


def _list(text: str, specification: str) -> Levels:
    levels = [level.strip() for level in text.split(",")]
    if "" in levels or len(set(levels)) < len(levels):
        raise ValueError(f"--grid {specification!r} has an empty or repeated level; remove it")
    try:
        return _plain([float(level) for level in levels])
    except ValueError:
        return levels


def _plain(levels: list[float]) -> Levels:
    whole = all(level.is_integer() and abs(level) < 2**53 for level in levels)
    return [int(level) for level in levels] if whole else levels
