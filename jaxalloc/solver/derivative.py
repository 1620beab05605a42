"""Derivatives of the optimum, from its optimality conditions.

At the optimum the free weights, those strictly inside their bounds, share one sensitivity:
g_F(w, θ) = ν. Held weights move with their bounds, and the sum stays 1. With H = −∂g/∂w and Π the
projection on changes of the free weights that sum to zero,

    dw = dw₀ + (ΠHΠ)⁺ Π (∂g/∂θ dθ − H dw₀),

where dw₀ moves the held weights and spreads the difference evenly over the free ones. The value is
stationary in the free weights, so its change is that of (dθ, dw₀) alone and needs no solve. The
rule is itself differentiable, which gives the higher orders.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxalloc._arrays import numerics, select
from jaxalloc._linalg import eigh
from jaxalloc.candidates import Candidates, parameter_count, present
from jaxalloc.kernels import linearise, native
from jaxalloc.kernels.assess import assess, curvature
from jaxalloc.solution import Solution, Status
from jaxalloc.solver import interior_point, smooth
from jaxalloc.solver.batching import batch_size, each, first_flagged, folding_vmap, put, take
from jaxalloc.solver.forms import MAX_NEWTON_SIZE, Options, has_native_form, newton_size, run
from jaxalloc.solver.prepare import bounds_of, prepare
from jaxalloc.solver.problem import Problem, default_tol


class Frame(NamedTuple):
    """The constants of one problem's derivative."""

    transform: Array  # (p, p) T with T'MT = I
    response: Array  # (m, m) (ΠHΠ)⁺ on the gathered candidates


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def differentiable_run(problem: Problem, options: Options, finishes: bool) -> Solution:
    """`run`, with derivatives. `finishes` says that the options let it reach the optimum."""
    return run(problem, options)


@differentiable_run.defjvp
@numerics
def _run_jvp(
    options: Options, finishes: bool, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[Solution, Solution]:
    (problem,), (change,) = primals, tangents
    tight = problem._replace(tol=jnp.minimum(problem.tol, default_tol(problem.tol.dtype)))
    if finishes:
        solution = optimum = differentiable_run(tight, options, True)
    else:  # the derivative is the optimum's, wherever this run stops
        solution = differentiable_run(problem, options, False)
        tight = tight._replace(init=None, max_iter=jnp.full(1, interior_point.MAX_ITER, jnp.int32))
        optimum = differentiable_run(tight, Options(backend=options.backend), True)
    tangent = jax.tree.map(zero_from_primal, solution)
    if batch_size(problem) == 0:
        return solution, tangent
    sound = jnp.maximum(solution.status, optimum.status) < Status.SINGULAR
    weights = jnp.where(sound[:, None], optimum.weights, 0)
    find_frames = folding_vmap(functools.partial(_frames, backend=options.backend))
    frames = find_frames(lax.stop_gradient((problem, weights, sound)))
    moved, gained = each(_changes, problem, _inexact(change), weights, sound, frames)
    return solution, dataclasses.replace(tangent, weights=moved, value=gained)


@jax.custom_jvp
def value_at(problem: Problem, weights: Array, value: Array, sound: Array) -> Array:
    """`value`, the criterion of one problem at fixed `weights`, given its derivatives."""
    return value


@value_at.defjvp
@numerics
def _value_at_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, weights, _, sound = primals
    weights, moved = (jnp.where(sound, array, 0) for array in (weights, tangents[1]))
    fixed = lax.stop_gradient(weights)
    prepared = prepare(lax.stop_gradient(problem), also_usable=fixed > 0)
    transform = jnp.where(
        sound, linearise.own_transform(prepared.factors, fixed, prepared.basis), 0
    )
    local, change = _localise(problem, _inexact(tangents[0]), weights, moved, transform, sound)
    return value_at(*primals), jnp.where(
        sound, smooth.value_change(local, change, problem.criterion), 0
    )


def _changes(
    problem: Problem, change: Problem, weights: Array, sound: Array, frame: Frame
) -> tuple[Array, Array]:
    """The tangents of one problem's weights and value."""
    criterion, free = problem.criterion, _free(problem, weights) & sound
    carried, unplaced = jnp.zeros_like(weights), jnp.zeros((), weights.dtype)
    if problem.lower is not None or problem.upper is not None:
        held, level = _held_change(problem, change, weights, sound, frame, free)
        carried = held - jnp.where(free, held.sum() / jnp.maximum(free.sum(), 1), 0)
        unplaced = jnp.where(free.any(), 0, level * held.sum())
    local, moved = _localise(problem, change, weights, carried, frame.transform, sound)
    value = smooth.value_change(local, moved, criterion)
    value += -unplaced if criterion._determinant else unplaced

    chosen, free = _gather(free, len(frame.response))
    local, moved = (
        part._replace(candidates=_rows(part.candidates, chosen)) for part in (local, moved)
    )
    scale = smooth.gain_scale(local, criterion, parameter_count(problem.candidates))

    def sensitivities(local: smooth.Local) -> Array:
        return linearise.centred(smooth.gains(local, criterion) / scale, free)

    def hessian_times(direction: Array) -> Array:
        more = smooth.summed(local.candidates, linearise.centred(direction, free))
        at = lambda matrix: sensitivities(local._replace(information=matrix))  # noqa: E731
        return -jax.jvp(at, (local.information,), (more,))[1]

    pull = jax.jvp(sensitivities, (local,), (moved,))[1]
    shift = lax.custom_linear_solve(
        hessian_times, pull, lambda _, b: frame.response @ b, symmetric=True
    )
    shift = jnp.where(free, shift, 0)
    carried = carried + shift if chosen is None else carried.at[chosen].add(shift)
    # `where` also stops the NaN that a failed problem's weights send back as a cotangent.
    return jnp.where(sound, carried, 0), jnp.where(sound, value, 0)


def _held_change(
    problem: Problem, change: Problem, weights: Array, sound: Array, frame: Frame, free: Array
) -> tuple[Array, Array]:
    """How the held weights move with their bounds, and the level ν of the gains."""
    fixed, weights = lax.stop_gradient((problem, weights))
    gains = smooth.gains(smooth.localise(fixed, weights, frame.transform, sound), fixed.criterion)
    mask = present(problem.candidates) & sound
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
    problem: Problem, change: Problem, weights: Array, moved: Array, transform: Array, sound: Array
) -> tuple[smooth.Local, smooth.Local]:
    def localise(varying: Problem, weights: Array) -> smooth.Local:
        whole = jax.tree.map(
            lambda new, old: old if new is None else new,
            varying,
            problem,
            is_leaf=lambda x: x is None,
        )
        return smooth.localise(whole, weights, transform, sound)

    return jax.jvp(localise, (_inexact(problem), weights), (change, moved))


@numerics
def _frames(inputs: tuple[Problem, Array, Array], backend: str) -> Frame:
    problem, weights, sound = inputs
    p, k = problem.candidates.p, problem.candidates.k
    size = min(k, max(newton_size(problem), p * (p + 1) // 2 + 1), MAX_NEWTON_SIZE)

    def general(problem: Problem, weights: Array, sound: Array) -> Frame:
        frames = each(functools.partial(_frame, size=size), problem, weights)
        return select(sound, frames, jax.tree.map(lambda _: 0, frames))

    def mend(carry: tuple[Frame, Array]) -> tuple[Frame, Array]:
        """Redo a few of the problems whose Hessian the kernel found singular."""
        chosen = first_flagged(~carry[1], min(len(sound), 16))
        return put(carry, chosen, (general(*take(inputs, chosen)), True))

    def compiled(problem: Problem, weights: Array, sound: Array) -> Frame:
        *frames, regular = native.linearise(problem.candidates, problem.criterion, weights, sound)
        return lax.while_loop(lambda carry: ~carry[1].all(), mend, (Frame(*frames), regular))[0]

    if batch_size((problem, weights)) == 0:
        return Frame(jnp.zeros((0, p, p), weights.dtype), jnp.zeros((0, size, size), weights.dtype))
    if has_native_form(problem, Options(backend=backend)) and size == k:
        return lax.platform_dependent(*inputs, cpu=compiled, default=general)
    return general(*inputs)


def _frame(problem: Problem, weights: Array, size: int) -> Frame:
    prepared = prepare(problem)
    basis, criterion = prepared.basis, prepared.criterion
    transform = linearise.own_transform(prepared.factors, weights, basis)
    chosen, free = _gather(_free(problem, weights), size)
    factors = prepared.factors if chosen is None else prepared.factors[chosen]
    factors = jnp.where(free[:, None, None], factors, 0) @ transform
    # In the design's own coordinates M is the identity, and the target is K there.
    local = smooth.localise(problem, weights, transform, jnp.asarray(True))
    target = local.aim
    if target is not None and not criterion._determinant:
        spectrum, vectors = eigh(target / jnp.trace(target))
        target = vectors * jnp.sqrt(jnp.maximum(spectrum, 0))
    basis = basis._replace(target=target, filler=jnp.zeros_like(basis.filler))
    found = assess(jnp.eye(len(transform), dtype=transform.dtype), basis, criterion)
    return Frame(transform, linearise.response(curvature(factors, found, basis, criterion), free))


def _free(problem: Problem, weights: Array) -> Array:
    lower, upper, _, _ = bounds_of(problem)
    return (weights > lower) & (weights < upper)


def _gather(free: Array, size: int) -> tuple[Array | None, Array]:
    """Positions that cover the free weights (None for all), and which of them are free."""
    if size == len(free):
        return None, free
    return jnp.nonzero(free, size=size)[0], jnp.arange(size) < free.sum()


def _rows(candidates: Candidates, chosen: Array | None) -> Candidates:
    return candidates if chosen is None else jax.tree.map(lambda array: array[chosen], candidates)


def _inexact(tree: Any) -> Any:
    """`tree` with None in place of the leaves that have no tangent."""
    return jax.tree.map(
        lambda leaf: leaf if jnp.issubdtype(leaf.dtype, jnp.floating) else None, tree
    )
