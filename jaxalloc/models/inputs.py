"""Arguments that the models share.

A model computes on harmless stand-ins for bad values, and puts NaN in their place only at the end.
So the solver sees the fault, and no NaN reaches a gradient.
"""

import jax.numpy as jnp
from jax import Array

from jaxalloc._inputs import as_real, check_batches, check_product
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates, as_candidates, information_of


def regressors(X: Rows) -> tuple[Array, Array]:
    """The rows (..., k, p) with the non-finite ones zeroed, and (..., k) which were finite."""
    if isinstance(X, Candidates):
        raise TypeError("X must be an array of regressor rows (..., k, p), not Candidates")
    rows = information_of(as_candidates(X)).array[..., 0, :]
    finite = jnp.isfinite(rows).all(-1)
    return jnp.where(finite[..., None], rows, 0), finite


def coefficients(beta: ArrayLike, rows: Array) -> Array:
    """`beta` (..., p), in the rows' dtype."""
    beta = as_real(beta, "beta", rows.dtype)
    if beta.shape[-1:] != rows.shape[-1:]:
        raise ValueError(
            f"beta must have shape (..., {rows.shape[-1]}), one entry for each column of X, "
            f"not {beta.shape}"
        )
    return beta


def predictor(rows: Array, beta: ArrayLike) -> tuple[Array, Array]:
    """The linear predictor (..., k), and (..., 1) whether `beta` was finite."""
    beta = coefficients(beta, rows)
    check_product(rows.shape[-2:], X=rows.shape[:-2], beta=beta.shape[:-1])
    finite = jnp.isfinite(beta).all(-1, keepdims=True)
    return (rows * jnp.where(finite, beta, 0)[..., None, :]).sum(-1), finite


def positive(value: ArrayLike, name: str, like: Array) -> tuple[Array, Array]:
    """A scalar for each problem of `like` (..., k), as (..., 1), and whether it is positive."""
    array = as_real(value, name, like.dtype)
    check_batches(**{"X and beta": like.shape[:-1], name: array.shape})
    possible = (array > 0) & (array < jnp.inf)
    return jnp.where(possible, array, 1)[..., None], possible[..., None]


def finished(factors: Array, valid: Array) -> Candidates:
    """Candidates from factors (..., k, r, p), with NaN for those that are not `valid`."""
    return Candidates(jnp.where(valid[..., None, None], factors, jnp.nan))
