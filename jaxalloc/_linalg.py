"""Matrix factorisations, in a form that cannot deadlock a CPU.

jaxlib splits a batched LAPACK call over XLA's threads, and blocks the calling thread until they
finish. When as many such calls run at once as there are threads, which on a small machine takes
only two, none ever does. So on a CPU these functions hand LAPACK one matrix at a time, under
`vmap` too. Other devices get the batched call. None of them is differentiable.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.scipy import linalg

from jaxalloc._arrays import epsilon
from jaxalloc._device import on_cpu

# An eigenvalue of a matrix with a unit diagonal is found to within this many times p·ε.
_EIGENVALUE_NOISE = 4
# A matrix is indefinite only if an eigenvalue is negative by this many times that noise, and by
# √ε: a sum of many outer products has far more rounding than one does.
_INDEFINITE = 16
_LARGEST_BATCHED_SVD = 32


def _one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of single matrices, so that it also takes leading axes."""
    single = custom_vmap(function)

    def over_batch(*arrays: Array) -> Any:
        if arrays[0].ndim == 2:
            return single(*arrays)
        return lax.platform_dependent(
            *arrays,
            cpu=lambda *arrays: lax.map(lambda slices: over_batch(*slices), arrays),
            default=function,
        )

    @single.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        result = over_batch(*(jnp.broadcast_to(a, (size, *a.shape[-2:])) for a in arrays))
        return result, jax.tree.map(lambda _: True, result)

    return over_batch


@_one_at_a_time
def factorise_and_solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """L with LL' = matrix, and matrix⁻¹ right. NaN unless the matrix is positive definite."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return root, linalg.cho_solve((root, True), right)


@_one_at_a_time
def solve_factorised(root: Array, right: Array) -> Array:
    """(LL')⁻¹ right."""
    return linalg.cho_solve((root, True), right)


@_one_at_a_time
def divide_by_root(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The diagonal of L, and L⁻¹ right, where LL' = matrix."""
    root = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jnp.diagonal(root, axis1=-2, axis2=-1), linalg.solve_triangular(root, right, lower=True)


eigh = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
qr = _one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))
qr_triangle = _one_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
invert_triangle = _one_at_a_time(
    lambda upper: linalg.solve_triangular(
        upper, jnp.zeros_like(upper) + jnp.eye(upper.shape[-1], dtype=upper.dtype)
    )
)
svd = _one_at_a_time(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))


def compressed(matrix: Array) -> Array:
    """A matrix (p, at most p) that has the same product with its transpose."""
    return matrix if matrix.shape[1] <= len(matrix) else qr_triangle(matrix.T).T


def right_svd(matrix: Array) -> tuple[Array, Array]:
    """The singular values of a matrix (n, p) with n >= p, and its right vectors as rows.

    cuSOLVER takes a batch in one call only up to 32×32, so a GPU first reduces it to a triangle.
    """
    if len(matrix) > _LARGEST_BATCHED_SVD >= matrix.shape[1] and not on_cpu():
        matrix = qr_triangle(matrix)
    return svd(matrix)[1:]


def matrix_root(matrices: Array) -> Array:
    """F with F'F = A for each A in (..., p, p); NaN where A is not nonnegative definite.

    A is first scaled to a unit diagonal, so the tests do not depend on the parameters' units.
    Eigenvalues at rounding level become exactly zero: their square roots would pass for rank.
    """
    noise = _EIGENVALUE_NOISE * matrices.shape[-1] * epsilon(matrices)
    diagonal = jnp.diagonal(matrices, axis1=-2, axis2=-1)
    scale = jnp.sqrt(jnp.maximum(diagonal, 0))
    # A diagonal entry that has underflowed may still have nonzero entries beside it.
    divisor = jnp.maximum(scale, jnp.finfo(matrices.dtype).tiny ** 0.5)
    unit = matrices / divisor[..., :, None] / divisor[..., None, :]
    slack = epsilon(matrices) ** 0.5 / 4  # matrices come from arithmetic, such as an inverse
    sound = ((jnp.abs(unit - unit.mT) <= slack) & (jnp.abs(unit) <= 2)).all((-2, -1))
    spectrum, vectors = eigh(jnp.where(sound[..., None, None], unit, 0))
    sound &= spectrum[..., 0] >= -max(_INDEFINITE * noise, epsilon(matrices) ** 0.5)
    lengths = jnp.sqrt(jnp.where(spectrum > noise, spectrum, 0))
    root = lengths[..., :, None] * vectors.mT * scale[..., None, :]
    return jnp.where(sound[..., None, None], root, jnp.nan)
