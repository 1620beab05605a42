"""Positive definite Newton systems, by the compiled kernel where that is faster than LAPACK.

A root is the upper triangle U with U'U = matrix. Right-hand sides and solutions are rows.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxalloc import _linalg
from jaxalloc.kernels import native

T = TypeVar("T")


def factorise_and_solve(matrix: Array, right: Array, compiled: bool) -> tuple[Array, Array]:
    """The root, and the solutions, which are NaN unless the matrix is positive definite."""

    def portable(matrix: Array, right: Array) -> tuple[Array, Array]:
        root, solved = _linalg.factorise_and_solve(matrix.T, right.T)
        return root.T, solved.T

    kernel = functools.partial(native.solve_system, factorise=True)
    return _either(kernel, portable, matrix, right, compiled)


def solve_factorised(root: Array, right: Array, compiled: bool) -> Array:
    """The solutions for further right-hand sides."""

    def portable(root: Array, right: Array) -> Array:
        return _linalg.solve_factorised(root.T, right.T).T

    def kernel(root: Array, right: Array) -> Array:
        return native.solve_system(root, right, factorise=False)[1]

    return _either(kernel, portable, root, right, compiled)


def _either(
    kernel: Callable[..., T], portable: Callable[..., T], matrix: Array, right: Array, allowed: bool
) -> T:
    """The kernel on a CPU, if it is allowed and covers this order; else the portable form."""
    if not (allowed and native.covers_system(len(matrix))):
        return portable(matrix, right)
    return lax.platform_dependent(matrix, right, cpu=kernel, default=portable)
