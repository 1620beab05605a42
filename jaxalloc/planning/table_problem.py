"""A table's problem, in numbers. Use it with x64 on."""

import dataclasses
import functools
from typing import TypedDict

import jax
import numpy as np

from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criterion
from jaxalloc.planning.blocks import Blocks
from jaxalloc.planning.bounds import Size
from jaxalloc.planning.criterion import NamedCriterion
from jaxalloc.planning.draws import Draws
from jaxalloc.planning.limits import Limit, as_constraints
from jaxalloc.planning.table import Table
from jaxalloc.scenarios import Scenarios
from jaxalloc.solver.scores import OwnOptima, Scores, own_optima_of, score_of_value, scores_of


class Arguments(TypedDict):
    """Those that `solve`, `exact` and `evaluate` share."""

    candidates: Candidates | Scenarios
    criterion: Criterion
    prior: Candidates | Scenarios | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    constraints: list[Constraint]


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableProblem:
    """Its k candidates are those of the table, once for each new block."""

    table: Table
    blocks: Blocks | None
    draws: Draws
    factors: np.ndarray  # (..., k, r, p), with scenarios in front
    prior: np.ndarray | None  # the factors of all the runs already made
    criterion: NamedCriterion
    size: Size
    lower: np.ndarray | None
    upper: np.ndarray | None
    limits: list[Limit]
    notes: list[str]
    wider: "TableProblem | None" = None  # on more candidates, where the own optima are found

    @functools.cached_property
    def arguments(self) -> Arguments:
        return Arguments(
            candidates=self.draws.wrapped(self.factors),
            criterion=self.criterion.coded,
            prior=None if self.prior is None else self.draws.wrapped(self.prior),
            lower=self.lower,
            upper=self.upper,
            constraints=as_constraints(self.limits, self.size.runs),
        )

    @functools.cached_property
    def own_optima(self) -> OwnOptima:
        """Of each scenario by itself, under the same limits."""
        if self.wider is not None:
            return self.wider.own_optima
        return jax.device_get(own_optima_of(**self.arguments, total=self.size.total))

    @property
    def references(self) -> OwnOptima | None:
        """What a worst case is measured against."""
        return self.own_optima if self.draws.worst else None

    @property
    def has_kinks(self) -> bool:
        return self.criterion.name in ("E", "G") or self.draws.worst

    def scores(self, amounts: np.ndarray) -> Scores:
        """Of any design, whether or not it meets the limits."""
        candidates, prior = self.arguments["candidates"], self.arguments["prior"]
        weights = amounts.astype(float)
        found = scores_of(candidates, self.criterion.coded, prior, weights, self.references)
        return jax.device_get(found)

    def score_of(self, value: float) -> float:
        return float(score_of_value(self.arguments["candidates"], self.criterion.coded, value))

    def in_user_units(self, value: float) -> float:
        """From coded units. Only the logarithm of a determinant differs."""
        if self.draws.worst or self.criterion.degree is None:
            return value
        divisor = self.criterion.degree if self.draws.scenarios else 1
        return value + self.criterion.offset / divisor

    def in_scenario(self, index: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The factors and the prior, without an axis for scenarios."""
        if not self.draws.scenarios:
            return self.factors, self.prior
        return self.factors[index], None if self.prior is None else self.prior[index]
