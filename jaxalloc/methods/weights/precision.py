"""The two ends of a search in float64 for a float32 problem. See `problem/precision.py`."""

from dataclasses import replace

import jax.numpy as jnp

from jaxalloc.methods.prepare.prepared import Prepared, bounds_of
from jaxalloc.problem.precision import cast
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Optimum


def widened(narrow: Prepared) -> Prepared:
    """One problem that was checked and whitened in float32."""
    wide = cast(narrow, jnp.float64)
    return replace(
        wide,
        basis=replace(wide.basis, rounding=jnp.zeros_like(wide.basis.rounding)),
        # Bounds that add up to the total in float32 must do so now.
        lower=wide.lower / jnp.maximum(wide.lower.sum(), 1),
        upper=wide.upper / jnp.minimum(wide.upper.sum(), 1),
    )


def narrowed(found: Optimum, problem: Problem) -> Optimum:
    """The answer in float32, within the bounds as they were given."""
    found = cast(found, problem.dtype)
    bounds = bounds_of(problem)
    return found._replace(weights=jnp.clip(found.weights, bounds.lower, bounds.upper))
