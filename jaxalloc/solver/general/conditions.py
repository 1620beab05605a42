"""First derivatives of a general optimum, from its optimality conditions.

At the optimum the total and the binding constraints hold, the worst parts are tied, and the
criterion is stationary in the moves of the free weights that keep all that so. These conditions are
written once, in the design's own coordinates, and JAX differentiates them. They are then restored
in that order, each by the least move among those that the earlier ones leave open.

The score is stationary, so its change is the Lagrangian's, with no solve.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal
from jax.flatten_util import ravel_pytree

from jaxalloc._arrays import epsilon, nonzero, numerics, varying
from jaxalloc._linalg import eigh, svd
from jaxalloc._typing import Backend
from jaxalloc.methods.general.multipliers import DEPENDENT_POWER
from jaxalloc.problem import Optimum, Options, Problem
from jaxalloc.solver import smooth
from jaxalloc.solver.derivative import held_change, inexact, with_leaves
from jaxalloc.solver.general.active_set import (
    ActiveSet,
    active_set_of,
    criterion_near,
    localised,
    room_of,
    ties_of,
)
from jaxalloc.solver.general.optimum import find_optimum
from jaxalloc.solver.general.scores import nan_if_moved

# Which weights and parts are active shows only at a smaller gap than a design needs.
_TOLERANCE = {"float64": 1e-8, "float32": 1e-4}
# Ties between parts repeat each other only as exactly as the optimum is known.
_REPEATED_TIE = {"float64": 1e-6, "float32": 1e-4}
# A search cannot place the optimum along a direction with less than this share of the curvature,
# such as that between two candidates which differ by its square root.
_FLAT = {"float64": 1e-10, "float32": 2e-6}
_COLUMNS_AT_ONCE = 16  # of the Hessian, which bounds the memory


class Conditions(NamedTuple):
    """What must not change; or its change; or its Jacobian in the free weights."""

    limits: Array  # (m + 1,) the binding constraints, and the total
    ties: Array  # the scores of the worst parts, up to a change that they share
    gains: Array  # the free weights' reduced sensitivities, up to what other multipliers explain


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def differentiable_optimum(problem: Problem, options: Options) -> Optimum:
    """`find_optimum`, with first derivatives."""
    return find_optimum(problem, options)


@differentiable_optimum.defjvp
@numerics
def _optimum_jvp(
    options: Options, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Optimum, Optimum]:
    problem, (change,) = _once_only(primals[0]), tangents
    tol = jnp.minimum(problem.tol, _TOLERANCE[problem.dtype.name])
    found = find_optimum(replace(problem, tol=tol), options)
    moved, gained = _changes(problem, inexact(change), found, options.backend)
    tangent = jax.tree.map(zero_from_primal, found)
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


def _changes(
    problem: Problem, change: Problem, found: Optimum, backend: Backend
) -> tuple[Array, Array]:
    """The tangents of one problem's weights and score."""
    at = active_set_of(problem, found, backend)
    k, room = problem.candidates.k, room_of(problem)
    places = jnp.nonzero(at.free, size=min(k, room), fill_value=k)[0]
    # Inside `shard_map`, a gradient in an array that all devices share is summed over them.
    still = varying(jnp.zeros(len(places), problem.dtype), problem)
    held = held_change(problem, change, at.weights, at.free | ~at.sound, at.reduced > at.level)

    def as_data_move(data: Problem, weights: Array) -> tuple[Array, Conditions]:
        whole = with_leaves(problem, data)
        local = localised(whole, weights, at.parts, at.sound)
        return _conditions(whole, local, weights, at, places, still)

    gained, broken = jax.jvp(as_data_move, (inexact(problem), at.weights), (change, held))[1]
    fixed = localised(problem, at.weights, at.parts, at.sound)

    unflatten = ravel_pytree(broken)[1]

    def column(direction: Array) -> Array:
        """As one vector, since `lax.map` cannot join batches of an empty array such as `ties`."""

        def as_weights_move(moves: Array) -> Array:
            return ravel_pytree(_conditions(problem, fixed, at.weights, at, places, moves)[1])[0]

        return jax.jvp(as_weights_move, (still,), (direction,))[1]

    # Each free weight moves in a unit of its own, in which its curvature is about 1.
    units = at.curvatures.take(places, mode="fill", fill_value=jnp.inf) ** -0.5
    columns = lax.map(column, jnp.diag(units), batch_size=_COLUMNS_AT_ONCE)
    jacobian = jax.vmap(unflatten, out_axes=1)(jnp.where(at.sound, columns, 0))
    unmet = (at.reduced - at.level).take(places, mode="fill", fill_value=0)
    moves = _restoring_move(jacobian, broken, unmet, units, *ties_of(problem, at.parts))
    fits = jnp.maximum(at.free.sum(), at.parts.tied.sum()) <= room
    moved = held.at[places].add(moves * jnp.where(fits, units, jnp.nan), mode="drop")
    if problem.blend is not None and change.blend is not None and problem.blend.weighted:
        moved += nan_if_moved(change.blend.probabilities, ~jnp.isfinite(at.parts.scores))
    return jnp.where(at.sound, moved, 0), jnp.where(at.sound, gained, 0)


def _conditions(
    problem: Problem,
    local: smooth.Local,
    weights: Array,
    at: ActiveSet,
    places: Array,
    moves: Array,
) -> tuple[Array, Conditions]:
    """The Lagrangian and the conditions, after the weights at `places` have made these `moves`."""
    members = replace(
        local.candidates, array=local.candidates.array.take(places, 1, mode="fill", fill_value=0)
    )

    def criterion(moves: Array) -> tuple[Array, Array]:
        matrices = local.information + jax.vmap(smooth.summed, (0, None))(members, moves)
        return criterion_near(problem, local._replace(information=matrices), at.parts)

    (score, ties), gains = jax.value_and_grad(criterion, has_aux=True)(moves)
    values = jnp.zeros(0, weights.dtype)
    if (rules := problem.constraints) is not None:
        own_rows = rules.rows.take(places, 1, mode="fill", fill_value=0)
        values = jnp.where(at.binding, rules.rows @ weights + own_rows @ moves - rules.limits, 0)
        gains -= at.multipliers @ own_rows
    total = weights.sum() + moves.sum()
    lagrangian = score - at.multipliers @ values - at.level * total
    return lagrangian, Conditions(limits=jnp.append(values, total), ties=ties, gains=gains)


def _restoring_move(
    jacobian: Conditions,
    broken: Conditions,
    unmet: Array,
    units: Array,
    tied: Array,
    together: Array,
) -> Array:
    """The move, in `units`, that undoes the change `broken`. It is linear in that change.

    `unmet` is by how much the free weights' gains were off their level to begin with.
    """
    eps = epsilon(units)
    open_moves = jnp.diag(units > 0).astype(units.dtype)  # a projector
    lengths = nonzero(jnp.linalg.norm(jacobian.limits, axis=1))
    inverse, open_moves = _inverse_within(
        jacobian.limits / lengths[:, None], open_moves, eps**DEPENDENT_POWER
    )
    move = -inverse @ (broken.limits / lengths)

    if len(tied):
        lengths = jnp.linalg.norm(jacobian.ties, axis=1)
        scales = tied / nonzero(lengths + lengths[0])
        rows = (jacobian.ties - together[:, None] * jacobian.ties[0]) * scales[:, None]
        misses = (broken.ties - together * broken.ties[0]) * scales
        inverse, open_moves = _inverse_within(rows, open_moves, _REPEATED_TIE[units.dtype.name])
        move -= inverse @ (misses + rows @ move)

    hessian = -jacobian.gains * units[:, None]
    spectrum, vectors = eigh(open_moves @ hessian @ open_moves)
    vectors = open_moves @ vectors
    # A direction without curvature belongs to an optimum that is not unique, and gets no move. Nor
    # does one so flat that the search ended more than a unit away from the optimum along it.
    flat = _FLAT[units.dtype.name] * jnp.maximum(jnp.linalg.norm(hessian), 1)
    curved = spectrum > jnp.maximum(flat, jnp.abs((unmet * units) @ vectors))
    inverse = (vectors * jnp.where(curved, 1 / nonzero(spectrum), 0)) @ vectors.T
    return move + inverse @ (broken.gains * units - hessian @ move)


def _inverse_within(rows: Array, projector: Array, noise: float) -> tuple[Array, Array]:
    """The pseudo-inverse of rows of length up to 1 on the projector's range, and what is left."""
    left, values, right = svd(rows @ projector)
    fixed = jnp.where(values[:, None] > noise, right @ projector, 0)
    return (fixed.T / nonzero(values)) @ left.T, projector - fixed.T @ fixed
