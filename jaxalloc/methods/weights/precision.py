"""Solve a float32 problem in float64, and round the answer.

In float32 the search for E, `Largest` or a worst case loses its digits at a gap of about 1e-3. That
certifies a design, but does not settle its support or its worst parts, which a derivative needs.
"""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxalloc.methods.prepare.prepared import Prepared, bounds_of
from jaxalloc.problem.problem import LIMIT_NOISE, Problem
from jaxalloc.problem.results import Optimum

T = TypeVar("T")

_ROUNDING_RATIO = 2.0**29  # of float32's ε to float64's
_TOLERANCE = 1e-7
_LIMIT_ALLOWANCE = 2  # a limit may be missed by this many of float32's ε


def widened(narrow: Prepared) -> Prepared:
    """One problem, for a search whose bound says nothing about float32's rounding.

    What is valid, feasible or of full rank has been decided in float32, which the inputs were
    rounded to.
    """
    wide = _cast(narrow, jnp.float64)
    constraints = wide.constraints
    if constraints is not None:
        sizes = constraints.sizes * _ROUNDING_RATIO * _LIMIT_ALLOWANCE / LIMIT_NOISE
        constraints = replace(constraints, sizes=sizes)
    return replace(
        wide,
        basis=replace(wide.basis, rounding=jnp.zeros_like(wide.basis.rounding)),
        constraints=constraints,
        # Bounds that add up to the total in float32 must do so now.
        lower=wide.lower / jnp.maximum(wide.lower.sum(), 1),
        upper=wide.upper / jnp.minimum(wide.upper.sum(), 1),
        tol=jnp.minimum(wide.tol, _TOLERANCE),
    )


def narrowed(found: Optimum, problem: Problem) -> Optimum:
    """The answer in float32, within the bounds as they were given."""
    found = _cast(found, problem.dtype)
    bounds = bounds_of(problem)
    return found._replace(weights=jnp.clip(found.weights, bounds.lower, bounds.upper))


def _cast(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
