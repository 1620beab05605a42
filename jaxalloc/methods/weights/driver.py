"""The one loop that every method runs under, and the statuses that it hands out."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import select, varying
from jaxalloc._batching import each, first_flagged, put, take
from jaxalloc.methods.objective.certificate import Duals, blank_design
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solution import Path, Status

Private = TypeVar("Private")


class Progress(NamedTuple):
    """What a method reports about one problem. The score and bound belong to these weights."""

    weights: Array
    score: Array  # in whitened coordinates
    bound: Array
    step: Array  # the largest change in a weight in the last update; infinite before the first
    iterations: Array
    scores: Array | None  # as in `Certified`
    duals: Duals | None  # None where the weights determine them
    fault: Array  # a Status code from SINGULAR on; 0 for none
    live: Array


class State(NamedTuple, Generic[Private]):
    """The loop's carry."""

    progress: Progress
    private: Private  # the method's own
    path: Path | None = None  # with whitened scores for its values


def unstarted(weights: Array, problem: Prepared) -> Progress:
    """Progress before the weights have been assessed."""
    zero = jnp.zeros((), weights.dtype)
    determined = problem.basis.full_rank and not (problem.needs_multipliers or problem.wants_dual)
    blank = blank_design(problem, weights)
    return Progress(
        weights=weights,
        score=zero,
        bound=zero,
        step=zero + jnp.inf,
        iterations=jnp.zeros_like(problem.fault),
        scores=blank.scores,
        duals=None if determined else blank.duals,
        fault=problem.fault,
        live=problem.fault == 0,
    )


def rule_met(progress: Progress, tol: Array, stop: str) -> Array:
    """Whether the stopping rule holds."""
    return progress.step < tol if stop == "step" else 1 - progress.bound <= tol


def drive(
    advance: Callable[[Prepared, State], State],
    data: Prepared,
    state: State,
    width: int,
    updates: int,
) -> State:
    """Advance the live problems, at most `width` at a time, until none is left.

    A finished problem is frozen and gives up its place, so the batch does not pay for it while a
    slower neighbour runs on. The loop looks for live problems once in so many `updates`; one that
    finishes in between is frozen at once, so it ends as it would have alone.
    """
    size = len(state.progress.live)

    def recording(data: Prepared, state: State) -> State:
        advanced = each(advance, data, state._replace(path=None))
        return advanced._replace(path=_extend(state.path, advanced.progress))

    def masked(data: Prepared, state: State) -> State:
        return select(state.progress.live, recording(data, state), state)

    def several(data: Prepared, state: State) -> State:
        if updates == 1:
            return masked(data, state)
        return lax.fori_loop(0, updates, lambda _, state: masked(data, state), state)

    def body(state: State) -> State:
        if width >= size:
            return several(data, state)
        chosen = first_flagged(state.progress.live, width)
        advanced = recording if updates == 1 else several  # all the chosen are live at first
        return put(state, chosen, advanced(take(data, chosen), take(state, chosen)))

    return lax.while_loop(lambda state: state.progress.live.any(), body, varying(state, data))


def with_path(state: State, updates: int | None) -> State:
    """Make room to record the start and the first `updates` updates."""
    if updates is None:
        return state
    scores = state.progress.score
    blank = jnp.full((len(scores), updates + 1), jnp.nan, scores.dtype)
    return state._replace(path=Path(blank, blank, blank))


def conclude(problem: Problem, prepared: Prepared, state: State, stop: str) -> Optimum:
    """One finished problem in the caller's coordinates, with its status. A failure gets NaN."""
    progress, path = state.progress, state.path
    failed = progress.fault != 0
    unmet = jnp.where(
        progress.iterations >= problem.max_iter, Status.MAX_ITERATIONS, Status.STALLED
    )
    status = jnp.where(rule_met(progress, problem.tol, stop), Status.CONVERGED, unmet)
    if path is not None:
        path = dataclasses.replace(path, value=path.value + prepared.shift)
    results = (progress.weights, progress.score + prepared.shift, progress.bound, path)
    weights, score, bound, path = jax.tree.map(
        lambda leaf: jnp.where(failed, jnp.nan, leaf), results
    )

    none = jnp.zeros(0, weights.dtype)
    dual = jnp.zeros(problem.dual_shape, weights.dtype)
    multipliers = kinks = None
    if progress.duals is not None:
        matrix, multipliers, kinks = progress.duals
        dual = (prepared.basis.transform @ matrix)[..., : dual.shape[-1]]
    emphasis = scores = none
    if kinks is not None and progress.scores is not None and prepared.shifts_left is not None:
        emphasis = kinks.emphasis
        scores = progress.scores + prepared.shifts_left
    rows = jnp.zeros((max(problem.scenarios, 1), 0), weights.dtype)
    rows = rows if kinks is None or kinks.row_emphasis is None else kinks.row_emphasis
    faults = prepared.scenario_faults
    return Optimum(
        weights=weights,
        score=score,
        value=problem.value_of(score),
        bound=bound,
        iterations=jnp.maximum(progress.iterations, 0),  # the paper's method starts at −1
        status=jnp.where(failed, progress.fault, status).astype(jnp.int32),
        dual=dual,
        multipliers=none if multipliers is None else multipliers,
        emphasis=emphasis,
        scores=scores,
        row_emphasis=rows if problem.scenarios else rows[0],
        faults=jnp.zeros(0, jnp.int32) if faults is None else faults,
        path=path,
    )


def _extend(path: Path | None, progress: Progress) -> Path | None:
    if path is None:
        return None
    at = jnp.arange(len(progress.live)), progress.iterations
    step = jnp.where(progress.iterations > 0, progress.step, jnp.nan)
    latest = Path(value=progress.score, step=step, efficiency_bound=progress.bound)
    return jax.tree.map(lambda past, new: past.at[at].set(new, mode="drop"), path, latest)
