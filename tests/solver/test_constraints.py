"""Constraints, totals, and the E, Largest and Determinant criteria, against published designs."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
from tests.helpers import (
    both_forms,
    boyd_rows,
    criterion,
    doses,
    multi_response_factors,
    pools,
    powers,
    rods,
    slope_and_difference,
)


def assert_support(found, expected, atol=2e-6):
    weights = np.asarray(found.check().weights)
    assert (np.flatnonzero(weights) + 1).tolist() == list(expected)
    assert_allclose(weights[weights > 0], list(expected.values()), atol=atol)


@pytest.mark.parametrize(
    ("rows", "criterion", "value", "weights"),
    [
        (boyd_rows(), "E", 1.8, {10: 0.2, 20: 0.8}),
        (pools(), "E", 2.359953, {1: 0.414564, 16: 0.250465, 61: 0.334971}),
        (powers(np.linspace(0, 2, 21), 1), ja.Largest(np.eye(2)), 4 / 3, {1: 0.75, 21: 0.25}),
        (
            powers(np.linspace(-1, 1, 21), 2),
            ja.Largest(powers(np.linspace(1, 2, 11), 2)),
            49,
            {1: 1 / 7, 11: 3 / 7, 21: 3 / 7},
        ),
        (
            np.c_[np.ones(3), np.eye(3)] / np.sqrt([[1], [2], [4]]),
            ja.Determinant([[0, -1, 1, 0], [0, -1, 0, 1]]),
            -4.786609,
            {1: 0.256637, 2: 0.339181, 3: 0.404181},
        ),
    ],
)
def test_further_criteria(rows, criterion, value, weights):
    found = ja.solve(rows, criterion)
    assert_support(found, weights)
    assert_allclose(found.value, value, rtol=3e-7)
    judged = ja.evaluate(rows, found.weights, criterion)
    assert_allclose([judged.value, judged.efficiency_bound], [value, 1], rtol=1e-6)


@both_forms
def test_a_feasible_set_with_no_interior(backend):
    halves = ja.AtMost(np.eye(2).repeat(4, 1), 0.5)
    found = ja.solve(
        ja.from_factors(multi_response_factors()), "A", constraints=[halves], backend=backend
    )
    shares = [0.297335, 0.202665, 0.065388, 0.119283, 0.090162, 0.225167]
    assert_support(found, dict(enumerate(shares, 3)))
    assert_allclose(found.value, 1.175663, rtol=5e-7)


def test_a_difference_of_weights_and_its_price():
    angles = np.arange(3) * 2 * np.pi / 3
    rows = np.c_[np.cos(angles), np.sin(angles)]
    found = ja.solve(rows, constraints=[ja.AtLeast([1, -1, 0], [0.25, 0.2501, -0.5])])
    assert_support(found[0], {1: 11 / 24, 2: 5 / 24, 3: 1 / 3})
    assert_allclose(found.value[0], -1.434304, atol=1e-6)
    assert_allclose(found.prices[0], (found.value[1] - found.value[0]) / 2 / 1e-4, rtol=1e-3)
    assert found.prices[2] == 0


@both_forms
def test_a_budget_sets_the_size(backend):
    cost = 0.2 + 0.8 * np.arange(1, 62)
    limits = {"constraints": [ja.AtMost(cost, 1)], "total": None, "backend": backend}
    found = ja.solve(pools(), **limits).check()
    assert_allclose(found.value, -0.3618444, atol=2e-7)
    spent = (found.weights * cost)[found.weights > 0]
    assert_allclose(spent, [0.333319, 0.029184, 0.304181, 0.333317], atol=2e-6)
    assert_allclose(found.prices, 1, rtol=1e-6)  # twice the budget is twice the information
    judged = ja.evaluate(pools(), found.weights * np.array([[0.5], [1.01]]), **limits)
    assert_allclose(judged.efficiency_bound, [0.5, 0], atol=1e-6)


@both_forms
def test_a_dose_trial_with_few_failures(backend):
    rows, limits = doses()
    found = ja.solve(rows, constraints=limits, total=None, backend=backend)
    assert_support(found, {48: 9.20792, 49: 2.44661, 66: 26.06184, 67: 62.28363}, 2e-4)
    assert_allclose(found.value, 7.942494, atol=1e-6)


def test_rods_in_stock():
    rows, (stock, additive) = rods()
    found = ja.solve(rows, constraints=[stock, additive], total=392).check()
    assert_allclose(found.value, 25.62860, atol=1e-5)
    assert_allclose(stock.rows @ found.weights, stock.limits, rtol=1e-13)
    assert additive.rows @ found.weights <= 1965 * (1 + 1e-14)


def test_conflicts_are_named_and_an_open_total_is_refused():
    x = np.linspace(-1, 1, 9)
    limits = [
        ja.Exactly(x**2, 0.7),
        ja.AtLeast(x > 0, 0.6),
        ja.AtMost(x, 5),
        ja.AtLeast(x < 0, 0.5),
    ]
    with pytest.raises(ja.SolveError, match="INFEASIBLE: no weights meet constraints 1, 3 "):
        ja.solve(powers(x, 2), constraints=limits).check()
    with pytest.raises(ja.SolveError, match="UNBOUNDED"):
        ja.solve(powers(x, 2), constraints=[ja.AtMost(x + 1, 5)], total=None).check()
    with pytest.raises(ValueError, match="the limit is 2,000"):
        ja.AtMost(np.ones((2001, 9)), 1)
    bad = ja.solve(powers(x, 2), constraints=[ja.AtMost(x, [np.nan, np.inf])])
    assert bad.status.tolist() == [ja.Status.INVALID_INPUT, ja.Status.CONVERGED]
    assert (
        ja.solve(powers(x, 2), ja.Determinant([[0, 1, 1], [0, 2, 2]])).status
        == ja.Status.INVALID_INPUT
    )


def test_rows_that_limit_the_total_only_together():
    found = ja.solve(np.eye(2), constraints=[ja.AtMost([[1, -1], [-1, 2]], 1)], total=None)
    assert_support(found, {1: 3, 2: 2})


@pytest.mark.parametrize(
    ("name", "backend"),
    [("D", "auto"), ("I", "xla"), ("Determinant", "auto"), ("E", "auto"), ("Largest", "auto")],
)
def test_derivatives_match_central_differences(rng, name, backend):
    def outcome(rows, costs, limits, array, upper):
        criterion = getattr(ja, name)(array) if len(name) > 1 else name
        constraints = [ja.AtMost(costs[:2], limits[:2]), ja.Exactly(costs[2], limits[2])]
        options = {"upper": upper, "prior": np.eye(3) / 9, "tol": 1e-9, "backend": backend}
        found = ja.solve(rows, criterion, constraints=constraints, total=None, **options)
        return jax.numpy.append(found.weights, found.value)

    at = [
        rng.normal(size=(12, 3)),
        rng.uniform(1, 3, (3, 12)),
        np.array([3.6, 9, 4]),
        rng.normal(size=(2, 3)),
        np.full(12, 0.5),
    ]
    along = [rng.normal(size=part.shape) for part in at]
    # Under E the weights have noise of some 1e-9, which a shorter step would magnify too much.
    assert_allclose(*slope_and_difference(outcome, at, along, step=1e-4), atol=3e-4)


def test_derivatives_hold_with_more_free_weights_than_an_optimum_needs(rng):
    rows, costs = rng.normal(size=(6, 2)), np.arange(1.0, 7)

    def shares(rows, budget):
        limit = ja.AtMost(costs.repeat(10), budget)
        found = ja.solve(rows.repeat(10, 0), "A", constraints=[limit], tol=1e-10)
        return found.weights.reshape(6, 10).sum(1)

    slope, difference = slope_and_difference(shares, [rows, 2.0], [rng.normal(size=(6, 2)), 1.0])
    assert np.abs(slope).max() > 0.01
    assert_allclose(slope, difference, atol=1e-4)


@pytest.mark.parametrize("options", [{"upper": 0.3}, {"constraints": [ja.AtMost(np.arange(9), 3)]}])
def test_only_the_weights_gradient_solves_a_system_even_outside_jit(options):
    def program(field):
        gradient = jax.grad(lambda rows: (getattr(ja.solve(rows, **options), field) ** 2).sum())
        return str(jax.make_jaxpr(gradient)(np.ones((9, 3))))  # nothing unused is taken out of it

    assert "custom_linear_solve" in program("weights")
    assert not re.search("custom_linear_solve|svd|eigh|respond", program("value"))


def test_a_determinant_is_differentiable_twice_in_its_rows(rng):
    rows, K, along = rng.normal(size=(9, 3)), rng.normal(size=(2, 3)), rng.normal(size=(2, 3))

    def value(h):
        return ja.solve(rows, ja.Determinant(K + h * along), tol=1e-12).value

    slope = jax.grad(value)
    assert_allclose(slope(0.0), (value(1e-5) - value(-1e-5)) / 2e-5, rtol=1e-6)
    assert_allclose(jax.grad(slope)(0.0), (slope(1e-5) - slope(-1e-5)) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "k", "total", "dtype"),
    [
        *(
            (name, k, total, np.float64)
            for name in ("D", "I", "Contrast", "Determinant")
            for k, total in ((14, None), (150, 3))
        ),
        ("A", 150, None, np.float32),
        ("E", 400, 3, np.float64),
        ("Largest", 14, None, np.float64),
    ],
)
@settings(max_examples=6)
@given(seed=st.integers(0, 2**32))
def test_every_option_at_once_agrees_with_cvxpy(name, k, total, dtype, seed):
    rng = np.random.default_rng(seed)
    rows, mask = rng.normal(size=(k, 3)).round(rng.integers(3)), np.arange(k) != 5
    cost, group, array = rng.uniform(1, 3, k), np.arange(k) % 2, rng.normal(size=(2, 3))
    argument = rows[0] + [0, 0, not rows[0].any()] if name == "Contrast" else array
    prior, lower = np.eye(3) * rng.integers(2) / 4, 0.01 * (np.arange(k) < 3)
    limits = [ja.AtMost(1e6 * cost, 5.5e6), ja.Exactly(group - 0.4, 0), ja.AtLeast(cost > 2, 0.3)]
    padded = ja.stack([rows.astype(dtype), np.ones((k, 3), dtype)])
    options = {"prior": prior, "lower": lower, "upper": 0.9, "mask": mask, "total": total}
    found = ja.solve(padded, criterion(name, argument), constraints=limits, **options)[0].check()
    cost, group, tol = cost[mask], group[mask], 1e-5 if dtype == np.float64 else 3e-4

    def more(w):
        return [cost @ w <= 5.5, (group - 0.4) @ w == 0, (cost > 2) @ w >= 0.3]

    best = oracle.convex_optimum(rows[mask], name, argument, prior, lower[mask], 0.9, more, total)
    assert_allclose(found.value, best, rtol=tol, atol=tol)
    assert cost @ found.weights[mask] <= 5.5 * (1 + 100 * np.finfo(dtype).eps)
    assert found.weights[5] == 0


def test_a_thousand_rows_with_traced_limits_are_met(rng):
    unit = np.arange(1100) % 1000  # a hundred of the units may get either treatment
    rows = np.column_stack([np.ones(1100), rng.normal(size=1000)[unit], np.arange(1100) < 550])
    units = np.eye(1000)[unit].T
    solved = jax.jit(lambda each: ja.solve(rows, constraints=[ja.Exactly(units, each)], total=1000))
    found = solved(1.0).check()
    assert_allclose(units @ found.weights, 1, rtol=1e-12)
    assert found.iterations < 25  # rounding in the weights' total must not undo each landing
