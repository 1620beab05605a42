"""What makes one design better than another, and the three scales on which that is measured.

A *value* is the criterion as users know it, such as log det M or a variance. A *score* is the
logarithm of the criterion in the form that doubles when M doubles, so higher is better. A
difference of scores is a log *efficiency*.
"""

import math
from dataclasses import field, replace
from types import ModuleType
from typing import Literal, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import STATIC, epsilon, nan_if_moved, pytree

TargetKind: TypeAlias = Literal["all", "mean", "columns", "matrix"]
"""Where K comes from. "all": it is the identity. "mean": KK' is the mean of the A_l. "columns":
`target` is K, (p, s). "matrix": `target` is KK', (p, p)."""

ScenarioRule: TypeAlias = Literal["log", "mean", "worst", "standardised"]
"""The mean score; the mean of exp(−score); the least score; the least of score − reference.
Sweep folders store these words."""

Rule: TypeAlias = Literal["single", "largest variance", "least eigenvalue", ScenarioRule]
Scores = TypeVar("Scores", Array, np.ndarray)

_SCORE_NOISE = 8  # two scores are compared to within this many ε of their size


@pytree
class Objective:
    """Parts, each a trace or a determinant of K'M⁻K, and the rule that combines their scores.

    The parts are the scenarios; or the columns of K, for "largest variance"; or every direction of
    the parameters, for "least eigenvalue". Under the rule "single" there is one.
    """

    target: Array | None  # with scenarios, it has a leading axis for them
    kind: TargetKind = field(metadata=STATIC)
    determinant: bool = field(metadata=STATIC)
    rule: Rule = field(default="single", metadata=STATIC)
    probabilities: Array | None = None  # (S,) of the scenarios, of any positive sum
    references: Array | None = None  # (S,) each scenario's best score, for "standardised"
    # True if the caller gave the probabilities, so that some may be zero.
    may_have_zeros: bool = field(default=False, metadata=STATIC)

    @property
    def full_rank(self) -> bool:
        """Whether it needs every parameter, so that an optimal M is never singular."""
        return self.kind == "all"

    @property
    def is_minimax(self) -> bool:
        """Whether it is the worst of its parts, and so has kinks."""
        return self.rule not in ("single", "log", "mean")

    @property
    def scenarios(self) -> int:
        """Their number; 0 if there are none."""
        return 0 if self.probabilities is None else self.probabilities.shape[-1]

    @property
    def shares(self) -> Array:
        """(S,) the probabilities, scaled to sum to 1."""
        assert self.probabilities is not None
        return self.probabilities / self.probabilities.sum(-1, keepdims=True)

    @property
    def rival_parts(self) -> int:
        """The number of parts that a least favourable prior is over; 0 if there is none."""
        if self.rule == "largest variance" and self.target is not None:
            return self.target.shape[-1]
        return self.scenarios if self.is_minimax else 0

    def of_one_scenario(self) -> "Objective":
        """Without what combines the scenarios."""
        if not self.scenarios:
            return self
        return replace(
            self, rule="single", probabilities=None, references=None, may_have_zeros=False
        )

    def combine(self, scores: Array) -> Array:
        """One score from those (..., parts) of the parts. One of probability zero may have any."""
        if self.rule == "single":
            return scores[..., 0]
        if self.is_minimax:
            return (scores if self.references is None else scores - self.references).min(-1)
        shares = self.shares
        finite, possible = jnp.isfinite(scores), shares > 0
        failure = jnp.where(possible & ~finite, scores, 0).sum(-1)
        if self.may_have_zeros and self.probabilities is not None:
            change = self.probabilities - lax.stop_gradient(self.probabilities)
            failure += nan_if_moved(change, ~finite & ~possible)
        scores = jnp.where(finite, scores, 0)
        if self.rule == "log":
            return scores @ shares + failure
        least = lax.stop_gradient(jnp.where(possible, scores, jnp.inf).min(-1))
        # Only a scenario of probability zero can be this far below the least.
        furthest = math.log(jnp.finfo(scores.dtype).max) / 2
        shortfalls = jnp.minimum(least[..., None] - scores, furthest)
        return least - jnp.log(jnp.exp(shortfalls) @ shares) + failure

    def emphasis(self, scores: Array) -> Array:
        """How much each part's score counts in the combined one. It sums to 1."""
        return jax.grad(self.combine)(scores)

    def value_of(self, score: Array, parameters: Array) -> Array:
        """The value with this combined score, for a model with so many `parameters`."""
        if self.rule == "log":
            return score if self.determinant else -score
        if self.rule in ("standardised", "least eigenvalue"):
            return jnp.exp(score)
        if self.rule == "mean" or not self.determinant:
            return jnp.exp(-score)
        return score * self._degree(parameters, score)

    def score_of(self, value: Array, parameters: Array) -> Array:
        """The inverse of `value_of`."""
        if self.rule == "log":
            return value if self.determinant else -value
        if self.rule in ("standardised", "least eigenvalue"):
            return jnp.log(value)
        if self.rule == "mean" or not self.determinant:
            return -jnp.log(value)
        return value / self._degree(parameters, value)

    @staticmethod
    def efficiency(score: Scores, other: Scores) -> Scores:
        """That of a design with this `score`, against one with the `other`."""
        with np.errstate(invalid="ignore", over="ignore"):
            return _library_of(score).exp(score - other)

    @classmethod
    def efficiency_bound(cls, score: Scores, optimum: Scores, bound: Scores) -> Scores:
        """For a feasible design, from the score of an `optimum` that has this `bound`."""
        noise = _SCORE_NOISE * epsilon(score) * (1 + abs(optimum))
        return cls.efficiency(_library_of(score).minimum(score, optimum) - noise, optimum) * bound

    def _degree(self, parameters: Array, like: Array) -> Array:
        """The order of the determinant; of the largest, for scenarios that differ in it."""
        if self.target is not None:
            return jnp.asarray(self.target.shape[-1], like.dtype)
        return (parameters.max() if self.scenarios else parameters).astype(like.dtype)


def _library_of(scores: Array | np.ndarray) -> ModuleType:
    """Scores that are already on the host stay with NumPy, which spares JAX a compilation."""
    return jnp if isinstance(scores, Array) else np
