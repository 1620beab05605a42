"""One problem in the form that the methods take: weights that sum to 1, and rows of size 1.

A free total becomes a fixed one that no design reaches, with a last candidate that has no
information and takes up the rest. Everything here is differentiable, so the derivative rule needs
to know only this form.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._batching import as_batch
from jaxalloc.methods.interior_point import MAX_ITER
from jaxalloc.problem import Constraints, Goal, Information, Options, Problem, default_tol
from jaxalloc.solver import forms

_HEADROOM = 1.25  # the stand-in for a free total is this many times the most that can be reached
_CENTRING_NOISE = 4  # an entry within this many ε of its limit is equal to it


class Standard(NamedTuple):
    problem: Problem
    total: Array  # the caller's weights are this many times its own
    gain: Array  # and the caller's score is this much higher
    scales: Array  # (m,) by which the rows were divided
    unbounded: Array


def standardise(problem: Problem, options: Options) -> Standard:
    """A bad value makes the tolerance NaN, which the methods report as invalid input."""
    problem, valid = cleaned(problem)
    one = jnp.ones((), problem.dtype)
    total, unbounded = one if problem.total is None else problem.total, jnp.asarray(False)
    if problem.free_total and problem.total is None:  # `exact` chooses its own stand-in
        reach = largest_total(lax.stop_gradient(problem), options)
        unbounded = valid & (reach == jnp.inf)
        total = jnp.where((reach > 0) & ~unbounded, _HEADROOM * reach, one)
    rules, scales = _unit_rows(problem, total)
    gain = jnp.log(total)
    tol = jnp.where(valid & ~unbounded, problem.tol, jnp.nan)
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
        shares = jnp.where(valid, shares, 1)
        blend = replace(blend, probabilities=shares / shares.sum())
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
    scales = lax.stop_gradient(nonzero(jnp.maximum(jnp.abs(rows).max(1), jnp.abs(limits))))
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


def largest_total(problem: Problem, options: Options) -> Array:
    """A total that no feasible design exceeds; infinite if there is none."""
    present, rules = problem.candidates.present, problem.constraints
    caps = jnp.where(present, jnp.inf if problem.upper is None else problem.upper, 0)
    caps = jnp.where(caps > 0, caps, 0).astype(problem.dtype)
    if rules is None:
        return caps.sum()
    open_ended, finite_caps = caps == jnp.inf, jnp.where(caps < jnp.inf, caps, 0)

    def under(multipliers: Array) -> Array:
        """The most that one budget, made of the rows, allows."""
        costs, budget = multipliers @ rules.rows, multipliers @ rules.limits
        left = budget - jnp.minimum(costs, 0) @ finite_caps
        least, cheapest = (
            jnp.where(among, costs, jnp.inf).min() for among in (open_ended, caps > 0)
        )
        with_caps = jnp.where(least > 0, finite_caps.sum() + left / least, jnp.inf)
        return jnp.minimum(with_caps, jnp.where(cheapest > 0, budget / cheapest, jnp.inf))

    is_budget = (rules.rows >= 0).all(1) & (rules.limits > 0)
    budgets = jnp.where(is_budget, 1 / nonzero(rules.limits), 0)
    return jnp.minimum(under(budgets), under(_no_way_out(problem, open_ended, options)))


def _no_way_out(problem: Problem, open_ended: Array, options: Options) -> Array:
    """Multipliers that prove, if it is so, that no mixture of these weights can grow for ever."""
    rules, dtype = problem.constraints, problem.dtype
    assert rules is not None
    rows = jnp.where(open_ended, rules.rows, 0)
    scales, zeros = nonzero(jnp.abs(rows).max(1)), jnp.zeros_like(rules.limits)
    directions = Problem(
        Information(jnp.ones((len(open_ended), 1, 1), dtype), open_ended),
        Goal(None, "all", determinant=True),
        *(None,) * 4,
        tol=jnp.asarray(default_tol(dtype), dtype),
        max_iter=jnp.asarray(MAX_ITER, jnp.int32),
        constraints=Constraints(rows / scales[:, None], zeros, rules.equal, zeros),
    )
    found = forms.solve(as_batch(directions), Options(backend=options.backend))
    assert found.multipliers is not None
    return found.multipliers[0] / scales
