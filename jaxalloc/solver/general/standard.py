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
from jaxalloc.problem import Constraints, Options, Problem
from jaxalloc.solver.general.totals import reach_of, row_scales

_HEADROOM = 1.25  # the stand-in for a free total is this many times the most that can be reached
_CENTRING_NOISE = 4  # an entry within this many ε of its limit is equal to it


class Standard(NamedTuple):
    problem: Problem
    total: Array  # the caller's weights are this many times its own
    gain: Array  # and the caller's score is this much higher
    scales: Array  # (m,) by which the rows were divided
    unbounded: Array  # then it is solved only to look for a conflict


def standardise(problem: Problem, options: Options) -> Standard:
    """A bad value makes the tolerance NaN, which the methods report as invalid input."""
    problem, valid = cleaned(problem)
    one = jnp.ones((), problem.dtype)
    total, unbounded = one if problem.total is None else problem.total, jnp.asarray(False)
    if problem.free_total and problem.total is None:  # `exact` chooses its own stand-in
        reach = reach_of(lax.stop_gradient(problem), options)
        unbounded = valid & (reach.most == jnp.inf)
        total = jnp.where(unbounded, reach.probe, nonzero(_HEADROOM * reach.most))
    rules, scales = _unit_rows(problem, total)
    gain = jnp.log(total)
    tol = jnp.where(valid, problem.tol, jnp.nan)
    scaled = replace(per_unit(problem, total), constraints=rules, tol=tol)
    if problem.free_total:
        scaled = _with_idle_candidate(scaled)
        if problem.goal.kind == "mean":  # it has joined that mean
            gain -= jnp.log1p(one / problem.candidates.present.sum())
    return Standard(scaled, total, gain, scales, unbounded)


def cleaned(problem: Problem) -> tuple[Problem, Array]:
    """The problem with harmless stand-ins for bad values, and whether it had none."""
    valid, rules, blend, total = (
        jnp.asarray(True),
        problem.constraints,
        problem.blend,
        problem.total,
    )
    if total is not None:
        valid &= (total > 0) & (total < jnp.inf)
        total = jnp.where(valid, total, 1)
    if rules is not None:
        absent = (rules.limits == jnp.inf) & ~rules.equal
        rows = jnp.where(problem.candidates.present & ~absent[:, None], rules.rows, 0)
        limits = jnp.where(absent, 1, rules.limits)
        valid &= jnp.isfinite(rows).all() & jnp.isfinite(limits).all()
        rules = Constraints(jnp.where(valid, rows, 0), jnp.where(valid, limits, 0), rules.equal)
    if blend is not None:
        shares = blend.probabilities
        valid &= (jnp.isfinite(shares) & (shares >= 0)).all() & (shares > 0).any()
        blend = replace(blend, probabilities=jnp.where(valid, shares, 1))
    return replace(problem, constraints=rules, blend=blend, total=total), valid


def per_unit(problem: Problem, total: Array) -> Problem:
    """The prior and the bounds for weights that sum to 1."""
    if problem.total is None and not problem.free_total:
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
    rules = problem.constraints
    if rules is None:
        return None, jnp.zeros(0, problem.dtype)
    rows, limits = rules.rows, rules.limits / total
    sizes = lax.stop_gradient(jnp.abs(limits))
    if not problem.free_total:
        rows, limits = rows - limits[:, None], jnp.zeros_like(limits)
        noise = jnp.abs(rows) <= _CENTRING_NOISE * epsilon(rows) * sizes[:, None]
        rows = jnp.where(problem.candidates.present, rows - lax.stop_gradient(rows * noise), 0)
    usable = problem.candidates.present & (True if problem.upper is None else problem.upper > 0)
    excesses = jnp.pad(rows, ((0, 0), (0, 1))) - limits[:, None]  # the last is the idle candidate's
    scales = row_scales(lax.stop_gradient(excesses), jnp.append(usable, True), rules.equal)
    return Constraints(rows / scales[:, None], limits / scales, rules.equal, sizes / scales), scales


def _with_idle_candidate(problem: Problem) -> Problem:
    def longer(array: Array | None, value: float, axis: int = -1) -> Array | None:
        if array is None:
            return None
        widths = [(0, int(a == array.ndim + axis)) for a in range(array.ndim)]
        return jnp.pad(array, widths, constant_values=jnp.asarray(value, array.dtype))

    listed, rules = problem.candidates, problem.constraints
    array = longer(listed.array, 0, -3)
    assert array is not None
    return replace(
        problem,
        candidates=replace(listed, array=array, mask=longer(listed.mask, True)),
        constraints=None
        if rules is None
        else replace(rules, rows=jnp.pad(rules.rows, ((0, 0), (0, 1)))),
        lower=longer(problem.lower, 0),
        upper=longer(problem.upper, jnp.inf),
        init=longer(problem.init, 0),
    )
