"""Constraints that may be broken at a penalty.

A linear one is balance + s − t = 0, for two more variables s, t >= 0. The excess t costs the
penalty, and for an equality so does s. Any weights then fit, and there is always an interior. The
optimum meets the constraints if they can be met and the penalty exceeds their multipliers.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import pytree
from jaxalloc.problem.problem import LIMIT_NOISE, Constraints

LIMIT_ROUNDING = 2  # this many ε of a constraint's terms may be wrong in a certificate
PRESSED = 0.99  # a multiplier this near the penalty has given up its constraint
# The penalty only has to exceed the multipliers, which are seldom much above 1.
FIRST_PENALTY = {"float64": 100, "float32": 30}
# Floors are curved, so a step always breaks them a little. A penalty far above their multipliers
# would then keep the steps short. Theirs starts low, and rises in several stages.
FIRST_FLOORS_PENALTY = 5


@pytree
class Elastic(Constraints):
    """The constraints, with the score that a unit of violation costs."""

    penalty: Array

    @property
    def costs(self) -> Array:
        """(2m,) of the s, then the t."""
        return self.penalty * jnp.concatenate([self.equal, jnp.ones_like(self.equal)])

    def on(self, members: Array, outside: Array) -> "Elastic":
        """For the candidates at these positions, when the others keep the amounts `outside`."""
        return replace(
            self,
            rows=self.rows.take(members, 1, mode="fill", fill_value=0),
            limits=-self.balances(outside),
            sizes=self.sizes + jnp.abs(self.rows) @ outside,
        )

    def violations(self, weights: Array) -> Array:
        misses = self.misses(self.balances(weights))
        return jnp.maximum(misses - LIMIT_NOISE * self.noise(weights), 0)

    def excess(self, weights: Array) -> Array:
        """The penalty that the weights incur."""
        return self.penalty * self.violations(weights).sum()

    def charges(self, multipliers: Array) -> Array:
        """(k,) what the constraints take from each sensitivity, for weights that sum to 1."""
        return multipliers @ (self.rows - self.limits[:, None])

    def rounding(self, weights: Array, multipliers: Array) -> Array:
        """How far rounding in the balances may move the score less the charges."""
        return jnp.abs(multipliers) @ self.noise(weights)

    def is_given_up(self, multipliers: Array) -> Array:
        """Whether some constraint costs less to break than to meet."""
        return (jnp.abs(multipliers) > PRESSED * self.penalty).any()

    def start(self, weights: Array, count: Array) -> tuple[Array, Array]:
        """The s and t, and their duals, on the central path beside `count` other variables."""
        balances = self.balances(weights)
        product = (1 + self.excess(weights)) / (count + 2 * len(balances))
        width = product / (self.penalty * (1 + self.equal))
        half = jnp.abs(balances) / 2
        lesser = width + width**2 / (jnp.hypot(width, half) + half)
        slacks = jnp.tile(lesser, 2) + jnp.maximum(jnp.concatenate([-balances, balances]), 0)
        return slacks, product / slacks

    def multipliers(self, duals: Array, weights: Array, loose: Array) -> Array:
        """Those that the duals stand for. Where no weight is `loose`, only violations have any."""
        of_s, of_t = jnp.split(duals, 2)
        full = self.penalty * jnp.sign(self.balances(weights)) * (self.violations(weights) > 0)
        return jnp.where(loose, jnp.where(self.equal, (of_s - of_t) / 2, of_s), full)


@pytree
class Floors:
    """The last few scenarios' scores must not be negative. The lowest of them pays the penalty."""

    penalty: Array
    allowance: Array  # a score may be this far below zero
    doubts: Array  # (floors,) by how much each true floor may be below zero

    def of(self, by_scenario: Array) -> Array:
        """The floors' entries."""
        return by_scenario[-len(self.doubts) :]

    def excess(self, scores: Array) -> Array:
        """The penalty that the scenarios' scores incur."""
        return self.penalty * jnp.maximum(-self.of(scores).min() - self.allowance, 0)

    def is_given_up(self, emphasis: Array) -> Array:
        """Whether they cost less to break than to meet."""
        return self.of(emphasis).sum() > PRESSED * self.penalty
