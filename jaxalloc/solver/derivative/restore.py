"""The least move of the free weights that restores the optimality conditions, by two solvers.

A plain problem has only the total to keep, and its Hessian has a known form, so both forms of the
solver can take any number of free weights. Any other problem gets a dense system on its support.
Both work inside `custom_linear_solve`, which runs only if the weights' derivative is wanted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, varying
from jaxalloc._batching import as_batch, if_needed
from jaxalloc._linalg import eigh, svd
from jaxalloc._typing import Backend
from jaxalloc.methods.objective.linearise import centred
from jaxalloc.methods.weights.multipliers import DEPENDENT_POWER
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Linearised
from jaxalloc.solver import dispatch
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative.active_set import ActiveSet
from jaxalloc.solver.derivative.conditions import Conditions, Near, conditions_at
from jaxalloc.solver.derivative.parts import room_of, usual_support

# Ties between parts repeat each other only as exactly as the optimum is known.
_REPEATED_TIE = {"float64": 1e-6, "float32": 1e-4}
# A search cannot place the optimum along a direction with less than this share of the curvature,
# such as that between two candidates which differ by its square root.
_FLAT = {"float64": 1e-10, "float32": 2e-6}
_COLUMNS_AT_ONCE = 8  # of the Hessian, which bounds the memory


class _Support(NamedTuple):
    """The conditions' derivatives in n free weights, each in a unit that gives it curvature 1."""

    hessian: Array  # (n, n) of −score
    jacobian: Array  # (n, equations)
    sensitivities: Array  # (n,)
    unmet: Array  # (n,) as in `ActiveSet`
    present: Array  # (n,) False for an empty place


def restoring_move(
    problem: Problem, near: Near, at: ActiveSet, broken: Conditions, backend: Backend
) -> Array:
    """(k,) the move that undoes the change `broken`. It is linear in that change."""
    if problem.is_plain:
        return _by_known_hessian(problem, near, at, broken.reduced, backend)
    return _by_dense_system(problem, near, at, broken)


def _response(near: Near, at: ActiveSet, moves: Array) -> Conditions:
    """How the conditions change with the weights."""
    return jax.jvp(lambda by: conditions_at(near.moved(by), at)[1], (0 * moves,), (moves,))[1]


def _by_known_hessian(
    problem: Problem, near: Near, at: ActiveSet, pull: Array, backend: Backend
) -> Array:
    """(ΠHΠ)⁺ pull, where Π projects on moves of the free weights that sum to zero."""
    objective, local = problem.objective, near.local
    # For a determinant, `Linearised` has the Hessian of log det, not of the score.
    scale = smooth.scale_of(local, objective)
    slope = smooth.slope(local, objective) / (1 if objective.determinant else scale)
    linearised = Linearised(
        candidates=problem.candidates,
        free=at.free,
        transform=at.parts.transforms,
        slope=slope,
        determinant=objective.determinant,
    )
    flat = as_batch(lax.stop_gradient(linearised))

    def hessian_times(moves: Array) -> Array:
        return centred(-_response(near, at, centred(moves, at.free)).reduced, at.free)

    def solve(_: object, pull: Array) -> Array:
        moves = dispatch.respond(flat, pull[None, None], backend)[0, 0]
        return moves * scale if objective.determinant else moves

    return lax.custom_linear_solve(hessian_times, pull, solve, symmetric=True)


def _by_dense_system(problem: Problem, near: Near, at: ActiveSet, broken: Conditions) -> Array:
    """Solves H·moves − J'·multipliers = broken.reduced and −J·moves = broken.equations."""
    k, room = problem.candidates.k, room_of(problem)
    n = min(k, room)
    places = jnp.nonzero(at.free, size=n, fill_value=k)[0]
    units = at.curvatures.take(places, mode="fill", fill_value=jnp.inf) ** -0.5
    members = near.among(places)

    def in_units(vector: Array) -> Array:
        return vector.take(places, mode="fill", fill_value=0) * units

    def response(moves: Array) -> tuple[Array, Array]:
        change = _response(members, at, moves * units)
        return -change.reduced * units, change.equations

    def system_times(unknowns: Array) -> Array:
        (pushed, changed), transposed = jax.vjp(response, unknowns[:n])
        return jnp.concatenate([pushed - transposed((0 * pushed, unknowns[n:]))[0], -changed])

    def solve(_: object, right: Array) -> Array:
        pull, misses = right[:n], right[n:]
        hessian, jacobian = _columns(response, at.free.sum(), units, len(misses))
        support = _Support(
            hessian=hessian,
            jacobian=jacobian,
            sensitivities=in_units(at.sensitivities),
            unmet=in_units(at.unmet),
            present=units > 0,
        )
        on_pull, on_miss = _inverse_blocks(support, problem.m, usual_support(problem))
        multipliers = -on_miss.T @ (pull + hessian @ (on_miss @ misses))
        return jnp.concatenate([on_pull @ pull - on_miss @ misses, multipliers])

    right = varying(jnp.concatenate([in_units(broken.reduced), broken.equations]), problem)
    moves = lax.custom_linear_solve(system_times, right, solve, symmetric=True)[:n]
    fits = jnp.maximum(at.free.sum(), at.parts.tied.sum()) <= room
    moves *= jnp.where(fits, units, jnp.nan)
    return jnp.zeros(k, moves.dtype).at[places].add(moves, mode="drop")


def _columns(
    response: Callable[[Array], tuple[Array, Array]], count: Array, like: Array, equations: int
) -> tuple[Array, Array]:
    """The responses to a move of each of the first `count` weights, as rows; the rest are zero."""
    n = len(like)

    def fill(step: Array, filled: tuple[Array, Array]) -> tuple[Array, Array]:
        which = step * _COLUMNS_AT_ONCE + jnp.arange(_COLUMNS_AT_ONCE)
        moves = varying((which[:, None] == jnp.arange(n)).astype(like.dtype), like)
        found = jax.vmap(response)(moves)
        return jax.tree.map(lambda old, new: old.at[which].set(new, mode="drop"), filled, found)

    blank = varying((jnp.zeros((n, n), like.dtype), jnp.zeros((n, equations), like.dtype)), like)
    return lax.fori_loop(0, -(-jnp.minimum(count, n) // _COLUMNS_AT_ONCE), fill, blank)


def _inverse_blocks(support: _Support, m: int, usual: int) -> tuple[Array, Array]:
    """`_least_moves`, on no more places than a support without ties needs, if those are enough."""
    n, few = len(support.hessian), usual + 2 * m + 2
    on_all = functools.partial(_least_moves, support, m)
    if n <= 2 * few:
        return on_all()
    first = jax.tree.map(lambda leaf: leaf[:few], support)
    on_pull, on_miss = _least_moves(first._replace(hessian=first.hessian[:, :few]), m)
    padded = jnp.pad(on_pull, (0, n - few)), jnp.pad(on_miss, ((0, n - few), (0, 0)))
    return if_needed(support.present[few], on_all, padded)


def _least_moves(support: _Support, m: int) -> tuple[Array, Array]:
    """The moves that balance a unit pull on each weight, and that change each equation by a unit.

    The limits are restored first, then the ties, and then the sensitivities: each by the least move
    among those that the earlier ones leave open.
    """
    hessian, dtype = support.hessian, support.hessian.dtype
    limits, ties = support.jacobian.T[: m + 1], support.jacobian.T[m + 1 :]
    open_moves = jnp.diag(support.present).astype(dtype)  # a projector
    lengths = jnp.linalg.norm(limits, axis=1)
    noise = epsilon(hessian) ** DEPENDENT_POWER
    on_miss, open_moves = _inverse_within(limits, lengths, open_moves, noise)
    if len(ties):  # each is a difference of two scores, and has the rounding errors of those
        lengths = jnp.linalg.norm(ties, axis=1) + 2 * jnp.linalg.norm(support.sensitivities)
        on_tie, open_moves = _inverse_within(ties, lengths, open_moves, _REPEATED_TIE[dtype.name])
        on_miss = jnp.hstack([on_miss - on_tie @ (ties @ on_miss), on_tie])

    spectrum, vectors = eigh(open_moves @ hessian @ open_moves)
    vectors = open_moves @ vectors
    # A direction without curvature belongs to an optimum that is not unique, and gets no move. Nor
    # does one so flat that the search ended more than a unit away from the optimum along it.
    flat = _FLAT[dtype.name] * jnp.maximum(jnp.linalg.norm(hessian), 1)
    curved = spectrum > jnp.maximum(flat, jnp.abs(support.unmet @ vectors))
    on_pull = (vectors * jnp.where(curved, 1 / nonzero(spectrum), 0)) @ vectors.T
    return on_pull, on_miss - on_pull @ (hessian @ on_miss)


def _inverse_within(
    rows: Array, lengths: Array, projector: Array, noise: float
) -> tuple[Array, Array]:
    """The rows' pseudo-inverse on the projector's range, and the projector on what is left.

    A direction in which they have less than `noise` times their `lengths` is left.
    """
    lengths = nonzero(lengths)
    left, values, right = svd(rows / lengths[:, None] @ projector)
    fixed = jnp.where(values[:, None] > noise, right @ projector, 0)
    return (fixed.T / nonzero(values)) @ left.T / lengths, projector - fixed.T @ fixed
