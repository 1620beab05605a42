"""A problem as everything below the doors reads it, and what the two forms answer about it.

The shapes given are those of one problem. In a flat batch every array has one more, leading axis:
the batch's size, or 1 if the whole batch shares the array.
"""

from dataclasses import field
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import STATIC, pytree
from jaxalloc._typing import Backend, Method, Stop
from jaxalloc.solution import Solution

GoalKind: TypeAlias = Literal["all", "mean", "columns", "matrix"]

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
}
"""For each array of a `Problem`, by name, how many trailing axes belong to one problem."""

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
    """

    target: Array | None
    kind: GoalKind = field(metadata=STATIC)
    determinant: bool = field(metadata=STATIC)

    @property
    def full_rank(self) -> bool:
        """Whether it needs every parameter, so that an optimal M is never singular."""
        return self.kind == "all"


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
        if self.goal.full_rank:
            return 0
        return self.candidates.p if self.goal.target is None else self.goal.target.shape[-1]


class Options(NamedTuple):
    """The static choices of a solve."""

    method: Method = "interior-point"
    stop: Stop = "efficiency"
    backend: Backend = "auto"
    record: int | None = None


class Optimum(NamedTuple):
    """What a method found."""

    solution: Solution
    dual: Array  # (p, s) the certificate's H, a multiple of M⁻K; s is 0 if M cannot be singular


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


def default_tol(dtype: np.dtype) -> float:
    """The tolerance that `tol=None` stands for."""
    return 1e-6 if dtype == jnp.float64 else 1e-4
