"""The linear algebra of a derivative, computed at a design and then held constant."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._batching import if_needed
from jaxalloc._linalg import eigh
from jaxalloc.methods.objective.assess import NULL_EIGENVALUE, pair_curvature
from jaxalloc.methods.prepare.passes import fold_blocks, whitened_information
from jaxalloc.methods.prepare.prepared import factors_of, prepare_scenario
from jaxalloc.problem.problem import MAX_NEWTON_SIZE, Problem
from jaxalloc.problem.results import Linearised

_LEAST_GATHERED = 128  # a Hessian of this order costs little, and serves most ties


def own_transform(problem: Problem, dual: Array) -> Array:
    """T with T'MT the identity on the range of the M of `problem.init`, and zero columns off it.

    TT' is a generalised inverse of M. If M is singular, T is tilted along its null space until
    this is the inverse that the certificate's `dual` came from: only that gives a subgradient.
    """
    assert problem.init is not None
    prepared = prepare_scenario(problem, also_usable=problem.init > 0)
    basis, weights = prepared.basis, problem.init
    matrix = basis.prior + whitened_information(prepared.factors, weights, basis.transform)
    spectrum, vectors = eigh(matrix)
    kept = spectrum > NULL_EIGENVALUE * epsilon(matrix) * jnp.trace(matrix)
    transform = vectors * jnp.where(kept, nonzero(spectrum) ** -0.5, 0)
    if dual.size:
        whitened = vectors.T @ (basis.inverse @ dual)
        inside = jnp.where(kept, jnp.sqrt(nonzero(spectrum)), 0)[:, None] * whitened
        outside = vectors @ jnp.where(kept[:, None], 0, whitened)
        transform += outside @ _pseudo_inverse(inside.T @ inside) @ inside.T
    return basis.transform @ transform


def respond(optimum: Linearised, pulls: Array) -> Array:
    """(ΠHΠ)⁺ times each of `pulls` (n, k). Π projects on moves of the free weights that sum to 0.

    Where the optimum is not unique the Hessian is singular, and this gives the least move. Its
    rank is at most p(p + 1)/2, so more free weights than that are dealt with through its factor.
    """
    k, p, free = optimum.candidates.k, optimum.candidates.p, optimum.free
    rank = p * (p + 1) // 2
    size = min(k, max(rank + 1, _LEAST_GATHERED), MAX_NEWTON_SIZE)
    emphasis, axes = eigh(optimum.slope)
    emphasis = jnp.maximum(emphasis, 0)
    transform = optimum.transform @ axes
    factors = factors_of(optimum.candidates)

    chosen = jnp.nonzero(free, size=size)[0]
    gathered = jnp.arange(size) < free.sum()
    z = jnp.where(gathered[:, None, None], factors[chosen], 0) @ transform
    hessian = pair_curvature(z, jnp.diag(jnp.sqrt(emphasis)), int(optimum.determinant))
    projected = centred(centred(hessian, gathered).T, gathered)
    moves = centred(pulls[:, chosen], gathered) @ _pseudo_inverse(projected, hessian)
    moves = jnp.zeros_like(pulls).at[:, chosen].add(centred(moves, gathered))
    if size == k:
        return moves
    if rank > MAX_NEWTON_SIZE:
        return jnp.where(free.sum() > size, jnp.nan, moves)
    return if_needed(
        free.sum() > size,
        lambda: _respond_through_factor(optimum, factors, transform, emphasis, pulls),
        moves,
    )


def centred(vector: Array, free: Array) -> Array:
    """The part of `vector` that lies on the free weights and sums to zero."""
    vector = jnp.where(free, vector, 0)
    return jnp.where(free, vector - vector.sum(-1, keepdims=True) / jnp.maximum(free.sum(), 1), 0)


def _respond_through_factor(
    optimum: Linearised, factors: Array, transform: Array, emphasis: Array, pulls: Array
) -> Array:
    """ΠHΠ = GG', where a row of G holds the scaled entries of Ã_l, less their mean.

    So (ΠHΠ)⁺ = G (G'G)⁺² G'. G is built a block at a time, and never stored.
    """
    free, shares = optimum.free, optimum.free.astype(pulls.dtype)
    i, j = np.triu_indices(len(transform))
    stiffness = emphasis[i] + emphasis[j] - int(optimum.determinant) * emphasis[i] * emphasis[j]
    scale = jnp.sqrt(jnp.maximum(stiffness, 0) * jnp.where(i == j, 1, 2).astype(pulls.dtype))
    mean = whitened_information(factors, shares / nonzero(shares.sum()), transform)[i, j] * scale

    def gram_of(block: Array, share: Array) -> Array:
        z = block @ transform
        rows = ((z.mT @ z)[:, i, j] * scale - mean) * share[:, None]
        return rows.T @ rows

    gram = fold_blocks(gram_of, factors, shares, jnp.zeros((len(i), len(i)), pulls.dtype))
    inverse = _pseudo_inverse(gram, gram + shares.sum() * jnp.outer(mean, mean))
    z = jnp.where(free[:, None, None], factors, 0) @ transform

    def lift(moves: Array) -> Array:
        return jnp.einsum("nl,lai,laj->nij", centred(moves, free), z, z)[:, i, j] * scale

    def lower(entries: Array) -> Array:
        matrices = (
            jnp.zeros((len(entries), *transform.shape), z.dtype).at[:, i, j].set(entries * scale)
        )
        return centred(jnp.einsum("lai,nij,laj->nl", z, matrices, z), free)

    moves = lower(lift(pulls) @ inverse @ inverse)
    # Inverting twice costs digits, which one refinement wins back.
    return moves + lower(lift(pulls - lower(lift(moves))) @ inverse @ inverse)


def _pseudo_inverse(matrix: Array, source: Array | None = None) -> Array:
    """Of a nonnegative definite matrix, whose rounding errors are those of its `source`."""
    size = jnp.linalg.norm(matrix if source is None else source)
    spectrum, vectors = eigh(matrix)
    kept = spectrum > NULL_EIGENVALUE * epsilon(matrix) * size
    return (vectors * jnp.where(kept, 1 / nonzero(spectrum), 0)) @ vectors.T
