"""Tabu search over whole-number designs, from several starts at once.

Each step moves one run, to the best effect, even if that makes the design worse. A move may not be
undone for a few steps, which carries the search out of local optima. Constraints may be broken at
a penalty that rises while they are and falls while they are not, so that two or more moves in a row
make the swaps that an equality needs.

Moves are ranked by a `guide`, and records are kept by the objective itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, varying
from jaxalloc.methods.objective.combine import combined_at
from jaxalloc.methods.prepare.passes import information
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.runs import choice, guide

LEAVING = 32  # each step weighs taking a run from this many candidates, the least useful ones
MAX_STEPS = 20_000
PATIENCE, PATIENCE_PER_PARAMETER = 40, 6  # steps without a new record before the search ends
PATIENCE_UNDER_CONSTRAINTS = 4  # times that, since most steps are then spent outside them
LEAST_TENURE, TENURE_ENDS = 2, (12, 6)  # steps for which a run may not come back, or leave again
TENURES_DRAWN = 256  # they are random, so that no cycle lasts, and repeat after this many steps
RECORD_NOISE = 64  # a record must be better by this many ε, or ties would keep the search alive
PENALTY_CHANGE = 1.3


class Shortlist(NamedTuple):
    """The candidates that the search may use, whitened, and scaled to one run's information."""

    problem: Prepared  # its constraints are in float64, in which sums of float32 costs are exact
    allowances: Array  # (m,) the share of each constraint's terms that may be rounding
    lower: Array  # in runs
    upper: Array
    runs: Array
    ceiling: Array  # a score that cannot be beaten


class Walker(NamedTuple):
    """One start's state."""

    counts: Array
    no_entry_until: Array  # (k,) the step from which a candidate may gain a run again
    no_exit_until: Array
    penalty: Array  # of a unit of violation, in score
    emphasised: guide.Emphasised


class Record(NamedTuple):
    """The best feasible design that any start has reached."""

    counts: Array
    score: Array  # −inf if none estimates the criterion
    violation: Array  # the least so far
    found_at: Array
    step: Array  # the current one


def search(
    shortlist: Shortlist, counts: Array, key: Array, active: Array, is_sharp: Array
) -> Record:
    """Walk from each of the `counts` (starts, k)."""
    dtype, starts = shortlist.ceiling.dtype, len(counts)
    patience = PATIENCE + PATIENCE_PER_PARAMETER * shortlist.problem.factors.shape[-1]
    patience *= PATIENCE_UNDER_CONSTRAINTS if shortlist.problem.constraints is not None else 1
    tenures = jax.random.randint(
        key, (TENURES_DRAWN, starts, 2), LEAST_TENURE, jnp.array(TENURE_ENDS), jnp.int32
    )

    def advance(carry: tuple[Record, Walker]) -> tuple[Record, Walker]:
        record, walkers = carry
        step = record.step
        scores, violations, moved = jax.vmap(_step, (None, 0, None, 0, None))(
            shortlist, walkers, step, tenures[step % TENURES_DRAWN], is_sharp
        )
        leader = jnp.argmax(scores)
        better = scores[leader] > record.score + RECORD_NOISE * epsilon(scores)
        found_at = jnp.where(better | (violations.min() < record.violation), step, record.found_at)
        latest = Record(
            counts=jnp.where(better, walkers.counts[leader], record.counts),
            score=jnp.where(better, scores[leader], record.score),
            violation=jnp.minimum(record.violation, violations.min()),
            found_at=found_at,
            step=step + 1,
        )
        return latest, moved

    def hopeful(carry: tuple[Record, Walker]) -> Array:
        record = carry[0]
        patient = (record.step - record.found_at < patience) & (record.step < MAX_STEPS)
        return active & patient & (record.score < shortlist.ceiling)

    zero = jnp.zeros((), jnp.int32)
    never = jnp.zeros_like(counts)
    endless = jnp.asarray(jnp.inf, dtype)
    penalties = jnp.ones(starts, dtype) / shortlist.runs.astype(dtype)
    emphasised = jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (starts, *leaf.shape)),
        guide.equal_emphasis(shortlist.problem),
    )
    first = (
        Record(counts=never[0], score=-endless, violation=endless, found_at=zero, step=zero),
        Walker(
            counts=counts,
            no_entry_until=never,
            no_exit_until=never,
            penalty=penalties,
            emphasised=emphasised,
        ),
    )
    return lax.while_loop(hopeful, advance, varying(first, shortlist))[0]


def fewest_runs(shortlist: Shortlist, active: Array) -> Array:
    """How many runs it takes to estimate the criterion, adding the most useful one each time."""
    problem = shortlist.problem

    def short(counts: Array) -> Array:
        trusted = combined_at(problem, counts.astype(problem.factors.dtype)).trusted
        return active & ~trusted & ((counts - shortlist.lower).sum() < problem.basis.filler.size)

    def add(counts: Array) -> Array:
        views = guide.views(
            problem, guide.equal_emphasis(problem), _matrices(problem, counts), is_sharp=True
        )
        gains = choice.smooth_gains(problem, views, None)
        unused = (counts == 0) & (shortlist.upper > 0)
        return counts.at[jnp.argmax(jnp.where(unused, gains, -jnp.inf))].add(1)

    return lax.while_loop(short, add, varying(shortlist.lower, active)).sum().astype(jnp.int32)


def _matrices(problem: Prepared, counts: Array) -> Array:
    """The design's information in each scenario."""
    amounts = counts.astype(problem.factors.dtype)
    return problem.in_each_scenario(lambda f, basis: basis.prior + information(f, amounts))


def _step(
    shortlist: Shortlist, walker: Walker, step: Array, tenure: Array, is_sharp: Array
) -> tuple[Array, Array, Walker]:
    """The score and the violation of the walker's design, and the walker after its next move."""
    counts, problem = walker.counts, shortlist.problem
    constraints, dtype = problem.constraints, problem.factors.dtype
    columns = jnp.zeros((len(counts), 0)) if constraints is None else constraints.rows.T

    def violations(changes: Array | float) -> Array:
        """If the constraints' balances changed by so much."""
        if constraints is None:
            return jnp.zeros((), dtype)
        noise = shortlist.allowances * (jnp.abs(constraints.rows) @ counts + constraints.sizes)
        misses = constraints.misses(constraints.balances(counts) + changes)
        return jnp.maximum(misses - noise, 0).sum(-1).astype(dtype)

    violation = violations(0)
    combined = combined_at(problem, counts.astype(dtype))
    matrices = _matrices(problem, counts)
    emphasised = guide.learn(problem, walker.emphasised, matrices, is_sharp)
    views = guide.views(problem, emphasised, matrices, is_sharp)
    penalty = walker.penalty * jnp.where(violation > 0, PENALTY_CHANGE, 1 / PENALTY_CHANGE)
    penalty = penalty.clip(1e-12, 1e6)
    can_leave = (counts > shortlist.lower) & (step >= walker.no_exit_until)
    can_enter = (counts < shortlist.upper) & (step >= walker.no_entry_until)

    order = jnp.where(
        can_leave, -choice.uses(problem, views) - penalty * violations(-columns), -jnp.inf
    )
    leaving = lax.top_k(order.astype(jnp.float32), min(LEAVING, len(counts)))[1]  # it is faster so
    gains = choice.guided_gains(problem, views, leaving, matrices, is_sharp)
    worth = gains - penalty * violations(columns - columns[leaving, None])
    allowed = can_leave[leaving, None] & can_enter & (leaving[:, None] != jnp.arange(len(counts)))
    worth = jnp.where(allowed & (worth > -jnp.inf), worth, -jnp.inf)

    row, target = choice.best_move(problem, matrices, leaving, gains, worth, is_sharp)
    source = leaving[row]
    one = (worth[row, target] > -jnp.inf).astype(jnp.int32)
    moved = Walker(
        counts=counts.at[source].add(-one).at[target].add(one),
        no_entry_until=walker.no_entry_until.at[source].max(one * (step + tenure[0])),
        no_exit_until=walker.no_exit_until.at[target].max(one * (step + tenure[1])),
        penalty=penalty,
        emphasised=emphasised,
    )
    score = jnp.where(combined.trusted & (violation == 0), combined.score, -jnp.inf)
    return score, violation, moved
