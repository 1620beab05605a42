"""The fixed total that stands in for a free one.

It must exceed the sum of every feasible design, and not by much: the weights are solved for as
shares of it, so a loose one costs digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._batching import as_batch
from jaxalloc.methods.objective.certificate import greedy_fill
from jaxalloc.methods.weights.multipliers import DEPENDENT_POWER
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Aim, Objective
from jaxalloc.problem.problem import MAX_ITER, Constraints, Options, Problem, default_tol
from jaxalloc.solver import dispatch

_LOPSIDED = 16  # a row's scale is at most this many times the slack that a design can have
_LEAST_SCALE = 1e-14  # and at least this share of its largest entry, whose square must be finite
_EASED = 1e-2  # the share by which some multipliers of a proof are lowered


class Reach(NamedTuple):
    """How large the weights' sum can be."""

    most: Array  # no feasible design exceeds it; infinite if there is no such number
    probe: Array  # if there is none: a total with room for the limits, to seek a conflict at


def reach_of(problem: Problem, options: Options) -> Reach:
    """For a problem without bad values."""
    caps, constraints = _caps(problem), problem.constraints
    least = 0 if problem.lower is None else jnp.where(caps > 0, problem.lower, 0).sum()
    if constraints is None:
        return Reach(caps.sum(), jnp.ones_like(caps[0]) + least)
    is_budget = (constraints.rows >= 0).all(1) & (constraints.limits > 0)
    budgets = jnp.where(is_budget, 1 / nonzero(constraints.limits), 0)
    mixtures = jnp.vstack([budgets, _limiting_mixtures(problem, caps, options)])
    most = jax.vmap(lambda mixture: _most_under(mixture, constraints, caps, problem.capped))(
        mixtures
    )
    # Only a limit that the empty design misses calls for any weight.
    needs = jnp.where(
        constraints.equal, jnp.abs(constraints.limits), jnp.maximum(-constraints.limits, 0)
    )
    typical = jnp.abs(constraints.rows).sum(1) / nonzero(
        (constraints.rows != 0).sum(1, dtype=caps.dtype)
    )
    return Reach(most.min(), nonzero(2 * (needs / nonzero(typical)).sum() + least))


def conflict_at_any_total(problem: Problem, multipliers: Array) -> Array:
    """Whether multipliers that prove a conflict at one total prove it at every total, to rounding.

    They are only approximate, so they are also tried with a little less on the rows that call for
    weight: the rest then outweigh those exactly.
    """
    constraints = problem.constraints
    if constraints is None:
        return jnp.asarray(True)
    caps, noise = _caps(problem), epsilon(multipliers) ** DEPENDENT_POWER

    def proves(mixture: Array) -> Array:
        costs, sizes = mixture @ constraints.rows, jnp.abs(mixture) @ jnp.abs(constraints.rows)
        helpful = costs < -noise * sizes
        cheapest = jnp.where(helpful, caps, 0 if problem.lower is None else problem.lower)
        return jnp.where(caps > 0, costs * cheapest, 0).sum() > mixture @ constraints.limits

    eased = multipliers * jnp.where(multipliers * constraints.limits < 0, 1 - _EASED, 1)
    return (multipliers == 0).all() | proves(multipliers) | proves(eased)


def row_scales(excesses: Array, usable: Array, equal: Array) -> Array:
    """(m,) divisors for constraints that say `excesses` · w <= 0, or = 0, for shares w.

    Without caps, a multiplier is at most 1 over the most slack that a design can have. So a few
    very dear candidates must not set the scale: the multiplier would be far above the penalty.
    """
    excesses = jnp.where(usable, excesses, 0)
    above, below = jnp.maximum(excesses, 0).max(1), jnp.maximum(-excesses, 0).max(1)
    slack = jnp.where(equal, jnp.minimum(above, below), below)
    smallest = jnp.where(excesses != 0, jnp.abs(excesses), jnp.inf).min(1)
    largest = jnp.maximum(above, below)
    natural = _LOPSIDED * jnp.where(slack > 0, slack, smallest)
    return nonzero(jnp.clip(natural, _LEAST_SCALE * largest, largest))


def _caps(problem: Problem) -> Array:
    upper = jnp.inf if problem.upper is None else problem.upper
    return jnp.where(problem.candidates.present & (upper > 0), upper, 0).astype(problem.dtype)


def _most_under(mixture: Array, constraints: Constraints, caps: Array, capped: bool) -> Array:
    """The most weight that one budget, a mixture of the rows, can buy."""
    costs, budget = mixture @ constraints.rows, mixture @ constraints.limits
    paid = (costs > 0) & (caps > 0)
    unpaid = jnp.where(paid, 0, caps).sum()
    if capped:
        budget -= jnp.where(costs < 0, costs * caps, 0).sum()
        spent = greedy_fill(-costs, jnp.where(paid, costs * caps, 0), jnp.maximum(budget, 0))
        bought = (spent / nonzero(costs)).sum()
    else:
        bought = budget / jnp.where(paid, costs, jnp.inf).min()
    return jnp.where(unpaid < jnp.inf, unpaid + bought, jnp.inf)


def _limiting_mixtures(problem: Problem, caps: Array, options: Options) -> Array:
    """Multipliers (1 or 2, m) that prove, if it is so, that no mixture of weights grows for ever.

    The first row is for the weights without a cap. The second also ignores the cap of each weight
    that some constraint limits, since that cap may be far too loose to be of use.
    """
    constraints, dtype = problem.constraints, problem.dtype
    assert constraints is not None
    growing = [caps == jnp.inf]
    if problem.capped:
        limited = jnp.where(
            constraints.equal[:, None], constraints.rows != 0, constraints.rows > 0
        ).any(0)
        growing.append((caps == jnp.inf) | (limited & (caps > 0)))

    def proof(among: Array) -> Array:
        scales = row_scales(constraints.rows, among, constraints.equal)
        zeros = jnp.zeros_like(constraints.limits)
        rows = jnp.where(among, constraints.rows, 0) / scales[:, None]
        directions = Problem(
            candidates=Information(jnp.ones((len(among), 1, 1), dtype), among),
            objective=Objective(None, aims=(Aim("all", "determinant"),)),
            tol=jnp.asarray(default_tol(dtype), dtype),
            max_iter=jnp.asarray(MAX_ITER, jnp.int32),
            constraints=Constraints(rows, limits=zeros, equal=constraints.equal, sizes=zeros),
        )
        found = dispatch.solve(as_batch(directions), Options(backend=options.backend))
        return found.multipliers[0] / scales

    return jax.vmap(proof)(jnp.stack(growing))
