"""What makes one design better than another, and the three scales on which that is measured.

A *value* is the criterion as users know it, such as log det M or a variance. A *score* is the
logarithm of the criterion in the form that doubles when M doubles, so higher is better. A
difference of scores is a log *efficiency*.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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

Family: TypeAlias = Literal["determinant", "trace", "largest variance", "least eigenvalue"]
"""What is made of K'M⁻K. The last two are the worst of its diagonal, and of all its directions."""

ScenarioRule: TypeAlias = Literal["log", "mean", "worst", "standardised"]
"""The mean score; the mean of exp(−score); the least score; the least of score − reference.
Sweep folders store these words."""

Rule: TypeAlias = Literal["single", ScenarioRule]
Scores = TypeVar("Scores", Array, np.ndarray)

_SCORE_NOISE = 8  # two scores are compared to within this many ε of their size


@dataclass(frozen=True)
class Aim:
    """A criterion without its numbers."""

    kind: TargetKind
    family: Family
    columns: int = 0  # of its target; 0 if it has none
    scenarios: int = 1  # how many in a row have this aim

    @property
    def has_kinks(self) -> bool:
        return self.family in ("largest variance", "least eigenvalue")

    def dual_columns(self, p: int) -> int:
        """Those of the H in its certificate."""
        if self.family == "largest variance":
            return min(p, self.columns)
        return self.columns or p


@pytree
class Objective:
    """Scenarios, each with an aim, and the rule that combines their scores.

    The rule combines the first few, the *rivals*. Any others are *floors*: constraints which say
    that a scenario's score must not be below its reference. A problem with one rival and no floors
    has no axis for scenarios.
    """

    target: Array | None  # (p, columns) for each scenario, padded with zeros to the widest
    aims: tuple[Aim, ...] = field(metadata=STATIC)
    rule: Rule = field(default="single", metadata=STATIC)
    probabilities: Array | None = None  # (rivals,) of any positive sum; None for "single"
    references: Array | None = None  # (S,) what is taken from each score before it counts
    efficiencies: Array | None = None  # (floors,) as asked for; the references come from them
    doubts: Array | None = None  # (floors,) by how much each reference may exceed its true floor
    # True if the caller gave the probabilities, so that some may be zero.
    may_have_zeros: bool = field(default=False, metadata=STATIC)
    # True if the caller gave a list of criteria. Their values share no scale but the score's.
    is_compound: bool = field(default=False, metadata=STATIC)

    @property
    def aim(self) -> Aim:
        """That of the first scenario."""
        return self.aims[0]

    @property
    def kind(self) -> TargetKind:
        return self.aim.kind

    @property
    def determinant(self) -> bool:
        return self.aim.family == "determinant"

    @property
    def full_rank(self) -> bool:
        """Whether it needs every parameter, so that an optimal M is never singular."""
        return all(aim.kind == "all" for aim in self.aims)

    @property
    def is_worst_case(self) -> bool:
        return self.rule in ("worst", "standardised")

    @property
    def has_kinks(self) -> bool:
        """Whether it takes the worst of something, as the penalty on floors does, and has kinks."""
        return self.is_worst_case or self.floors > 0 or any(aim.has_kinks for aim in self.aims)

    @property
    def rivals(self) -> int:
        return 1 if self.probabilities is None else self.probabilities.shape[-1]

    @property
    def floors(self) -> int:
        return 0 if self.efficiencies is None else self.efficiencies.shape[-1]

    @property
    def scenarios(self) -> int:
        """The length of their axis; 0 if there is none."""
        return 0 if self.rule == "single" and not self.floors else self.rivals + self.floors

    @property
    def shares(self) -> Array:
        """(rivals,) the probabilities, scaled to sum to 1."""
        assert self.probabilities is not None
        return self.probabilities / self.probabilities.sum(-1, keepdims=True)

    @property
    def most_rows(self) -> int:
        """Of any aim that is a largest variance; 0 if none is."""
        return max(aim.columns * (aim.family == "largest variance") for aim in self.aims)

    def spans(self) -> Iterator[tuple[Aim, slice]]:
        """Each aim, with the places of its scenarios."""
        first = 0
        for aim in self.aims:
            yield aim, slice(first, first + aim.scenarios)
            first += aim.scenarios

    def dual_columns(self, p: int) -> int:
        """Enough for any scenario's H."""
        return max(aim.dual_columns(p) for aim in self.aims)

    def of_one_scenario(self, aim: Aim) -> "Objective":
        """With this aim alone, and without what combines the scenarios."""
        target = (
            self.target[..., : aim.columns] if self.target is not None and aim.columns else None
        )
        return Objective(target, aims=(replace(aim, scenarios=1),))

    def combine(self, scores: Array) -> Array:
        """One score from those (..., S) of the scenarios. One of probability zero may have any."""
        if self.references is not None:
            scores = scores - self.references
        scores = scores[..., : self.rivals]
        if self.rule == "single":
            return scores[..., 0]
        if self.is_worst_case:
            return scores.min(-1)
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
        """How much each scenario's score counts in the combined one. It sums to 1."""
        return jax.grad(self.combine)(scores)

    def value_of(self, score: Array, parameters: Array) -> Array:
        """The value with this combined score, for a model with so many `parameters`."""
        factor, is_logarithm = self._scale(parameters, score)
        return factor * score if is_logarithm else jnp.exp(factor * score)

    def score_of(self, value: Array, parameters: Array) -> Array:
        """The inverse of `value_of`."""
        factor, is_logarithm = self._scale(parameters, value)
        return (value if is_logarithm else jnp.log(value)) / factor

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

    def _scale(self, parameters: Array, like: Array) -> tuple[Array | int, bool]:
        """The multiple of the score that is the value, if that is a logarithm, or else its log."""
        if self.rule == "standardised":
            return 1, False
        if self.rule == "mean":
            return -1, False
        if self.is_compound:
            return 1, True
        sign = -1 if self.aim.family in ("trace", "largest variance") else 1
        if self.rule == "log":
            return sign, True
        if not self.determinant:
            return sign, False
        if self.aim.columns:
            return self.aim.columns, True
        if self.scenarios and parameters.ndim:  # the degree of the largest rival model
            parameters = parameters[..., : self.rivals].max(-1)
        return parameters.astype(like.dtype), True


def _library_of(scores: Array | np.ndarray) -> ModuleType:
    """Scores that are already on the host stay with NumPy, which spares JAX a compilation."""
    return jnp if isinstance(scores, Array) else np
