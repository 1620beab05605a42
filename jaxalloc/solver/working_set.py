"""Many candidates: solve on a small set of them, price all the rest, exchange and repeat.

Weights outside the set stay where they are, and their information joins the prior. So each round
can only improve the design, and a support larger than the set costs rounds, not correctness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, select, varying
from jaxalloc.kernels.assess import best_response, greedy_fill
from jaxalloc.kernels.blocks import whitened_information
from jaxalloc.solver import interior_point, selection
from jaxalloc.solver.batching import if_needed
from jaxalloc.solver.driver import Progress, State, unstarted
from jaxalloc.solver.prepare import Prepared
from jaxalloc.solver.selection import entries_at

PATIENCE = 24  # rounds without progress before giving up
FAR = 0.9  # a round that follows a bound below this is solved roughly
ROUGH = 0.1  # the tolerance of such a round


class Pool(NamedTuple):
    """The method's private state."""

    members: Array  # (m,) positions of the candidates in the set; k marks an empty place
    weights: Array  # (k,) the latest design
    score: Array
    idle: Array


def capacity(p: int, capped: bool) -> int:
    """The size of the set: the largest support an optimum needs, and room for newcomers.

    Supports stay far below p(p+1)/2 when p is large, so there the size grows only linearly.
    """
    return min(p * (p + 1) // 2, 20 * p) + max(4 * p, 192 if capped else 48)


def start(problem: Prepared, size: int, capped: bool) -> State:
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
    if capped:
        above = jnp.minimum(above / 2, upper - lower)
        above += greedy_fill(merit, upper - lower - above, spare - above.sum())
    else:
        above = jnp.where(upper > 0, above, 0)
        above *= spare / nonzero(above.sum())
    weights = jnp.minimum(lower + above, upper)
    if capped:
        newcomers = selection.exchanges(problem, weights, merit, others, capped)
    members = selection.distinct(jnp.concatenate([spanning, newcomers]), k)
    progress = unstarted(weights, problem.fault)
    pool = Pool(members, weights, progress.value - jnp.inf, progress.iterations)
    return State(progress._replace(bound=progress.bound - 1), pool)


def advance(problem: Prepared, state: State, capped: bool, compiled: bool) -> State:
    """One round."""
    pool: Pool = state.private
    before, basis, members = state.progress, problem.basis, pool.members

    outside = pool.weights.at[members].set(0, mode="drop")
    frozen = if_needed(
        (outside > 0).any(),
        lambda: whitened_information(problem.factors, outside, basis.transform),
        jnp.zeros_like(basis.prior),
    )
    # While the set is still far from the optimum's support, a rough answer shows what it lacks.
    rough = (before.bound < FAR) & (pool.idle == 0) & (problem.tol < ROUGH)
    small = problem._replace(
        factors=entries_at(problem.factors, members),
        basis=basis._replace(prior=basis.prior + frozen),
        lower=entries_at(problem.lower, members),
        upper=entries_at(problem.upper, members),
        init=None,
        tol=jnp.where(rough, ROUGH, problem.tol),
        max_iter=problem.max_iter - before.iterations,
        fault=jnp.where(before.live, 0, -1).astype(jnp.int32),
    )
    small = small._replace(factors=small.whitened())
    total = jnp.where((outside > 0).any(), entries_at(pool.weights, members).sum(), 1)
    solved = lax.while_loop(
        lambda inner: inner.progress.live,
        lambda inner: interior_point.advance(small, inner, compiled, total),
        varying(interior_point.start(small, capped, total), small),
    )
    best: interior_point.Design = solved.private.best
    weights = outside.at[members].set(best.weights, mode="drop")

    sensitivities = selection.prices(problem, best.dual)
    reach = best_response(sensitivities, problem.lower, problem.upper, capped)
    reach += (best.dual * (basis.prior @ best.dual)).sum()
    gap = jnp.maximum(reach * jnp.exp(best.witness - best.score) - 1, best.gap)
    bound = jnp.nan_to_num(best.bound * (1 + best.gap) / (1 + gap))

    latest = Progress(
        weights,
        solved.progress.value,
        bound,
        jnp.abs(weights - before.weights).max(),
        before.iterations,
        before.fault,
        before.live,
    )
    idle = jnp.where(
        (bound > before.bound) | (best.score > pool.score + best.gap), 0, pool.idle + 1
    )
    iterations = before.iterations + solved.progress.iterations
    ended = (
        (~rough & ((1 - bound <= problem.tol) | (gap <= best.gap)))
        | (idle >= PATIENCE)
        | (iterations >= problem.max_iter)
    )
    progress = select(bound > before.bound, latest, before)
    anchors = selection.anchors(small, solved.private, stuck=idle > 0)
    following = if_needed(
        ~ended,
        lambda: selection.refresh(problem, members, weights, sensitivities, capped, anchors),
        members,
    )
    pool = Pool(following, weights, jnp.fmax(best.score, pool.score), idle)
    return State(progress._replace(iterations=iterations, live=~ended), pool)
