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
_SCORE_NOISE = 4  # a score is found to within this many ε of its size


class OwnOptima(NamedTuple):
    """The best that can be done in some scenarios, each by itself."""

    scores: Array  # NaN for one that has no design
    bounds: Array  # on their efficiencies


class _Measured(NamedTuple):
    """A problem with its references, and what their errors may cost its certificate."""

    problem: Problem
    own_bound: Array  # the least of the rivals' own optima; 1 unless they are its references
    margins: Array  # (floors,) by how much each may have been set above the true floor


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
    )


def _measured(standard: Problem, options: Options) -> _Measured:
    """Find the references that one problem in standard form needs."""
    objective, tol = standard.objective, standard.tol
    rivals, own_bound, margins = objective.rivals, jnp.ones_like(tol), jnp.zeros(0, tol.dtype)
    if not _has_references(standard):
        return _Measured(standard, own_bound, margins)
    references = objective.references
    if references is None:
        references = jnp.zeros(standard.scenarios, standard.dtype)
    if objective.rule == "standardised":
        own = own_optima(replace(standard, tol=tol * _OWN_TOLERANCE), options, end=rivals)
        references = references.at[:rivals].set(_finite(own.scores))
        own_bound = own.bounds.min()
    if objective.efficiencies is not None:
        own = own_optima(replace(standard, tol=tol * _FLOORS_TOLERANCE), options, first=rivals)
        # A floor is set by the ceiling on its own optimum, so a design that passes truly meets it.
        noise = _SCORE_NOISE * epsilon(tol) * jnp.abs(own.scores)
        margins = lax.stop_gradient(jnp.nan_to_num(noise - jnp.log(own.bounds), posinf=1))
        margins += lax.stop_gradient(floor_allowance(tol * _TOLERANCE_LEFT))
        least = jnp.maximum(objective.efficiencies, epsilon(tol))
        references = references.at[rivals:].set(_finite(own.scores) + jnp.log(least) + margins)
        margins += lax.stop_gradient(_finite(noise))
    objective = replace(objective, references=references)
    problem = replace(standard, objective=objective, tol=tol * _TOLERANCE_LEFT)
    return _Measured(problem, own_bound, margins)


def measured_optimum(standard: Problem, options: Options) -> tuple[Problem, Optimum]:
    """The problem with its references, and an optimum whose bound allows for their errors."""
    problem, own_bound, margins = _measured(standard, options)
    found = optimum_of(problem, options)
    if not _has_references(standard):
        return problem, found
    multipliers = lax.stop_gradient(found.emphasis[standard.objective.rivals :])
    allowance = own_bound / (1 + multipliers @ margins)
    bound = found.bound * allowance
    status = jnp.where(found.status == Status.CONVERGED, Status.STALLED, found.status)
    status = jnp.where(1 - bound <= standard.tol, Status.CONVERGED, status)
    path = found.path
    if path is not None:
        path = replace(path, efficiency_bound=path.efficiency_bound * allowance)
    return problem, found._replace(bound=bound, status=status.astype(jnp.int32), path=path)


def _has_references(problem: Problem) -> bool:
    return problem.objective.rule == "standardised" or problem.objective.floors > 0


def _finite(scores: Array) -> Array:
    """A scenario that has no optimum fails the whole problem too, which then says why."""
    return jnp.where(jnp.isfinite(scores), scores, 0)
