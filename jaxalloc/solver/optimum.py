"""The optimum of one problem in standard form, with multipliers that are prices."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import padded_to, select
from jaxalloc._batching import as_batch, first_of
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import LIMIT_NOISE, PER_SCENARIO, Constraints, Options, Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solution import Status
from jaxalloc.solver import dispatch

_IN_CONFLICT = 1e-3  # of the largest multiplier in a proof; the others have no part in it


def find_optimum(problem: Problem, options: Options) -> Optimum:
    """A constraint that does not bind, or has no part in a conflict, gets the multiplier 0."""
    counted, objective = without_impossible_scenarios(problem), problem.objective
    found = first_of(dispatch.solve(as_batch(counted), options))
    if objective.may_have_zeros:
        found = found._replace(faults=jnp.where(_is_possible(objective), found.faults, 0))
    if not problem.m and not objective.floors:
        return found
    is_infeasible, of_floors = found.status == Status.INFEASIBLE, found.emphasis[objective.rivals :]
    least_in_conflict = _IN_CONFLICT * jnp.abs(jnp.append(found.multipliers, of_floors)).max()
    if objective.doubts is not None:  # the true floors may be lower, and allow a better design
        found = found.with_bound_times(1 / (1 + of_floors @ objective.doubts))
        binds = found.has_design & (of_floors > found.scores[objective.rivals :])
        counts = jnp.where(is_infeasible, of_floors > least_in_conflict, binds)
        emphasis = found.emphasis.at[objective.rivals :].set(jnp.where(counts, of_floors, 0))
        found = found._replace(emphasis=emphasis)
    if problem.constraints is None:
        return found
    weights = found.weights
    binds = _binding(problem.constraints, weights, found.multipliers)
    given = jnp.where(binds & found.has_design, found.multipliers, 0)
    inputs = as_batch((replace(counted, init=weights), found.dual, given))
    least = first_of(dispatch.least_multipliers(*inputs, options.backend))
    proof = jnp.where(jnp.abs(found.multipliers) > least_in_conflict, found.multipliers, 0)
    multipliers = jnp.where(is_infeasible, proof, least.values)
    return found._replace(multipliers=multipliers, free=least.free)


def without_impossible_scenarios(problem: Problem) -> Problem:
    """Each scenario of probability zero becomes one that demands nothing.

    That is a copy of the likeliest, if they have one aim.
    """
    objective = problem.objective
    if objective.probabilities is None or not objective.may_have_zeros:
        return problem
    possible = _is_possible(objective)
    if objective.aim.scenarios < objective.rivals:
        return _with_stand_ins(problem, possible)
    sources = jnp.where(possible, jnp.arange(problem.scenarios), objective.probabilities.argmax())
    return jax.tree.map_with_path(
        lambda path, leaf: leaf[sources] if path[-1].name in PER_SCENARIO else leaf, problem
    )


def _is_possible(objective: Objective) -> Array:
    """(S,) False for a scenario of probability zero."""
    return jnp.append(objective.shares > 0, jnp.ones(objective.floors, bool))


def _with_stand_ins(problem: Problem, possible: Array) -> Problem:
    """A stand-in has equal candidates and the identity as its prior: all designs suit it."""
    candidates, prior, objective = problem.candidates, problem.prior, problem.objective
    p, dtype = candidates.p, problem.dtype
    candidates = replace(candidates, array=select(possible, candidates.array, jnp.ones((), dtype)))
    if candidates.parameters is not None:
        candidates = replace(candidates, parameters=jnp.where(possible, candidates.parameters, p))
    if objective.target is not None:
        columns = jnp.eye(p, objective.target.shape[-1], dtype=dtype)[None]
        objective = replace(objective, target=select(possible, objective.target, columns))
    identities = jnp.where(possible[:, None, None, None], 0, jnp.eye(p, dtype=dtype))
    if prior is None:
        prior = Information(identities)
    else:
        shape = (max(prior.r, p), p)
        kept = select(possible, prior.array, jnp.zeros((), dtype))
        prior = replace(
            prior,
            array=jnp.concatenate([padded_to(kept, shape), padded_to(identities, shape)], 1),
            mask=None if prior.mask is None else jnp.append(prior.mask, True),
        )
    return replace(problem, candidates=candidates, prior=prior, objective=objective)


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
