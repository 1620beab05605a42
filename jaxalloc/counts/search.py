"""Tabu search over whole-number designs, from several starts at once.

Each step moves one run, to the best effect, even if that makes the design worse. A move may not
be undone for a few steps, which carries the search out of the local optima that end a plain
exchange algorithm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, select, varying
from jaxalloc.counts import moves
from jaxalloc.counts.rounding import multiplier_limit, round_up
from jaxalloc.methods.assess import assess
from jaxalloc.methods.blocks import information
from jaxalloc.methods.whiten import Basis

LEAVING = 32  # each step weighs taking a run from this many candidates, the least useful ones
MAX_STEPS = 20_000
PATIENCE, PATIENCE_PER_PARAMETER = 40, 6  # steps without a new record before the search ends
LEAST_TENURE, TENURE_ENDS = 2, (12, 6)  # steps for which a run may not come back, or leave again
TENURES_DRAWN = 256  # they are random, so that no cycle lasts, and repeat after this many steps
SCORE_NOISE = 16  # a record must be better by this many ε, or ties would keep the search alive
RANDOM_STARTS = 0.3  # for each start that keeps part of the rounded optimum, this many keep none
LEAST_MERIT = 0.1  # every candidate has some chance of a run in a random start


class Shortlist(NamedTuple):
    """The candidates that the search may use, whitened, and scaled to one run's information."""

    factors: Array
    basis: Basis
    lower: Array  # in runs
    upper: Array
    runs: Array


class Walker(NamedTuple):
    """One start's state."""

    counts: Array
    no_entry_until: Array  # (k,) the step from which a candidate may gain a run again
    no_exit_until: Array


class Record(NamedTuple):
    """The best design that any start has reached."""

    counts: Array
    score: Array
    found_at: Array
    step: Array  # the current one


def search(
    shortlist: Shortlist, weights: Array, key: Array, starts: int, active: Array
) -> tuple[Array, Array]:
    """The best counts found and their score, which is −inf if none estimates the criterion."""
    start_key, step_key = jax.random.split(key)
    counts = _starts(shortlist, weights, start_key, starts)
    patience = PATIENCE + PATIENCE_PER_PARAMETER * shortlist.basis.rank
    tenures = jax.random.randint(
        step_key, (TENURES_DRAWN, starts, 2), LEAST_TENURE, jnp.array(TENURE_ENDS), jnp.int32
    )

    def advance(carry: tuple[Record, Walker]) -> tuple[Record, Walker]:
        record, walkers = carry
        step = record.step
        scores, moved = jax.vmap(_step, (None, 0, None, 0))(
            shortlist, walkers, step, tenures[step % TENURES_DRAWN]
        )
        leader = jnp.argmax(scores)
        better = scores[leader] > record.score + SCORE_NOISE * epsilon(scores)
        record = select(better, Record(walkers.counts[leader], scores[leader], step, step), record)
        return record._replace(step=step + 1), moved

    def hopeful(carry: tuple[Record, Walker]) -> Array:
        record = carry[0]
        return active & (record.step - record.found_at < patience) & (record.step < MAX_STEPS)

    zero, free = jnp.zeros((), jnp.int32), jnp.zeros_like(counts)
    first = (
        Record(counts[0], jnp.asarray(-jnp.inf, weights.dtype), zero, zero),
        Walker(counts, free, free),
    )
    best, _ = lax.while_loop(hopeful, advance, varying(first, weights))
    return best.counts, best.score


def fewest_runs(shortlist: Shortlist, active: Array) -> Array:
    """How many runs it takes to estimate the criterion, adding the most useful one each time."""

    def short(counts: Array) -> Array:
        found = assess(_information(shortlist, counts), shortlist.basis)
        return (
            active
            & ~found.trusted
            & ((counts - shortlist.lower).sum() < len(shortlist.basis.filler))
        )

    def add(counts: Array) -> Array:
        outlook = moves.look(shortlist.factors, _information(shortlist, counts), shortlist.basis)
        gains = moves.gains(outlook, None, shortlist.basis)
        return counts.at[
            jnp.argmax(jnp.where((counts == 0) & (shortlist.upper > 0), gains, -1))
        ].add(1)

    return lax.while_loop(short, add, varying(shortlist.lower, active)).sum().astype(jnp.int32)


def _starts(shortlist: Shortlist, weights: Array, key: Array, starts: int) -> Array:
    """The rounded optimum, then designs that keep less and less of it and are random otherwise."""
    lower, upper, runs = shortlist.lower, shortlist.upper, shortlist.runs
    total = runs.astype(weights.dtype)
    rounded = round_up(weights, runs, lower, upper, multiplier_limit(total))
    chance, merit = jax.random.uniform(key, (2, starts, len(weights)), weights.dtype)
    share = jnp.linspace(1, -RANDOM_STARTS, starts, dtype=weights.dtype).clip(0)[:, None]
    kept = jnp.minimum(lower + ((rounded - lower) * share + chance).astype(jnp.int32), rounded)
    return jax.vmap(round_up, (0, None, 0, None, None))(
        LEAST_MERIT + merit, runs, kept, upper, (1 + 1 / LEAST_MERIT) * total
    )


def _information(shortlist: Shortlist, counts: Array) -> Array:
    return shortlist.basis.prior + information(
        shortlist.factors, counts.astype(shortlist.factors.dtype)
    )


def _step(shortlist: Shortlist, walker: Walker, step: Array, tenure: Array) -> tuple[Array, Walker]:
    """The score of the walker's design, and the walker after its next move."""
    counts, basis = walker.counts, shortlist.basis
    matrix = _information(shortlist, counts)
    found = assess(matrix, basis)
    outlook = moves.look(shortlist.factors, matrix, basis)

    can_leave = (counts > shortlist.lower) & (step >= walker.no_exit_until)
    can_enter = (counts < shortlist.upper) & (step >= walker.no_entry_until)
    use = jnp.square(outlook.z if outlook.y is None else outlook.y).sum((1, 2))
    order = jnp.where(can_leave, -use, -jnp.inf).astype(jnp.float32)  # float32 has a fast top_k
    leaving = lax.top_k(order, min(LEAVING, len(counts)))[1]
    gains = moves.gains(outlook, leaving, basis)
    allowed = can_leave[leaving, None] & can_enter & (leaving[:, None] != jnp.arange(len(counts)))
    gains = jnp.where(allowed & (gains > 0), gains, 0)
    row = jnp.argmax(gains.max(1))
    source, target = leaving[row], jnp.argmax(gains[row])
    one = (gains[row, target] > 0).astype(jnp.int32)
    moved = Walker(
        counts.at[source].add(-one).at[target].add(one),
        walker.no_entry_until.at[source].max(one * (step + tenure[0])),
        walker.no_exit_until.at[target].max(one * (step + tenure[1])),
    )
    return jnp.where(found.trusted, found.score, -jnp.inf), moved
