"""One scenario's score and its first two derivatives, in whitened coordinates.

The sensitivities g are the score's gradient in the weights. Without a prior, Σ w_l g_l = 1.

With M = LL', Z_l = F_l L⁻ᵀ and B = L⁻¹K (normalised), g_l = |Z_l B|².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._linalg import divide_by_root
from jaxalloc.methods.prepare.passes import information
from jaxalloc.methods.prepare.whiten import Basis

FACTOR_NOISE = 2  # forming and factorising M perturbs it by about this many times ε·tr M
LARGEST_ERROR = 1e-2  # past this relative error, a first-order allowance for it means nothing
REGULAR = 10  # in units of √ε: with less error than this, the inverse of M is the only one
NULL_EIGENVALUE = 16  # an eigenvalue below this many times ε·size is taken for zero


class Assessment(NamedTuple):
    """One information matrix as the criterion sees it."""

    score: Array
    inverse_root: Array  # (p, p) L⁻¹
    focus: Array  # (p, s) B
    dual: Array  # (p, s) H = L⁻ᵀB, so that g_l = |F_l H|²
    ridge: Array  # what was added to the diagonal of M; the score allows for it
    rounding: Array  # the relative error that factorising M may have put into a certificate
    trusted: Array  # M estimates the target, clear of rounding error
    regular: Array  # M is safely invertible


def assess(matrix: Array, basis: Basis) -> Assessment:
    """Factorise the whitened information `matrix`, prior included, and score it."""
    real = 1 - basis.filler
    noise = FACTOR_NOISE * epsilon(matrix) * jnp.trace(matrix)
    # A ridge at rounding level lets a singular M through; `trusted` notices if it mattered.
    ridge = jnp.zeros_like(noise) if basis.full_rank else noise
    pivots, inverse_root = divide_by_root(
        matrix + jnp.diag(basis.filler + ridge * real), jnp.diag(real)
    )
    spread = noise * jnp.square(inverse_root).sum()
    if basis.target is None:
        score = 2 * jnp.log(pivots).sum() / basis.degree
        focus = jnp.diag(real) / basis.degree**0.5
        dual = inverse_root.T / basis.degree**0.5
    else:
        score, focus = _normalise(inverse_root @ basis.target, basis.determinant)
        dual = inverse_root.T @ focus
    if basis.full_rank:
        trusted = spread < LARGEST_ERROR
    else:  # column by column, since a faint target still has to be estimable
        size = nonzero(jnp.abs(focus).max(0))
        leaks = noise * jnp.square(dual / size).sum(0)
        trusted = (leaks <= LARGEST_ERROR * jnp.square(focus / size).sum(0)).all()
    rounding = noise * jnp.square(dual).sum()
    score -= ridge * jnp.square(dual).sum()
    regular = spread < REGULAR * epsilon(matrix) ** 0.5
    return Assessment(
        score=score,
        inverse_root=inverse_root,
        focus=focus,
        dual=dual,
        ridge=ridge,
        rounding=rounding,
        trusted=trusted & jnp.isfinite(score),
        regular=regular,
    )


def assess_weights(factors: Array, basis: Basis, weights: Array) -> tuple[Assessment, Array]:
    """The assessment of a design on whitened factors (k, r, p), and its sensitivities (k,)."""
    found = assess(basis.prior + information(factors, weights), basis)
    return found, jnp.square(factors @ found.dual).sum((1, 2))


def curvature(factors: Array, basis: Basis, found: Assessment) -> Array:
    """The (k, k) Hessian of the loss in the weights."""
    z = factors @ found.inverse_root.T
    if basis.target is None and z.shape[1] ** 2 <= z.shape[2]:  # for D, E is a multiple of G
        rows = z.reshape(-1, z.shape[2])
        return _summed_blocks(jnp.square(rows @ rows.T) / basis.degree, len(z))
    return pair_curvature(z, found.focus, basis.degree if basis.determinant else 0)


def pair_curvature(z: Array, focus: Array, discount: Array | float) -> Array:
    """2 G∘E − discount · E∘E, with the r×r block of each pair of candidates summed.

    G = ZZ' and E = ZBB'Z', for Z (k, r, p) and B the `focus`.
    """
    k, r, p = z.shape
    if r * r > p:  # cheaper through each candidate's p×p matrix than through (kr)² products
        matrices, projector = z.mT @ z, focus @ focus.T
        half = matrices @ projector
        paired = 2 * half - discount * (projector @ half)
        return matrices.reshape(k, -1) @ paired.reshape(k, -1).T
    z = z.reshape(k * r, p)
    focused = (z @ focus) @ (z @ focus).T
    return _summed_blocks((2 * (z @ z.T) - discount * focused) * focused, k)


def _normalise(focus: Array, determinant: bool) -> tuple[Array, Array]:
    if not determinant:
        variance = jnp.square(focus).sum()
        return -jnp.log(variance), focus / jnp.sqrt(variance)
    s = focus.shape[1]
    pivots, orthonormal = divide_by_root(focus.T @ focus, focus.T)
    return -2 * jnp.log(pivots).sum() / s, orthonormal.T / s**0.5


def _summed_blocks(entries: Array, k: int) -> Array:
    r = len(entries) // k
    return entries.reshape(k, r, k, r).sum((1, 3))
