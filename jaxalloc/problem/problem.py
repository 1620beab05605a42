"""What is to be solved, and by which method."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import STATIC, epsilon, pytree
from jaxalloc._batching import each, end_to_end, part_of
from jaxalloc._typing import Backend, Method, Stop
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Aim, Objective

T = TypeVar("T")

OWN_AXES = {
    "array": 3,
    "mask": 1,
    "parameters": 0,
    "target": 2,
    "lower": 1,
    "upper": 1,
    "init": 1,
    "tol": 0,
    "max_iter": 0,
    "runs": 0,
    "total": 0,
    "rows": 2,
    "limits": 1,
    "equal": 1,
    "sizes": 1,
    "probabilities": 1,
    "references": 1,
    "efficiencies": 1,
    "doubts": 1,
}
"""For each array of a `Problem`, by name, how many trailing axes belong to one problem."""

PER_SCENARIO = ("array", "parameters", "target")
"""The arrays that have one more axis of their own, in front, when there are scenarios."""

MAX_NEWTON_SIZE = 8192
"""The order of the largest linear system that a method or a derivative may set up."""

MAX_ITER = 10_000
"""The most updates, unless the caller or the method sets another limit."""

LIMIT_NOISE = 16
"""A constraint is met if it is missed by less than this many ε of its terms."""

FLOOR_ALLOWANCE = 1e-4
"""A score may be below its floor by this share of `tol`, so floors are raised by as much."""


@pytree
class Constraints:
    """rows · w <= limits, or = where `equal`."""

    rows: Array  # (m, k)
    limits: Array  # (m,)
    equal: Array  # (m,)
    sizes: Array  # (m,) of the terms that went into each limit, which set its rounding error

    def balances(self, weights: Array) -> Array:
        """(m,) by how much the weights exceed each limit."""
        return self.rows @ weights - self.limits

    def noise(self, weights: Array) -> Array:
        """(m,) ε times the size of each constraint's terms."""
        return epsilon(weights) * (jnp.abs(self.rows) @ weights + self.sizes)

    def misses(self, balances: Array) -> Array:
        """By how much each constraint is broken; negative where it has room."""
        return jnp.where(self.equal, jnp.abs(balances), balances)


@pytree
class Problem:
    """Find weights within the limits that are best for M = prior + Σ w_l A_l.

    A problem is in *standard form* when its weights sum to 1 and its constraints have no units.
    `solver/standardise.py` brings it to that form, and the methods see no other.
    """

    candidates: Information
    objective: Objective
    tol: Array  # ()
    max_iter: Array  # () int32
    prior: Information | None = None
    lower: Array | None = None  # (k,)
    upper: Array | None = None  # (k,)
    constraints: Constraints | None = None
    init: Array | None = None  # (k,) where a method starts, or the design that a task is about
    runs: Array | None = None  # () int32, for `exact`; the prior and bounds then count runs
    total: Array | None = None  # () the weights' sum, if it is fixed and is not 1
    # True if only the bounds and constraints limit the weights' sum.
    free_total: bool = field(default=False, metadata=STATIC)
    # True if the caller reads the certificate's dual, even where the weights determine it.
    wants_dual: bool = field(default=False, metadata=STATIC)

    @property
    def dtype(self) -> np.dtype:
        return self.candidates.array.dtype

    @property
    def scenarios(self) -> int:
        """Their number; 0 for a problem without any."""
        return self.objective.scenarios

    @property
    def m(self) -> int:
        """The number of constraints."""
        return 0 if self.constraints is None else self.constraints.rows.shape[-2]

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def capped(self) -> bool:
        return self.upper is not None

    @property
    def sums_to_one(self) -> bool:
        return self.total is None and not self.free_total

    @property
    def is_plain(self) -> bool:
        """Whether it has one determinant or trace, and no constraints."""
        return not (self.scenarios or self.objective.has_kinks or self.m)

    @property
    def dual_shape(self) -> tuple[int, ...]:
        """That of `Optimum.dual`, which has no columns where nothing reads it."""
        p, objective = self.candidates.p, self.objective
        is_read = self.wants_dual or not objective.full_rank or objective.has_kinks or self.m > 0
        columns = objective.dual_columns(p) if is_read else 0
        return (self.scenarios, p, columns) if self.scenarios else (p, columns)

    def by_aim(self) -> list[tuple[slice, "Problem"]]:
        """One problem as a flat batch for each aim, in which a scenario is a problem by itself.

        Each comes with the places of its scenarios.
        """
        apart = PER_SCENARIO if self.scenarios else ()

        def batch_of(aim: Aim, span: slice) -> Problem:
            return jax.tree.map_with_path(
                lambda path, leaf: leaf[span] if path[-1].name in apart else leaf[None],
                replace(self, objective=self.objective.of_one_scenario(aim)),
            )

        return [(span, batch_of(aim, span)) for aim, span in self.objective.spans()]

    def in_each_scenario(self, function: Callable[..., T], *more: object) -> T:
        """`function(scenario, *more)` for each scenario as a problem by itself.

        The results, and `more`, have a leading axis for them, even if there is only one.
        """
        return end_to_end(
            [each(function, alike, *part_of(more, span)) for span, alike in self.by_aim()]
        )

    def score_of(self, value: Array) -> Array:
        return self.objective.score_of(value, self.candidates.own_p)

    def value_of(self, score: Array) -> Array:
        return self.objective.value_of(score, self.candidates.own_p)


class Options(NamedTuple):
    """The static choices of a solve."""

    method: Method = "interior-point"
    stop: Stop = "efficiency"
    backend: Backend = "auto"
    record: int | None = None
    precise: bool = False  # search in float64 for a float32 problem; see `precision.py`

    def search_dtype(self, problem: Problem) -> np.dtype:
        """The one that the search runs in."""
        return np.dtype(np.float64) if self.precise else problem.dtype


def floor_allowance(tol: Array) -> Array:
    """By how much a score may be below its reference, and still meet its floor."""
    return FLOOR_ALLOWANCE * jnp.minimum(tol, 1) + LIMIT_NOISE * epsilon(tol)


def default_tol(dtype: np.dtype, minimax: bool = False) -> float:
    """The tolerance that `tol=None` stands for."""
    if dtype == jnp.float64:
        return 1e-6
    return 1e-2 if minimax else 1e-4
