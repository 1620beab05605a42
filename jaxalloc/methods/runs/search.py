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

from jaxalloc._arrays import epsilon, varying
from jaxalloc._batching import as_batch, end_to_end
from jaxalloc.methods.prepare.passes import whitened_information
from jaxalloc.methods.prepare.prepared import Prepared, prepare
from jaxalloc.methods.runs import guide, tabu
from jaxalloc.methods.runs.rounding import multiplier_limit, round_up
from jaxalloc.methods.weights.selection import restricted_to
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Counts, RunRequest

_MOST_SCANNED, _LISTED = 3e7, 8192  # multiply-adds in a step that sees everyone; else this many
_STEP_BUDGET = 2e6  # multiply-adds in one step of all the starts, which sets their number
_FEWEST_STARTS, _MOST_STARTS = 4, 32
_RANDOM_STARTS = 0.3  # for each start that keeps part of the first design, this many keep none
_LEAST_MERIT = 0.1  # every candidate has some chance of a run in a random start
_MOST_ROUNDS = 20
_BROAD_ROUNDS = 2  # an objective with kinks has so many under its broad guide, before the sharp one


class Round(NamedTuple):
    counts: Array  # (k,) the best design; before any, the rounded optimum
    score: Array
    violation: Array
    number: Array
    live: Array


def find_counts(problem: Problem, request: RunRequest, starts: int) -> Counts:
    """One problem's whole runs."""
    prepared = _with_scenario_axis(prepare(problem))
    scenarios, k, r, p = prepared.factors.shape
    cost = scenarios * r * r * (p + 8) * min(k, tabu.LEAVING)
    size = k if k * cost <= _MOST_SCANNED else min(k, _LISTED)
    starts = max(starts, int(np.clip(_STEP_BUDGET // (size * cost), _FEWEST_STARTS, _MOST_STARTS)))
    active = jnp.isfinite(request.ceiling)
    total = request.runs.astype(problem.dtype)
    slack = jnp.maximum(
        problem.tol / 100, tabu.RECORD_NOISE * epsilon(total) * (1 + jnp.abs(request.ceiling))
    )
    key = jax.random.wrap_key_data(request.key.astype(jnp.uint32), impl="threefry2x32")
    assert prepared.init is not None
    rounded = round_up(
        prepared.init, request.runs, request.lower, request.upper, multiplier_limit(total)
    )

    ceiling = request.ceiling - prepared.shift - slack

    def advance(state: Round) -> Round:
        chosen = (
            jnp.arange(k) if size == k else _most_promising(prepared, request, state.counts, size)
        )
        shortlist = _shortlist(prepared, request, state.counts, chosen, ceiling)
        start_key, step_key = jax.random.split(jax.random.fold_in(key, state.number))
        found = tabu.search(
            shortlist,
            _starts(shortlist, state.counts[chosen], start_key, starts),
            step_key,
            state.live,
            is_sharp=state.number >= _BROAD_ROUNDS,
        )
        better = found.score > state.score + tabu.RECORD_NOISE * epsilon(total)
        untried = prepared.objective.has_kinks & (state.number < _BROAD_ROUNDS)
        return Round(
            counts=jnp.where(better, state.counts.at[chosen].set(found.counts), state.counts),
            score=jnp.where(better, found.score, state.score),
            violation=jnp.minimum(state.violation, found.violation),
            number=state.number + 1,
            live=(better | untried) & (found.score < ceiling) & (state.number < _MOST_ROUNDS),
        )

    first = Round(
        counts=rounded,
        score=total - jnp.inf,
        violation=total + jnp.inf,
        number=jnp.zeros((), jnp.int32),
        live=active,
    )
    end = lax.while_loop(lambda state: state.live, advance, varying(first, request))
    too_few = active & (end.score == -jnp.inf) & (end.violation == 0)
    chosen = jnp.arange(k) if size == k else _most_promising(prepared, request, end.counts, size)
    needed = tabu.fewest_runs(_shortlist(prepared, request, request.lower, chosen, total), too_few)
    return Counts(
        counts=jnp.where(end.score > -jnp.inf, end.counts, 0),
        needed=jnp.where(too_few, jnp.maximum(needed, request.runs + 1), 0),
    )


def _with_scenario_axis(prepared: Prepared) -> Prepared:
    """The search takes a lone scenario as an average of one."""
    if prepared.objective.scenarios:
        return prepared
    one = jnp.ones(1, prepared.lower.dtype)
    return replace(
        prepared,
        factors=prepared.factors[None],
        basis=as_batch(prepared.basis),
        objective=replace(prepared.objective, rule="log", probabilities=one),
        relative_shifts=jnp.zeros_like(one),
    )


def _matrices(prepared: Prepared, request: RunRequest, counts: Array) -> Array:
    shares = counts.astype(prepared.lower.dtype) / request.runs.astype(prepared.lower.dtype)
    return prepared.in_each_scenario(
        lambda factors, basis: basis.prior + whitened_information(factors, shares, basis.transform)
    )


def _most_promising(prepared: Prepared, request: RunRequest, counts: Array, size: int) -> Array:
    """The design's own candidates, then those that are the most sensitive at it."""
    matrices = _matrices(prepared, request, counts)
    views = guide.views(prepared, guide.equal_emphasis(prepared), matrices, is_sharp=True)
    duals = end_to_end([view.relative.dual for view in views])
    sensitivities = prepared.sensitivities(duals)
    merit = jnp.where(counts < request.upper, sensitivities / (1 + sensitivities), -1)
    return lax.top_k(jnp.where(counts > request.lower, 2, merit).astype(jnp.float32), size)[1]


def _shortlist(
    prepared: Prepared, request: RunRequest, counts: Array, chosen: Array, ceiling: Array
) -> tabu.Shortlist:
    """The runs at other candidates stay where they are."""
    outside = counts.at[chosen].set(0)
    listed = restricted_to(prepared, chosen).whitened()
    constraints = prepared.constraints
    if constraints is not None:
        constraints = replace(constraints, rows=constraints.rows.astype(jnp.float64))
        constraints = constraints.on(chosen, outside)
    runs = request.runs - outside.sum(dtype=jnp.int32)
    return tabu.Shortlist(
        problem=replace(
            listed,
            factors=listed.factors / request.runs.astype(ceiling.dtype) ** 0.5,
            basis=replace(listed.basis, prior=_matrices(prepared, request, outside)),
            constraints=constraints,
        ),
        allowances=request.allowances,
        lower=request.lower[chosen],
        upper=jnp.minimum(request.upper[chosen], runs),
        runs=runs,
        ceiling=ceiling,
    )


def _starts(shortlist: tabu.Shortlist, first: Array, key: Array, starts: int) -> Array:
    """The first design, then ones that keep less and less of it and are random otherwise."""
    lower, runs, dtype = shortlist.lower, shortlist.runs, shortlist.ceiling.dtype
    chance, merit = jax.random.uniform(key, (2, starts, len(first)), dtype)
    share = jnp.linspace(1, -_RANDOM_STARTS, starts, dtype=dtype).clip(0)[:, None]
    kept = jnp.minimum(lower + ((first - lower) * share + chance).astype(jnp.int32), first)
    top = (1 + 1 / _LEAST_MERIT) * runs.astype(dtype)
    return jax.vmap(round_up, (0, None, 0, None, None))(
        _LEAST_MERIT + merit, runs, kept, shortlist.upper, top
    )
