"""Many candidates: solve on a small set of them, price all the rest, exchange and repeat.

Weights outside the set stay where they are, and their information joins the prior. So each round
can only improve the design, and a support larger than the set costs rounds, not correctness.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, select, varying
from jaxalloc._batching import if_needed
from jaxalloc.methods import interior_point, selection
from jaxalloc.methods.assess import best_response, greedy_fill
from jaxalloc.methods.blocks import whitened_information
from jaxalloc.methods.driver import State, unstarted
from jaxalloc.methods.prepare import Prepared
from jaxalloc.methods.selection import entries_at
from jaxalloc.problem import Problem

PATIENCE = 24  # rounds without progress before giving up
FAR = 0.9  # a round that follows a bound below this is solved roughly
ROUGH = 0.1  # the tolerance of such a round
SUPPORT_PER_PARAMETER = 20  # supports stay far below p(p+1)/2 when p is large
ROOM, CAPPED_ROOM = 48, 192  # the fewest places for newcomers; under caps each moves less weight
ALL_AT_ONCE = 128  # up to this many candidates, a working set saves nothing


class Pool(NamedTuple):
    """The method's private state."""

    members: Array  # (m,) positions of the candidates in the set; k marks an empty place
    weights: Array  # (k,) the latest design
    score: Array
    idle: Array


def newton_size(problem: Problem) -> int:
    """How many candidates the interior-point method handles at once.

    That is the largest support an optimum needs, and room for newcomers; or all, if that is near.
    """
    k, p = problem.candidates.k, problem.candidates.p
    size = min(p * (p + 1) // 2, SUPPORT_PER_PARAMETER * p)
    size += max(4 * p, CAPPED_ROOM if problem.capped else ROOM)
    return k if k <= max(3 * size // 2, ALL_AT_ONCE) else size


def start(problem: Prepared, size: int) -> State:
    """A feasible design that estimates the criterion, and the first set."""
    lower, upper, k = problem.lower, problem.upper, len(problem.lower)
    others = size - len(problem.basis.filler)
    if problem.init is None:
        merit = selection.prices(problem, jnp.diag(1 - problem.basis.filler))
        newcomers = selection.block_leaders(jnp.where(upper > lower, merit, -jnp.inf), others)
    else:
        merit, newcomers = problem.init, lax.top_k(problem.init, others)[1]
    spanning = selection.spanning(problem, newcomers)
    spare = jnp.maximum(1 - lower.sum(), 0)
    above = jnp.zeros_like(lower).at[spanning].set(spare / len(spanning))
    if problem.capped:
        above = jnp.minimum(above / 2, upper - lower)
        above += greedy_fill(merit, upper - lower - above, spare - above.sum())
    else:
        above = jnp.where(upper > 0, above, 0)
        above *= spare / nonzero(above.sum())
    weights = jnp.minimum(lower + above, upper)
    if problem.capped:
        newcomers = selection.exchanges(problem, weights, merit, others)
    members = selection.distinct(jnp.concatenate([spanning, newcomers]), k)
    progress = unstarted(weights, problem)
    pool = Pool(members, weights, progress.value - jnp.inf, progress.iterations)
    return State(progress._replace(bound=progress.bound - 1), pool)


def advance(problem: Prepared, state: State) -> State:
    """One round."""
    pool: Pool = state.private
    before, members = state.progress, pool.members
    outside = pool.weights.at[members].set(0, mode="drop")
    # While the set is still far from the optimum's support, a rough answer shows what it lacks.
    rough = (before.bound < FAR) & (pool.idle == 0) & (problem.tol < ROUGH)
    small = _restricted(problem, state, outside, rough)
    solved = lax.while_loop(
        lambda inner: inner.progress.live,
        lambda inner: interior_point.advance(small, inner),
        varying(interior_point.start(small), small),
    )
    best: interior_point.Design = solved.private.best
    weights = outside.at[members].set(best.weights, mode="drop")

    sensitivities = selection.prices(problem, best.dual)
    gap = _whole_gap(problem, best, sensitivities)
    bound = jnp.nan_to_num(best.bound * (1 + best.gap) / (1 + gap))
    latest = before._replace(
        weights=weights,
        value=solved.progress.value,
        bound=bound,
        step=jnp.abs(weights - before.weights).max(),
        dual=solved.progress.dual,
    )
    progressed = (bound > before.bound) | (best.score > pool.score + best.gap)
    idle = jnp.where(progressed, 0, pool.idle + 1)
    iterations = before.iterations + solved.progress.iterations
    settled = ~rough & ((1 - bound <= problem.tol) | (gap <= best.gap))
    ended = settled | (idle >= PATIENCE) | (iterations >= problem.max_iter)

    anchors = selection.anchors(small, solved.private, stuck=idle > 0)
    following = if_needed(
        ~ended,
        lambda: selection.refresh(problem, members, weights, sensitivities, anchors),
        members,
    )
    progress = select(bound > before.bound, latest, before)
    pool = Pool(following, weights, jnp.fmax(best.score, pool.score), idle)
    return State(progress._replace(iterations=iterations, live=~ended), pool)


def _restricted(problem: Prepared, state: State, outside: Array, rough: Array) -> Prepared:
    """The whitened problem of the set's members, in which the weights `outside` join the prior."""
    basis, members, any_outside = problem.basis, state.private.members, (outside > 0).any()
    frozen = if_needed(
        any_outside,
        lambda: whitened_information(problem.factors, outside, basis.transform),
        jnp.zeros_like(basis.prior),
    )
    small = replace(
        problem,
        factors=entries_at(problem.factors, members),
        basis=replace(basis, prior=basis.prior + frozen),
        lower=entries_at(problem.lower, members),
        upper=entries_at(problem.upper, members),
        total=jnp.where(any_outside, entries_at(state.private.weights, members).sum(), 1),
        init=None,
        tol=jnp.where(rough, ROUGH, problem.tol),
        max_iter=problem.max_iter - state.progress.iterations,
        fault=jnp.where(state.progress.live, 0, -1).astype(jnp.int32),
    )
    return replace(small, factors=small.whitened())


def _whole_gap(problem: Prepared, best: interior_point.Design, sensitivities: Array) -> Array:
    """The gap of the set's best design against every candidate."""
    reach = best_response(sensitivities, problem)
    reach += (best.dual * (problem.basis.prior @ best.dual)).sum()
    return jnp.maximum(reach * jnp.exp(best.witness - best.score) - 1, best.gap)
