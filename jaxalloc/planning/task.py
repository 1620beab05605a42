"""A table's problem as the solvers take it, and their answer."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxalloc.candidates import from_factors
from jaxalloc.counts.exchange import ExactDesign, exact
from jaxalloc.planning.aims import Aim
from jaxalloc.planning.failures import raise_if_failed
from jaxalloc.planning.limits import Limit, as_constraints
from jaxalloc.planning.response import Response
from jaxalloc.solution import Solution, Status
from jaxalloc.solver.evaluate import Evaluation, evaluate
from jaxalloc.solver.solve import solve


class Answer(NamedTuple):
    amounts: np.ndarray  # weights or runs
    value: float  # in coded units
    bound: float
    converged: bool
    prices: np.ndarray | None  # of the limits
    least_favourable: np.ndarray | None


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
        raise_if_failed(self, found)
        return self._answer(found, found.weights)

    def whole_runs(self, seed: int) -> Answer:
        """What the search finds. It cannot take a task that `is_minimax`."""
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
        raise_if_failed(self, found)
        answer = self._answer(found, found.counts)
        if not plain or self.aim.degree is None:
            return answer
        bound = answer.bound ** (self.factors.shape[-1] / self.aim.degree)
        return answer._replace(value=float(self.judged(answer.amounts).value), bound=bound)

    def averaged(self, probabilities: np.ndarray) -> "Task":
        """With an average over the scenarios in place of their worst case."""
        response = copy.copy(self.response)
        response.draws = response.draws._replace(probabilities=probabilities, worst=False)
        return dataclasses.replace(self, response=response)

    def first_scenario(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The factors and the prior, without an axis for scenarios."""
        if self.factors.ndim == 3:
            return self.factors, self.prior
        return self.factors[0], None if self.prior is None else self.prior[0]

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

    def score(self, value: float) -> float:
        """The logarithm of a value's efficiency, up to a constant."""
        aim, draws = self.aim, self.response.draws
        with np.errstate(divide="ignore"):
            if draws.worst or aim.name == "E":
                return float(np.log(value))
            if draws.scenarios:
                return value if aim.degree else -value
            return value / aim.degree if aim.degree else -float(np.log(value))

    def in_user_units(self, value: float) -> float:
        aim, draws = self.aim, self.response.draws
        if draws.worst or aim.degree is None:
            return value
        return value + aim.offset / (aim.degree if draws.scenarios else 1)

    def judged(self, amounts: np.ndarray) -> Evaluation:
        """Designs (..., k) of this size, against the optimum under the same limits."""
        found = evaluate(
            self._wrapped(self.factors),
            amounts.astype(float),
            self.aim.criterion,
            total=self.total,
            **self._options(),
        )
        return jax.device_get(found)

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

    def _answer(self, found: Solution | ExactDesign, amounts: Array) -> Answer:
        emphasis = found.least_favourable if isinstance(found, Solution) else None
        return Answer(
            amounts=np.asarray(amounts),
            value=float(found.value),
            bound=float(found.efficiency_bound),
            converged=bool(np.asarray(found.status) == Status.CONVERGED),
            prices=None if found.prices is None else np.asarray(found.prices),
            least_favourable=None if emphasis is None else np.asarray(emphasis),
        )
