"""The two criteria with kinks, in one scenario: each is a level that a cone holds down.

`Largest` has an orthant over its rows. E has a level t with M − tB nonnegative definite, where the
metric B is the identity, carried through the whitening. Its Newton step is the HKM direction.
"""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import pytree
from jaxalloc._linalg import compressed, divide_by_root, eigh
from jaxalloc.methods.objective.assess import Assessment, pair_curvature
from jaxalloc.methods.objective.combine import row_scores, row_shares
from jaxalloc.methods.objective.orthant import (
    ConePoint,
    Orthant,
    orthant_at,
    point_under,
    seated_under,
)
from jaxalloc.methods.prepare.passes import information
from jaxalloc.methods.prepare.whiten import Basis

LEAST_LEVEL = 0.5  # a step keeps about this share of E's level, whose logarithm is the score


class Blend(NamedTuple):
    """A smooth criterion that is nowhere below the one with kinks, at one design."""

    score: Array
    sensitivities: Array  # (k,)
    dual: Array  # (p, at most p)
    row_emphasis: Array  # sums to 1; empty for E


@pytree
class WorstRow:
    """`Largest`, at one design."""

    scores: Array  # (n,) of the rows
    sensitivities: Array  # (n, k)
    z: Array  # (k, r, p) as in `assess`
    focus: Array  # (p, n) as there, but with each row normalised by itself
    dual: Array  # (p, n) likewise

    def start(self, depth: Array) -> ConePoint:
        return point_under(self.scores, depth)

    def seated(self, point: ConePoint, worth: Array) -> ConePoint:
        return seated_under(point, self.scores, worth)

    def level(self, point: ConePoint) -> Array:
        """As a score."""
        return point.level

    def barrier(self, point: ConePoint) -> Array:
        return jnp.log(point.slacks).sum()

    def blend(self, point: ConePoint) -> Blend:
        emphasis = point.duals / point.duals.sum()
        dual = compressed(self.dual * jnp.sqrt(emphasis))
        return Blend(emphasis @ self.scores, emphasis @ self.sensitivities, dual, emphasis)

    def eliminated(self, point: ConePoint) -> Orthant:
        orthant = orthant_at(point, self.sensitivities, jnp.zeros_like(self.scores))
        curvature = pair_curvature(self.z, compressed(self.focus * jnp.sqrt(point.duals)), 0)
        curvature -= (self.sensitivities.T * point.duals) @ self.sensitivities
        return replace(orthant, hessian=orthant.hessian + curvature)


@pytree
class Semidefinite:
    """E's Newton system at a point. Its fields and methods mean what those of `Orthant` do."""

    point: ConePoint
    factors: Array
    metric: Array  # tB
    undo_slacks: Array  # L⁻¹, where LL' are the slacks
    undo_duals: Array  # likewise
    hessian: Array
    gradient: Array
    compliance: Array

    def targets(self, product: Array, predictor: ConePoint, share: Array | float) -> Array:
        return product * _identity(self.metric) - share * predictor.duals @ predictor.slacks

    def load_and_push(self, targets: Array) -> tuple[Array, Array]:
        drives = targets @ self._inverse()
        load = (drives * self.metric).sum()
        return load, (self.factors @ drives * self.factors).sum((1, 2)) - load * self.gradient

    def change(self, moves: Array, targets: Array, worth: Array) -> ConePoint:
        load = (targets @ self._inverse() * self.metric).sum()
        rise = self.gradient @ moves + self.compliance * (worth - load)
        slacks = information(self.factors, moves) - rise * self.metric
        duals = (targets - self.point.duals @ slacks) @ self._inverse()
        return ConePoint(rise * self.point.level, slacks, (duals + duals.T) / 2 - self.point.duals)

    def shrinkages(self, change: ConePoint) -> Array:
        of_slacks = self.undo_slacks @ change.slacks @ self.undo_slacks.T
        of_duals = self.undo_duals @ change.duals @ self.undo_duals.T
        of_matrices = -eigh(jnp.stack([of_slacks, of_duals]))[0].min(1)
        return of_matrices.at[0].max(-self.rise(change) / (1 - LEAST_LEVEL))

    def rise(self, change: ConePoint) -> Array:
        return change.level / self.point.level

    def barrier_slope(self, change: ConePoint) -> Array:
        return (self._inverse() * change.slacks).sum()

    def _inverse(self) -> Array:
        return self.undo_slacks.T @ self.undo_slacks


@pytree
class WorstDirection:
    """E, at one design."""

    factors: Array
    matrix: Array  # M
    metric: Array  # B
    real: Array  # (p,) 1 for the directions that carry information
    least: Array  # eigenvalue

    def start(self, depth: Array) -> ConePoint:
        level = self.least / (1 + depth)
        slacks = self.matrix - level * self.metric
        inverse_root = divide_by_root(slacks, _identity(slacks))[1]
        return ConePoint(level, slacks, inverse_root.T @ inverse_root)

    def seated(self, point: ConePoint, worth: Array) -> ConePoint:
        duals = point.duals * (worth / (point.level * (point.duals * self.metric).sum()))
        return ConePoint(point.level, self.matrix - point.level * self.metric, duals)

    def level(self, point: ConePoint) -> Array:
        """As a score."""
        return jnp.log(point.level)

    def barrier(self, point: ConePoint) -> Array:
        return 2 * jnp.log(divide_by_root(point.slacks, _identity(point.slacks))[0]).sum()

    def blend(self, point: ConePoint) -> Blend:
        spectrum, vectors = eigh(point.duals)
        dual = vectors * jnp.sqrt(jnp.maximum(spectrum, 0)) * self.real[:, None]
        held = (dual * (self.matrix @ dual)).sum()
        score = jnp.log(held / (dual * (self.metric @ dual)).sum())
        dual /= jnp.sqrt(held)
        return Blend(score, jnp.square(self.factors @ dual).sum((1, 2)), dual, dual[0, :0])

    def eliminated(self, point: ConePoint) -> Semidefinite:
        factors, metric = self.factors, point.level * self.metric
        undo_slacks = divide_by_root(point.slacks, _identity(metric))[1]
        undo_duals = divide_by_root(point.duals, _identity(metric))[1]
        root = point.duals @ undo_duals.T
        # The Hessian is the Gram matrix of the R'A L⁻ᵀ, with RR' the duals and LL' the slacks.
        lifted = ((factors @ root).mT @ (factors @ undo_slacks.T)).reshape(len(factors), -1)
        border = (root.T @ metric @ undo_slacks.T).ravel()
        worth = (point.duals * metric).sum()  # which is also the curvature of the logarithm
        compliance = 1 / (border @ border + worth)
        gradient = compliance * (lifted @ border)
        centred = lifted - jnp.outer(gradient, border)
        return Semidefinite(
            point=point,
            factors=factors,
            metric=metric,
            undo_slacks=undo_slacks,
            undo_duals=undo_duals,
            hessian=centred @ centred.T + worth * jnp.outer(gradient, gradient),
            gradient=gradient,
            compliance=compliance,
        )


WorstVariance: TypeAlias = WorstRow | WorstDirection
Eliminated: TypeAlias = Orthant | Semidefinite


def worst_variance_at(
    factors: Array, basis: Basis, weights: Array, found: Assessment, score: Array
) -> WorstVariance:
    """`found` is the assessment of the sum of the variances, and `score` that of the worst."""
    assert basis.target is not None
    if basis.family == "least eigenvalue":
        return WorstDirection(
            factors=factors,
            matrix=basis.prior + jnp.diag(basis.filler) + information(factors, weights),
            metric=basis.target @ basis.target.T,
            real=1 - basis.filler,
            least=jnp.exp(score),
        )
    rows = basis.target.shape[1]  # `found` may be padded to another aim's width
    shares = row_shares(found)[:rows]
    dual = found.dual[:, :rows] / jnp.sqrt(shares)
    return WorstRow(
        scores=row_scores(found)[:rows],
        sensitivities=jnp.square(factors @ dual).sum(1).T,
        z=factors @ found.inverse_root.T,
        focus=found.focus[:, :rows] / jnp.sqrt(shares),
        dual=dual,
    )


def _identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype)
