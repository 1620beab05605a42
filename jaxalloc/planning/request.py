"""The arguments of `design` and `report`, and the combinations of them that are refused."""

import dataclasses
from collections.abc import Mapping, Sequence, Sized

from jaxalloc._inputs import check_whole, one_of
from jaxalloc._options import either, option
from jaxalloc._typing import DataFrame, Link
from jaxalloc.counts.exchange import MAX_RUNS
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.planning.draws import Guess
from jaxalloc.planning.limits import Budgets, Quotas, columns_named
from jaxalloc.tables.columns import clean_name


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assumptions:
    """The model and its planning values, as `design` and `report` both take them."""

    model: str | None
    family: str
    link: Link | None
    beta: Sequence[Guess] | Mapping[str, Guess] | None
    sigma: Guess | None
    alpha: Guess | None
    censor_time: float | str | None
    mean: str | None
    theta: Mapping[str, Guess] | None
    draws: DataFrame | None
    worst_case: bool

    @property
    def family_arguments(self) -> dict[str, object]:
        """Those that only some families take."""
        names = ("link", "beta", "sigma", "alpha", "censor_time")
        return {name: getattr(self, name) for name in names}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request(Assumptions):
    """The arguments of `design`."""

    frame: DataFrame | None
    runs: int | str | None
    criterion: str | None
    subset: Sequence[str] | None
    contrast: Mapping[str, float] | None
    predict_at: Mapping[str, object] | None
    quantile: float | None
    where: str | None
    repeats: bool
    lower: float | str | None
    upper: float | str | None
    existing: DataFrame | None
    seed: int
    budget: Budgets | None
    quota: Quotas | None
    blocks: int | Sequence[int] | None
    centre_runs: int
    ranges: Mapping[str, tuple[float, float]] | None
    coded: bool
    average_over: str

    @property
    def limiting_columns(self) -> list[str]:
        """Those of bounds, censoring times and costs, which are no factors by default."""
        given = (self.lower, self.upper, self.censor_time)
        named = [name for name in given if isinstance(name, str)]
        return [*map(clean_name, named), *columns_named(self.budget, "budget")]


def check_request(request: Request) -> None:
    """Raise for what is wrong before any table is read."""
    sized = any(given is not None for given in (request.runs, request.blocks, request.budget))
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
    if request.average_over == "region" and request.criterion != "I":
        raise ValueError(
            f"only the I criterion averages over the region; add {option('criterion', 'I')}"
        )
    check_assumptions(request)
    if request.mean is not None and request.coded:
        raise ValueError(f"a mean has no coded units; remove {option('coded')}")
    if request.ranges and request.lower:
        raise ValueError(
            f"{option('lower')} asks for runs at every candidate, and a range has no end of "
            f"them; list its levels {either('with --grid', 'in the frame')}, or use a quota"
        )


def check_assumptions(assumed: Assumptions) -> None:
    """Raise unless they are those of either a formula or a mean."""
    if assumed.mean is not None and assumed.model is not None:
        raise ValueError("a mean takes the place of a model; give one of them")
    has_theta = len(assumed.theta) > 0 if isinstance(assumed.theta, Sized) else bool(assumed.theta)
    if has_theta and not hasattr(assumed.theta, "keys"):
        raise ValueError("theta must give each value by name, as in {'ed50': 25}")
    if has_theta and assumed.mean is None:
        raise ValueError(
            f"{option('theta')} is for the parameters of a mean; for a model's terms, use "
            f"{option('beta')}"
        )
