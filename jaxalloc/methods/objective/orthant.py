"""The least of some scores, as a level under them all.

Each score has a slack above the level, and a dual. The duals sum to what the level is worth. Both
are eliminated from the Newton system, with the level. That leaves a Hessian in the weights and a
pull on them, as a smooth score has, and a *compliance*: how far the level rises if it is worth a
unit more. So a level can itself be one of the scores above another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import pytree

KEPT_SLACK = 0.5  # a score's curvature may eat this share of its slack before the level gives way


class ConePoint(NamedTuple):
    """A point of a cone, or a change in one. The arrays are vectors, or for E matrices."""

    level: Array
    slacks: Array
    duals: Array


def point_under(scores: Array, depth: Array) -> ConePoint:
    """A point well inside, with its level this far below the least score."""
    slacks = scores - scores.min() + depth
    return ConePoint(scores.min() - depth, slacks, 1 / slacks)


def seated_under(point: ConePoint, scores: Array, worth: Array | float) -> ConePoint:
    """The point, made to fit the scores exactly, with duals that sum to `worth`."""
    level = jnp.minimum(point.level, (scores - KEPT_SLACK * point.slacks).min())
    slacks = jnp.maximum(scores - level, KEPT_SLACK * point.slacks)
    return ConePoint(level, slacks, point.duals * (worth / point.duals.sum()))


@pytree
class Orthant:
    """The Newton system at a point.

    A step has a *target* for each product of a slack and a dual. Targets that are not zero put a
    *load* on the level, which takes that much from its worth, and a push on the weights.
    """

    point: ConePoint
    compliances: Array  # (n,) of the scores; zero for one that is not a level
    stiffness: Array  # (n,) how fast each dual falls as its score rises
    centred: Array  # (n, k) the scores' gradients, less the level's
    hessian: Array  # (k, k)
    gradient: Array  # (k,) of the level
    compliance: Array

    def targets(self, product: Array, predictor: ConePoint, share: Array | float) -> Array:
        """They allow for this share of the predictor's second-order term."""
        return product - share * predictor.slacks * predictor.duals

    def load_and_push(self, targets: Array, loads: Array | float = 0) -> tuple[Array, Array]:
        """`loads` are those on the scores that are levels."""
        drives = self._drives(targets, loads)
        return drives.sum(), drives @ self.centred

    def change(
        self, moves: Array, targets: Array, worth: Array | float, loads: Array | float = 0
    ) -> ConePoint:
        """When the weights make these moves, and the level is to have this worth."""
        drives = self._drives(targets, loads)
        lift = self.compliance * (worth - drives.sum())
        stretch = self.centred @ moves - lift
        duals = drives - self.stiffness * stretch
        slacks = stretch + self.compliances * (duals - loads)
        return ConePoint(self.gradient @ moves + lift, slacks, duals - self.point.duals)

    def shrinkages(self, change: ConePoint) -> Array:
        """(2,) the inverses of the longest steps that keep the slacks, and the duals, inside."""
        point = self.point
        return jnp.stack([-change.slacks / point.slacks, -change.duals / point.duals]).max(1)

    def rise(self, change: ConePoint) -> Array:
        """Of the level, as a score."""
        return change.level

    def barrier_slope(self, change: ConePoint) -> Array:
        return (change.slacks / self.point.slacks).sum()

    def _drives(self, targets: Array, loads: Array | float) -> Array:
        """The duals after a step in which neither the weights nor the level move."""
        return self.stiffness * (targets / self.point.duals + self.compliances * loads)


def orthant_at(point: ConePoint, gradients: Array, compliances: Array) -> Orthant:
    """For scores with these gradients (n, k). Their own curvature is left to the caller."""
    stiffness = point.duals / (point.slacks + point.duals * compliances)
    gradient = stiffness @ gradients / stiffness.sum()
    centred = gradients - gradient
    return Orthant(
        point=point,
        compliances=compliances,
        stiffness=stiffness,
        centred=centred,
        hessian=(centred.T * stiffness) @ centred,
        gradient=gradient,
        compliance=1 / stiffness.sum(),
    )
