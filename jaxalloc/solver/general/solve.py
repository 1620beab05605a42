"""Solve a general problem in its standard form, and give the answer in the caller's terms."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._batching import as_batch, each, first_of
from jaxalloc.problem import Optimum, Options, Problem
from jaxalloc.solution import Solution, Status
from jaxalloc.solver.derivative import differentiable_solve
from jaxalloc.solver.general.conditions import differentiable_optimum
from jaxalloc.solver.general.scores import score_of, value_of
from jaxalloc.solver.general.standard import Standard, cleaned, standardise
from jaxalloc.solver.general.totals import conflict_at_any_total

_OWN_TOLERANCE = 0.25  # of tol, for the scenarios' own optima, whose gaps add to the worst case's


def solve_general(problem: Problem, options: Options) -> Solution:
    """One problem. Its prices are for the constraints as `Problem` holds them."""
    standard = standardise(problem, options)
    small, blend = standard.problem, standard.problem.blend
    gain, sureness = standard.gain, jnp.ones((), problem.dtype)
    if blend is not None and blend.rule == "standardised":
        own = own_optima(replace(small, tol=small.tol * _OWN_TOLERANCE), options)
        references = jnp.where(own.status < Status.SINGULAR, own.value, 0)
        small = replace(small, blend=replace(blend, references=references), tol=small.tol / 2)
        gain, sureness = jnp.zeros_like(gain), own.efficiency_bound.min()
    found = optimum_of(small, options)
    if problem.free_total:
        found = without_limit(problem, standard, found)
    inner = found.solution
    bound, failed = inner.efficiency_bound * sureness, inner.status >= Status.SINGULAR
    status = jnp.where(inner.status == Status.CONVERGED, Status.STALLED, inner.status)
    status = jnp.where(1 - bound <= problem.tol, Status.CONVERGED, status)
    value = value_of(problem, jnp.where(failed, 0, inner.value) + gain)
    weights = _weights(problem, standard, jnp.where(failed, 0, inner.weights))
    return Solution(
        weights=jnp.where(failed, jnp.nan, weights),
        value=jnp.where(failed, jnp.nan, value),
        efficiency_bound=bound,
        iterations=inner.iterations,
        status=status.astype(jnp.int32),
        prices=prices_of(*lax.stop_gradient((standard, found))) if problem.m else None,
        least_favourable=jnp.where(failed, jnp.nan, found.emphasis)
        if found.emphasis is not None and problem.parts
        else None,
        scenario_status=found.faults if problem.scenarios else None,
    )


def optimum_of(standard: Problem, options: Options) -> Optimum:
    """One problem in standard form, with a score for its value."""
    if standard.is_general:
        return differentiable_optimum(standard, options)
    found = first_of(differentiable_solve(as_batch(standard), options))
    value = jnp.where(found.solution.status < Status.SINGULAR, found.solution.value, 1)
    return found._replace(solution=replace(found.solution, value=score_of(standard, value)))


def own_optima(standard: Problem, options: Options) -> Solution:
    """(S,) each scenario's optimum by itself, with a score for its value."""
    return each(lambda one: optimum_of(one, options).solution, standard.by_scenario())


def _weights(problem: Problem, standard: Standard, shares: Array) -> Array:
    """Scaled up. One that is on a bound stays exactly on it."""
    k, small = problem.candidates.k, standard.problem
    weights = shares[:k] * standard.total
    for bound, scaled in ((problem.lower, small.lower), (problem.upper, small.upper)):
        if bound is not None and scaled is not None:
            on_it = (shares == scaled)[:k] & problem.candidates.present
            weights += lax.stop_gradient(jnp.where(on_it, bound - weights, 0))
    return weights


def prices_of(standard: Standard, found: Optimum) -> Array:
    """The multipliers, per unit of the caller's limits."""
    assert found.multipliers is not None
    status = found.solution.status
    prices = found.multipliers / (standard.scales * standard.total)
    return jnp.where((status < Status.SINGULAR) | (status == Status.INFEASIBLE), prices, jnp.nan)


def without_limit(problem: Problem, standard: Standard, found: Optimum) -> Optimum:
    """The optimum of an unbounded problem as a failure: `INFEASIBLE` if that has been proved."""
    status = found.solution.status
    multipliers = jnp.zeros(0, problem.dtype) if found.multipliers is None else found.multipliers
    conflict = conflict_at_any_total(cleaned(problem)[0], multipliers / standard.scales)
    stands = (status == Status.INVALID_INPUT) | ((status == Status.INFEASIBLE) & conflict)
    failed = standard.unbounded & ~stands
    solution = replace(
        found.solution,
        status=jnp.where(failed, Status.UNBOUNDED, status).astype(jnp.int32),
        efficiency_bound=jnp.where(failed, jnp.nan, found.solution.efficiency_bound),
    )
    return found._replace(solution=solution)
