"""Tabu search over whole-number designs, from several starts at once.

Each step moves one run, to the best effect, even if that makes the design worse. A move may not be
undone for a few steps, which carries the search out of local optima. Constraints may be broken at
a price that rises while they are and falls while they are not, so that two or more moves in a row
make the swaps that an equality needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, select, varying
from jaxalloc.methods import moves
from jaxalloc.methods.blocks import information
from jaxalloc.methods.general.blend import Model, look_at
from jaxalloc.methods.general.elastic import Rules

LEAVING = 32  # each step weighs taking a run from this many candidates, the least useful ones
MAX_STEPS = 20_000
PATIENCE, PATIENCE_PER_PARAMETER = 40, 6  # steps without a new record before the search ends
PATIENCE_UNDER_CONSTRAINTS = 4  # times that, since most steps are then spent outside them
LEAST_TENURE, TENURE_ENDS = 2, (12, 6)  # steps for which a run may not come back, or leave again
TENURES_DRAWN = 256  # they are random, so that no cycle lasts, and repeat after this many steps
RECORD_NOISE = 64  # a record must be better by this many ε, or ties would keep the search alive
PRICE_CHANGE = 1.3


class Shortlist(NamedTuple):
    """The candidates that the search may use, whitened, and scaled to one run's information."""

    model: Model
    rules: Rules  # in float64, in which sums of float32 costs are exact
    allowances: Array  # (m,) the share of each constraint's terms that may be rounding
    lower: Array  # in runs
    upper: Array
    runs: Array
    goal: Array  # a score that cannot be beaten


class Walker(NamedTuple):
    """One start's state."""

    counts: Array
    no_entry_until: Array  # (k,) the step from which a candidate may gain a run again
    no_exit_until: Array
    price: Array  # of a unit of violation, in score


class Record(NamedTuple):
    """The best feasible design that any start has reached."""

    counts: Array
    score: Array  # −inf if none estimates the criterion
    violation: Array  # the least so far
    found_at: Array
    step: Array  # the current one


def search(shortlist: Shortlist, counts: Array, key: Array, active: Array) -> Record:
    """Walk from each of the `counts` (starts, k)."""
    dtype, starts = shortlist.goal.dtype, len(counts)
    patience = PATIENCE + PATIENCE_PER_PARAMETER * shortlist.model.factors.shape[-1]
    patience *= PATIENCE_UNDER_CONSTRAINTS if len(shortlist.rules.rows) else 1
    tenures = jax.random.randint(
        key, (TENURES_DRAWN, starts, 2), LEAST_TENURE, jnp.array(TENURE_ENDS), jnp.int32
    )

    def advance(carry: tuple[Record, Walker]) -> tuple[Record, Walker]:
        record, walkers = carry
        step = record.step
        scores, violations, moved = jax.vmap(_step, (None, 0, None, 0))(
            shortlist, walkers, step, tenures[step % TENURES_DRAWN]
        )
        leader = jnp.argmax(scores)
        better = scores[leader] > record.score + RECORD_NOISE * epsilon(scores)
        found_at = jnp.where(better | (violations.min() < record.violation), step, record.found_at)
        best = select(better, (walkers.counts[leader], scores[leader]), record[:2])
        return Record(
            *best, jnp.minimum(record.violation, violations.min()), found_at, step + 1
        ), moved

    def hopeful(carry: tuple[Record, Walker]) -> Array:
        record = carry[0]
        patient = (record.step - record.found_at < patience) & (record.step < MAX_STEPS)
        return active & patient & (record.score < shortlist.goal)

    zero, free, endless = (
        jnp.zeros((), jnp.int32),
        jnp.zeros_like(counts),
        jnp.asarray(jnp.inf, dtype),
    )
    walkers = Walker(counts, free, free, jnp.ones(starts, dtype) / shortlist.runs.astype(dtype))
    first = (Record(free[0], -endless, endless, zero, zero), walkers)
    return lax.while_loop(hopeful, advance, varying(first, shortlist))[0]


def fewest_runs(shortlist: Shortlist, active: Array) -> Array:
    """How many runs it takes to estimate the criterion, adding the most useful one each time."""
    model = shortlist.model

    def short(counts: Array) -> Array:
        trusted = look_at(model, counts.astype(model.factors.dtype)).trusted
        return active & ~trusted & ((counts - shortlist.lower).sum() < model.basis.filler.size)

    def add(counts: Array) -> Array:
        gains = _gains(model, outlooks(model, counts), None)
        return counts.at[
            jnp.argmax(jnp.where((counts == 0) & (shortlist.upper > 0), gains, -jnp.inf))
        ].add(1)

    return lax.while_loop(short, add, varying(shortlist.lower, active)).sum().astype(jnp.int32)


def outlooks(model: Model, counts: Array) -> moves.Outlook:
    """The candidates as the design sees them, in each scenario."""
    matrices = jax.vmap(information, (0, None))(model.factors, counts.astype(model.factors.dtype))
    return jax.vmap(moves.look)(model.factors, model.basis.prior + matrices, model.basis)


def _gains(model: Model, seen: moves.Outlook, leaving: Array | None) -> Array:
    """The change in the score, up to a constant, for each move."""
    ratios = jax.vmap(moves.gains, (0, None, 0))(seen, leaving, model.basis)
    changes = jnp.moveaxis(jnp.log(jnp.where(ratios > 0, ratios, 0)), 0, -1) / model.basis.degree
    if model.kind == "log":
        return changes @ model.shares
    return -jax.nn.logsumexp(-changes - seen.score - model.shifts, -1, model.shares)


def _step(
    shortlist: Shortlist, walker: Walker, step: Array, tenure: Array
) -> tuple[Array, Array, Walker]:
    """The score and the violation of the walker's design, and the walker after its next move."""
    counts, model, rules = walker.counts, shortlist.model, shortlist.rules
    amounts = counts.astype(model.factors.dtype)
    balances = rules.values(counts)
    noise = shortlist.allowances * (jnp.abs(rules.rows) @ counts + rules.sizes)

    def violations(changes: Array | float) -> Array:
        values = balances + changes
        excesses = jnp.where(rules.equal, jnp.abs(values), values) - noise
        return jnp.maximum(excesses, 0).sum(-1).astype(amounts.dtype)

    violation, look, seen = violations(0), look_at(model, amounts), outlooks(model, counts)
    price = (walker.price * jnp.where(violation > 0, PRICE_CHANGE, 1 / PRICE_CHANGE)).clip(
        1e-12, 1e6
    )
    can_leave = (counts > shortlist.lower) & (step >= walker.no_exit_until)
    can_enter = (counts < shortlist.upper) & (step >= walker.no_entry_until)
    use = (model.shares / model.basis.degree) @ jnp.square(
        seen.z if seen.y is None else seen.y
    ).sum((2, 3))
    order = jnp.where(can_leave, -use - price * violations(-rules.rows.T), -jnp.inf)
    leaving = lax.top_k(order.astype(jnp.float32), min(LEAVING, len(counts)))[1]  # it is faster so
    worth = _gains(model, seen, leaving) - price * violations(
        rules.rows.T - rules.rows.T[leaving, None]
    )
    allowed = can_leave[leaving, None] & can_enter & (leaving[:, None] != jnp.arange(len(counts)))
    worth = jnp.where(allowed & (worth > -jnp.inf), worth, -jnp.inf)
    row = jnp.argmax(worth.max(1))
    source, target = leaving[row], jnp.argmax(worth[row])
    one = (worth[row, target] > -jnp.inf).astype(jnp.int32)
    moved = Walker(
        counts.at[source].add(-one).at[target].add(one),
        walker.no_entry_until.at[source].max(one * (step + tenure[0])),
        walker.no_exit_until.at[target].max(one * (step + tenure[1])),
        price,
    )
    return jnp.where(look.trusted & (violation == 0), look.score, -jnp.inf), violation, moved
