"""A table's problem as the solvers take it, and their answer."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxalloc._text import some_of
from jaxalloc.candidates import from_factors
from jaxalloc.counts.exchange import advice_for, exact
from jaxalloc.counts.rounding import apportion
from jaxalloc.planning import cautions
from jaxalloc.planning.aims import Aim
from jaxalloc.planning.limits import Limit, as_constraints
from jaxalloc.planning.response import Response
from jaxalloc.solution import Status, explain
from jaxalloc.solver.evaluate import Evaluation, evaluate
from jaxalloc.solver.solve import solve

_NAMED_IN_CONFLICT = 8


class Answer(NamedTuple):
    amounts: np.ndarray  # weights or runs
    value: float  # in coded units
    bound: float
    converged: bool
    prices: np.ndarray | None  # of the limits


@dataclasses.dataclass(frozen=True)
class Task:
    """Use it with x64 on."""

    response: Response
    factors: np.ndarray  # (..., k, r, p), with scenarios in front
    prior: np.ndarray | None  # of all the runs already made
    aim: Aim
    lower: np.ndarray | None
    upper: np.ndarray | None
    limits: list[Limit]
    runs: int | None
    free: bool  # whether the limits set the size
    blocked: bool

    @property
    def is_minimax(self) -> bool:
        return self.aim.name in ("E", "G") or self.response.draws.worst

    @property
    def total(self) -> int | None:
        """What the fractional amounts sum to; None if the limits set it."""
        return None if self.free else self.runs or 1

    def weights(self, tol: float | None = None) -> Answer:
        """The optimum with fractional runs."""
        found = solve(
            self._wrapped(self.factors),
            self.aim.criterion,
            total=self.total,
            tol=tol,
            **self._options(),
        )
        status = self._checked(found)
        if status > Status.SINGULAR:
            raise ValueError(explain(status, (), None, found.scenario_status))
        return self._answer(found, found.weights)

    def whole_runs(self, seed: int) -> Answer:
        if self.is_minimax:
            return self._rounded()
        # In a linear model the blocks' own information is fixed, and plain D is searched faster.
        plain = (
            self.blocked and self.aim.name == "D" and self.response.is_linear and self.prior is None
        )
        key: Any = np.array(divmod(seed, 2**32), np.uint32)  # as jax.random.key would make it
        found = exact(
            self._wrapped(self.factors),
            self.runs,
            "D" if plain else self.aim.criterion,
            key=key,
            **self._options(),
        )
        status = self._checked(found)
        if status > Status.SINGULAR:
            raise ValueError(advice_for(found, status, ()))
        answer = self._answer(found, found.counts)
        if not plain or self.aim.degree is None:
            return answer
        bound = answer.bound ** (self.factors.shape[-1] / self.aim.degree)
        return answer._replace(value=float(self._in_all(answer.amounts).value), bound=bound)

    def per_run(self, amounts: np.ndarray, size: float) -> Evaluation:
        """Any amounts, scaled to 1, in a design of this size, whatever the limits."""
        with jax.enable_x64(True):
            prior = None if self.prior is None else self._wrapped(self.prior / size**0.5)
            return jax.device_get(
                evaluate(
                    self._wrapped(self.factors),
                    amounts.astype(float),
                    self.aim.criterion,
                    prior=prior,
                )
            )

    def efficiency(self, value: float, rival: float) -> float:
        """Of one value against another."""
        aim, draws = self.aim, self.response.draws
        if draws.worst or aim.name == "E":
            return value / rival if rival else np.inf
        if draws.scenarios:
            return float(np.exp(value - rival if aim.degree else rival - value))
        return float(np.exp((value - rival) / aim.degree)) if aim.degree else rival / value

    def in_user_units(self, value: float) -> float:
        aim, draws = self.aim, self.response.draws
        if draws.worst or aim.degree is None:
            return value
        return value + aim.offset / (aim.degree if draws.scenarios else 1)

    def scenario_efficiencies(self, amounts: np.ndarray) -> np.ndarray | None:
        """Against each scenario's own optimum under the same limits."""
        return (
            np.asarray(self._in_all(amounts).efficiencies)
            if self.response.draws.scenarios
            else None
        )

    def _in_all(self, amounts: np.ndarray) -> Evaluation:
        return evaluate(
            self._wrapped(self.factors),
            amounts.astype(float),
            self.aim.criterion,
            total=self.total,
            **self._options(),
        )

    def _rounded(self) -> Answer:
        best = self.weights()
        counts = np.asarray(apportion(best.amounts, self.runs or int(best.amounts.sum())))
        judged = self._in_all(counts)
        if not judged.efficiency_bound > 0:
            raise ValueError(
                "for E, G and a worst case, whole runs come from rounding the weights, "
                "and here that "
                "breaks a limit or cannot fit the model. Leave out the runs, add some, "
                "or use D, A or I"
            )
        return best._replace(
            amounts=counts, value=float(judged.value), bound=float(judged.efficiency_bound)
        )

    def _wrapped(self, factors: np.ndarray) -> Any:
        return self.response.draws.wrapped(from_factors(factors))

    def _options(self) -> dict[str, Any]:
        prior = None if self.prior is None else self._wrapped(self.prior)
        return {
            "prior": prior,
            "lower": self.lower,
            "upper": self.upper,
            "constraints": self._constraints,
        }

    @functools.cached_property
    def _constraints(self) -> list[Any]:
        return as_constraints(self.limits, None if self.free else self.runs)

    def _answer(self, found: Any, amounts: Any) -> Answer:
        prices = None if found.prices is None else np.asarray(found.prices)
        return Answer(
            np.asarray(amounts),
            float(found.value),
            float(found.efficiency_bound),
            int(found.status) == 0,
            prices,
        )

    def _checked(self, found: Any) -> Status:
        """Raises for the failures that a table can explain."""
        status = Status(int(found.status))
        if status == Status.SINGULAR:
            raise ValueError(self._why_singular(found.scenario_status))
        if status == Status.UNBOUNDED:
            raise ValueError(
                "the budgets and quotas leave some candidates without a limit, or allow over a "
                "million runs; give each a positive cost, or give the number of runs (--runs)"
            )
        conflict = np.flatnonzero(np.nan_to_num(0 if found.prices is None else found.prices))
        if status == Status.INFEASIBLE and len(conflict):
            names = some_of([self.limits[index].name for index in conflict], _NAMED_IN_CONFLICT)
            size = (
                f" with {self.runs} runs"
                if self.runs
                else ""
                if self.free
                else " with weights that sum to 1"
            )
            raise ValueError(f"the limits on {names} cannot be met{size}; relax one of them")
        return status

    def _why_singular(self, scenarios: Any) -> str:
        factors, prior, opening = self.factors, self.prior, ""
        if scenarios is not None:
            scenario = int(np.argmax(np.asarray(scenarios) > 0))
            factors, prior = factors[scenario], None if prior is None else prior[scenario]
            opening = (
                f"in scenario {scenario + 1}, with the values "
                f"{self.response.draws.values[scenario].round(6).tolist()}, "
            )
        names = self.response.parameters + ["a block's effect"] * (
            factors.shape[-1] - len(self.response.parameters)
        )
        mask = None if self.upper is None else np.broadcast_to(self.upper > 0, len(factors))
        return opening + cautions.why_singular(
            factors, prior, names, mask, limited=bool(self.limits)
        )
