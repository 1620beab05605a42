"""The least multipliers of an optimum that has many.

Under a quota of zero, or quotas that add up to the total, the free weights do not fix the
multipliers. Any point of a polyhedron then proves the design optimal, and an interior-point method
ends deep inside it. But what one more unit of a limit is worth is given by a corner.

So the multipliers y, with the total's as a last entry, move in the directions that leave the free
weights' conditions alone. The other conditions are inequalities: y >= 0 for an upper limit, and no
candidate on a bound may want to leave it. Each one that is met on the way is kept from then on.
There are three descents: on the sum of the upper limits' multipliers; on the sum of the candidates'
slacks, which takes an equality towards the side where it can be met; and on the length of y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, select, varying
from jaxalloc._batching import if_needed
from jaxalloc.methods.prepare.prepared import factors_of
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Multipliers

DEPENDENT_POWER = 0.7  # of ε: a shorter part of a unit vector is rounding


class Conditions(NamedTuple):
    """slack + column · change >= 0: for each constraint's sign, and then for each candidate."""

    columns: Array  # (m + 1, m + k) of unit length; zero where there is no condition
    slacks: Array


class Descent(NamedTuple):
    point: Array  # (m + 1,) the multipliers, times their rows' scales
    slacks: Array
    projector: Array  # on the directions that are left
    kept: Array  # (m + k,) the conditions that were met
    live: Array


def least_multipliers(problem: Problem, dual: Array, given: Array) -> Multipliers:
    """At the optimum `problem.init`. `given` is zero for an upper limit that does not bind."""
    constraints, weights, present = problem.constraints, problem.init, problem.candidates.present
    assert constraints is not None
    assert weights is not None
    can_fall = present & (weights > (0 if problem.lower is None else problem.lower))
    can_rise = present & (weights < (jnp.inf if problem.upper is None else problem.upper))
    free = can_fall & can_rise
    sides = can_rise.astype(weights.dtype) - can_fall  # 1 on a lower bound, and −1 on an upper one

    binding = constraints.equal | (given > 0)
    rows = jnp.where(binding[:, None], constraints.rows, 0)
    scales = nonzero(jnp.abs(rows * free).max(1))
    columns, lengths = _unit(jnp.vstack([rows / scales[:, None], jnp.ones_like(weights)]))
    projector = _outside_span(
        columns * free, jnp.diag(jnp.append(binding, True)).astype(rows.dtype)
    )

    def search() -> Multipliers:
        reduced = _sensitivities(problem, dual) - given @ rows
        level = level_of(reduced, free, sides > 0, sides < 0)
        signs = jnp.eye(problem.m + 1, problem.m, dtype=rows.dtype) * (binding & ~constraints.equal)
        slacks = jnp.where(sides != 0, sides * (level - reduced) / lengths, 0)
        conditions = Conditions(
            columns=jnp.hstack([signs, columns * sides]),
            slacks=jnp.maximum(jnp.concatenate([given * scales, slacks]), 0),
        )
        gradients = jnp.stack([signs.sum(1), columns @ sides * constraints.equal.any()])
        end = _descend(conditions, gradients, jnp.append(given * scales, 0), projector)
        least = jnp.where(end.kept[: problem.m], 0, end.point[:-1] / scales)
        return Multipliers(
            values=jnp.where(constraints.equal, least, jnp.maximum(least, 0)),
            free=free | end.kept[problem.m :],
        )

    return if_needed(binding.any() & (jnp.trace(projector) > 0.5), search, Multipliers(given, free))


def level_of(reduced: Array, free: Array, at_lower: Array, at_upper: Array) -> Array:
    """The total's multiplier: the reduced sensitivity that the free weights share.

    With no free weight it is anywhere between the two other groups, and this is the middle.
    """
    floor = jnp.where(at_lower, reduced, -jnp.inf).max()
    ceiling = jnp.where(at_upper, reduced, jnp.inf).min()
    ends = jnp.stack([floor, ceiling])
    counted = jnp.where(free.any(), jnp.where(free, reduced, 0).sum(), _finite(ends).sum())
    count = jnp.where(free.any(), free.sum(), jnp.isfinite(ends).sum())
    return counted / jnp.maximum(count, 1).astype(reduced.dtype)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def _sensitivities(problem: Problem, dual: Array) -> Array:
    squares = jnp.square(factors_of(problem.candidates) @ dual[..., None, :, :]).sum((-2, -1))
    return squares.sum(0) if problem.scenarios else squares


def _unit(columns: Array) -> tuple[Array, Array]:
    """The columns at unit length, and the lengths that they had. No square overflows."""
    largest = nonzero(jnp.abs(columns).max(0))
    lengths = largest * jnp.linalg.norm(columns / largest, axis=0)
    return columns / nonzero(lengths), lengths


def _without(projector: Array, column: Array) -> tuple[Array, Array]:
    """The projector with one direction fewer, and that direction."""
    direction = _unit(projector @ (projector @ column))[0]
    return projector - jnp.outer(direction, direction), direction


def _outside_span(columns: Array, projector: Array) -> Array:
    """Gram and Schmidt's method, with the longest remainder first."""
    noise = epsilon(columns) ** DEPENDENT_POWER

    def spans_more(state: tuple[Array, Array]) -> Array:
        remainders, projector = state
        return (jnp.square(remainders).sum(0).max() > noise**2) & (jnp.trace(projector) > 0.5)

    def take_longest(state: tuple[Array, Array]) -> tuple[Array, Array]:
        remainders, projector = state
        longest = jnp.square(remainders).sum(0).argmax()
        projector, direction = _without(projector, remainders[:, longest])
        return remainders - jnp.outer(direction, direction @ remainders), projector

    return lax.while_loop(spans_more, take_longest, varying((columns, projector), columns))[1]


def _descend(conditions: Conditions, gradients: Array, point: Array, projector: Array) -> Descent:
    """Moves against each of the gradients in turn, and then towards zero."""
    noise = epsilon(point) ** DEPENDENT_POWER

    def step(stage: Array, state: Descent) -> Descent:
        to_zero = stage == len(gradients)
        gradient, size = _unit(
            jnp.where(to_zero, state.point, gradients.at[stage].get(mode="clip"))
        )
        direction, share = _unit(-state.projector @ (state.projector @ gradient))
        rates = direction @ conditions.columns
        reaches = jnp.where((rates < -noise) & ~state.kept, state.slacks / -rates, jnp.inf)
        met = reaches.argmin()
        length = jnp.minimum(reaches[met], jnp.where(to_zero, share * size, jnp.inf))
        moves = (share > noise) & jnp.isfinite(length)
        length = jnp.where(moves, length, 0)
        # The total's multiplier is in the slacks, and has no part in the length.
        moved = state._replace(
            point=(state.point + length * direction).at[-1].set(0),
            slacks=jnp.maximum(state.slacks + length * rates, 0),
            live=moves & (length == reaches[met]),
        )
        blocked = moved._replace(
            projector=_without(state.projector, conditions.columns[:, met])[0],
            kept=state.kept.at[met].set(True),
        )
        return select(moved.live, blocked, moved)

    def descent(stage: Array, state: Descent) -> Descent:
        start = state._replace(live=jnp.ones_like(state.live))
        return lax.while_loop(lambda at: at.live, lambda at: step(stage, at), start)

    none = jnp.zeros(len(conditions.slacks), bool)
    first = Descent(point, conditions.slacks, projector, none, jnp.asarray(True))
    return lax.fori_loop(0, len(gradients) + 1, descent, varying(first, conditions))
