"""The linear algebra of a derivative, computed once at a design and then held constant."""

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._linalg import eigh
from jaxalloc.kernels.blocks import whitened_information
from jaxalloc.kernels.whiten import Basis


def own_transform(factors: Array, weights: Array, basis: Basis) -> Array:
    """T with T'MT the identity on the range of this design's M, and zero columns off it."""
    matrix = basis.prior + whitened_information(factors, weights, basis.transform)
    spectrum, vectors = eigh(matrix)
    kept = spectrum > 16 * epsilon(matrix) * jnp.trace(matrix)
    return basis.transform @ (vectors * jnp.where(kept, nonzero(spectrum) ** -0.5, 0))


def centred(vector: Array, free: Array) -> Array:
    """The part of `vector` that lies on the free weights and sums to zero."""
    vector = jnp.where(free, vector, 0)
    return jnp.where(free, vector - vector.sum(-1, keepdims=True) / jnp.maximum(free.sum(), 1), 0)


def response(hessian: Array, free: Array) -> Array:
    """The pseudo-inverse of the Hessian on changes of the free weights that sum to zero.

    Where the optimum is not unique the Hessian is singular, and this gives the least change.
    """
    size = jnp.linalg.norm(jnp.where(free[:, None] & free, hessian, 0))
    spectrum, vectors = eigh(centred(centred(hessian, free).T, free))
    kept = spectrum > 16 * epsilon(hessian) * size
    return (vectors * jnp.where(kept, 1 / nonzero(spectrum), 0)) @ vectors.T
