"""Search for a float32 problem's optimum in float64, and round the answer.

In float32 the search for an objective with kinks loses its digits at a gap of about 1e-3. That
certifies a design, but does not settle its support or its worst parts, which a derivative needs.
What is valid, feasible or of full rank is still decided to float32's precision, since the inputs
were rounded to that. The bound of such a search says nothing about float32's rounding.
"""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxalloc.problem.problem import LIMIT_NOISE, Problem

T = TypeVar("T")

_ROUNDING_RATIO = 2.0**29  # of float32's ε to float64's
_TOLERANCE = 1e-7
_LIMIT_ALLOWANCE = 2  # a limit may be missed by this many of float32's ε


def for_float64(problem: Problem) -> Problem:
    """With the tolerances that a search in float64 should have. It is still in float32."""
    constraints = problem.constraints
    if constraints is not None:
        sizes = constraints.sizes * _ROUNDING_RATIO * _LIMIT_ALLOWANCE / LIMIT_NOISE
        constraints = replace(constraints, sizes=sizes)
    return replace(problem, constraints=constraints, tol=jnp.minimum(problem.tol, _TOLERANCE))


def cast(tree: T, dtype: DTypeLike) -> T:
    """Its real arrays, in this dtype."""
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
