"""The change of parameters under which equal weights have the identity as their information.

Everything after it is independent of units and conditioning. Rank is decided here, from the
singular values of the stacked factors: M itself has only half their digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._linalg import qr, qr_triangle, svd
from jaxalloc.criteria import Criterion, Space
from jaxalloc.kernels.blocks import map_blocks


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


class Basis(NamedTuple):
    """A problem's criterion and prior in whitened coordinates, where factors are F @ transform."""

    transform: Array  # (p, p)
    filler: Array  # (p,) 1 for directions without information, added to M to keep it invertible
    prior: Array  # (p, p)
    target: Array | None  # (p, s), normalised; None for D
    degree: Array  # the number of parameters under the determinant; 1 for the trace family
    offset: Array  # what the change of basis and the normalisation took out of the log value
    rounding: Array  # the relative error that whitening may have put into a certificate
    valid: Array
    estimable: Array


def decompose(factors: Array, weights: Array, prior: Array | None, squared: bool) -> Spectrum:
    """The spectrum of prior'prior + Σ w_l F_l' F_l, by a blocked QR that never forms it.

    `squared` says that the factors are roots of matrices, and so have half the digits.
    """
    p = factors.shape[-1]
    # Householder QR scales its own norms, so columns in any units can go in as they are.
    rows = map_blocks(lambda f, w: _triangle(f * jnp.sqrt(w)[:, None, None]), factors, weights)
    if prior is not None:
        rows = jnp.concatenate([rows.reshape(-1, p), prior])
    rows = rows.reshape(-1, p)
    finite = jnp.isfinite(rows).all()
    rows = jnp.where(finite, rows, 0)
    largest = jnp.abs(rows).max(0)
    scale = largest * jnp.linalg.norm(rows / nonzero(largest), axis=0)
    _, lengths, right = svd(rows / nonzero(scale))
    noise = 16 * epsilon(factors) * jnp.sqrt((scale > 0).sum().astype(factors.dtype))
    return Spectrum(scale, lengths, right.T, lengths > (noise**0.5 if squared else noise), finite)


def whiten(spectrum: Spectrum, criterion: Criterion, space: Space, prior: Array | None) -> Basis:
    """Carry the criterion, and the prior's root (n, p), into the coordinates of `spectrum`."""
    transform = spectrum.transform
    dtype, eps = transform.dtype, epsilon(transform)
    rank, parameters = spectrum.kept.sum().astype(dtype), jnp.trace(space.identity)
    rounding = 2 * eps * spectrum.condition
    valid, estimable = spectrum.finite, rank >= parameters
    target = criterion._target(space)
    if target is None:
        degree = parameters
        offset = 2 * jnp.log(nonzero(spectrum.scale)).sum()
        offset += 2 * jnp.log(jnp.where(spectrum.kept, spectrum.lengths, 1)).sum()
    else:
        valid &= jnp.isfinite(target).all() & (target != 0).any()
        if not criterion._full_rank:
            estimable = _within_span(spectrum, target)
        target, degree, offset = _normalise(transform.T @ target, criterion._determinant)
        if criterion._axes == 2:  # the root of a matrix has only half the digits
            spread = transform * jnp.sqrt(jnp.abs(jnp.diag(criterion._array)))[:, None]
            rounding += eps * jnp.square(spread * jnp.exp(-offset / 2)).sum()
    root = jnp.zeros_like(transform) if prior is None else prior @ transform
    filler = (~spectrum.kept).astype(dtype)
    return Basis(
        transform, filler, root.T @ root, target, degree, offset, rounding, valid, estimable
    )


def to_value(score: Array, basis: Basis, criterion: Criterion) -> Array:
    """The criterion's value as users know it, from a score in whitened coordinates."""
    if criterion._determinant:
        return basis.degree * score + basis.offset
    return jnp.exp(basis.offset - score)


def _triangle(factors: Array) -> Array:
    p = factors.shape[-1]
    rows = factors.reshape(-1, p)
    rows = jnp.pad(rows, ((0, max(p - len(rows), 0)), (0, 0)))
    return qr_triangle(rows)


def _within_span(spectrum: Spectrum, target: Array) -> Array:
    scaled = target / nonzero(spectrum.scale)[:, None]
    scaled /= nonzero(jnp.abs(scaled).max(0))
    outside = jnp.where(spectrum.kept[:, None], 0, spectrum.vectors.T @ scaled)
    allowed = jnp.minimum(64 * epsilon(target) * spectrum.condition, 1e-3)
    on_empty_column = (spectrum.scale == 0)[:, None] & (target != 0)
    return (jnp.abs(outside) <= allowed).all() & ~on_empty_column.any()


def _normalise(target: Array, determinant: bool) -> tuple[Array, Array, Array]:
    """A target of unit size, its degree, and the log value that the rescaling removed."""
    if determinant:
        orthonormal, triangle = qr(target)
        degree = jnp.asarray(target.shape[1], target.dtype)
        return orthonormal, degree, -2 * jnp.log(jnp.abs(jnp.diag(triangle))).sum()
    largest = nonzero(jnp.abs(target).max())
    size = largest * nonzero(jnp.linalg.norm(target / largest))
    return target / size, jnp.ones((), target.dtype), 2 * jnp.log(size)
