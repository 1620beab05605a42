"""No weight, status or derivative depends on units, or on what the optimum does not use."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench import hard_derivatives, long_double
from tests.helpers import needs_long_double, powers

X = np.linspace(-1, 1, 11)
ROWS = powers(X, 2)
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@functools.cache
def with_derivatives(total, backend):
    """A solve under a budget and a quota, and its derivatives in the logarithm of the budget."""

    @jax.jit
    def solve(rows, costs, budget, quota, upper):
        def outcome(growth):
            limits = [ja.AtMost(costs, budget * jnp.exp(growth)), ja.AtLeast(*quota)]
            found = ja.solve(
                rows, "A", constraints=limits, upper=upper, total=total, backend=backend
            )
            return jnp.append(found.weights, found.value), found.status

        zero = jnp.zeros((), rows.dtype)
        return jax.jvp(outcome, (zero,), (zero + 1,), has_aux=True)

    return solve


@pytest.mark.parametrize(
    ("total", "backend", "dtype"),
    [
        (1.0, "auto", np.float32),
        (1.0, "auto", np.float64),
        (None, "auto", np.float32),
        (None, "auto", np.float64),
        (1.0, "xla", np.float32),
        (None, "xla", np.float64),
    ],
)
@settings(max_examples=15)
@given(
    seed=st.integers(0, 2**32),
    unit=st.floats(-9, 9),
    dear=st.floats(2, 12),
    cap=st.floats(1, 12),
)
def test_units_dear_candidates_and_loose_caps_change_nothing(
    total, backend, dtype, seed, unit, dear, cap
):
    rng = np.random.default_rng(seed)
    rows, costs, group = rng.normal(size=(12, 3)), rng.uniform(1, 3, 12), np.arange(12) % 2
    costs[:2] = 1
    rows[11] /= 100  # so that it is never used

    def solve(costs, budget, quota, upper):
        arguments = jax.tree.map(
            lambda array: np.asarray(array, dtype), (rows, costs, budget, quota, upper)
        )
        return jax.device_get(with_derivatives(total, backend)(*arguments))

    closed = np.r_[np.full(11, 5), 0]
    expected = solve(costs, 1.5, (group, 0.4), closed)
    assert expected[2] == ja.Status.CONVERGED
    allowed = 1e-2 if dtype == np.float32 else 1e-5
    for found in (
        solve(costs * 10**unit, 1.5 * 10**unit, (group / 10**unit, 0.4 / 10**unit), closed),
        solve(np.r_[costs[:11], 10 ** (dear + 2)], 1.5, (group, 0.4), np.full(12, 5)),
        solve(costs, 1.5, (group, 0.4), closed * 10**cap),
    ):
        assert found[2] == ja.Status.CONVERGED
        assert_allclose(found[0], expected[0], rtol=allowed, atol=allowed)
        assert_allclose(found[1], expected[1], rtol=allowed, atol=allowed)


@pytest.mark.parametrize(("dtype", "spread"), [(np.float32, 300), (np.float64, 1e6)])
def test_weights_grow_with_the_budget_whatever_the_costs_span(dtype, spread):
    def weights(budget):
        limits = [ja.AtMost(spread ** ((X + 1) / 2), budget)]
        return ja.solve(ROWS.astype(dtype), constraints=limits, total=None).weights

    found, moved = jax.jvp(weights, (dtype(500),), (dtype(500),))
    assert_allclose(moved, found, rtol=1e-3)


@pytest.mark.parametrize(("dtype", "tiny"), [(np.float32, 3e-5), (np.float64, 1e-6)])
def test_a_tiny_weight_that_a_constraint_holds_still_moves(dtype, tiny):
    rows = powers([-1, 0, 0.8, 1], 1).astype(dtype)

    def weights(more):  # a quota, and a budget that allows as little
        costs, limits = (
            [[[0, 0, 0, 1]], [[1, 1, 1, 1 + 1 / tiny]]],
            [[tiny + more], [2 + more / tiny]],
        )
        return ja.solve(rows, constraints=[ja.AtMost(costs, limits)]).weights

    assert_allclose(jax.jacfwd(weights)(dtype(0)), [[1 / 9, 0, -10 / 9, 1]] * 2, atol=2e-3)


def test_a_long_list_has_the_derivative_of_its_support():
    x = np.linspace(-1, 1, 401)

    def weights(budget):  # the budget alone fixes the weights at the two ends
        return ja.solve(powers(x, 1), constraints=[ja.AtMost(2 + x, budget)]).weights

    assert_allclose(jax.jit(jax.jacrev(weights))(1.5), (np.abs(x) == 1) * x / 2, atol=1e-9)


def test_the_second_solve_in_float64_keeps_float32s_rank(rng):
    rows = rng.normal(size=(6, 10, 3)).astype(np.float32)
    rows[..., 2] = 0.3 * rows[..., 0] + 0.7 * rows[..., 1]
    matrices, targets = rows[..., None] * rows[..., None, :], ja.Largest(rows[:, :4])

    def value(scale):
        return ja.solve(ja.from_matrices(scale * matrices), targets).value

    with jax.enable_x64(False):
        found, slope = jax.jvp(value, (1.0,), (1.0,))
    assert_allclose(slope, -found, rtol=2e-2)


def test_a_run_that_stops_short_of_an_optimum_that_there_is_not_has_no_derivative():
    def value(budget):
        return ja.solve(ROWS, constraints=[ja.AtMost(2 + X, budget)], max_iter=1).value.sum()

    found, slopes = jax.value_and_grad(value)(np.array([0.9, 1.7]))
    assert np.isfinite([found, slopes[1]]).all()
    assert np.isnan(slopes[0])


@needs_long_double
def test_the_derivative_under_e_in_raw_units():
    def rows(top, shift):
        return (top * ((X + 1) / 2 + shift))[:, None] ** np.arange(3)

    @jax.jit
    def moves(top):
        return jax.jvp(lambda shift: ja.solve(rows(top, shift), "E").weights, (0.0,), (1.0,))[1]

    step, k = np.longdouble(1e-9), len(X)
    for top in (10.0, 1e3, 1e4):
        ends = long_double.Problems(
            rows=np.array([[rows(1, -step)], [rows(1, step)]]),
            target=np.tile(np.diag(np.longdouble(top) ** -np.arange(3)), (2, 1, 1, 1)),
            rule="eigenvalue",
            costs=np.zeros((2, k)),
            budget=np.ones(2),
            cap=np.full(2, 9),
            fixed_total=True,
        )
        below, above = long_double.optimum(ends, np.ones((2, k), np.longdouble) / k)[0]
        assert_allclose(moves(top), ((above - below) / (2 * step)).astype(float), atol=5e-3)


@needs_long_double
@pytest.mark.parametrize(
    ("kind", "dtype"), [("A, a budget", np.float64), ("D, a free total", np.float32)]
)
def test_derivatives_on_hard_problems_match_differences_in_long_double(kind, dtype):
    tally = hard_derivatives.trial(0, 26, 18, 3, kind, dtype, ["auto"])
    assert tally["compared"] >= 20
    assert tally["wrong"] == tally["not_a_number"] == 0


@pytest.mark.parametrize(
    ("backend", "dtype"), [("auto", np.float32), ("auto", np.float64), ("xla", np.float32)]
)
def test_whole_runs_meet_their_limits_exactly(backend, dtype):
    large = 2_500_000 if dtype == np.float32 else 2.0**50
    costs = np.array([[large + 1], [0.1], [large], [1.0]]) * np.ones(11)
    costs[3, 3] = 1e18
    budgets = np.array([4 * large, 0.3, 4 * large, 7])
    with jax.enable_x64(dtype == np.float64):
        limits = [ja.AtMost(costs[:, None], budgets[:, None])]
        found = ja.exact(ROWS, None, constraints=limits, backend=backend).check()
    assert found.counts.sum(1).tolist() == [3, 3, 4, 7]


@both_dtypes
def test_a_loose_cap_does_not_make_a_problem_unbounded(dtype):
    costs, rows = np.arange(11.0), ROWS.astype(dtype)
    caps = np.array([np.r_[5, np.full(10, cap)] for cap in (np.inf, 1e6, 1e9)])
    limits = {"upper": caps, "constraints": [ja.AtMost(costs, 100)]}
    whole = ja.exact(rows, None, **limits).check()
    assert_allclose(whole.value, whole.value[0], rtol=1e-5)
    found = ja.solve(rows, total=None, **limits).check()
    assert_allclose(found.value, found.value[0], rtol=1e-4)


def test_rows_that_limit_the_total_only_together_do_so_under_loose_caps():
    limits = [ja.AtMost([[1, -1], [-1, 2]], 1)]
    found = ja.exact(np.eye(2), None, constraints=limits, upper=1e9).check()
    assert found.counts.tolist() == [3, 2]


@both_dtypes
def test_limits_in_conflict_are_infeasible_though_a_candidate_is_free(dtype):
    costs, rows = np.arange(11.0), ROWS.astype(dtype)
    limits = [ja.AtMost(costs, [100, 300, 3e9]), ja.AtLeast(costs, [200, 200, 2e9])]
    expected = [ja.Status.INFEASIBLE, ja.Status.UNBOUNDED, ja.Status.UNBOUNDED]
    found = ja.solve(rows, total=None, constraints=limits)
    assert found.status.tolist() == expected
    assert ja.exact(rows, None, constraints=limits).status.tolist() == expected
    with pytest.raises(ja.SolveError, match="no weights meet constraints 0, 1"):
        found[0].check()


@both_dtypes
def test_limits_that_only_a_large_design_meets_are_no_conflict(dtype):
    ratios = np.array([1.001, 1.03, 1.1])[:, None, None]
    limits = [ja.AtLeast([1, 0, -1], 1), ja.AtMost([1, 0, 0] - ratios * [0, 0, 1], 0)]
    found = ja.solve(powers([-1, 0, 1], 1).astype(dtype), total=None, constraints=limits)
    assert found.status.tolist() == [ja.Status.UNBOUNDED] * 3
