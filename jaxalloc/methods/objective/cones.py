"""How an objective with kinks enters a Newton step.

A worst case maximises a level t under its parts' scores, and E maximises t with M − tB nonnegative
definite. Their slacks and duals lie in a cone, and are eliminated, with t, from the Newton system.
That leaves a Hessian in the weights and a pull on them, as a smooth objective has.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxalloc._linalg import divide_by_root, eigh
from jaxalloc.methods.objective.combine import Combined, Witness, combined_curvature, witness_of
from jaxalloc.methods.prepare.passes import information
from jaxalloc.methods.prepare.prepared import Prepared

_KEPT_SLACK = 0.5  # a part's curvature may eat this share of its slack before the level gives way


class ConePoint(NamedTuple):
    """A point of the cone, or a change in one. The arrays are vectors, or for E matrices."""

    level: Array
    slacks: Array
    duals: Array


class Elimination(NamedTuple):
    """The cone's part in the Newton system, given targets for the products of slacks and duals."""

    hessian: Array
    gradient: Array  # (k,) the pull on the weights if the targets are zero
    # From a product, the predictor's change, and the share of its second-order term to allow for.
    targets: Callable[[Array, ConePoint, Array | float], Array]
    push: Callable[[Array], Array]  # what the targets add to the pull
    change: Callable[[Array, Array], ConePoint]  # from the weights' change, and the targets
    shrinkage: Callable[[ConePoint], Array]  # the inverse of the longest step that stays inside
    climb: Callable[[ConePoint, Array], Array]  # the barrier function's slope, at a product


class Cone(Protocol):
    """The cone of one problem, at one design."""

    def start(self) -> ConePoint:
        """A point well inside."""

    def seated(self, point: ConePoint) -> ConePoint:
        """The point, made to fit the design exactly."""

    def witness(self, point: ConePoint) -> Witness:
        """The certificate that the point's duals give."""

    def eliminated(self, point: ConePoint) -> Elimination:
        """The Newton system at the point."""

    def gain(self, point: ConePoint, origin: ConePoint, product: Array) -> Array:
        """How much the level and the cone's barrier, at this product, have risen since `origin`."""


def cone_at(problem: Prepared, weights: Array, combined: Combined) -> Cone | None:
    """None for a smooth objective."""
    if problem.objective.rule == "least eigenvalue":
        return _Semidefinite(problem, weights, combined)
    return _Orthant(problem, combined) if problem.objective.is_minimax else None


def blank_point(problem: Prepared) -> ConePoint | None:
    """Zeros, in the shape of a point of the problem's cone."""
    objective, basis = problem.objective, problem.basis
    if objective.rule == "least eigenvalue":
        zeros = jnp.zeros_like(basis.prior)
    elif objective.rule == "largest variance" and basis.target is not None:
        zeros = jnp.zeros_like(basis.target[0])
    elif objective.is_minimax:
        zeros = jnp.zeros_like(basis.degree)
    else:
        return None
    return ConePoint(jnp.zeros_like(problem.total), zeros, zeros)


class _Orthant:
    """The least of the parts' scores. The duals are the least favourable prior."""

    def __init__(self, problem: Prepared, combined: Combined) -> None:
        self.problem = problem
        self.combined = combined

    def start(self) -> ConePoint:
        level = self.combined.score - 1
        slacks = self.combined.scores - self.combined.score + 1
        return ConePoint(level, slacks, 1 / slacks)

    def seated(self, point: ConePoint) -> ConePoint:
        scores = self.combined.scores
        level = jnp.minimum(point.level, (scores - _KEPT_SLACK * point.slacks).min())
        slacks = jnp.maximum(scores - level, _KEPT_SLACK * point.slacks)
        return ConePoint(level, slacks, point.duals / point.duals.sum())

    def witness(self, point: ConePoint) -> Witness:
        return witness_of(self.problem, self.combined, point.duals)

    def eliminated(self, point: ConePoint) -> Elimination:
        stiffness = point.duals / point.slacks
        centre = stiffness @ self.combined.sensitivities / stiffness.sum()
        centred = self.combined.sensitivities - centre
        curvature = combined_curvature(self.problem, self.combined, point.duals)

        def change(moves: Array, targets: Array) -> ConePoint:
            lift = (1 - (targets / point.slacks).sum()) / stiffness.sum()
            slacks = centred @ moves - lift
            duals = targets / point.slacks - stiffness * slacks - point.duals
            return ConePoint(centre @ moves + lift, slacks, duals)

        def shrinkage(step: ConePoint) -> Array:
            return jnp.maximum(-step.slacks / point.slacks, -step.duals / point.duals).max()

        return Elimination(
            hessian=curvature + (centred.T * stiffness) @ centred,
            gradient=centre,
            targets=lambda product, step, share: product - share * step.slacks * step.duals,
            push=lambda targets: (targets / point.slacks) @ centred,
            change=change,
            shrinkage=shrinkage,
            climb=lambda step, product: step.level + product * (step.slacks / point.slacks).sum(),
        )

    def gain(self, point: ConePoint, origin: ConePoint, product: Array) -> Array:
        return point.level - origin.level + product * jnp.log(point.slacks / origin.slacks).sum()


class _Semidefinite:
    """E, by the HKM direction. The metric B is the identity, carried through the whitening."""

    def __init__(self, problem: Prepared, weights: Array, combined: Combined) -> None:
        basis = problem.basis
        assert basis.target is not None
        self.factors = problem.factors
        self.real = 1 - basis.filler
        self.metric = basis.target @ basis.target.T
        self.identity = jnp.eye(len(self.metric), dtype=self.metric.dtype)
        self.matrix = basis.prior + jnp.diag(basis.filler) + information(self.factors, weights)
        self.least = jnp.exp(combined.score)  # eigenvalue

    def start(self) -> ConePoint:
        level = self.least / 2
        slacks = self.matrix - level * self.metric
        inverse_root = divide_by_root(slacks, self.identity)[1]
        return ConePoint(level, slacks, inverse_root.T @ inverse_root)

    def seated(self, point: ConePoint) -> ConePoint:
        size = (point.duals * self.metric).sum() * self.least
        return ConePoint(point.level, self.matrix - point.level * self.metric, point.duals / size)

    def witness(self, point: ConePoint) -> Witness:
        spectrum, vectors = eigh(point.duals)
        dual = vectors * jnp.sqrt(jnp.maximum(spectrum, 0)) * self.real[:, None]
        held = (dual * (self.matrix @ dual)).sum()
        score = jnp.log(held / (dual * (self.metric @ dual)).sum())
        dual /= jnp.sqrt(held)
        return Witness(jnp.square(self.factors @ dual).sum((1, 2)), score, dual, emphasis=None)

    def eliminated(self, point: ConePoint) -> Elimination:
        factors, metric = self.factors, self.metric
        undo_slacks = divide_by_root(point.slacks, self.identity)[1]
        undo_duals = divide_by_root(point.duals, self.identity)[1]
        inverse = undo_slacks.T @ undo_slacks
        root = point.duals @ undo_duals.T
        # The Hessian is the Gram matrix of the R'A L⁻ᵀ, with RR' the duals and LL' the slacks.
        lifted = ((factors @ root).mT @ (factors @ undo_slacks.T)).reshape(len(factors), -1)
        border = (root.T @ metric @ undo_slacks.T).ravel()
        centre = lifted @ border / (border @ border)
        centred = lifted - jnp.outer(centre, border)

        def targets(product: Array, step: ConePoint, share: Array | float) -> Array:
            return product * self.identity - share * step.duals @ step.slacks

        def push(targets: Array) -> Array:
            duals = targets @ inverse
            return (factors @ duals * factors).sum((1, 2)) - centre * (duals * metric).sum()

        def change(moves: Array, targets: Array) -> ConePoint:
            unmet = 1 / self.least - (targets @ inverse * metric).sum()
            level = centre @ moves + unmet / (border @ border)
            slacks = information(factors, moves) - level * metric
            duals = (targets - point.duals @ slacks) @ inverse
            return ConePoint(level, slacks, (duals + duals.T) / 2 - point.duals)

        def shrinkage(step: ConePoint) -> Array:
            of_slacks = undo_slacks @ step.slacks @ undo_slacks.T
            of_duals = undo_duals @ step.duals @ undo_duals.T
            return -eigh(jnp.stack([of_slacks, of_duals]))[0].min()

        def climb(step: ConePoint, product: Array) -> Array:
            return step.level / self.least + product * (inverse * step.slacks).sum()

        return Elimination(
            hessian=centred @ centred.T,
            gradient=centre / self.least,
            targets=targets,
            push=push,
            change=change,
            shrinkage=shrinkage,
            climb=climb,
        )

    def gain(self, point: ConePoint, origin: ConePoint, product: Array) -> Array:
        return jnp.full_like(product, jnp.inf)  # the cone is linear, so no step overshoots
