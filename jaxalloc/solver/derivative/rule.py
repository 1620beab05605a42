"""The derivative of an optimum, from its optimality conditions.

At the optimum the total and the binding constraints hold, the worst parts are tied, and the score
is stationary in the moves of the free weights that keep all that so. When the problem changes, the
held weights move with their bounds, and that breaks the conditions. The free weights then make the
least move that restores them.

The score's change is that of the Lagrangian, so it needs no such move, and solves no system.
For a plain problem the rule is itself differentiable, which gives the higher orders.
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
from jaxalloc.solver.derivative.conditions import Conditions, Near, conditions_at, near_optimum
from jaxalloc.solver.derivative.restore import restoring_move
from jaxalloc.solver.optimum import find_optimum

Solver: TypeAlias = Callable[[Problem, Options], Solution]

# Which constraints and parts are active shows only at a smaller gap than a design needs.
_TOLERANCE = {"float64": 1e-8, "float32": 1e-4}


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
    tol = default_tol(problem.dtype)
    if not problem.is_plain:
        problem = _once_only(problem)
        tol = _TOLERANCE[problem.dtype.name]
    found = optimum_of(replace(problem, tol=jnp.minimum(problem.tol, tol)), options)
    status = jnp.where(1 - found.bound <= problem.tol, Status.CONVERGED, found.status)

    moved, gained = _changes(problem, inexact(change), found, options.backend)
    score = jnp.where(found.has_design, found.score, 0)
    value = jax.jvp(problem.value_of, (score,), (gained,))[1]
    tangent = jax.tree.map(zero_from_primal, found)
    return (
        found._replace(status=status.astype(jnp.int32)),
        tangent._replace(weights=moved, score=gained, value=value),
    )


def _changes(
    problem: Problem, change: Problem, found: Optimum, backend: Backend
) -> tuple[Array, Array]:
    """The tangents of one problem's weights and score."""
    at = active_set_of(*lax.stop_gradient((problem, found)), backend)
    weights = jnp.where(at.sound, found.weights, 0)
    held = _held_change(problem, change, weights, at) if problem.bounded else None

    def conditions(data: Problem, moved: Array | None) -> tuple[tuple[Array, Conditions], Near]:
        near = near_optimum(with_leaves(problem, data), weights if moved is None else moved, at)
        return conditions_at(near, at), near

    primals = (inexact(problem), None if held is None else weights)
    _, (gained, broken), near = jax.jvp(conditions, primals, (change, held), has_aux=True)
    moved = restoring_move(problem, near, at, broken, backend)
    if held is not None:
        moved += held
    if problem.objective.may_have_zeros and change.objective.probabilities is not None:
        moved += nan_if_moved(change.objective.probabilities, ~jnp.isfinite(at.parts.scores))
    # `where` also stops the NaN that a failed problem's weights send back as a cotangent.
    return jnp.where(at.sound, moved, 0), jnp.where(at.sound, gained, 0)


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


@jax.custom_jvp
def _once_only(problem: Problem) -> Problem:
    return problem


@_once_only.defjvp
def _once_only_jvp(primals: object, tangents: object) -> tuple[Problem, Problem]:
    raise NotImplementedError(
        'with constraints, scenarios, "E" or Largest, solve has first derivatives only; '
        "take differences of the gradient"
    )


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

    def optimum(data: Problem) -> tuple[tuple[Array, Array], Array]:
        max_iter = jnp.full_like(problem.max_iter, MAX_ITER)
        whole = replace(with_leaves(problem, data), init=None, max_iter=max_iter)
        precise = problem.objective.is_minimax and problem.dtype == jnp.float32
        best = solve(whole, Options(backend=options.backend, precise=precise))
        return (best.weights, best.value), best.status

    _, (moved, gained), status = jax.jvp(
        optimum, (inexact(problem),), (inexact(change),), has_aux=True
    )
    lost = (found.status < Status.SINGULAR) & (status >= Status.SINGULAR)
    unknown = each(_nan_if, lost, inexact(change))
    changes = (moved + unknown[:, None], gained + unknown)
    zero = jnp.zeros((), problem.dtype)
    moved, gained = select(found.status < Status.SINGULAR, changes, (zero, zero))
    return found, replace(jax.tree.map(zero_from_primal, found), weights=moved, value=gained)


def _nan_if(flag: Array, change: Problem) -> Array:
    """NaN or 0, as a linear function of every tangent, so that reverse mode has it too."""
    total = sum(jnp.where(flag, leaf, 0).sum() for leaf in jax.tree.leaves(change))
    return jnp.where(flag, jnp.nan * total, 0)
