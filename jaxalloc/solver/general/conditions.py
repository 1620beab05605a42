"""First derivatives of a general optimum, from its optimality conditions.

At the optimum, the Lagrangian is stationary in the free weights, the binding constraints hold, and
the worst parts are level. These equations are written once, in the design's own coordinates, and
JAX differentiates them. The score is stationary, so its change is the Lagrangian's, with no solve.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxalloc._arrays import epsilon, nonzero, numerics
from jaxalloc._batching import batch_size, each, first_of
from jaxalloc._linalg import svd
from jaxalloc._typing import Backend
from jaxalloc.methods.general.rounds import SUPPORTS_FOR_SCENARIOS
from jaxalloc.methods.prepare import bounds_of
from jaxalloc.problem import Optimum, Options, Problem, default_tol
from jaxalloc.solution import Status
from jaxalloc.solver import forms, smooth
from jaxalloc.solver.derivative import inexact, with_leaves
from jaxalloc.solver.general.scores import blended, score_of

_LEAST_FREE, _MOST_LEVEL = 128, 128  # free weights, and level parts, that there is always room for
_NULL_POWER = 0.7  # of ε: a smaller singular value of the equilibrated system belongs to a tie
_SLIGHT_POWER = 1 / 3  # of ε: a smaller emphasis is that of a part that is not among the worst
_COLUMNS_AT_ONCE = 16  # of the system, which bounds the memory


class Unknowns(NamedTuple):
    """Changes from the optimum; also the equations, one for each."""

    weights: Array  # of the free ones
    total: Array  # its multiplier
    multipliers: Array
    emphasis: Array  # of the level parts; for E, the dual matrix
    level: Array


class Setting(NamedTuple):
    """What is held fixed about one optimum."""

    weights: Array
    free: Array  # positions; k for an empty place
    binding: Array
    multipliers: Array
    transforms: Array  # (S, p, p)
    scores: Array  # of the scenarios
    emphasis: Array
    worst: Array  # the positions of the parts with the most emphasis
    sound: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiable_optimum(problem: Problem, options: Options) -> Optimum:
    """`forms.solve` for general problems in standard form, with first derivatives."""
    return forms.solve(problem, options)


@differentiable_optimum.defjvp
@numerics
def _optimum_jvp(
    options: Options, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Optimum, Optimum]:
    problem, (change,) = _once_only(primals[0]), tangents
    found = forms.solve(
        replace(
            problem, tol=jnp.minimum(problem.tol, default_tol(problem.dtype, problem.is_minimax))
        ),
        options,
    )
    tangent = jax.tree.map(zero_from_primal, found)
    if batch_size(problem) == 0:
        return found, tangent
    moved, gained = each(
        functools.partial(_changes, backend=options.backend), problem, inexact(change), found
    )
    return found, tangent._replace(solution=replace(tangent.solution, weights=moved, value=gained))


@jax.custom_jvp
def _once_only(problem: Problem) -> Problem:
    return problem


@_once_only.defjvp
def _once_only_jvp(primals: object, tangents: object) -> tuple[Problem, Problem]:
    raise NotImplementedError(
        'with constraints, scenarios, "E" or Largest, solve has first derivatives only; '
        "take differences of the gradient"
    )


def binding(problem: Problem, found: Optimum) -> Array:
    """(m,) True for equalities, and where the multiplier outweighs the slack."""
    rules = problem.constraints
    if rules is None or found.multipliers is None:
        return jnp.zeros(0, bool)
    return rules.equal | (found.multipliers > rules.limits - rules.rows @ found.solution.weights)


def _changes(
    problem: Problem, change: Problem, found: Optimum, backend: Backend
) -> tuple[Array, Array]:
    """The tangents of one problem's weights and score."""
    at, free_count = _setting(problem, found, backend)
    zeros = Unknowns(*(jnp.zeros(shape, problem.dtype) for shape in _shapes(problem, at)))
    flat, unflatten = ravel_pytree(zeros)
    bounds = bounds_of(problem)
    held = jnp.zeros_like(at.weights)
    for bound, moved in ((bounds.lower, change.lower), (bounds.upper, change.upper)):
        if moved is not None:
            held = jnp.where(
                (at.weights == bound) & problem.candidates.present & at.sound, moved, held
            )

    def conditions(data: Problem, weights: Array) -> tuple[Array, Array]:
        whole = with_leaves(problem, data)
        lagrangian, equations = _equations(whole, _locals(whole, weights, at), weights, at, zeros)
        return lagrangian, ravel_pytree(equations)[0]

    gained, pull = jax.jvp(conditions, (inexact(problem), at.weights), (change, held))[1]
    fixed = _locals(problem, at.weights, at)

    def column(direction: Array) -> Array:
        def equations(x: Array) -> Array:
            return ravel_pytree(_equations(problem, fixed, at.weights, at, unflatten(x))[1])[0]

        return jax.jvp(equations, (flat,), (direction,))[1]

    system = lax.map(column, jnp.eye(len(flat), dtype=flat.dtype), batch_size=_COLUMNS_AT_ONCE).T
    inverse = _pseudo_inverse(jnp.where(at.sound, system, 0))
    inverse = jnp.where(free_count > len(at.free), jnp.nan, inverse)
    moved = held.at[at.free].add(unflatten(-inverse @ pull).weights, mode="drop")
    return jnp.where(at.sound, moved, 0), jnp.where(at.sound, gained, 0)


def _setting(problem: Problem, found: Optimum, backend: Backend) -> tuple[Setting, Array]:
    assert found.multipliers is not None
    assert found.emphasis is not None
    k, p = problem.candidates.k, problem.candidates.p
    sound = found.solution.status < Status.SINGULAR
    weights, bounds = jnp.where(sound, found.solution.weights, 0), bounds_of(problem)
    free = (weights > bounds.lower) & (weights < bounds.upper)
    room = p * (p + 1) // 2 * min(max(problem.scenarios, 1), SUPPORTS_FOR_SCENARIOS)
    places = jnp.nonzero(free, size=min(k, max(room, _LEAST_FREE) + 2 * problem.m), fill_value=k)[0]

    apart = replace(problem, init=weights, constraints=None).by_scenario()
    duals = found.dual[..., :0] if problem.goal.largest else found.dual
    transforms = forms.own_transform(apart, duals, backend)
    transforms = jnp.where(sound & jnp.isfinite(transforms), transforms, 0)
    scores, emphasis = jnp.zeros(1, problem.dtype), found.emphasis
    if problem.blend is not None:
        scores = score_of(apart, forms.evaluate(apart, backend).value)
    worst = lax.top_k(emphasis, min(len(emphasis), _MOST_LEVEL))[1]
    emphasis = jnp.where(emphasis > epsilon(weights) ** _SLIGHT_POWER, emphasis, 0)
    if problem.goal.largest and problem.goal.full_rank:  # T⁻¹ = T'M carries E's dual over
        rooted = transforms[0].T @ smooth.information(problem, weights) @ found.dual[0]
        emphasis = rooted @ rooted.T
    emphasis /= nonzero(jnp.trace(emphasis) if emphasis.ndim == 2 else emphasis.sum())
    active = binding(problem, found) & sound
    multipliers = jnp.where(active, found.multipliers, 0)
    scores, emphasis = (jnp.where(sound, part, 0) for part in (scores, emphasis))
    return Setting(
        weights, places, active, multipliers, transforms, scores, emphasis, worst, sound
    ), free.sum()


def _shapes(problem: Problem, at: Setting) -> list[tuple[int, ...]]:
    parts = at.emphasis.shape if at.emphasis.ndim == 2 else at.worst.shape
    return [at.free.shape, (), (problem.m,), parts, ()]


def _locals(problem: Problem, weights: Array, at: Setting) -> smooth.Local:
    """Each scenario in its own coordinates."""

    def one(scenario: Problem, transform: Array) -> smooth.Local:
        return smooth.localise(scenario, weights, transform, at.sound)

    return each(one, replace(problem, constraints=None).by_scenario(), at.transforms)


def _equations(
    problem: Problem, local: smooth.Local, weights: Array, at: Setting, x: Unknowns
) -> tuple[Array, Unknowns]:
    """The Lagrangian and the optimality conditions, each right to first order."""
    occupied = at.free < len(weights)
    members = replace(
        local.candidates, array=local.candidates.array.take(at.free, 1, mode="fill", fill_value=0)
    )
    rules = problem.constraints
    rows = jnp.zeros((0, len(weights)), weights.dtype) if rules is None else rules.rows
    own_rows = rows.take(at.free, 1, mode="fill", fill_value=0)
    values = rows @ weights + own_rows @ x.weights - (0 if rules is None else rules.limits)
    multipliers = at.multipliers + x.multipliers * at.binding

    def criterion(moves: Array) -> tuple[Array, tuple[Array, Array]]:
        matrices = local.information + jax.vmap(smooth.summed, (0, None))(members, moves)
        return _criterion(problem, local._replace(information=matrices), at, x)

    (score, (level, share)), gains = jax.value_and_grad(criterion, has_aux=True)(x.weights)
    gains = (gains - multipliers @ own_rows) * occupied
    common = lax.stop_gradient(gains.sum() / jnp.maximum(occupied.sum(), 1))
    total = weights.sum() + x.weights @ occupied
    lagrangian = score - at.multipliers @ values - common * total
    return lagrangian, Unknowns(
        gains - x.total * occupied, total, values * at.binding, level, share
    )


def _criterion(
    problem: Problem, local: smooth.Local, at: Setting, x: Unknowns
) -> tuple[Array, tuple[Array, Array]]:
    """The criterion's part of the Lagrangian, and the equations of a worst case."""
    goal, blend = problem.goal, problem.blend
    if goal.largest and goal.full_rank:
        assert local.aim is not None
        metric = local.aim[0] / lax.stop_gradient(nonzero((local.aim[0] * at.emphasis).sum()))
        slack, dual = local.information[0] - (1 + x.level) * metric, at.emphasis + x.emphasis
        return (dual * slack).sum(), (dual @ slack + slack @ dual, (dual * metric).sum())
    scores = (
        jax.vmap(smooth.score_change, (0, None))(local, goal)
        if not goal.largest
        else smooth.row_score_changes(first_of(local))
    )
    if not problem.is_minimax:
        return blended(problem, at.scores + scores), (x.emphasis, x.level)
    if blend is not None and blend.references is not None:
        scores -= blend.references - lax.stop_gradient(blend.references)
    level = at.emphasis[at.worst] > 0
    emphasis = at.emphasis.at[at.worst].add(x.emphasis * level)
    return emphasis @ scores, ((scores[at.worst] - x.level) * level, emphasis.sum())


def _pseudo_inverse(system: Array) -> Array:
    """Where the optimum is not unique, this gives a least move."""
    scale = jnp.where(jnp.abs(jnp.diag(system)) > 1, jnp.abs(jnp.diag(system)) ** -0.5, 1)
    left, values, right = svd(system * scale * scale[:, None])
    kept = values > epsilon(system) ** _NULL_POWER * values[0]
    return (right.T * jnp.where(kept, 1 / nonzero(values), 0)) @ left.T * scale * scale[:, None]
