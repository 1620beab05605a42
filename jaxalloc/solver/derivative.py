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
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxalloc._arrays import numerics, select
from jaxalloc._batching import as_batch, batch_size, each, first_of
from jaxalloc._typing import Backend
from jaxalloc.methods import interior_point
from jaxalloc.methods.linearise import centred
from jaxalloc.methods.prepare import bounds_of
from jaxalloc.problem import Linearised, Optimum, Options, Problem, default_tol
from jaxalloc.solution import Status
from jaxalloc.solver import forms, smooth

T = TypeVar("T")


class Point(NamedTuple):
    """The design at which one problem is differentiated."""

    weights: Array
    transform: Array  # (p, p) a constant T with T'MT = I
    sound: Array  # False for a failed problem, whose weights and T are zero


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def differentiable_solve(problem: Problem, options: Options, finishes: bool) -> Optimum:
    """`forms.solve`, with derivatives. `finishes` says that its options reach the optimum."""
    return forms.solve(problem, options)


@differentiable_solve.defjvp
@numerics
def _solve_jvp(
    options: Options, finishes: bool, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Optimum, Optimum]:
    (problem,), (change,) = primals, tangents
    tight = replace(problem, tol=jnp.minimum(problem.tol, default_tol(problem.dtype)))
    if finishes:
        found = optimum = differentiable_solve(tight, options, True)
    else:  # the derivative is the optimum's, wherever this run stops
        found = differentiable_solve(problem, options, False)
        tight = replace(tight, init=None, max_iter=jnp.full(1, interior_point.MAX_ITER, jnp.int32))
        optimum = differentiable_solve(tight, Options(backend=options.backend), True)
    tangent = jax.tree.map(zero_from_primal, found)
    if batch_size(problem) == 0:
        return found, tangent
    sound = jnp.maximum(found.solution.status, optimum.solution.status) < Status.SINGULAR
    point = _point(problem, optimum.solution.weights, optimum.dual, sound, options.backend)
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
        held, level = _held_change(problem, change, point, free)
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


def _held_change(
    problem: Problem, change: Problem, point: Point, free: Array
) -> tuple[Array, Array]:
    """How the held weights move with their bounds, and the level ν of the gains."""
    fixed, weights = lax.stop_gradient((problem, point.weights))
    gains = smooth.gains(smooth.localise(fixed, weights, point.transform, point.sound), fixed.goal)
    mask = problem.candidates.present & point.sound
    low = mask & (weights <= (0 if fixed.lower is None else fixed.lower))
    high = mask & (weights >= (jnp.inf if fixed.upper is None else fixed.upper))
    # With no free weight ν is anywhere between the two groups; the middle is a central difference.
    floor = jnp.where(low & ~high, gains, 0).max()
    ceiling = jnp.where(high & ~low, gains, gains.max()).min()
    level = jnp.where(free.any(), gains @ free / jnp.maximum(free.sum(), 1), (floor + ceiling) / 2)
    high &= ~low | (gains > level)  # where the bounds meet, the one that presses
    lower, upper = (0 if bound is None else bound for bound in (change.lower, change.upper))
    return jnp.where(high, upper, jnp.where(low, lower, 0)).astype(weights.dtype), level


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
