"""Solve in rounds: on a small set of the candidates, and at a penalty that rises if it must.

Each round solves on the set, finds every candidate's sensitivity, and exchanges some members.
Weights outside the set stay where they are, and their information joins the prior. So each round
can only improve the design, and a support larger than the set costs rounds, not correctness.
A short list is a set that holds everyone; it needs rounds only if it has constraints or floors.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import select, varying
from jaxalloc._batching import if_needed
from jaxalloc.methods.objective.certificate import Certified, Duals, best_response
from jaxalloc.methods.prepare.constraints import Elastic, Floors
from jaxalloc.methods.prepare.passes import whitened_information
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.weights import interior_point, selection, ties
from jaxalloc.methods.weights.bounds import has_total
from jaxalloc.methods.weights.driver import Progress, State, unstarted
from jaxalloc.methods.weights.selection import entries_at
from jaxalloc.problem.problem import LIMIT_NOISE, MAX_NEWTON_SIZE, Problem
from jaxalloc.solution import Status

Penalised = TypeVar("Penalised", Elastic, Floors)

ROUNDS_OF_PATIENCE = 24  # without progress, before giving up
FAR = 0.9  # a round that follows a bound below this is solved roughly
ROUGH = 0.1  # the tolerance of such a round
SUPPORT_PER_PARAMETER = 20  # supports stay far below p(p+1)/2 when p is large
SUPPORTS_FOR_SCENARIOS = 4  # an average's support may be this many times one scenario's
PLACES_PER_LIMIT = 4  # a constraint adds to the support, and to the rounds
ROOM = 48  # the fewest places for newcomers
CAPPED_ROOM = 192  # the same under caps, where each newcomer moves less weight
ALL_AT_ONCE = 128  # up to this many candidates, a working set saves nothing
# Each rise costs a few digits, so the penalty rises only when a design that violates a constraint
# cannot be improved.
PENALTY_GROWTH = {"float64": 1000, "float32": 30}
MOST_RISES = 3
STAGES_OF_A_RISE = 3  # with floors, it is made a stage at a time


class Pool(NamedTuple):
    """The method's private state."""

    members: Array  # positions of the candidates in the set; k marks an empty place
    weights: Array  # (k,) the latest design
    merit: Array  # the best so far, at this penalty
    idle: Array  # rounds since the last progress
    stages: Array | None  # by which the penalty has risen
    sharing: Array  # the set is empty, and this last round only judges weights that share ties


def newton_size(problem: Problem) -> int:
    """How many candidates the interior-point method handles at once.

    That is the largest support an optimum needs, and room for newcomers; or all, if that is near.
    """
    k, p = problem.candidates.k, problem.candidates.p
    support = min(p * (p + 1) // 2, SUPPORT_PER_PARAMETER * p)
    size = support + max(4 * p, CAPPED_ROOM if problem.capped else ROOM)
    more = support * (min(max(problem.scenarios, 1), SUPPORTS_FOR_SCENARIOS) - 1)
    more += PLACES_PER_LIMIT * (problem.m + problem.objective.floors)
    if k <= max(3 * size // 2, ALL_AT_ONCE) or k <= min(3 * (size + more) // 2, MAX_NEWTON_SIZE):
        return k
    return max(size, min(size + more, MAX_NEWTON_SIZE))


def start(problem: Prepared, size: int) -> State[Pool]:
    """The first set, and a design within the bounds that estimates the criterion."""
    if size == problem.k:
        members, weights = jnp.arange(size), problem.lower
    else:
        members, weights = selection.first_set(problem, size)
    progress = unstarted(weights, problem)
    pool = Pool(
        members=members,
        weights=weights,
        merit=progress.score - jnp.inf,
        idle=progress.iterations,
        stages=progress.iterations if problem.is_penalised else None,
        sharing=jnp.zeros_like(progress.live),
    )
    return State(progress._replace(bound=progress.bound - 1), pool)


def advance(problem: Prepared, state: State[Pool]) -> State[Pool]:
    """One round."""
    before, pool = state.progress, state.private
    everyone = len(pool.members) == problem.k
    # While the set is still far from the optimum's support, a rough answer shows what it lacks.
    rough = (before.bound < FAR) & (pool.idle == 0) & (problem.tol < ROUGH)
    rough &= not problem.needs_multipliers
    small = _restricted(problem, state, rough)
    solved = lax.while_loop(
        lambda inner: inner.progress.live,
        lambda inner: interior_point.advance(small, inner),
        varying(interior_point.start(small), small),
    )
    best = solved.private.best
    weights = pool.weights.at[pool.members].set(best.weights, mode="drop")
    sensitivities, gap = (None, best.gap) if everyone else _against_everyone(problem, best)
    feasible = True if best.excess is None else best.excess == 0
    bound = jnp.where(feasible, jnp.nan_to_num(best.bound * (1 + best.gap) / (1 + gap)), 0)
    met = 1 - bound <= problem.tol

    progressed = (bound > before.bound) | (best.merit > pool.merit + best.gap)
    idle = jnp.where(progressed, 0, pool.idle + 1)
    iterations = before.iterations + solved.progress.iterations
    settled = pool.sharing | (feasible & ~rough & (met | (gap <= best.gap)))
    live = ~settled & (idle < ROUNDS_OF_PATIENCE) & (iterations < problem.max_iter)
    progress = _better_of(problem, state, best._replace(weights=weights, bound=bound))
    after = State(
        progress._replace(iterations=iterations, live=live),
        pool._replace(weights=weights, merit=jnp.fmax(best.merit, pool.merit), idle=idle),
    )
    if best.excess is not None:
        exhausted = (idle > 1) | (gap <= best.gap + interior_point.NEAR * best.excess)
        after = select(live & ~feasible, _pressed(problem, after, best, exhausted), after)
    if sensitivities is None:
        return after

    tied = ties.tied_at(problem, weights, sensitivities, gap)
    sharing = settled & met & before.live & ~pool.sharing
    sharing &= ties.may_be_lopsided(small, best.weights, tied)
    anchors = selection.anchors(small, solved.private, stuck=idle > 0)
    members = if_needed(
        after.progress.live,
        lambda: selection.refresh(problem, pool.members, weights, sensitivities, anchors),
        jnp.where(sharing, problem.k, pool.members),
    )
    shared = if_needed(sharing, lambda: ties.shared(problem, weights, tied, best.duals), weights)
    following = after.private._replace(members=members, weights=shared, sharing=sharing)
    return State(after.progress._replace(live=after.progress.live | sharing), following)


def _better_of(problem: Prepared, state: State[Pool], design: Certified) -> Progress:
    """The progress so far, or that with the round's design, which is over all the candidates."""
    before, pool = state.progress, state.private
    latest = interior_point.report(before, design)
    better = (latest.bound > before.bound) | (before.bound == 0)
    if len(pool.members) == problem.k:
        return select(better, latest, before)
    if before.duals is not None:  # shared weights cannot certify themselves, but earlier duals do
        bound = before.bound * jnp.exp(jnp.minimum(latest.score - before.score, 0))
        latest = select(pool.sharing, latest._replace(bound=bound, duals=before.duals), latest)
    # A design that shares ties replaces the one before it, unless it is worse.
    as_good = (1 - latest.bound <= problem.tol) & has_total(problem, latest.weights)
    as_good &= latest.score >= before.score - 2 * design.rounding
    if design.excess is not None:
        as_good &= design.excess == 0
    return select(jnp.where(pool.sharing, as_good, better), latest, before)


def _restricted(problem: Prepared, state: State[Pool], rough: Array) -> Prepared:
    """The members' whitened problem. The weights outside join the prior, and use up limits."""
    pool, progress = state.private, state.progress
    small = replace(
        problem,
        constraints=_at_raised_penalty(problem.constraints, pool.stages),
        floors=_at_raised_penalty(problem.floors, pool.stages),
        tol=jnp.where(rough, ROUGH, problem.tol),
        max_iter=problem.max_iter - progress.iterations,
        fault=jnp.where(progress.live, 0, -1).astype(jnp.int32),
    )
    if len(pool.members) == problem.k:
        return small.whitened()
    outside = pool.weights.at[pool.members].set(0, mode="drop")
    any_outside = (outside > 0).any()
    frozen = if_needed(
        any_outside,
        lambda: problem.in_each_scenario(
            lambda factors, basis: whitened_information(factors, outside, basis.transform)
        ),
        jnp.zeros_like(problem.basis.prior),
    )
    constraints = small.constraints
    return replace(
        selection.restricted_to(small, pool.members),
        basis=replace(problem.basis, prior=problem.basis.prior + frozen),
        constraints=None if constraints is None else constraints.on(pool.members, outside),
        total=jnp.where(any_outside, entries_at(pool.weights, pool.members).sum(), 1),
    ).whitened()


def _at_raised_penalty(constraints: Penalised | None, stages: Array | None) -> Penalised | None:
    if constraints is None or stages is None:
        return constraints
    penalty = constraints.penalty
    growth = jnp.asarray(PENALTY_GROWTH[penalty.dtype.name], penalty.dtype)
    rises = stages.astype(penalty.dtype) / STAGES_OF_A_RISE
    return replace(constraints, penalty=penalty * growth**rises)


def _reach(problem: Prepared, duals: Duals) -> tuple[Array, Array]:
    """The sensitivities less their charges, and the most that a design can make of the duals."""
    sensitivities = problem.sensitivities(duals.matrix)
    if problem.constraints is not None and duals.multipliers is not None:
        sensitivities -= problem.constraints.charges(duals.multipliers)
    reach = best_response(sensitivities, problem)
    reach += (duals.matrix * (problem.basis.prior @ duals.matrix)).sum()
    return sensitivities, reach if duals.kinks is None else reach - duals.kinks.demand


def _is_refuted(problem: Prepared, best: Certified, weights: Array) -> Array:
    """Whether the multipliers show that every design breaks something, as in Farkas's lemma."""
    constraints, duals = problem.constraints, best.duals
    noise = jnp.zeros_like(best.score)
    if constraints is not None and duals.multipliers is not None:
        noise += LIMIT_NOISE * constraints.rounding(weights, duals.multipliers)
        if problem.floors is None:
            return best_response(-constraints.charges(duals.multipliers), problem) < -noise
    if problem.floors is not None and duals.kinks is not None:
        noise += problem.floors.of(duals.kinks.emphasis) @ problem.floors.doubts
    of_floors = duals.matrix.at[: problem.objective.rivals].set(0)
    return _reach(problem, duals._replace(matrix=of_floors))[1] < -noise - best.rounding


def _against_everyone(problem: Prepared, best: Certified) -> tuple[Array, Array]:
    """Every candidate's sensitivity less its charges, and the gap of the set's best design."""
    sensitivities, reach = _reach(problem, best.duals)
    gap = reach * jnp.exp(best.dual_score - best.score) - 1
    if best.excess is not None:
        gap += best.excess
    return sensitivities, jnp.maximum(gap, best.gap)


def _pressed(
    problem: Prepared, state: State[Pool], best: Certified, exhausted: Array
) -> State[Pool]:
    """After a design that violates a constraint: raise the penalty, or give up.

    A proof that every design does so is accepted only at a raised penalty, where the constraints
    that have no part in it have next to no multiplier.
    """
    progress, pool = state.progress, state.private
    assert pool.stages is not None
    rises = pool.stages // STAGES_OF_A_RISE
    none_feasible = progress.bound <= 0
    refuted = none_feasible & _is_refuted(problem, best, pool.weights)
    proved = refuted & (rises > 0)
    spent = (refuted | exhausted) & (rises == MOST_RISES)
    # Floors at the edge of what is possible leave a design that has no bound.
    breaks_limits = jnp.asarray(problem.floors is None)
    if problem.constraints is not None:
        breaks_limits |= problem.constraints.excess(pool.weights) > 0
    fault = jnp.where(spent & none_feasible & breaks_limits, Status.SINGULAR, 0)
    fault = jnp.where(proved, Status.INFEASIBLE, fault).astype(jnp.int32)
    more = jnp.where(refuted | (problem.floors is None), STAGES_OF_A_RISE, 1)
    raised = pool._replace(
        stages=pool.stages + more.astype(jnp.int32),
        idle=jnp.zeros_like(pool.idle),
        merit=pool.merit - jnp.inf,
    )
    return State(
        progress._replace(fault=fault, live=~proved & ~spent),
        select(refuted | exhausted, raised, pool),
    )
