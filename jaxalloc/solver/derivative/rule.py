"""The derivative of an optimum, from its optimality conditions.

At the optimum the total and the binding constraints and floors hold, the worst parts are tied, and
the score is stationary in the moves of the free weights that keep all that so. When the problem
changes, the held weights move with their bounds, and that breaks the conditions. The free weights
then make the least move that restores them, and the multipliers change with it.

The score's change is that of the Lagrangian, so it needs no such move, and solves no system.
The optimum is found and sorted once. The rule is stated at a point that has this same rule for its
derivative, which gives every higher order.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxalloc._arrays import inexact, nan_if_moved, numerics, select, with_leaves
from jaxalloc._batching import each
from jaxalloc._typing import Backend
from jaxalloc.problem.problem import MAX_ITER, Options, Problem, default_tol
from jaxalloc.problem.results import Optimum
from jaxalloc.solution import Solution, Status
from jaxalloc.solver.derivative.active_set import ActiveSet, active_set_of, sides_of
from jaxalloc.solver.derivative.conditions import (
    Conditions,
    Near,
    Point,
    conditions_at,
    near_optimum,
)
from jaxalloc.solver.derivative.parts import with_emphasis
from jaxalloc.solver.derivative.restore import restoring_move
from jaxalloc.solver.optimum import find_optimum

Solver: TypeAlias = Callable[[Problem, Options], Solution]

# Which constraints and parts are active shows only at a smaller gap than a design needs.
_TOLERANCE = {"float64": 1e-8, "float32": 1e-4}
_DIFFERENTIABLE = ("weights", "value", "prices", "least_favourable")  # of a `Solution`


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def optimum_of(problem: Problem, options: Options) -> Optimum:
    """`find_optimum`, with derivatives that are right if the options let it reach the optimum."""
    return find_optimum(problem, options)


@optimum_of.defjvp
@numerics
def _optimum_jvp(
    options: Options, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Optimum, Optimum]:
    (problem,), (change,) = primals, tangents
    given = lax.stop_gradient(problem)
    tol = default_tol(problem.dtype) if problem.is_plain else _TOLERANCE[problem.dtype.name]
    found = find_optimum(replace(given, tol=jnp.minimum(given.tol, tol)), options)
    at = active_set_of(given, found, options.backend)
    status = jnp.where(1 - found.bound <= given.tol, Status.CONVERGED, found.status)
    found = found._replace(status=status.astype(jnp.int32))
    (found, _), (tangent, _) = _stationary_jvp(options.backend, (problem, found, at), (change,))
    return found, tangent


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(
    backend: Backend, problem: Problem, found: Optimum, at: ActiveSet
) -> tuple[Optimum, Array]:
    """What was `found`, and the multipliers `at` it, as functions of the problem."""
    return found, at.multipliers


@_stationary.defjvp
@numerics
def _stationary_jvp(
    backend: Backend, primals: tuple[Problem, Optimum, ActiveSet], tangents: tuple[Problem, ...]
) -> tuple[tuple[Optimum, Array], tuple[Optimum, Array]]:
    problem, _, at = primals
    found, multipliers = _stationary(backend, *primals)
    point = Point(jnp.where(at.sound, found.weights, 0), multipliers)
    moved, gained = _changes(problem, inexact(tangents[0]), point, at, backend)
    score = jnp.where(at.sound, found.score, 0)
    value = jax.jvp(problem.value_of, (score,), (gained,))[1]
    tangent = jax.tree.map(zero_from_primal, found)
    tangent = tangent._replace(weights=moved.weights, score=gained, value=value)
    if not problem.is_plain:
        tangent = tangent._replace(multipliers=-moved.multipliers[: problem.m])
        of_ties = moved.multipliers[problem.m + 1 :]
        tangent = with_emphasis(tangent, problem.objective, at.parts, of_ties)
    return (found, multipliers), (tangent, moved.multipliers)


def _changes(
    problem: Problem, change: Problem, point: Point, at: ActiveSet, backend: Backend
) -> tuple[Point, Array]:
    """The tangents of one problem's point and score."""
    held = _held_change(problem, change, point.weights, at) if problem.bounded else None

    def conditions(data: Problem, weights: Array | None) -> tuple[tuple[Array, Conditions], Near]:
        where = point if weights is None else point._replace(weights=weights)
        near = near_optimum(with_leaves(problem, data), where, at)
        return conditions_at(near), near

    primals = (inexact(problem), None if held is None else point.weights)
    _, (gained, broken), near = jax.jvp(conditions, primals, (change, held), has_aux=True)
    moves, multipliers = restoring_move(problem, near, at, broken, backend)
    if held is not None:
        moves += held
    if problem.objective.may_have_zeros and change.objective.probabilities is not None:
        is_lost = ~jnp.isfinite(at.parts.scores[: problem.objective.rivals])
        unknown = nan_if_moved(change.objective.probabilities, is_lost)
        moves += unknown
        multipliers += unknown
    # `where` also stops the NaN that a failed problem's weights send back as a cotangent.
    return jax.tree.map(
        lambda leaf: jnp.where(at.sound, leaf, 0), (Point(moves, multipliers), gained)
    )


def _held_change(problem: Problem, change: Problem, weights: Array, at: ActiveSet) -> Array:
    """The held weights move with their bounds: where the two meet, with the one they press on."""
    at_lower, at_upper = sides_of(problem, weights, at.free)
    lower, upper = (0 if bound is None else bound for bound in (change.lower, change.upper))
    moved = jnp.where(at_upper | ((at.unmet > 0) & ~at_lower), upper, lower)
    is_held = problem.candidates.present & ~at.free & at.sound
    moved = jnp.where(is_held, moved, 0).astype(weights.dtype)
    if problem.is_plain:  # its restoring move sums to zero, so the total is made up here
        moved -= jnp.where(at.free, moved.sum() / jnp.maximum(at.free.sum(), 1), 0)
    return moved


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 2))
def with_optimums_derivatives(solve: Solver, problem: Problem, options: Options) -> Solution:
    """`solve` on a flat batch, where it may stop short. A second run gives the derivatives."""
    return solve(problem, options)


@with_optimums_derivatives.defjvp
@numerics
def _optimums_jvp(
    solve: Solver, options: Options, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    (problem,), (change,) = primals, tangents
    found = with_optimums_derivatives(solve, problem, options)

    def optimum(data: Problem) -> tuple[dict[str, Array | None], Array]:
        max_iter = jnp.full_like(problem.max_iter, MAX_ITER)
        whole = replace(with_leaves(problem, data), init=None, max_iter=max_iter)
        precise = problem.objective.has_kinks and problem.dtype == jnp.float32
        best = solve(whole, Options(backend=options.backend, precise=precise))
        return {name: getattr(best, name) for name in _DIFFERENTIABLE}, best.status

    _, changes, status = jax.jvp(optimum, (inexact(problem),), (inexact(change),), has_aux=True)
    lost = (found.status < Status.SINGULAR) & (status >= Status.SINGULAR)
    unknown = each(_nan_if, lost, inexact(change))

    def where_known(tangent: Array) -> Array:
        marked = (tangent.T + unknown).T
        return select(found.status < Status.SINGULAR, marked, jnp.zeros((), problem.dtype))

    zeros = jax.tree.map(zero_from_primal, found)
    return found, replace(zeros, **jax.tree.map(where_known, changes))


def _nan_if(flag: Array, change: Problem) -> Array:
    """NaN or 0, as a linear function of every tangent, so that reverse mode has it too."""
    total = sum(jnp.where(flag, leaf, 0).sum() for leaf in jax.tree.leaves(change))
    return jnp.where(flag, jnp.nan * total, 0)
