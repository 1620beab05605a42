"""Solve a float32 problem in float64, and round the answer.

In float32 the search for E, `Largest` or a worst case loses its digits at a gap of about 1e-3. That
certifies a design, but does not settle its support or its worst parts, which a derivative needs.
"""

from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxalloc.methods.general import rounds
from jaxalloc.methods.general.elastic import LIMIT_NOISE
from jaxalloc.methods.prepare import bounds_of
from jaxalloc.problem import Optimum, Problem, default_tol

T = TypeVar("T")

_ROUNDING_RATIO = 2.0**29  # of float32's ε to float64's
_LIMIT_ALLOWANCE = 2  # a limit may be missed by this many of float32's ε


def solve_widened(problem: Problem) -> Optimum:
    """One problem. What is feasible to within float32's rounding stays feasible."""
    wide, bounds = _cast(problem, jnp.float64), bounds_of(problem)
    wide = replace(wide, tol=jnp.minimum(wide.tol, default_tol(wide.dtype)))
    if wide.lower is not None:
        excess = jnp.maximum(bounds_of(wide).lower.sum(), 1)
        wide = replace(wide, lower=wide.lower / jnp.where(bounds.feasible, excess, 1))
    if wide.upper is not None:
        most = jnp.minimum(jnp.where(wide.candidates.present, wide.upper, 0).sum(), 1)
        wide = replace(wide, upper=wide.upper / jnp.where(bounds.feasible, most, 1))
    if wide.constraints is not None and wide.constraints.sizes is not None:
        sizes = wide.constraints.sizes * _ROUNDING_RATIO * _LIMIT_ALLOWANCE / LIMIT_NOISE
        wide = replace(wide, constraints=replace(wide.constraints, sizes=sizes))
    found = _cast(rounds.solve(wide), problem.dtype)
    weights = jnp.clip(found.solution.weights, bounds.lower, bounds.upper)
    return found._replace(solution=replace(found.solution, weights=weights))


def _cast(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
