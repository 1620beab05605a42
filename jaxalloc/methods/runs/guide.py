"""The smooth criterion by which a walk ranks its moves.

A smooth objective is its own guide. One that takes the worst of its parts is full of plateaus,
since a move seldom improves all the parts that tie, and it has no low-rank formulas.

So it has two guides. Under the *broad* one, a worst case counts as an average. The determinant,
which finds orthogonal designs soonest, stands in for E and `Largest`; or the sum of the variances,
if there are fewer than p. Under the *sharp* one the stand-in is tr(W K'M⁻K), with an emphasis W on
the parts that were lately the worst, and the objective itself judges the best few moves.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon
from jaxalloc._linalg import divide_by_root
from jaxalloc.methods.prepare.prepared import Models, Prepared
from jaxalloc.methods.prepare.whiten import Basis
from jaxalloc.methods.runs import moves

SMOOTHING = 0.5  # the say that a sharp guide keeps when moves are judged
_LEARNING_RATE = 0.25  # the share of the emphasis that each step renews
_SQUARINGS = 4  # the new emphasis goes as the variances to the power 2⁴
_SQUARINGS_FOR_WORST = 9  # with so many, nearly all of it is on the worst direction
_ROOT_NOISE = 16  # this many ε of its trace keep a matrix positive definite

Emphasised = list[Array | None]
"""KWK' for the scenarios of each aim; None for a smooth aim."""


class View(NamedTuple):
    """The candidates as one design and its guide see them, in the scenarios of one aim."""

    relative: moves.Relative
    basis: Basis
    as_volume: Array | None  # whether the determinant ranks the moves instead; None for never


def equal_emphasis(problem: Prepared) -> Emphasised:
    """Where each walk begins."""

    def of(models: Models) -> Array:
        target = models.basis.target
        assert target is not None
        return target @ target.mT / target.shape[-1]

    return [of(models) if models.aim.has_kinks else None for models in problem.by_aim()]


def learn(
    problem: Prepared, emphasised: Emphasised, matrices: Array, is_sharp: Array
) -> Emphasised:
    """If `is_sharp`, move the emphasis towards the worst parts at these information `matrices`."""

    def renewed(models: Models, old: Array) -> Array:
        latest = jax.vmap(_on_worst_parts)(models.basis, matrices[models.span])
        learns = is_sharp & jnp.isfinite(latest).all()
        return jnp.where(learns, old + _LEARNING_RATE * (latest - old), old)

    pairs = zip(problem.by_aim(), emphasised, strict=True)
    return [None if old is None else renewed(models, old) for models, old in pairs]


def views(
    problem: Prepared, emphasised: Emphasised, matrices: Array, is_sharp: Array | bool
) -> list[View]:
    """One for each aim."""
    found = []
    for models, matrix in zip(problem.by_aim(), emphasised, strict=True):
        basis, as_volume, p = models.basis, None, matrices.shape[-1]
        if matrix is not None:
            basis = replace(basis, target=jax.vmap(_root)(matrix), family="trace")
        if matrix is not None and models.aim.dual_columns(p) == p:
            as_volume = ~jnp.asarray(is_sharp)
        relative = jax.vmap(moves.relative_to)(models.factors, basis, matrices[models.span])
        found.append(View(relative, basis, as_volume))
    return found


def changes(view: View, leaving: Array | None) -> Array:
    """What each of `moves.gains` adds to the guide's score, with the scenarios on the last axis."""

    def of(relative: moves.Relative, degree: Array) -> Array:
        ratios = jax.vmap(moves.gains, (0, None, 0))(relative, leaving, view.basis)
        return jnp.moveaxis(jnp.log(jnp.where(ratios > 0, ratios, 0)), 0, -1) / degree

    own = of(view.relative, view.basis.degree)
    if view.as_volume is None:
        return own
    return jnp.where(view.as_volume, of(view.relative._replace(y=None), view.basis.rank), own)


def rough_scores(problem: Prepared, matrices: Array) -> Array:
    """(S,) the true scores but for the search's ridge, with their relative shifts."""

    def of(factors: Array, basis: Basis, matrix: Array) -> Array:
        if basis.family in ("determinant", "trace"):
            return moves.relative_to(factors, basis, matrix).score
        focus = _focus(basis, matrix)
        if basis.family == "largest variance":
            return -jnp.log(jnp.square(focus).sum(0).max())
        covariance = focus.T @ focus
        return -jnp.log((covariance * _sharpened(covariance, _SQUARINGS_FOR_WORST)).sum())

    assert problem.relative_shifts is not None
    scores = problem.in_each_scenario(of, matrices) + problem.relative_shifts
    return jnp.where(jnp.isfinite(scores), scores, -jnp.inf)


def _focus(basis: Basis, matrix: Array) -> Array:
    """L⁻¹K, whose columns' products are the covariances."""
    assert basis.target is not None
    return divide_by_root(moves.with_ridge(matrix) + jnp.diag(basis.filler), basis.target)[1]


def _on_worst_parts(basis: Basis, matrix: Array) -> Array:
    """KWK', for an emphasis W of trace 1 that grows steeply with the variances."""
    assert basis.target is not None
    focus = _focus(basis, matrix)
    if basis.family == "least eigenvalue":
        return basis.target @ _sharpened(focus.T @ focus, _SQUARINGS) @ basis.target.T
    variances = jnp.square(focus).sum(0)
    emphasis = (variances / variances.max()) ** (2**_SQUARINGS)
    return basis.target * (emphasis / emphasis.sum()) @ basis.target.T


def _sharpened(covariance: Array, squarings: int) -> Array:
    """Its power 2^`squarings`, scaled to a trace of 1."""
    power = covariance / jnp.trace(covariance)
    for _ in range(squarings):
        power = power @ power
        power /= jnp.trace(power)
    return power


def _root(matrix: Array) -> Array:
    """K with KK' = `matrix`, but for rounding."""
    noise = _ROOT_NOISE * epsilon(matrix) * jnp.trace(matrix)
    matrix += noise * jnp.eye(len(matrix), dtype=matrix.dtype)
    return divide_by_root(matrix, matrix)[1].T
