"""A problem as everything below the doors reads it, and what the two forms answer about it.

The shapes given are those of one problem. In a flat batch every array has one more, leading axis:
the batch's size, or 1 if the whole batch shares the array.
"""

from dataclasses import field, replace
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import STATIC, pytree
from jaxalloc._typing import Backend, Method, Stop
from jaxalloc.solution import Solution

GoalKind: TypeAlias = Literal["all", "mean", "columns", "matrix"]
Rule: TypeAlias = Literal["log", "mean", "worst", "standardised"]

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
}
"""For each array of a `Problem`, by name, how many trailing axes belong to one problem."""

PER_SCENARIO = ("array", "parameters", "target")
"""The arrays that have one more axis of their own, in front, when there are scenarios."""

MAX_NEWTON_SIZE = 8192
"""The order of the largest linear system that a method or a derivative may set up."""

_MOST_FOLDED = 10_000  # XLA takes seconds to fold a longer constant, and logs an alarm about it


@pytree
class Information:
    """A list of information matrices A_l: the candidates', or those that add up to a prior."""

    array: Array  # (k, r, p) factors F_l with A_l = F_l'F_l; or (k, p, p), the A_l, if `squared`
    mask: Array | None = None  # (k,) False for an entry to ignore, which may hold anything
    parameters: Array | None = None  # () the problem's own p, where columns are padded
    squared: bool = field(default=False, metadata=STATIC)

    @property
    def k(self) -> int:
        return self.array.shape[-3]

    @property
    def r(self) -> int:
        return self.array.shape[-2]

    @property
    def p(self) -> int:
        return self.array.shape[-1]

    @property
    def present(self) -> Array:
        """(k,) True for each entry that is neither masked nor padding."""
        if self.mask is not None:
            return self.mask
        everything = jnp.ones(self.k, bool)
        return lax.optimization_barrier(everything) if self.k > _MOST_FOLDED else everything

    @property
    def own_p(self) -> Array:
        """The number of parameters, padding excluded."""
        return jnp.asarray(self.p if self.parameters is None else self.parameters, jnp.int32)

    @property
    def identity(self) -> Array:
        """(p, p) the identity, with zeros for padded parameters."""
        return jnp.diag(jnp.arange(self.p) < self.own_p).astype(self.array.dtype)


@pytree
class Goal:
    """A criterion: the trace or the determinant of K'M⁻K. `kind` says where K comes from.

    "all": K is the identity. "mean": KK' is the mean of the A_l.
    "columns": `target` is K, (p, s). "matrix": `target` is KK', (p, p).

    With `largest`, the trace gives way to the largest eigenvalue for "all", and to the largest
    diagonal entry for "columns".
    """

    target: Array | None
    kind: GoalKind = field(metadata=STATIC)
    determinant: bool = field(metadata=STATIC)
    largest: bool = field(default=False, metadata=STATIC)

    @property
    def full_rank(self) -> bool:
        """Whether it needs every parameter, so that an optimal M is never singular."""
        return self.kind == "all"


@pytree
class Constraints:
    """rows · w <= limits, or = where `equal`."""

    rows: Array  # (m, k)
    limits: Array  # (m,)
    equal: Array  # (m,)
    sizes: Array | None = None  # (m,) once rows are centred: the limits' former size, for rounding


@pytree
class Blend:
    """How S scenarios make one criterion, from their scores.

    "log": the mean score. "mean": the mean of exp(−score). "worst": the least score, and
    "standardised": the least of score − reference.
    """

    probabilities: Array  # (S,) of any positive sum
    references: Array | None  # (S,)
    rule: Rule = field(metadata=STATIC)
    # True if the caller gave the probabilities, so that some may be zero.
    weighted: bool = field(default=False, metadata=STATIC)

    @property
    def shares(self) -> Array:
        """The probabilities, scaled to sum to 1."""
        return self.probabilities / self.probabilities.sum(-1, keepdims=True)

    @property
    def is_worst(self) -> bool:
        return self.rule in ("worst", "standardised")


@pytree
class Problem:
    """Find weights within the bounds, summing to 1, that are best for M = prior + Σ w_l A_l."""

    candidates: Information
    goal: Goal
    prior: Information | None
    lower: Array | None  # (k,)
    upper: Array | None  # (k,)
    init: Array | None  # (k,) where a method starts; for `evaluate`, the design to judge
    tol: Array  # ()
    max_iter: Array  # () int32
    runs: Array | None = None  # () int32, for `exact`; the prior and bounds then count runs
    constraints: Constraints | None = None
    blend: Blend | None = None
    total: Array | None = None  # () the weights' sum, if it is not 1. No form sees this.
    free_total: bool = field(default=False, metadata=STATIC)  # nor this

    @property
    def scenarios(self) -> int:
        """Their number; 0 for a problem without any."""
        return 0 if self.blend is None else self.blend.probabilities.shape[-1]

    @property
    def m(self) -> int:
        """The number of constraints."""
        return 0 if self.constraints is None else self.constraints.rows.shape[-2]

    @property
    def is_minimax(self) -> bool:
        """Whether the criterion is the worst of several, which only `jax.numpy` solves."""
        return self.goal.largest or (self.blend is not None and self.blend.is_worst)

    @property
    def is_general(self) -> bool:
        """Whether it has more than bounds and one smooth criterion. Its value is then a score."""
        return self.m > 0 or self.blend is not None or self.goal.largest

    @property
    def needs_standard_form(self) -> bool:
        """Whether a door must pass it through `solver/general/`."""
        return self.is_general or self.total is not None or self.free_total

    @property
    def parts(self) -> int:
        """The length of `Optimum.emphasis`."""
        if self.goal.largest:
            return 0 if self.goal.target is None else self.goal.target.shape[-1]
        return self.scenarios if self.is_minimax else 0

    def by_scenario(self) -> "Problem":
        """For one problem, the flat batch in which each scenario is a problem by itself."""
        apart = PER_SCENARIO if self.blend is not None else ()
        return jax.tree.map_with_path(
            lambda path, leaf: leaf if path[-1].name in apart else leaf[None],
            replace(self, blend=None),
        )

    @property
    def dtype(self) -> np.dtype:
        return self.candidates.array.dtype

    @property
    def bounded(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def capped(self) -> bool:
        return self.upper is not None

    @property
    def dual_columns(self) -> int:
        """The width of `Optimum.dual`."""
        p, target = self.candidates.p, self.goal.target
        if self.goal.largest and target is not None:
            return min(p, target.shape[-1])
        if self.goal.full_rank:
            return p if self.goal.largest or self.m else 0
        return p if target is None else target.shape[-1]


class Options(NamedTuple):
    """The static choices of a solve."""

    method: Method = "interior-point"
    stop: Stop = "efficiency"
    backend: Backend = "auto"
    record: int | None = None
    precise: bool = False  # solve E, `Largest` and worst cases in float64, whatever their dtype


class Optimum(NamedTuple):
    """What a method found."""

    solution: Solution
    dual: Array  # (p, s) the certificate's H, a multiple of M⁻K; s is 0 if nothing needs it
    # Only for a general problem, whose dual has a leading axis for the scenarios, or of 1:
    multipliers: Array | None = None  # (m,) of the constraints; a proof, if they conflict
    faults: Array | None = None  # (S,) a Status code for each scenario
    emphasis: Array | None = None  # (parts,) the weights of the worst case
    free: Array | None = None  # (k,) as in `Multipliers`. No form sets it.


class Multipliers(NamedTuple):
    """The least multipliers of an optimum's constraints."""

    values: Array  # (m,)
    free: Array  # (k,) the weights inside their bounds, and any that an eased limit would move


class Quest(NamedTuple):
    """What the search for whole runs needs, beside a problem that is per run and in standard form.

    That problem's `init` is its optimum, and its constraints count runs.
    """

    runs: Array  # () int32
    lower: Array  # (k,) int32
    upper: Array
    key: Array  # (2,) int32
    ceiling: Array  # the optimum's score; NaN for a problem that is not to be searched
    allowances: Array  # (m,) the share of each constraint's terms that may be rounding


class Counts(NamedTuple):
    """What that search found."""

    counts: Array  # (k,) int32; all zero if it found no design
    needed: Array  # the runs that would then estimate the criterion; 0 if the constraints failed


class Verdict(NamedTuple):
    """What a given design is worth."""

    value: Array  # the worst possible unless the design estimates the criterion; NaN if invalid
    sensitivities: Array  # (k,) NaN unless the value is finite
    efficiency_bound: Array


@pytree
class Linearised:
    """An optimum in its own coordinates, in which M is the identity.

    With Ã_l = T'A_l T, the gains <N, Ã_l> fall as the weights rise, by the Hessian
    H_lm = 2 tr(Ã_l N Ã_m), less tr(Ã_l N Ã_m N) for a determinant.
    """

    candidates: Information
    free: Array  # (k,) the weights that are strictly inside their bounds
    transform: Array  # (p, p) T
    slope: Array  # (p, p) N
    determinant: bool = field(metadata=STATIC)


def default_tol(dtype: np.dtype, minimax: bool = False) -> float:
    """The tolerance that `tol=None` stands for."""
    if dtype == jnp.float64:
        return 1e-6
    return 1e-2 if minimax else 1e-4
