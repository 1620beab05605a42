"""The change of parameters under which equal weights have the identity as their information.

Everything after it is independent of units and conditioning. Rank is decided here, from the
singular values of the stacked factors: M itself has only half their digits.
"""

from dataclasses import field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import STATIC, epsilon, nonzero, pytree
from jaxalloc._linalg import qr, qr_triangle, right_svd
from jaxalloc.methods.prepare.passes import map_blocks
from jaxalloc.problem.objective import Family, Objective

RANK_NOISE = 16  # a singular value of p unit columns is found to within this many times ε√p
WHITENING_NOISE = 2  # a sensitivity is a square, so it doubles the error ε·condition of its row


@pytree
class Mean:
    """The information prior'prior + Σ share_l F_l' F_l, as its factors."""

    factors: Array  # (k, r, p)
    shares: Array  # (k,)
    prior: Array | None  # (n, p)
    squared: bool = field(metadata=STATIC)  # the factors are roots of matrices: half the digits
    squared_prior: bool = field(metadata=STATIC)


class Spectrum(NamedTuple):
    """An information matrix as S V diag(lengths²) V' S, with S = diag(scale) and V orthogonal."""

    scale: Array  # (p,) zero for a column of zeros
    lengths: Array  # (p,)
    vectors: Array  # (p, p)
    kept: Array  # (p,) False for directions that carry no information
    finite: Array

    @property
    def transform(self) -> Array:
        """T with T' M T = diag(kept)."""
        stretch = jnp.where(self.kept, 1 / nonzero(self.lengths), 0)
        rows = jnp.where(self.scale > 0, 1 / nonzero(self.scale), 0)
        return self.vectors * stretch * rows[:, None]

    @property
    def root(self) -> Array:
        """K with KK' = M."""
        return self.vectors * jnp.where(self.kept, self.lengths, 0) * self.scale[:, None]

    @property
    def condition(self) -> Array:
        """The factor by which whitening magnifies rounding errors in the factors."""
        return jnp.linalg.norm(self.transform * self.scale[:, None])


@pytree
class Basis:
    """A problem's criterion and prior in whitened coordinates, where factors are F @ transform."""

    transform: Array  # (p, p)
    inverse: Array  # (p, p) of the transform, on the directions that carry information
    filler: Array  # (p,) 1 for directions without information, added to M to keep it invertible
    prior: Array  # (p, p)
    target: Array | None  # (p, s), normalised; None for D
    degree: Array  # the number of parameters under the determinant; 1 for the trace family
    rounding: Array  # the relative error that whitening may have put into a certificate
    family: Family = field(metadata=STATIC)
    full_rank: bool = field(metadata=STATIC)  # as in `Objective`

    @property
    def determinant(self) -> bool:
        return self.family == "determinant"

    @property
    def rank(self) -> Array:
        """The number of directions that carry information; the most, over any scenarios."""
        ranks = (1 - self.filler).sum(-1)
        return ranks.max() if ranks.ndim else ranks


def decompose(mean: Mean) -> Spectrum:
    """The spectrum of the mean information, by a blocked QR that never forms it."""
    p = mean.factors.shape[-1]
    # Householder QR scales its own norms, so columns in any units can go in as they are.
    rows = map_blocks(
        lambda f, w: _triangle(f * jnp.sqrt(w)[:, None, None]), mean.factors, mean.shares
    ).reshape(-1, p)
    if mean.prior is not None:
        rows = jnp.concatenate([rows, mean.prior])
    finite = jnp.isfinite(rows).all()
    rows = jnp.where(finite, rows, 0)
    largest = jnp.abs(rows).max(0)
    scale = largest * jnp.linalg.norm(rows / nonzero(largest), axis=0)
    lengths, right = right_svd(rows / nonzero(scale))
    return Spectrum(scale, lengths, right.T, lengths > rank_noise(scale, mean.squared), finite)


def rank_noise(scale: Array, squared: bool) -> Array:
    """The singular value below which a direction cannot be told from none."""
    noise = RANK_NOISE * epsilon(scale) * jnp.sqrt((scale > 0).sum().astype(scale.dtype))
    return noise**0.5 if squared else noise


def whiten(
    mean: Mean, spectrum: Spectrum, objective: Objective, target: Array | None, parameters: Array
) -> tuple[Basis, Array]:
    """Carry the prior and the `target` K into the coordinates of `spectrum`.

    Also returns what that, and normalising the target, takes out of every score.
    """
    transform = spectrum.transform
    dtype, eps = transform.dtype, epsilon(transform)
    rounding = WHITENING_NOISE * eps * spectrum.condition
    if target is None:
        degree = parameters.astype(dtype)
        offset = 2 * jnp.log(nonzero(spectrum.scale)).sum()
        offset += 2 * jnp.log(jnp.where(spectrum.kept, spectrum.lengths, 1)).sum()
    else:
        target, degree, offset = _normalise(transform.T @ target, objective.determinant)

    # Taking the root of a matrix puts an error of ε · diagonal into it.
    if objective.kind == "matrix" and objective.target is not None:
        spread = transform * jnp.sqrt(jnp.abs(jnp.diag(objective.target)))[:, None]
        rounding += eps * jnp.square(spread * jnp.exp(-offset / 2)).sum()
    blurred = spectrum.scale if mean.squared else jnp.zeros_like(spectrum.scale)
    if mean.prior is not None and mean.squared_prior:
        blurred = jnp.maximum(blurred, jnp.abs(mean.prior).max(0))
    rounding += eps * jnp.square(transform * blurred[:, None]).sum()

    root = jnp.zeros_like(transform) if mean.prior is None else mean.prior @ transform
    basis = Basis(
        transform=transform,
        inverse=spectrum.root.T,
        filler=(~spectrum.kept).astype(dtype),
        prior=root.T @ root,
        target=target,
        degree=degree,
        rounding=rounding,
        family=objective.aim.family,
        full_rank=objective.full_rank,
    )
    return basis, offset / degree if objective.determinant else -offset


def _triangle(factors: Array) -> Array:
    p = factors.shape[-1]
    rows = factors.reshape(-1, p)
    rows = jnp.pad(rows, ((0, max(p - len(rows), 0)), (0, 0)))
    return qr_triangle(rows)


def _normalise(target: Array, determinant: bool) -> tuple[Array, Array, Array]:
    """A target of unit size, its degree, and the log value that the rescaling removed."""
    if determinant:
        orthonormal, triangle = qr(target)
        degree = jnp.asarray(target.shape[1], target.dtype)
        pivots = jnp.abs(jnp.diag(triangle))
        pivots = jnp.where(
            pivots > RANK_NOISE * epsilon(pivots) * jnp.abs(triangle).max(0), pivots, 0
        )
        return orthonormal, degree, -2 * jnp.log(pivots).sum()
    largest = nonzero(jnp.abs(target).max())
    size = largest * nonzero(jnp.linalg.norm(target / largest))
    return target / size, jnp.ones((), target.dtype), 2 * jnp.log(size)
