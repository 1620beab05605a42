"""Derivatives of the optimum, from its optimality conditions.

At the optimum the free weights, those strictly inside their bounds, share one sensitivity:
g_F(w, θ) = ν. Held weights move with their bounds, and the sum stays 1. With H = −∂g/∂w and Π the
projection on changes of the free weights that sum to zero,

    dw = dw₀ + (ΠHΠ)⁺ Π (∂g/∂θ dθ − H dw₀),

where dw₀ moves the held weights and spreads the difference evenly over the free ones. The value is
stationary in the free weights, so its change is that of (dθ, dw₀) alone and needs no solve. The
rule is itself differentiable, which gives the higher orders.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxalloc._arrays import numerics, select
from jaxalloc._batching import as_batch, batch_size, each, first_of
from jaxalloc._typing import Backend
from jaxalloc.methods import interior_point
from jaxalloc.methods.general.multipliers import level_of
from jaxalloc.methods.linearise import centred
from jaxalloc.methods.prepare import bounds_of
from jaxalloc.problem import Linearised, Optimum, Options, Problem, default_tol
from jaxalloc.solution import Solution, Status
from jaxalloc.solver import forms, smooth

T = TypeVar("T")
Solver: TypeAlias = Callable[[Problem, Options], Solution]


class Point(NamedTuple):
    """The design at which one problem is differentiated."""

    weights: Array
    transform: Array  # (p, p) a constant T with T'MT = I
    sound: Array  # False for a failed problem, whose weights and T are zero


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
        max_iter = jnp.full_like(problem.max_iter, interior_point.MAX_ITER)
        whole = replace(with_leaves(problem, data), init=None, max_iter=max_iter)
        best = solve(whole, Options(backend=options.backend, precise=True))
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiable_solve(problem: Problem, options: Options) -> Optimum:
    """`forms.solve`, with derivatives that are right if its options reach the optimum."""
    return forms.solve(problem, options)


@differentiable_solve.defjvp
@numerics
def _solve_jvp(
    options: Options, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Optimum, Optimum]:
    (problem,), (change,) = primals, tangents
    tol = jnp.minimum(problem.tol, default_tol(problem.dtype))
    found = differentiable_solve(replace(problem, tol=tol), options)
    tangent = jax.tree.map(zero_from_primal, found)
    if batch_size(problem) == 0:
        return found, tangent
    sound = found.solution.status < Status.SINGULAR
    point = _point(problem, found.solution.weights, found.dual, sound, options.backend)
    changes = functools.partial(_changes, backend=options.backend)
    moved, gained = each(changes, problem, inexact(change), point)
    return found, tangent._replace(solution=replace(tangent.solution, weights=moved, value=gained))


@jax.custom_jvp
def value_at(problem: Problem, weights: Array, value: Array) -> Array:
    """`value`, the criterion of one problem at fixed `weights`, given its derivatives."""
    return value


@value_at.defjvp
@numerics
def _value_at_jvp(
    primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array]
) -> tuple[Array, Array]:
    (problem, weights, value), (change, moved, _) = primals, tangents
    sound, no_dual = jnp.isfinite(value), jnp.zeros((problem.candidates.p, 0), value.dtype)
    point = first_of(_point(*as_batch((problem, weights, no_dual, sound)), "auto"))
    local, shift = _localise(problem, inexact(change), point, jnp.where(sound, moved, 0))
    return value_at(*primals), jnp.where(sound, smooth.value_change(local, shift, problem.goal), 0)


def _point(problem: Problem, weights: Array, dual: Array, sound: Array, backend: Backend) -> Point:
    weights = select(sound, weights, jnp.zeros((), weights.dtype))
    transform = forms.own_transform(
        *lax.stop_gradient((replace(problem, init=weights), dual)), backend
    )
    return Point(weights, select(sound, transform, jnp.zeros((), weights.dtype)), sound)


def _changes(
    problem: Problem, change: Problem, point: Point, backend: Backend
) -> tuple[Array, Array]:
    """The tangents of one problem's weights and value."""
    bounds = bounds_of(problem)
    free = (point.weights > bounds.lower) & (point.weights < bounds.upper) & point.sound
    carried, unplaced = jnp.zeros_like(point.weights), jnp.zeros((), problem.dtype)
    if problem.bounded:
        gains, level = _gains_and_level(problem, point, free)
        held = held_change(problem, change, point.weights, free | ~point.sound, gains > level)
        carried = held - jnp.where(free, held.sum() / jnp.maximum(free.sum(), 1), 0)
        unplaced = jnp.where(free.any(), 0, level * held.sum())
    local, moved = _localise(problem, change, point, carried)
    value = smooth.value_change(local, moved, problem.goal)
    value += -unplaced if problem.goal.determinant else unplaced
    shift = _free_change(problem, point, free, local, moved, backend)
    # `where` also stops the NaN that a failed problem's weights send back as a cotangent.
    return jnp.where(point.sound, carried + shift, 0), jnp.where(point.sound, value, 0)


def _free_change(
    problem: Problem,
    point: Point,
    free: Array,
    local: smooth.Local,
    moved: smooth.Local,
    backend: Backend,
) -> Array:
    """(ΠHΠ)⁺ Π dg: the move that brings the free weights' gains level again."""
    goal, scale = problem.goal, smooth.gain_scale(local, problem.goal)
    slope = smooth.slope(local, goal) / scale
    optimum = Linearised(problem.candidates, free, point.transform, slope, goal.determinant)
    optimum = as_batch(lax.stop_gradient(optimum))

    def gains(local: smooth.Local) -> Array:
        return smooth.gains(local, goal) / scale

    def hessian_times(direction: Array) -> Array:
        def at(matrix: Array) -> Array:
            return gains(local._replace(information=matrix))

        more = smooth.summed(local.candidates, centred(direction, free))
        return centred(-jax.jvp(at, (local.information,), (more,))[1], free)

    def balance(_: object, pull: Array) -> Array:
        """It projects `pull` itself."""
        return forms.respond(optimum, pull[None, None], backend)[0, 0]

    pull = jax.jvp(gains, (local,), (moved,))[1]
    return lax.custom_linear_solve(hessian_times, pull, balance, symmetric=True)


def _gains_and_level(problem: Problem, point: Point, free: Array) -> tuple[Array, Array]:
    """The gains, and their level ν. With no free weight, it gives a central difference."""
    fixed, weights = lax.stop_gradient((problem, point.weights))
    gains = smooth.gains(smooth.localise(fixed, weights, point.transform, point.sound), fixed.goal)
    return gains, level_of(gains, free, *sides_of(fixed, weights, free))


def sides_of(problem: Problem, weights: Array, free: Array) -> tuple[Array, Array]:
    """The weights that only their lower bound holds, and those that only their upper one does."""
    lower = 0 if problem.lower is None else problem.lower
    upper = jnp.inf if problem.upper is None else problem.upper
    held = problem.candidates.present & ~free & (upper > lower)
    nearer_lower = weights - lower <= upper - weights
    return held & nearer_lower, held & ~nearer_lower


def held_change(
    problem: Problem, change: Problem, weights: Array, free: Array, wanted: Array
) -> Array:
    """How the other weights move with their bounds. Where the two meet, a weight that is `wanted`
    presses on the upper one, and any other on the lower."""
    at_lower, at_upper = sides_of(problem, weights, free)
    lower, upper = (0 if bound is None else bound for bound in (change.lower, change.upper))
    moved = jnp.where(at_upper | (wanted & ~at_lower), upper, lower)
    return jnp.where(problem.candidates.present & ~free, moved, 0).astype(weights.dtype)


def _localise(
    problem: Problem, change: Problem, point: Point, moved: Array
) -> tuple[smooth.Local, smooth.Local]:
    def localise(varying: Problem, weights: Array) -> smooth.Local:
        return smooth.localise(with_leaves(problem, varying), weights, point.transform, point.sound)

    return jax.jvp(localise, (inexact(problem), point.weights), (change, moved))


def with_leaves(problem: Problem, some: Problem) -> Problem:
    """`problem`, with the leaves that `some` has in place of its own."""
    return jax.tree.map(
        lambda new, old: old if new is None else new, some, problem, is_leaf=lambda x: x is None
    )


def inexact(tree: T) -> T:
    """`tree` with None in place of the leaves that have no tangent."""
    return jax.tree.map(
        lambda leaf: leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None, tree
    )
