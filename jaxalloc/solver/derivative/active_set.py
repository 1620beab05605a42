"""Which weights are free at an optimum, and which constraints bind."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import nonzero
from jaxalloc._batching import each, end_to_end, first_of
from jaxalloc._typing import Backend
from jaxalloc.methods.prepare.prepared import bounds_of
from jaxalloc.methods.weights.multipliers import level_of
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative.parts import (
    Parts,
    joined,
    localised,
    objective_near,
    parts_of,
    tie_multipliers,
)

_OVERSHOOT = 16  # a weight is a speck if a Newton step would take it this many times past its bound
_SPECK_SHARE = 1e-3  # and if it makes up less than this of the terms of each binding constraint


class ActiveSet(NamedTuple):
    """One optimum, sorted into what moves and what does not."""

    sound: Array  # False for a failed problem, whose arrays are zero
    parts: Parts
    free: Array  # (k,)
    binding: Array  # (m,)
    multipliers: Array  # of the equations in `conditions`, with the signs that they have there
    sensitivities: Array  # (k,) with the floors' own, times their multipliers
    unmet: Array  # (k,) the sensitivities, less the multipliers' charges and the level
    curvatures: Array  # (k,) about the diagonal of the Hessian, and never near zero


def active_set_of(problem: Problem, found: Optimum, backend: Backend) -> ActiveSet:
    """For one problem in standard form."""
    sound, constraints = found.has_design, problem.constraints
    weights = jnp.where(sound, found.weights, 0)
    multipliers = jnp.where(sound, found.multipliers, 0)
    parts = parts_of(problem, found, weights, backend)
    sensitivities, curvatures = _slopes(problem, weights, parts, sound)
    reduced = (
        sensitivities if constraints is None else sensitivities - multipliers @ constraints.rows
    )
    bounds = bounds_of(problem)
    # XLA may fuse a bound's last product with a subtraction, which then misses an equality.
    is_inside = (weights > bounds.lower) & (weights < bounds.upper)
    room = jnp.where(is_inside, jnp.minimum(weights - bounds.lower, bounds.upper - weights), 0)
    # The further inside its bounds a weight is, the nearer its reduced sensitivity is to the level.
    trust = room / jnp.sqrt(curvatures)
    level = reduced @ trust / nonzero(trust.sum())

    # A search that could not land leaves specks of weight, which a Newton step would remove.
    distance = jnp.where(reduced < level, weights - bounds.lower, bounds.upper - weights)
    is_speck = _OVERSHOOT * distance * curvatures <= jnp.abs(reduced - level)
    binding = multipliers > 0
    if constraints is not None:  # but a tiny weight may be all that a tight constraint allows
        binding = (binding | constraints.equal) & sound
        sizes = jnp.where(binding[:, None], jnp.abs(constraints.rows), 0)
        is_speck &= ~(sizes * distance > _SPECK_SHARE * (sizes @ weights)[:, None]).any(0)
    # A plain search nearly always lands, and the test would cost its gradient another pass.
    free = room > 0 if problem.is_plain else (room > 0) & ~is_speck
    if found.free is not None:  # with the weights that would leave a bound if a limit were eased
        free |= found.free & (room == 0)
    free &= sound
    if problem.bounded:  # otherwise some weight always has room
        between = level_of(reduced, free, *sides_of(problem, weights, free))
        level = jnp.where(trust.any(), level, between)
    return ActiveSet(
        sound=sound,
        parts=parts,
        free=free,
        binding=binding,
        multipliers=joined(-multipliers, -level, tie_multipliers(problem.objective, parts)),
        sensitivities=sensitivities,
        unmet=reduced - level,
        curvatures=curvatures,
    )


def sides_of(problem: Problem, weights: Array, free: Array) -> tuple[Array, Array]:
    """The weights that only their lower bound holds, and those that only their upper one does."""
    lower = 0 if problem.lower is None else problem.lower
    upper = jnp.inf if problem.upper is None else problem.upper
    held = problem.candidates.present & ~free & (upper > lower)
    nearer_lower = weights - lower <= upper - weights
    return held & nearer_lower, held & ~nearer_lower


def _slopes(problem: Problem, weights: Array, parts: Parts, sound: Array) -> tuple[Array, Array]:
    """Each candidate's sensitivity, and the scale of the score's curvature in its weight."""
    objective, models = problem.objective, localised(problem, weights, parts, sound)
    if problem.scenarios or objective.has_kinks:
        multipliers = tie_multipliers(objective, parts)
        sensitivities = objective_near(objective, models, parts, multipliers)[1]
    else:
        sensitivities = smooth.sensitivities(first_of(models[0]), objective)
    floor = nonzero(sensitivities @ weights)
    leverages = end_to_end([each(smooth.leverages, model.candidates) for model in models])
    if problem.scenarios:
        sizes = jnp.maximum(parts.emphasis @ leverages, floor) / nonzero(parts.emphasis.sum())
    else:
        sizes = jnp.maximum(first_of(leverages), floor)
    return sensitivities, jnp.maximum(sensitivities, floor) * sizes
