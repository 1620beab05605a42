"""Solve a general problem in rounds: on a working set, and at a penalty that rises if it must.

The set is as in `methods/working_set.py`. A short list is a set that holds everyone.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, select, varying
from jaxalloc._batching import each, first_of, if_needed
from jaxalloc.methods import interior_point, selection, working_set
from jaxalloc.methods.assess import best_response, greedy_fill
from jaxalloc.methods.blocks import whitened_information
from jaxalloc.methods.general import search
from jaxalloc.methods.general.blend import Kind, Model
from jaxalloc.methods.general.elastic import LIMIT_NOISE, Rules
from jaxalloc.methods.prepare import Prepared, prepare
from jaxalloc.methods.selection import entries_at
from jaxalloc.problem import MAX_NEWTON_SIZE, Optimum, Problem
from jaxalloc.solution import Solution, Status

# The penalty only has to exceed the multipliers, which are seldom much above 1. Each rise costs a
# few digits, so it rises only when a design that violates a constraint cannot be improved.
FIRST_PENALTY = {"float64": 100, "float32": 30}
PENALTY_GROWTH = {"float64": 1000, "float32": 30}
MOST_RISES = 3
SUPPORTS_FOR_SCENARIOS = 4  # an average's support may be this many times one scenario's


class Whole(NamedTuple):
    """The problem, on all its candidates."""

    scenarios: Prepared  # with a leading axis
    box: Prepared  # the first of them, for the bounds that they share
    model: Model  # with the factors as they are given
    rules: Rules


class Answer(NamedTuple):
    design: search.Design
    proof: search.Proof
    bound: Array


class Round(NamedTuple):
    members: Array
    weights: Array
    answer: Answer  # the best so far
    merit: Array
    rises: Array
    idle: Array
    iterations: Array
    fault: Array
    live: Array


def set_size(problem: Problem) -> int:
    """How many candidates a round takes."""
    k, p = problem.candidates.k, problem.candidates.p
    support = min(p * (p + 1) // 2, working_set.SUPPORT_PER_PARAMETER * p)
    size = working_set.newton_size(problem) + 4 * problem.m
    size += support * (min(max(problem.scenarios, 1), SUPPORTS_FOR_SCENARIOS) - 1)
    return k if k <= min(3 * size // 2, MAX_NEWTON_SIZE) else min(size, MAX_NEWTON_SIZE)


def solve(problem: Problem) -> Optimum:
    """One problem. Its value is a score in the caller's units."""
    return solve_whole(problem, *whole_of(problem))


def solve_whole(problem: Problem, whole: Whole, shift: Array) -> Optimum:
    """The same, once it is whitened."""
    faults = whole.scenarios.fault
    fault = jnp.where((faults == Status.INVALID_INPUT).any(), Status.INVALID_INPUT, faults.max())
    start = _start(whole, set_size(problem), fault.astype(jnp.int32))
    end = lax.while_loop(
        lambda state: state.live, lambda state: _advance(whole, state), varying(start, whole)
    )

    design, proof, bound = end.answer
    unmet = jnp.where(end.iterations >= problem.max_iter, Status.MAX_ITERATIONS, Status.STALLED)
    status = jnp.where(1 - bound <= problem.tol, Status.CONVERGED, unmet)
    status = jnp.where(end.fault > 0, end.fault, status).astype(jnp.int32)
    results = (design.weights, design.score + shift, bound)
    weights, score, bound = (jnp.where(end.fault > 0, jnp.nan, result) for result in results)
    return Optimum(
        Solution(weights, score, bound, end.iterations, status),
        (whole.model.basis.transform @ proof.witness.dual)[..., : problem.dual_columns],
        jnp.where(fault > 0, 0, proof.multipliers),
        faults[: problem.scenarios],
        proof.witness.emphasis[: problem.parts],
    )


def whole_of(problem: Problem) -> tuple[Whole, Array]:
    """The whitened problem, and what has been taken out of the score, to keep it small."""
    apart = replace(problem, constraints=None).by_scenario()
    scenarios, blend, dtype = each(prepare, apart), problem.blend, problem.dtype
    basis = scenarios.basis
    shifts = basis.offset / basis.degree if basis.determinant else -basis.offset
    shares = jnp.ones(1, dtype) if blend is None else blend.shares
    if blend is not None and blend.references is not None:
        shifts -= blend.references
    kind = _kind(problem)
    shift = shares @ shifts if kind == "log" else jnp.where(shares > 0, shifts, jnp.inf).min()
    shifts = jnp.zeros_like(shifts) if kind == "log" else shifts - shift
    penalty, given = jnp.asarray(FIRST_PENALTY[dtype.name], dtype), problem.constraints
    if given is None:
        none = jnp.zeros(0, dtype)
        rules = Rules(jnp.zeros((0, problem.candidates.k), dtype), none, none, none > 0, penalty)
    else:
        assert given.sizes is not None
        rules = Rules(given.rows, -given.limits, given.sizes, given.equal, penalty)
    box = first_of(scenarios)
    return Whole(
        scenarios, box, Model(scenarios.factors, basis, shares, shifts, kind), rules
    ), shift


def _kind(problem: Problem) -> Kind:
    if problem.goal.largest:
        return "eigenvalue" if problem.goal.full_rank else "largest"
    if problem.is_minimax:
        return "worst"
    return "mean" if problem.blend is not None and problem.blend.rule == "mean" else "log"


def _start(whole: Whole, size: int, fault: Array) -> Round:
    box, k = whole.box, len(whole.box.lower)
    if size == k:
        members, weights = jnp.arange(k), interior_point.inner_point(box)[0]
    else:
        members, weights = _first_set(whole, size)
    zero = jnp.zeros((), jnp.int32)
    blank = Round(members, weights, None, -jnp.inf + box.total, zero, zero, zero, fault, fault == 0)  # type: ignore[arg-type]
    shapes = jax.eval_shape(lambda: search.start(_restricted(whole, blank), blank.live))
    design, proof = jax.tree.map(
        lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), (shapes.best, shapes.proof)
    )
    return blank._replace(answer=Answer(design._replace(weights=weights), proof, -box.total))


def _first_set(whole: Whole, size: int) -> tuple[Array, Array]:
    """Those that span each scenario, those at the ends of each row, and then the most promising."""
    box, rows, k = whole.box, whole.rules.rows, len(whole.box.lower)
    movable = box.upper > box.lower
    if box.init is None:
        merit = prices_of(whole, jax.vmap(jnp.diag)(1 - whole.model.basis.filler))
    else:
        merit = box.init
    leaders = selection.block_leaders(jnp.where(movable, merit, -jnp.inf), size)
    spanning = jax.vmap(selection.spanning, (0, None))(whole.scenarios, leaders[: size // 2])
    ends = [jnp.where(movable, sign * rows, -jnp.inf).argmax(1) for sign in (1, -1)]
    votes = jnp.zeros(k, jnp.float32).at[jnp.concatenate([spanning.ravel(), *ends])].add(1)
    rank = votes.at[leaders].add(jnp.linspace(0.9, 0.1, size, dtype=jnp.float32), mode="drop")
    best, members = lax.top_k(jnp.where(movable, rank, 0), size)
    members = jnp.where(best > 0, members, k)

    spare, room = jnp.maximum(1 - box.lower.sum(), 0), box.upper - box.lower
    above = jnp.minimum(jnp.zeros_like(room).at[members].set(spare / size, mode="drop"), room / 2)
    if box.capped:
        above += greedy_fill(merit, room - above, spare - above.sum())
    else:
        above *= spare / nonzero(above.sum())
    return members, jnp.minimum(box.lower + above, box.upper)


def prices_of(whole: Whole, duals: Array) -> Array:
    """Every candidate's sensitivity, under a dual for each scenario."""
    return jax.vmap(selection.prices)(whole.scenarios, duals).sum(0)


def _rules(whole: Whole, rises: Array) -> Rules:
    penalty = whole.rules.penalty
    return whole.rules._replace(
        penalty=penalty * jnp.asarray(PENALTY_GROWTH[penalty.dtype.name], penalty.dtype) ** rises
    )


def _restricted(whole: Whole, state: Round) -> search.Members:
    """The members' whitened problem. The weights outside join the prior and the offsets."""
    box, model, rules, members = whole.box, whole.model, _rules(whole, state.rises), state.members
    basis, total, init = model.basis, box.total, box.init
    if len(members) < len(state.weights):
        outside, init = state.weights.at[members].set(0, mode="drop"), None
        summed = jax.vmap(whitened_information, (0, None, 0))
        frozen = if_needed(
            (outside > 0).any(),
            lambda: summed(model.factors, outside, basis.transform),
            jnp.zeros_like(basis.prior),
        )
        basis = replace(basis, prior=basis.prior + frozen)
        total = jnp.where((outside > 0).any(), entries_at(state.weights, members).sum(), 1)
        rules = rules._replace(
            rows=entries_at(rules.rows.T, members).T,
            offsets=rules.values(outside),
            sizes=rules.sizes + jnp.abs(rules.rows) @ outside,
        )
    lower, upper = entries_at(box.lower, members), entries_at(box.upper, members)
    factors = jax.vmap(entries_at, (0, None))(model.factors, members)
    factors = jnp.where(upper[:, None, None] > 0, factors, 0) @ basis.transform[:, None]
    left = box.max_iter - state.iterations
    small = replace(
        box, factors=factors[0], lower=lower, upper=upper, total=total, init=init, max_iter=left
    )
    return search.Members(small, replace(model, factors=factors, basis=basis), rules)


def _advance(whole: Whole, before: Round) -> Round:
    box, members = whole.box, before.members
    small = _restricted(whole, before)
    found = search.search(small, before.live)
    design = found.best._replace(
        weights=before.weights.at[members].set(found.best.weights, mode="drop")
    )
    proof, prices = found.proof, None
    if len(members) < len(design.weights):
        proof, prices = _whole_proof(whole, found.proof)
    gap, own_gap = search.gap_of(design, proof), search.gap_of(design, found.proof)
    feasible, merit = design.excess == 0, design.score - design.excess
    latest = Answer(design, proof, jnp.where(feasible, search.bound_of(design, proof), 0))

    improved = (latest.bound > before.answer.bound) | (before.answer.bound == 0)
    idle = jnp.where(
        (latest.bound > before.answer.bound) | (merit > before.merit + own_gap), 0, before.idle + 1
    )
    iterations = before.iterations + found.iterations
    settled = feasible & ((1 - latest.bound <= box.tol) | (gap <= own_gap))
    live = ~settled & (idle < working_set.PATIENCE) & (iterations < box.max_iter)
    after = Round(
        members,
        design.weights,
        select(improved, latest, before.answer),
        jnp.fmax(merit, before.merit),
        before.rises,
        idle,
        iterations,
        before.fault,
        live,
    )
    exhausted = (idle > 1) | (gap <= own_gap + interior_point.NEAR * design.excess)
    after = select(live & ~feasible, _pressed(whole, after, proof.multipliers, exhausted), after)
    if prices is None:
        return after
    slack = jnp.minimum(
        found.proof.weights - small.box.lower, small.box.upper - found.proof.weights
    )
    anchors = lax.top_k(jnp.nan_to_num(slack), len(members) // 2)[1]
    following = if_needed(
        after.live,
        lambda: selection.refresh(box, members, design.weights, prices, anchors),
        members,
    )
    return after._replace(members=following)


def _whole_proof(whole: Whole, proof: search.Proof) -> tuple[search.Proof, Array]:
    """The proof against every candidate, and their prices."""
    dual, rules = proof.witness.dual, whole.rules
    prices = prices_of(whole, dual) - proof.multipliers @ (rules.rows + rules.offsets[:, None])
    reach = best_response(prices, whole.box) + (dual * (whole.model.basis.prior @ dual)).sum()
    ceiling = jnp.fmax(proof.witness.score + jnp.log(reach), proof.ceiling)
    return proof._replace(ceiling=jnp.where(jnp.isnan(reach), jnp.inf, ceiling)), prices


def _pressed(whole: Whole, state: Round, multipliers: Array, exhausted: Array) -> Round:
    """After a design that violates a constraint. A proof that all do is taken only at a raised
    penalty, where the constraints that have no part in it have next to no multiplier."""
    rules, none_yet = whole.rules, state.answer.bound <= 0
    reach = best_response(-multipliers @ (rules.rows + rules.offsets[:, None]), whole.box)
    refuted = none_yet & (reach < -LIMIT_NOISE * jnp.abs(multipliers) @ rules.noise(state.weights))
    proved = refuted & (state.rises > 0)
    spent = (refuted | exhausted) & (state.rises == MOST_RISES)
    fault = jnp.where(proved, Status.INFEASIBLE, jnp.where(spent & none_yet, Status.SINGULAR, 0))
    raised = state._replace(
        rises=state.rises + 1, idle=jnp.zeros_like(state.idle), merit=state.merit - jnp.inf
    )
    state = select(refuted | exhausted, raised, state)
    return state._replace(fault=fault.astype(jnp.int32), live=~proved & ~spent)
