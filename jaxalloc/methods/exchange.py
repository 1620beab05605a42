"""The search for whole runs: where its walks start, and which candidates they see.

Unless there are very many, they see them all. Otherwise each round lists the best design so far,
and the candidates that are the most sensitive at it, so that every one can enter in the end.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import epsilon, select, varying
from jaxalloc.methods import moves, tabu
from jaxalloc.methods.blocks import whitened_information
from jaxalloc.methods.general.rounds import Whole, prices_of, whole_of
from jaxalloc.methods.rounding import multiplier_limit, round_up
from jaxalloc.problem import Counts, Problem, Quest

_MOST_SCANNED, _LISTED = 3e7, 8192  # multiply-adds in a step that sees everyone; else this many
_STEP_BUDGET = 2e6  # multiply-adds in one step of all the starts, which sets their number
_FEWEST_STARTS, _MOST_STARTS = 4, 32
_RANDOM_STARTS = 0.3  # for each start that keeps part of the first design, this many keep none
_LEAST_MERIT = 0.1  # every candidate has some chance of a run in a random start
_MOST_ROUNDS = 20


class Round(NamedTuple):
    counts: Array  # (k,) the best design; before any, the rounded optimum
    score: Array
    violation: Array
    number: Array
    live: Array


def find_counts(problem: Problem, quest: Quest, starts: int) -> Counts:
    """One problem's whole runs."""
    whole, shift = whole_of(problem)
    scenarios, k, r, p = whole.model.factors.shape
    cost = scenarios * r * r * (p + 8) * min(k, tabu.LEAVING)
    size = k if k * cost <= _MOST_SCANNED else min(k, _LISTED)
    starts = max(starts, int(np.clip(_STEP_BUDGET // (size * cost), _FEWEST_STARTS, _MOST_STARTS)))
    active, total = jnp.isfinite(quest.ceiling), quest.runs.astype(problem.dtype)
    slack = jnp.maximum(
        problem.tol / 100, tabu.RECORD_NOISE * epsilon(total) * (1 + jnp.abs(quest.ceiling))
    )
    key = jax.random.wrap_key_data(quest.key.astype(jnp.uint32), impl="threefry2x32")
    assert whole.box.init is not None
    rounded = round_up(
        whole.box.init, quest.runs, quest.lower, quest.upper, multiplier_limit(total)
    )

    def advance(state: Round) -> Round:
        chosen = jnp.arange(k) if size == k else _most_promising(whole, quest, state.counts, size)
        shortlist = _shortlist(whole, quest, state.counts, chosen, quest.ceiling - shift - slack)
        start_key, step_key = jax.random.split(jax.random.fold_in(key, state.number))
        found = tabu.search(
            shortlist,
            _starts(shortlist, state.counts[chosen], start_key, starts),
            step_key,
            state.live,
        )
        better = found.score > state.score + tabu.RECORD_NOISE * epsilon(total)
        best = select(better, (state.counts.at[chosen].set(found.counts), found.score), state[:2])
        live = better & (found.score < shortlist.goal) & (state.number < _MOST_ROUNDS)
        return Round(*best, jnp.minimum(state.violation, found.violation), state.number + 1, live)

    first = Round(rounded, total - jnp.inf, total + jnp.inf, jnp.zeros((), jnp.int32), active)
    end = lax.while_loop(lambda state: state.live, advance, varying(first, quest))
    too_few = active & (end.score == -jnp.inf) & (end.violation == 0)
    chosen = jnp.arange(k) if size == k else _most_promising(whole, quest, end.counts, size)
    needed = tabu.fewest_runs(_shortlist(whole, quest, quest.lower, chosen, total), too_few)
    return Counts(
        jnp.where(end.score > -jnp.inf, end.counts, 0),
        jnp.where(too_few, jnp.maximum(needed, quest.runs + 1), 0),
    )


def _matrices(whole: Whole, quest: Quest, counts: Array) -> Array:
    basis = whole.model.basis
    shares = counts.astype(basis.prior.dtype) / quest.runs.astype(basis.prior.dtype)
    return basis.prior + jax.vmap(whitened_information, (0, None, 0))(
        whole.model.factors, shares, basis.transform
    )


def _most_promising(whole: Whole, quest: Quest, counts: Array, size: int) -> Array:
    """The design's own candidates, then those that are the most sensitive at it."""
    model = whole.model
    seen = jax.vmap(moves.look)(model.factors[:, :1], _matrices(whole, quest, counts), model.basis)
    sensitivities = prices_of(whole, seen.dual)
    merit = jnp.where(counts < quest.upper, sensitivities / (1 + sensitivities), -1)
    return lax.top_k(jnp.where(counts > quest.lower, 2, merit).astype(jnp.float32), size)[1]


def _shortlist(
    whole: Whole, quest: Quest, counts: Array, chosen: Array, goal: Array
) -> tabu.Shortlist:
    """The runs at other candidates stay where they are."""
    model, rules, outside = whole.model, whole.rules, counts.at[chosen].set(0)
    factors = jnp.where(whole.box.upper[chosen, None, None] > 0, model.factors[:, chosen], 0)
    factors = factors @ model.basis.transform[:, None] / quest.runs.astype(goal.dtype) ** 0.5
    basis = replace(model.basis, prior=_matrices(whole, quest, outside))
    rows = rules.rows.astype(jnp.float64)
    rules = rules._replace(
        rows=rows[:, chosen],
        offsets=rows @ outside + rules.offsets,
        sizes=jnp.abs(rows) @ outside + rules.sizes,
    )
    runs = quest.runs - outside.sum(dtype=jnp.int32)
    return tabu.Shortlist(
        model=replace(model, factors=factors, basis=basis),
        rules=rules,
        allowances=quest.allowances,
        lower=quest.lower[chosen],
        upper=jnp.minimum(quest.upper[chosen], runs),
        runs=runs,
        goal=goal,
    )


def _starts(shortlist: tabu.Shortlist, first: Array, key: Array, starts: int) -> Array:
    """The first design, then ones that keep less and less of it and are random otherwise."""
    lower, runs, dtype = shortlist.lower, shortlist.runs, shortlist.goal.dtype
    chance, merit = jax.random.uniform(key, (2, starts, len(first)), dtype)
    share = jnp.linspace(1, -_RANDOM_STARTS, starts, dtype=dtype).clip(0)[:, None]
    kept = jnp.minimum(lower + ((first - lower) * share + chance).astype(jnp.int32), first)
    top = (1 + 1 / _LEAST_MERIT) * runs.astype(dtype)
    return jax.vmap(round_up, (0, None, 0, None, None))(
        _LEAST_MERIT + merit, runs, kept, shortlist.upper, top
    )
