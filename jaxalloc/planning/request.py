"""The arguments of `design`, and the combinations of them that are refused."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxalloc._inputs import check_whole, one_of
from jaxalloc._options import either, option
from jaxalloc._typing import DataFrame
from jaxalloc.counts.exchange import MAX_RUNS
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.planning.aims import Wishes
from jaxalloc.planning.draws import Guess
from jaxalloc.planning.limits import Budgets, Quotas
from jaxalloc.planning.response import Family


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `design`."""

    frame: DataFrame | None
    model: str | None
    runs: int | str | None
    where: str | None
    repeats: bool
    lower: float | str | None
    upper: float | str | None
    existing: DataFrame | None
    seed: int
    wishes: Wishes
    family: Family
    budget: Budgets | None
    quota: Quotas | None
    blocks: int | Sequence[int] | None
    centre_runs: int
    mean: str | None
    theta: Mapping[str, Guess]
    draws: DataFrame | None
    worst_case: bool
    ranges: Mapping[str, tuple[float, float]] | None
    coded: bool
    average_over: str

    @property
    def is_whole(self) -> bool:
        """Whether it asks for whole runs."""
        return self.runs is not None or self.blocks is not None


def check_request(request: Request) -> None:
    """Raise for what is wrong before any table is read."""
    sized = request.is_whole or request.budget is not None
    if not sized and (request.existing is not None or not request.repeats or request.centre_runs):
        raise ValueError(
            "runs already made, centre runs and forbidding repeats all need the number "
            f"of new runs ({option('runs')})"
        )
    if request.runs is not None and request.runs != "auto":
        checked_runs(request.runs, 1, MAX_RUNS)
    if not 0 <= request.seed < 2**63:
        raise ValueError(f"{option('seed')} must be from 0 to 2**63 - 1, not {request.seed}")
    check_whole(request.centre_runs, option("centre_runs"), 0, MAX_RUNS)
    one_of(request.average_over, "average_over", ("candidates", "region"))
    if request.average_over == "region" and request.wishes.criterion != "I":
        raise ValueError(
            f"only the I criterion averages over the region; add {option('criterion', 'I')}"
        )
    if request.mean is not None and (request.model is not None or request.coded):
        raise ValueError(
            "a mean takes the place of a model, and has no coded units; give one of them"
        )
    if request.theta and request.mean is None:
        raise ValueError(
            f"{option('theta')} is for the parameters of a mean; for a model's terms, use "
            f"{option('beta')}"
        )
    if request.ranges and request.lower:
        raise ValueError(
            f"{option('lower')} asks for runs at every candidate, and a range has no end of "
            f"them; list its levels {either('with --grid', 'in the frame')}, or use a quota"
        )
