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
from jaxalloc.problem import Optimum, Problem

T = TypeVar("T")

_ROUNDING_RATIO = 2.0**29  # of float32's ε to float64's
_TOLERANCE = 1e-7
_LIMIT_ALLOWANCE = 2  # a limit may be missed by this many of float32's ε


def solve_widened(problem: Problem) -> Optimum:
    """One problem. The result's bound and status say nothing about float32's rounding.

    What is valid, feasible or of full rank is still decided in float32, which the inputs were
    rounded to. Only the search is wider.
    """
    narrow, shift = rounds.whole_of(problem)
    whole = _cast(narrow, jnp.float64)
    basis = replace(whole.model.basis, rounding=jnp.zeros_like(whole.model.basis.rounding))
    # Bounds that add up to the total in float32 must do so now.
    box = replace(
        whole.box,
        lower=whole.box.lower / jnp.maximum(whole.box.lower.sum(), 1),
        upper=whole.box.upper / jnp.minimum(whole.box.upper.sum(), 1),
        tol=jnp.minimum(whole.box.tol, _TOLERANCE),
    )
    rules = whole.rules._replace(
        sizes=whole.rules.sizes * _ROUNDING_RATIO * _LIMIT_ALLOWANCE / LIMIT_NOISE
    )
    wider = whole._replace(box=box, model=replace(whole.model, basis=basis), rules=rules)
    found = _cast(rounds.solve_whole(problem, wider, shift), problem.dtype)
    weights = jnp.clip(found.solution.weights, narrow.box.lower, narrow.box.upper)
    return found._replace(solution=replace(found.solution, weights=weights))


def _cast(tree: T, dtype: DTypeLike) -> T:
    return jax.tree.map(
        lambda leaf: leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree
    )
