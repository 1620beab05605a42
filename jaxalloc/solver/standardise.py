"""One problem in the form that the methods take: weights that sum to 1, and rows without units.

A free total becomes a fixed one that no design reaches, with a last candidate that has no
information and takes up the rest. Everything here is differentiable, so the derivative rule needs
to know only this form.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc.problem.problem import Constraints, Options, Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solution import Status
from jaxalloc.solver.totals import conflict_at_any_total, reach_of, row_scales

_HEADROOM = 1.25  # the stand-in for a free total is this many times the most that can be reached
_CENTRING_NOISE = 4  # an entry within this many ε of its limit is equal to it


class Standard(NamedTuple):
    """A problem in standard form, and the way back to the caller's."""

    problem: Problem
    total: Array  # the caller's weights are this many times its own
    shift: Array  # and the caller's score is this much higher
    own_shifts: Array  # (S,) likewise for each scenario's own score
    scales: Array  # (m,) by which the rows were divided
    unbounded: Array  # then it is solved only to look for a conflict

    def weights(self, given: Problem, shares: Array) -> Array:
        """Scaled up to the caller's total. One that is on a bound stays exactly on it."""
        k = given.candidates.k
        weights = shares[:k] * self.total
        for bound, scaled in ((given.lower, self.problem.lower), (given.upper, self.problem.upper)):
            if bound is not None and scaled is not None:
                on_it = (shares == scaled)[:k] & given.candidates.present
                weights += lax.stop_gradient(jnp.where(on_it, bound - weights, 0))
        return weights

    def prices(self, found: Optimum) -> Array:
        """The multipliers, per unit of the caller's limits and then of the floors' efficiencies."""
        objective = self.problem.objective
        multipliers, units = found.multipliers, self.scales * self.total
        if objective.efficiencies is not None:
            multipliers = jnp.append(multipliers, found.emphasis[objective.rivals :])
            units = jnp.append(units, nonzero(objective.efficiencies))
        # A failed problem has no derivative, and its NaN must not reach that of the units.
        prices = multipliers / jnp.where(found.has_design, units, lax.stop_gradient(units))
        return jnp.where(found.has_design | (found.status == Status.INFEASIBLE), prices, jnp.nan)

    def failed_if_unbounded(self, given: Problem, found: Optimum) -> Optimum:
        """With `UNBOUNDED` for its status, unless the input is invalid or proved infeasible."""
        if not given.free_total:
            return found
        conflict = conflict_at_any_total(cleaned(given)[0], found.multipliers / self.scales)
        # A floor is relative to its own optimum, which an unbounded problem lacks. So a proof that
        # uses one is void.
        if given.objective.floors:
            conflict &= (found.emphasis[given.objective.rivals :] == 0).all()
        proved = (found.status == Status.INFEASIBLE) & conflict
        failed = self.unbounded & ~proved & (found.status != Status.INVALID_INPUT)
        return found._replace(
            status=jnp.where(failed, Status.UNBOUNDED, found.status).astype(jnp.int32),
            bound=jnp.where(failed, jnp.nan, found.bound),
        )


def standardise(problem: Problem, options: Options) -> Standard:
    """A bad value makes the tolerance NaN, which the methods report as invalid input."""
    problem, valid = cleaned(problem)
    one = jnp.ones((), problem.dtype)
    total = one if problem.total is None else problem.total
    unbounded = jnp.asarray(False)
    if problem.free_total and problem.total is None:  # `exact` chooses its own stand-in
        reach = reach_of(lax.stop_gradient(problem), options)
        unbounded = valid & (reach.most == jnp.inf)
        total = jnp.where(unbounded, reach.probe, nonzero(_HEADROOM * reach.most))
    constraints, scales = _unit_rows(problem, total)
    tol = problem.tol if valid is True else jnp.where(valid, problem.tol, jnp.nan)
    scaled = replace(per_unit(problem, total), constraints=constraints, tol=tol)
    objective = problem.objective
    dilutions = _dilutions(problem)
    own_shifts = jnp.log(total) - dilutions
    shift = own_shifts[0]
    if problem.free_total:
        scaled = _with_idle_candidate(scaled)
        if objective.is_compound:  # whose scenarios are not all diluted alike
            scaled = replace(scaled, objective=replace(scaled.objective, references=dilutions))
            shift = jnp.log(total)
    return Standard(
        problem=scaled,
        total=total,
        shift=jnp.zeros_like(shift) if objective.rule == "standardised" else shift,
        own_shifts=own_shifts,
        scales=scales,
        unbounded=unbounded,
    )


def cleaned(problem: Problem) -> tuple[Problem, Array | bool]:
    """The problem with harmless stand-ins for bad limits, and whether it had none."""
    valid: Array | bool = True
    if (total := problem.total) is not None:
        valid &= (total > 0) & (total < jnp.inf)
        problem = replace(problem, total=jnp.where(valid, total, 1))
    if (given := problem.constraints) is not None:
        absent = (given.limits == jnp.inf) & ~given.equal
        rows = jnp.where(problem.candidates.present & ~absent[:, None], given.rows, 0)
        limits = jnp.where(absent, 1, given.limits)
        valid &= jnp.isfinite(rows).all() & jnp.isfinite(limits).all()
        constraints = replace(
            given, rows=jnp.where(valid, rows, 0), limits=jnp.where(valid, limits, 0)
        )
        problem = replace(problem, constraints=constraints)
    if (shares := problem.objective.probabilities) is not None:
        valid &= (jnp.isfinite(shares) & (shares >= 0)).all() & (shares > 0).any()
        objective = replace(problem.objective, probabilities=jnp.where(valid, shares, 1))
        problem = replace(problem, objective=objective)
    if (efficiencies := problem.objective.efficiencies) is not None:
        valid &= ((efficiencies >= 0) & (efficiencies < 1)).all()
        objective = replace(problem.objective, efficiencies=jnp.where(valid, efficiencies, 0))
        problem = replace(problem, objective=objective)
    return problem, valid


def per_unit(problem: Problem, total: Array) -> Problem:
    """The prior and the bounds for weights that sum to 1."""
    if problem.sums_to_one:
        return problem

    def divided(array: Array | None, divisor: Array) -> Array:
        assert array is not None
        finite = jnp.isfinite(array)
        return jnp.where(finite, jnp.where(finite, array, 0) / divisor, lax.stop_gradient(array))

    prior = problem.prior
    if prior is not None:
        prior = replace(prior, array=divided(prior.array, total if prior.squared else total**0.5))
    lower, upper = (
        None if b is None else divided(b, total) for b in (problem.lower, problem.upper)
    )
    return replace(problem, prior=prior, lower=lower, upper=upper, total=None, free_total=False)


def _unit_rows(problem: Problem, total: Array) -> tuple[Constraints | None, Array]:
    """With a fixed total the limits move into the rows, where a row that repeats it vanishes."""
    constraints = problem.constraints
    if constraints is None:
        return None, jnp.zeros(0, problem.dtype)
    rows, limits = constraints.rows, constraints.limits / total
    sizes = lax.stop_gradient(jnp.abs(limits))
    if not problem.free_total:
        rows, limits = rows - limits[:, None], jnp.zeros_like(limits)
        noise = jnp.abs(rows) <= _CENTRING_NOISE * epsilon(rows) * sizes[:, None]
        rows = jnp.where(problem.candidates.present, rows - lax.stop_gradient(rows * noise), 0)
    usable = problem.candidates.present & (True if problem.upper is None else problem.upper > 0)
    excesses = jnp.pad(rows, ((0, 0), (0, 1))) - limits[:, None]  # the last is the idle candidate's
    scales = row_scales(lax.stop_gradient(excesses), jnp.append(usable, True), constraints.equal)
    scaled = replace(
        constraints, rows=rows / scales[:, None], limits=limits / scales, sizes=sizes / scales
    )
    return scaled, scales


def _dilutions(problem: Problem) -> Array:
    """(S,) how much each score rises when an idle candidate joins the mean that I takes."""
    is_mean = [aim.kind == "mean" for aim in problem.objective.aims for _ in range(aim.scenarios)]
    if not (problem.free_total and any(is_mean)):
        return jnp.zeros(len(is_mean), problem.dtype)
    return jnp.array(is_mean) * jnp.log1p(1 / problem.candidates.present.sum(dtype=problem.dtype))


def _with_idle_candidate(problem: Problem) -> Problem:
    def longer(array: Array | None, value: float, axis: int = -1) -> Array | None:
        if array is None:
            return None
        widths = [(0, int(a == array.ndim + axis)) for a in range(array.ndim)]
        return jnp.pad(array, widths, constant_values=jnp.asarray(value, array.dtype))

    listed, constraints = problem.candidates, problem.constraints
    array = longer(listed.array, 0, -3)
    assert array is not None
    if constraints is not None:
        constraints = replace(constraints, rows=jnp.pad(constraints.rows, ((0, 0), (0, 1))))
    return replace(
        problem,
        candidates=replace(listed, array=array, mask=longer(listed.mask, True)),
        constraints=constraints,
        lower=longer(problem.lower, 0),
        upper=longer(problem.upper, jnp.inf),
        init=longer(problem.init, 0),
    )
