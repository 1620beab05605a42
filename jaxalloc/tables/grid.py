"""Candidates as every combination of some factors' levels."""

import math
from collections.abc import Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from jaxalloc._extras import optional
from jaxalloc.tables.columns import check_rows

_FORMS = "write NAME=LOW:HIGH:STEP, NAME=LOW:HIGH/COUNT or NAME=A,B,C"


def build_grid(specifications: Sequence[str]) -> Any:
    """The full factorial of factors such as "temp=20:80:10", "dose=0:1/5" and "catalyst=A,B"."""
    pandas = optional("pandas", "A grid of candidates")
    factors: dict[str, list[Any]] = {}
    for specification in specifications:
        name, _, levels = (part.strip() for part in specification.partition("="))
        if not name or not levels or name in factors:
            raise ValueError(
                f"cannot read --grid {specification!r}: {_FORMS}, once for each factor"
            )
        factors[name] = (
            _range(levels, specification)
            if ":" in levels and "," not in levels
            else _list(levels, specification)
        )
        check_rows(math.prod(map(len, factors.values())))
    frame = pandas.MultiIndex.from_product(factors.values(), names=list(factors)).to_frame(
        index=False
    )
    frame.index = frame.index + 1
    return frame


def _range(text: str, specification: str) -> list[Any]:
    """Decimal arithmetic, so that 0:1:0.1 holds 0.3 and ends at 1."""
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
    return _plain([float(low + step * index) for index in range(size)])


def _list(text: str, specification: str) -> list[Any]:
    levels = [level.strip() for level in text.split(",")]
    if "" in levels or len(set(levels)) < len(levels):
        raise ValueError(f"--grid {specification!r} has an empty or repeated level; remove it")
    try:
        return _plain([float(level) for level in levels])
    except ValueError:
        return levels


def _plain(levels: list[float]) -> list[Any]:
    whole = all(level.is_integer() and abs(level) < 2**53 for level in levels)
    return [int(level) for level in levels] if whole else levels
