"""Scenarios' own optima, and the problems that are measured against them.

Those are a standardised worst case, and any problem with floors.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon
from jaxalloc._batching import each
from jaxalloc.problem.problem import Options, Problem, floor_allowance
from jaxalloc.problem.results import Optimum
from jaxalloc.solution import Status
from jaxalloc.solver.derivative.rule import optimum_of

# Shares of tol. The own optima's gaps add to the problem's, each floor's times its multiplier.
_OWN_TOLERANCE, _FLOORS_TOLERANCE, _TOLERANCE_LEFT = 0.25, 0.01, 0.5
_BELOW_ANY_SCORE = -2000  # the floor of an aim whose own optimum is unknown: it refutes nothing
_REFERENCE_NOISE = 4  # a floor's own score is rounded by up to this many ε of its size


class OwnOptima(NamedTuple):
    """The best that can be done in some scenarios, each by itself."""

    scores: Array  # NaN for one that has no design
    bounds: Array  # on their efficiencies
    multipliers: Array  # (scenarios, m) of the constraints
    statuses: Array


class Measured(NamedTuple):
    """A problem with its references, its optimum, and the own optima that those came from."""

    problem: Problem
    optimum: Optimum  # its bound allows for the errors of the references
    of_rivals: OwnOptima | None  # None unless it is a standardised worst case
    of_floors: OwnOptima | None


def own_optima(
    standard: Problem, options: Options, first: int = 0, end: int | None = None
) -> OwnOptima:
    """For one problem in standard form: of its scenarios from `first` to before `end`."""
    options = options._replace(record=None)
    end = standard.scenarios if end is None else end
    chosen = [alike for span, alike in standard.by_aim() if first <= span.start < end]
    found = [each(lambda one: optimum_of(one, options), alike) for alike in chosen]
    return OwnOptima(
        scores=jnp.concatenate([own.score for own in found]),
        bounds=jnp.concatenate([own.bound for own in found]),
        multipliers=jnp.concatenate([own.multipliers for own in found]),
        statuses=jnp.concatenate([own.status for own in found]),
    )


def measured_optimum(standard: Problem, options: Options) -> Measured:
    """Find the references that one problem in standard form needs, and then its optimum."""
    objective, tol = standard.objective, standard.tol
    of_rivals = of_floors = None
    if objective.rule == "standardised":
        finer = replace(standard, tol=tol * _OWN_TOLERANCE)
        of_rivals = own_optima(finer, options, end=objective.rivals)
    if objective.floors:
        finer = replace(standard, tol=tol * _FLOORS_TOLERANCE)
        of_floors = own_optima(finer, options, first=objective.rivals)
    if of_rivals is None and of_floors is None:
        return Measured(standard, optimum_of(standard, options), None, None)

    problem = _with_references(replace(standard, tol=tol * _TOLERANCE_LEFT), of_rivals, of_floors)
    found = optimum_of(problem, options)
    if of_rivals is not None:
        found = found.with_bound_times(of_rivals.bounds.min())
    if of_floors is not None:
        found = found.with_bound_times(of_floors.bounds.min() > 0)  # else some floor was left out
        # Easing a limit raises the floors too, with their own optima.
        own = jnp.where(found.has_design, of_floors.multipliers, 0)
        lost = found.emphasis[objective.rivals :] @ own
        found = found._replace(multipliers=found.multipliers - lost)
    status = jnp.where(found.status == Status.CONVERGED, Status.STALLED, found.status)
    statuses = jnp.concatenate([own.statuses for own in (of_rivals, of_floors) if own])
    ran_out = (status == Status.STALLED) & (statuses == Status.MAX_ITERATIONS).any()
    status = jnp.where(ran_out, Status.MAX_ITERATIONS, status)
    status = jnp.where(1 - found.bound <= tol, Status.CONVERGED, status)
    return Measured(problem, found._replace(status=status.astype(jnp.int32)), of_rivals, of_floors)


def _with_references(
    problem: Problem, of_rivals: OwnOptima | None, of_floors: OwnOptima | None
) -> Problem:
    objective, rivals = problem.objective, problem.objective.rivals
    references = objective.references
    if references is None:
        references = jnp.zeros(problem.scenarios, problem.dtype)
    if of_rivals is not None:
        references = references.at[:rivals].set(_finite(of_rivals.scores))
    if of_floors is not None and objective.efficiencies is not None:
        scores = _finite(of_floors.scores)
        noise = _REFERENCE_NOISE * epsilon(scores) * jnp.abs(scores)
        # A floor is set by the ceiling on its own optimum, so a design that passes truly meets it.
        is_known = of_floors.bounds > 0
        to_ceiling = -jnp.log(jnp.where(is_known, of_floors.bounds, 1))
        lift = lax.stop_gradient(to_ceiling + noise + floor_allowance(problem.tol))
        least = jnp.maximum(objective.efficiencies, epsilon(scores))
        floors = jnp.where(is_known, scores + jnp.log(least) + lift, _BELOW_ANY_SCORE)
        references = references.at[rivals:].set(floors)
        objective = replace(objective, doubts=lift + lax.stop_gradient(noise))
    return replace(problem, objective=replace(objective, references=references))


def _finite(scores: Array) -> Array:
    """A scenario that has no optimum fails the whole problem too, which then says why."""
    return jnp.where(jnp.isfinite(scores), scores, 0)
