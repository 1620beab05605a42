"""What adding, or moving, one run does to the criterion: low-rank updates for all pairs at once.

With Z = F L⁻ᵀ and Y = Z B as in `objective/assess.py`, adding a run at j multiplies det M by
det(I + Z_j Z_j') and lowers the normalised variance by |Ỹ_j|², where a tilde marks a factor
whitened by that matrix. Taking a run from i afterwards multiplies det M by det D, with
D = I − Z_i Z_i' + P P' and P = Z_i Z̃_j', and raises the variance by tr(D⁻¹ R R'), R = Y_i − P Ỹ_j.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon
from jaxalloc._linalg import divide_by_root
from jaxalloc.methods.objective.assess import assess
from jaxalloc.methods.prepare.whiten import Basis

RIDGE_POWER = 0.45  # of ε: the updates square the ridge's inverse, and must keep some digits


class Relative(NamedTuple):
    """One run's worth of each candidate, in the coordinates of the current design."""

    z: Array  # (k, r, p)
    y: Array | None  # (k, r, s); None for D
    score: Array
    dual: Array


def with_ridge(matrix: Array) -> Array:
    """A small ridge lets the search see its way out of, and past, singular designs."""
    return matrix + epsilon(matrix) ** RIDGE_POWER * jnp.eye(len(matrix), dtype=matrix.dtype)


def relative_to(factors: Array, basis: Basis, matrix: Array) -> Relative:
    found = assess(with_ridge(matrix), basis)
    z = factors @ found.inverse_root.T
    y = None
    if basis.target is not None:
        y = z @ found.focus * (basis.degree**0.5 if basis.determinant else 1)
    return Relative(z=z, y=y, score=found.score, dual=found.dual)


def gains(relative: Relative, leaving: Array | None, basis: Basis) -> Array:
    """(n, k) ratios, the higher the better, for moving a run from each of `leaving` to each j.

    With `leaving` None, (k,) for adding a run.
    """
    z, y = relative.z, relative.y
    if y is None:
        return _determinant_ratio(z, leaving)
    if basis.determinant:  # the whole determinant, over that of the other parameters
        return _determinant_ratio(z, leaving) / _determinant_ratio(z, leaving, less=y)
    _, (z_in, y_in) = _added(z, None, (z, y))
    variance = 1 - jnp.square(y_in).sum((1, 2))
    if leaving is None:
        return 1 / variance
    z_out, y_out = z[leaving], y[leaving]
    cross, focused = _pairs(z_out, z_in), _pairs(y_out, y_in)
    mixed = _times(cross, focused)
    spread = _own(y_out)[:, None] - mixed - mixed.mT + _times(_times(cross, _own(y_in)), cross)
    determinant, loss = _eliminate(_remaining(_own(z_out), cross), spread)
    return jnp.where(determinant > 0, 1 / (variance + loss), 0)


def _determinant_ratio(z: Array, leaving: Array | None, less: Array | None = None) -> Array:
    """The change in det M; with `less`, in that of the parameters outside the subset."""
    growth, (z_in, y_in) = _added(z, less, (z, z if less is None else less))
    if leaving is None:
        return growth
    own, cross = _own(z[leaving]), _pairs(z[leaving], z_in)
    if less is not None:
        own, cross = own - _own(less[leaving]), cross - _pairs(less[leaving], y_in)
    remaining = _remaining(own, cross)
    return growth * _eliminate(remaining, remaining)[0]


def _added(z: Array, less: Array | None, parts: tuple[Array, Array]) -> tuple[Array, list[Array]]:
    """det(I + G_jj) for each candidate, and `parts` whitened by that matrix."""
    identity = jnp.eye(z.shape[1], dtype=z.dtype)
    grown = identity + _own(z) - (0 if less is None else _own(less))
    if z.shape[1] == 1:
        return grown[:, 0, 0], [part / jnp.sqrt(grown) for part in parts]
    pivots, inverse = divide_by_root(grown, jnp.broadcast_to(identity, grown.shape))
    return pivots.prod(1) ** 2, [inverse @ part for part in parts]


def _remaining(own: Array, cross: Array) -> Array:
    return jnp.eye(own.shape[-1], dtype=own.dtype) - own[:, None] + _times(cross, cross)


def _own(rows: Array) -> Array:
    return _times(rows, rows)


def _pairs(left: Array, right: Array) -> Array:
    return jnp.einsum("iap,jbp->ijab", left, right)


def _times(left: Array, right: Array) -> Array:
    """left · right' for stacks of tiny matrices, in a form that fuses."""
    return (left[..., :, None, :] * right[..., None, :, :]).sum(-1)


def _eliminate(matrix: Array, other: Array) -> tuple[Array, Array]:
    """det D and tr(D⁻¹ E) for stacks of tiny symmetric D and E; 0 for det unless D is positive."""
    pivot = matrix[..., 0, 0]
    determinant, trace = jnp.maximum(pivot, 0), other[..., 0, 0] / pivot
    if matrix.shape[-1] == 1:
        return determinant, trace
    ratios = matrix[..., 1:, :1] / pivot[..., None, None]
    edge = other[..., 1:, :1] - ratios * other[..., :1, :1]
    rest = _eliminate(
        matrix[..., 1:, 1:] - ratios * matrix[..., :1, 1:],
        other[..., 1:, 1:] - ratios * other[..., :1, 1:] - edge * ratios.mT,
    )
    return determinant * rest[0], trace + rest[1]
