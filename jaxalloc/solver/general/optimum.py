"""The optimum of one general problem in standard form, with multipliers that are prices."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon
from jaxalloc._batching import as_batch, first_of
from jaxalloc.methods.general.elastic import LIMIT_NOISE
from jaxalloc.problem import PER_SCENARIO, Constraints, Optimum, Options, Problem
from jaxalloc.solution import Status
from jaxalloc.solver import forms

_IN_CONFLICT = 1e-3  # of the largest multiplier in a proof; the others have no part in it


def find_optimum(problem: Problem, options: Options) -> Optimum:
    """A constraint that does not bind, or has no part in a conflict, gets the multiplier 0."""
    counted = without_impossible_scenarios(problem)
    found = first_of(forms.solve(as_batch(counted), options))
    if problem.blend is not None and found.faults is not None:
        found = found._replace(faults=jnp.where(problem.blend.probabilities > 0, found.faults, 0))
    if problem.constraints is None or found.multipliers is None:
        return found
    weights, status = found.solution.weights, found.solution.status
    binds = _binding(problem.constraints, weights, found.multipliers)
    given = jnp.where(binds & (status < Status.SINGULAR), found.multipliers, 0)
    inputs = as_batch((replace(counted, init=weights), found.dual, given))
    least = first_of(forms.least_multipliers(*inputs, options.backend))
    sizes = jnp.abs(found.multipliers)
    proof = jnp.where(sizes > _IN_CONFLICT * sizes.max(), found.multipliers, 0)
    multipliers = jnp.where(status == Status.INFEASIBLE, proof, least.values)
    return found._replace(multipliers=multipliers, free=least.free)


def without_impossible_scenarios(problem: Problem) -> Problem:
    """Each scenario of probability zero becomes a copy of the likeliest, so it demands nothing."""
    blend = problem.blend
    if blend is None or not blend.weighted:
        return problem
    own = jnp.arange(problem.scenarios)
    sources = jnp.where(blend.probabilities > 0, own, blend.probabilities.argmax())
    return jax.tree.map_with_path(
        lambda path, leaf: leaf[sources] if path[-1].name in PER_SCENARIO else leaf, problem
    )


def _binding(rules: Constraints, weights: Array, multipliers: Array) -> Array:
    """(m,) True for equalities, and where the multiplier outweighs the slack.

    Neither has a size by itself. The multiplier counts by the largest share of a used candidate's
    sensitivity that it charges, and the slack as a share of the constraint's terms.
    """
    assert rules.sizes is not None
    sizes = jnp.abs(rules.rows)
    shares = jnp.where(weights > 0, sizes / (1 + jnp.abs(multipliers @ rules.rows)), 0)
    terms, slacks = sizes @ weights, rules.limits - rules.rows @ weights
    noise = LIMIT_NOISE * epsilon(weights) * (terms + rules.sizes)
    return rules.equal | (slacks <= noise + multipliers * shares.max(1) * terms)
