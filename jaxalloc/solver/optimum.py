"""The optimum of one problem in standard form, with multipliers that are prices."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._batching import as_batch, first_of
from jaxalloc.problem.problem import LIMIT_NOISE, PER_SCENARIO, Constraints, Options, Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solution import Status
from jaxalloc.solver import dispatch

_IN_CONFLICT = 1e-3  # of the largest multiplier in a proof; the others have no part in it


def find_optimum(problem: Problem, options: Options) -> Optimum:
    """A constraint that does not bind, or has no part in a conflict, gets the multiplier 0."""
    counted = without_impossible_scenarios(problem)
    found = first_of(dispatch.solve(as_batch(counted), options))
    if problem.objective.may_have_zeros:
        found = found._replace(faults=jnp.where(problem.objective.shares > 0, found.faults, 0))
    if problem.constraints is None:
        return found
    weights = found.weights
    binds = _binding(problem.constraints, weights, found.multipliers)
    given = jnp.where(binds & found.has_design, found.multipliers, 0)
    inputs = as_batch((replace(counted, init=weights), found.dual, given))
    least = first_of(dispatch.least_multipliers(*inputs, options.backend))
    sizes = jnp.abs(found.multipliers)
    proof = jnp.where(sizes > _IN_CONFLICT * sizes.max(), found.multipliers, 0)
    multipliers = jnp.where(found.status == Status.INFEASIBLE, proof, least.values)
    return found._replace(multipliers=multipliers, free=least.free)


def without_impossible_scenarios(problem: Problem) -> Problem:
    """Each scenario of probability zero becomes a copy of the likeliest, so it demands nothing."""
    probabilities = problem.objective.probabilities
    if probabilities is None or not problem.objective.may_have_zeros:
        return problem
    sources = jnp.where(probabilities > 0, jnp.arange(problem.scenarios), probabilities.argmax())
    return jax.tree.map_with_path(
        lambda path, leaf: leaf[sources] if path[-1].name in PER_SCENARIO else leaf, problem
    )


def _binding(constraints: Constraints, weights: Array, multipliers: Array) -> Array:
    """(m,) True for equalities, and where the multiplier outweighs the slack.

    Neither has a size by itself. The multiplier counts by the largest share of a used candidate's
    sensitivity that it charges, and the slack as a share of the constraint's terms.
    """
    sizes = jnp.abs(constraints.rows)
    shares = jnp.where(weights > 0, sizes / (1 + jnp.abs(multipliers @ constraints.rows)), 0)
    allowed = LIMIT_NOISE * constraints.noise(weights) + multipliers * shares.max(1) * (
        sizes @ weights
    )
    return constraints.equal | (-constraints.balances(weights) <= allowed)
