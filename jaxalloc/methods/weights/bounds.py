"""Weights between bounds that sum to a total.

Arrays of shape (sides, k) have a row for the lower bounds and, with caps, one for the upper.
"""

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc.methods.prepare.prepared import Prepared

INTERIOR_SHARE = 0.05  # of equal weights, mixed into `init` to keep it off the bounds
TOTAL_NOISE = 32  # a sum of weights is found to within this many times ε


def active_bounds(problem: Prepared) -> Array:
    """(sides, k) the bounds of the weights that can move."""
    lower, upper, total = problem.lower, problem.upper, problem.total
    slack = TOTAL_NOISE * epsilon(lower) * total
    loose = (lower.sum() < total - slack) & (upper.sum() > total + slack)
    movable = (upper > lower) & loose & ((upper > lower).sum() > 1)
    return _sides(problem, movable, movable & (upper - lower < total - lower.sum()))


def inner_point(problem: Prepared) -> tuple[Array, Array]:
    """Weights inside the bounds, near `init` if there is one, and their slacks."""
    lower, upper, total = problem.lower, problem.upper, problem.total
    spare = jnp.maximum(total - lower.sum(), 0)
    room = jnp.minimum(upper - lower, spare)
    above = room * (spare / nonzero(room.sum()))
    if problem.init is not None:
        near = _fit_total(jnp.clip(problem.init, lower, upper), lower, lower + room, total)
        above = (1 - INTERIOR_SHARE) * (near - lower) + INTERIOR_SHARE * above
    slacks = _sides(problem, above, upper - lower - above)
    weights = jnp.minimum(lower + above, upper)
    if problem.capped:
        filled = upper.sum() <= total * (1 + TOTAL_NOISE * epsilon(upper))
        weights = jnp.where(filled, upper, weights)
    return weights, jnp.where(active_bounds(problem), slacks, 1)


def on_bounds(problem: Prepared, weights: Array, held: Array) -> Array:
    """Put the `held` weights (sides, k) on their bounds, and restore the total."""
    lower, upper, total = problem.lower, problem.upper, problem.total
    weights = jnp.clip(jnp.where(held[0], lower, jnp.where(held[-1], upper, weights)), lower, upper)
    room = jnp.minimum(weights - lower, upper - weights)
    return jnp.clip(weights + room * ((total - weights.sum()) / nonzero(room.sum())), lower, upper)


def has_total(problem: Prepared, weights: Array) -> Array:
    """Whether the weights sum to the total, to rounding."""
    return jnp.abs(weights.sum() - problem.total) <= TOTAL_NOISE * epsilon(weights) * problem.total


def _fit_total(weights: Array, lower: Array, upper: Array, total: Array) -> Array:
    """Bring the weights' sum to `total`, moving each in proportion to its room."""
    missing = total - weights.sum()
    room = jnp.where(missing > 0, upper - weights, weights - lower)
    return jnp.clip(weights + room * (missing / nonzero(room.sum())), lower, upper)


def _sides(problem: Prepared, lower_side: Array, upper_side: Array) -> Array:
    return jnp.stack([lower_side, upper_side]) if problem.capped else lower_side[None]
