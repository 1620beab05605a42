"""Budgets and quotas, as rows of constraints with names."""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxalloc._inputs import check_entries
from jaxalloc._text import nearest
from jaxalloc.constraints import MAX_CONSTRAINTS, AtLeast, AtMost, Constraint, Exactly
from jaxalloc.tables.columns import Columns, clean_name
from jaxalloc.tables.levels import find_level, level_name

Budgets: TypeAlias = str | Sequence[str] | Mapping[str, float]
Quota: TypeAlias = float | str | Mapping[object, float | str]
Quotas: TypeAlias = str | Sequence[str] | Mapping[str, Quota]

ON_PAPER = 1e-9  # 70% of 10 runs is 7, though the product is not
_KINDS = {"<=": AtMost, ">=": AtLeast, "=": Exactly}
_EXAMPLES = {"budget": "cost=1000", "quota": "site=A:10,B:20"}


class Limit(NamedTuple):
    """row · amounts, compared with the limit."""

    name: str
    row: np.ndarray
    sense: str  # one of <=, >= and =
    limit: float
    shown: bool = True  # in the account
    share: float = 0.0  # of all the runs, which is added to the limit

    def allowed(self, runs: float) -> float:
        """The limit in a design of this size."""
        return self.limit + self.share * runs


def budget_limits(given: Budgets | None, table: Columns) -> list[Limit]:
    """From {"cost": 1000}, or text such as "cost=1000"."""
    entries = _entries(given, "budget")
    limits = []
    check_limit_count(len(entries), len(table))
    for name, sense, amount in entries:
        costs = table.numbers(name)
        total = table.number_of(name, str(amount))
        if np.isnan(total):
            total = table.number_of(name, _ungrouped(str(amount).strip("$€£ ")))
        if not np.isfinite(total):
            raise ValueError(f"the budget for {name} must be a number, not {amount!r}")
        at_most_by_default = "<=" if sense == "=" else sense
        limits.append(Limit(name=name, row=costs, sense=at_most_by_default, limit=total))
    return limits


def quota_limits(given: Quotas | None, table: Columns) -> list[Limit]:
    """From {"site": {"A": 10}, "unit": 1, "arm": "equal"}, or text such as "site<=A:10,B:20%"."""
    limits: list[Limit] = []
    for name, sense, quota in _entries(given, "quota"):
        codes, levels = table.categories(name)
        if isinstance(quota, str) and ":" in quota:
            items = (item.rpartition(":") for item in re.split(r",(?!\d{3}(?:,|$))", quota))
            quota = {level: count for level, _, count in items}
        counts = quota if isinstance(quota, Mapping) else dict.fromkeys(levels, quota)
        check_limit_count(len(limits) + len(counts), len(table))
        for label, count in counts.items():
            if (level := find_level(level_name(label), levels)) is None:
                raise ValueError(
                    f"the quota names {label!r}, which is no level of {name}. "
                    f"{nearest(str(label), levels)}"
                )
            runs, share = (0.0, 1 / len(levels)) if count == "equal" else _amount(count, name)
            row = (codes == level).astype(float)
            title = f"{name} {levels[level]}"
            limits.append(Limit(name=title, row=row, sense=sense, limit=runs, share=share))
    return limits


def check_whole_quotas(quotas: Sequence[Limit], runs: int | None) -> None:
    """Raise if an exact quota is no whole number, in a design of so many whole runs."""
    for quota in quotas:
        if quota.sense != "=" or (quota.share and runs is None):
            continue
        wanted = quota.allowed(runs or 0)
        if abs(wanted - round(wanted)) > ON_PAPER:
            source = f", {quota.share:.4g} of the {runs} runs," if quota.share else ""
            raise ValueError(
                f"the quota for {quota.name}{source} is {wanted:.6g} runs, which is not a whole "
                "number. Change the quota or the number of runs, or use >= or <="
            )


def percentage(text: str) -> float | None:
    """The share that text such as "70%" stands for; None for any other text."""
    match = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*%\s*", text)
    return float(match[1]) / 100 if match else None


def check_limit_count(count: int, candidates: int) -> None:
    """Raise before too many rows are built."""
    if count > MAX_CONSTRAINTS:
        raise ValueError(
            f"that makes {count:,} limits; the most is {MAX_CONSTRAINTS:,}. Use fewer levels"
        )
    check_entries((count, candidates), "the limits")


def as_constraints(limits: Sequence[Limit], runs: int | None) -> list[Constraint]:
    """One constraint for each stretch of limits with the same sense, to keep their order."""
    constraints = []
    for sense, stretch in itertools.groupby(limits, key=lambda item: item.sense):
        group = list(stretch)
        rows = np.array([item.row - (0 if runs else item.share) for item in group])
        constraints.append(_KINDS[sense](rows, [item.allowed(runs or 0) for item in group]))
    return constraints


def _entries(given: Budgets | Quotas | None, kind: str) -> list[tuple[str, str, object]]:
    if isinstance(given, Mapping):
        return [(clean_name(name), "=", value) for name, value in given.items()]
    entries: list[tuple[str, str, object]] = []
    for text in [given] if isinstance(given, str) else given or []:
        if not (parts := re.fullmatch(r"(.+?)(<=|>=|=)=?(.+)", text)):
            raise ValueError(
                f"cannot read the {kind} {text!r}; write it as {_EXAMPLES[kind]}, with =, <= or >="
            )
        entries.append((clean_name(parts[1]).strip("`"), parts[2], parts[3].strip()))
    return entries


def columns_named(given: Budgets | Quotas | None, kind: str) -> list[str]:
    """By budgets or by quotas, as `kind` says."""
    return [name for name, _, _ in _entries(given, kind)]


def _amount(value: object, name: str) -> tuple[float, float]:
    """A quota's runs and its share, one of which is zero. A number below 1 is a share."""
    share = percentage(value) if isinstance(value, str) else None
    if share is not None and share <= 1:
        return 0.0, share
    try:
        count = float(_ungrouped(str(value)))
    except ValueError:
        count = np.nan
    if not 0 <= count < np.inf:
        raise ValueError(
            f"a quota for {name} must be a number of runs, a share such as 0.5 or 50%, or equal; "
            f"not {value!r}"
        )
    return (0.0, count) if count < 1 else (count, 0.0)


def _ungrouped(text: str) -> str:
    """Without the commas of 2,000."""
    return text.replace(",", "") if re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", text) else text
