"""Two operations on factors that have derivatives of every order, and call no batched LAPACK."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc import _linalg
from jaxalloc._arrays import epsilon, nonzero, varying

_PIVOT_NOISE = 256  # the earlier responses must leave this many times ε of a variance unexplained
_RANK_NOISE = 64  # a singular value is 0 if it is within this many times ε of the largest


def whitened(rows: Array, covariance: Array) -> Array:
    """L⁻¹ times the rows (..., r, p), where LL' is the covariance (r, r).

    It holds NaN unless that is positive definite, clear of rounding error.
    """
    order = jnp.arange(len(covariance))

    def eliminate(state: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        """Take from each later response what response j explains."""
        rows, covariance = state
        variance = covariance[j, j]
        shares = jnp.where(order > j, covariance[:, j], 0)[:, None] / variance
        return (
            rows - shares * rows[..., j, None, :],
            covariance - shares * covariance[j],
        ), variance

    start = varying((rows, covariance), (rows, covariance))
    (rows, _), variances = lax.scan(eliminate, start, order)
    is_clear = variances > _PIVOT_NOISE * epsilon(covariance) * covariance.diagonal()
    return rows / standard_deviation(jnp.where(is_clear, variances, 0))[:, None]


def standard_deviation(variance: Array) -> Array:
    """NaN unless the variance is positive."""
    return jnp.where(variance > 0, jnp.sqrt(nonzero(variance)), jnp.nan)


def reduced(factors: Array) -> Array:
    """Factors with the same information as these (..., r, p), in at most p rows.

    The information's first derivative is exact everywhere, and the higher ones wherever its rank
    does not change.
    """
    if factors.shape[-2] <= factors.shape[-1]:
        return factors
    units = nonzero(lax.stop_gradient(jnp.abs(factors).max(-2, keepdims=True)))
    units = jnp.maximum(units, jnp.finfo(factors.dtype).tiny ** 0.5)
    return _triangle(factors * (1 / units)) * units


@jax.custom_jvp
def _triangle(factors: Array) -> Array:
    return _linalg.qr_triangle(factors)


@_triangle.defjvp
def _triangle_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (_, triangle), (_, change) = jax.jvp(_qr, primals, tangents)
    return triangle, change


@jax.custom_jvp
def _qr(factors: Array) -> tuple[Array, Array]:
    return _linalg.qr(factors)


@_qr.defjvp
def _qr_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """R need not stay triangular, so Q does not turn within its span, and R needs no inverse."""
    basis, triangle = _qr(*primals)
    (change,) = tangents
    within = basis.mT @ change
    return (basis, triangle), ((change - basis @ within) @ _pseudo_inverse(triangle), within)


@jax.custom_jvp
def _pseudo_inverse(matrix: Array) -> Array:
    left, sizes, right = _linalg.svd(matrix)
    kept = sizes > _RANK_NOISE * epsilon(matrix) * sizes[..., :1]
    return (right.mT * jnp.where(kept, 1 / nonzero(sizes), 0)[..., None, :]) @ left.mT


@_pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's rule, for a square matrix of constant rank."""
    (matrix,), (change,) = primals, tangents
    inverse = _pseudo_inverse(matrix)
    identity = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    of_columns = inverse @ inverse.mT @ change.mT @ (identity - matrix @ inverse)
    of_rows = (identity - inverse @ matrix) @ change.mT @ inverse.mT @ inverse
    return inverse, of_columns + of_rows - inverse @ change @ inverse
