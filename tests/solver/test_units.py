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
from tests.helpers import powers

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


@pytest.mark.parametrize(
    ("kind", "dtype"), [("A, a budget", np.float64), ("D, a free total", np.float32)]
)
def test_derivatives_on_hard_problems_match_differences_in_long_double(kind, dtype):
    tally = hard_derivatives.trial(0, 26, 12, 3, kind, dtype, ["auto"])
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
