"""The least move of the free weights that restores the optimality conditions, by two solvers.

A plain problem has only the total to keep, and its Hessian has a known form, which both forms of
the solver invert. Any other problem gets a dense system, on as many places as an optimum usually
needs; one that needs more is solved again, by itself. Both solvers work inside
`custom_linear_solve`, which runs only if more than the score's derivative is wanted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxalloc._arrays import numerics, varying
from jaxalloc._batching import as_batch, first_of
from jaxalloc._typing import Backend
from jaxalloc.methods.objective.linearise import centred
from jaxalloc.methods.weights import working_set
from jaxalloc.problem.problem import MAX_NEWTON_SIZE, Problem
from jaxalloc.problem.results import Linearised
from jaxalloc.solver import dispatch
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative import spans
from jaxalloc.solver.derivative.active_set import ActiveSet
from jaxalloc.solver.derivative.conditions import Conditions, Near, Point, conditions_at
from jaxalloc.solver.derivative.least_moves import Inverse, Support, inverse_of, least_moves
from jaxalloc.solver.derivative.rarely import one_at_a_time

_ALL_AT_ONCE = 48  # up to this many candidates or ties, leaving some out saves nothing
_LARGE_ORDER = 2048  # of a problem's system by itself, unless its Newton systems are near that
_LARGE_ENTRIES = 1 << 24  # of the ties' gradients in that system


class _Room(NamedTuple):
    """The size of a dense system."""

    moves: int
    ties: int

    def holds(self, at: ActiveSet) -> Array:
        return (at.free.sum() <= self.moves) & (at.parts.kept.sum() <= self.ties)


def restoring_move(
    problem: Problem, near: Near, at: ActiveSet, broken: Conditions, backend: Backend
) -> Point:
    """The move that undoes the change `broken`. It is linear in that change."""
    if problem.is_plain:
        moves = _by_known_hessian(problem, near, at, broken.reduced, backend)
        return Point(moves, zero_from_primal(near.multipliers))
    return _by_dense_system(problem, near, at, broken)


def _by_known_hessian(
    problem: Problem, near: Near, at: ActiveSet, pull: Array, backend: Backend
) -> Array:
    """(ΠHΠ)⁺ pull, where Π projects on moves of the free weights that sum to zero."""
    objective, local = problem.objective, first_of(near.models[0])
    # For a determinant, `Linearised` has the Hessian of log det, not of the score.
    scale = smooth.scale_of(local, objective)
    slope = smooth.slope(local, objective) / (1 if objective.determinant else scale)
    linearised = Linearised(
        candidates=problem.candidates,
        free=at.free,
        transform=first_of(at.parts.transforms[0]),
        slope=slope,
        determinant=objective.determinant,
    )
    flat = as_batch(lax.stop_gradient(linearised))

    def hessian_times(moves: Array) -> Array:
        return centred(-spans.response_to(near, centred(moves, at.free)).reduced, at.free)

    def solve(_: object, pull: Array) -> Array:
        moves = dispatch.respond(flat, pull[None, None], backend)[0, 0]
        return moves * scale if objective.determinant else moves

    return lax.custom_linear_solve(hessian_times, pull, solve, symmetric=True)


def _by_dense_system(problem: Problem, near: Near, at: ActiveSet, broken: Conditions) -> Point:
    """Solves H·moves − J'·multipliers = broken.reduced and −J·moves = broken.equations.

    Each side is one vector: JAX cannot transpose a solve if only some of its arrays are unknown.
    """
    k, usual = problem.candidates.k, _usual_room(problem, len(at.parts.kept))

    def conditions(moves: Array, multipliers: Array) -> Array:
        moved = near.moved(jnp.where(at.free, moves, 0))
        reduced, equations = conditions_at(moved._replace(multipliers=multipliers))[1]
        return jnp.append(jnp.where(at.free, reduced, 0), equations)

    def system_times(unknowns: Array) -> Array:
        moves, multipliers = unknowns[:k], unknowns[k:]
        return -jax.jvp(conditions, (0 * moves, near.multipliers), (moves, multipliers))[1]

    def solve(_: object, right: Array) -> Array:
        span = spans.of_single_weights(near, at, usual.moves)
        found = _solved(span, at, usual.ties, inverse_of, right)
        if usual == (k, len(at.parts.kept)):
            return found
        order = min(max(2 * working_set.newton_size(problem), _LARGE_ORDER), MAX_NEWTON_SIZE)
        again = one_at_a_time(functools.partial(_solved_at_any_size, order))
        return again(~usual.holds(at), (near, at), right, found)

    right = varying(jnp.append(jnp.where(at.free, broken.reduced, 0), broken.equations), problem)
    unknowns = lax.custom_linear_solve(system_times, right, solve, symmetric=True)
    return Point(weights=unknowns[:k], multipliers=unknowns[k:])


def _usual_room(problem: Problem, ties: int) -> _Room:
    """Enough for nearly every optimum that is unique."""
    k, p = problem.candidates.k, problem.candidates.p
    support = min(p * (p + 1) // 2, working_set.SUPPORT_PER_PARAMETER * p)
    support *= min(max(problem.scenarios, 1), working_set.SUPPORTS_FOR_SCENARIOS)
    support += problem.m + 1
    whole = max(2 * support, _ALL_AT_ONCE)
    return _Room(moves=k if k <= whole else support, ties=ties if ties <= whole else support)


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _solved_at_any_size(order: int, system: tuple[Near, ActiveSet], right: Array) -> Array:
    """NaN if it takes a system of more than this order."""
    near, at = system
    k, effects = len(at.free), spans.count_of_effects(near)
    if effects < k and effects <= order:
        span, moves = spans.of_effects(near, at), k
    else:
        moves = min(k, order)
        span = spans.of_single_weights(near, at, moves)
    room = _Room(moves, ties=min(len(at.parts.kept), _LARGE_ENTRIES // len(span.present)))
    found = _solved(span, at, room.ties, least_moves, right)
    return jnp.where(room.holds(at), found, jnp.nan)


def _solved(
    span: spans.Span,
    at: ActiveSet,
    ties: int,
    invert: Callable[[Support], Inverse],
    right: Array,
) -> Array:
    """The moves and the multipliers, within the `span` and for the first few `ties` that hold."""
    k, limits, kept = len(at.free), len(at.binding) + 1, at.parts.kept
    chosen = jnp.arange(len(at.multipliers))
    if ties < len(kept):
        chosen = jnp.append(jnp.arange(limits), limits + spans.first_places(kept, ties))

    def response(coefficients: Array) -> tuple[Array, Array]:
        change = span.response(coefficients)
        return -change.reduced, change.equations[chosen]

    hessian, jacobian = spans.rows_of(response, len(span.present), span.present.sum(), at.unmet)
    support = Support(
        hessian=hessian,
        limits=jacobian.T[:limits],
        ties=jacobian.T[limits:],
        sensitivities=span.along(at.sensitivities),
        unmet=span.along(at.unmet),
        present=span.present,
    )
    on_pull, on_miss = invert(support)
    pull, misses = span.along(right[:k]), right[k:][chosen]
    multipliers = -on_miss.T @ (pull + hessian @ (on_miss @ misses))
    moves = span.moves(on_pull @ pull - on_miss @ misses)
    return jnp.append(moves, jnp.zeros_like(at.multipliers).at[chosen].set(multipliers))
