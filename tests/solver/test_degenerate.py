"""Ordinary inputs at an edge: zero quotas and probabilities, equal bounds, tied eigenvalues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms, powers

X = np.linspace(-1, 1, 11)
ROWS = powers(X, 2)
PLACES = np.eye(11)
THIRDS = np.array([X < -0.3, np.abs(X) <= 0.3, X > 0.3], float)
STEP = 1e-6
each_form_and_dtype = pytest.mark.parametrize(
    ("backend", "dtype"), [("auto", np.float64), ("auto", np.float32), ("xla", np.float64)]
)

# Three rows of `AtMost` and their limits, one of `Exactly` and its limit, and a direction in which
# those four limits can move. Each has many multipliers.
NONE = np.zeros(11)
EDGES = {
    "nobody wants it": ([PLACES[3], NONE, NONE], [0, 1, 1], NONE, 0, [1, 0, 0, 0]),
    "it is wanted": ([PLACES[10], NONE, NONE], [0, 1, 1], NONE, 0, [1, 0, 0, 0]),
    "two, and a budget": ([PLACES[10], PLACES[3], 2 + X], [0, 0, 1.7], NONE, 0, [1, 1, 0, 0]),
    "exactly none, unwanted": ([NONE] * 3, [1, 1, 1], PLACES[3], 0, [0, 0, 0, 1]),
    "exactly none, wanted": ([NONE] * 3, [1, 1, 1], PLACES[10], 0, [0, 0, 0, 1]),
    "exactly all": ([NONE] * 3, [1, 1, 1], X < 0.9, 1, [0, 0, 0, -1]),
    "at least all": ([-1.0 * (X < 0.9), NONE, NONE], [-1, 1, 1], NONE, 0, [1, 0, 0, 0]),
    "shares of the total, first": (THIRDS, [0.2, 0.3, 0.5], NONE, 0, [1, 0, 0, 0]),
    "shares of the total, last": (THIRDS, [0.2, 0.3, 0.5], NONE, 0, [0, 0, 1, 0]),
    "the same twice": ([2 + X, 20 + 10 * X, NONE], [1.7, 17, 1], NONE, 0, [1, 10, 0, 0]),
}


def at_the_edges(step, backend="auto", dtype=np.float64, **options):
    rows, limits, row, limit, moves = (
        np.array(part, dtype) for part in zip(*EDGES.values(), strict=True)
    )
    moved = np.column_stack([limits, limit]) + step * moves
    constraints = [ja.AtMost(rows, moved[:, :3]), ja.Exactly(row[:, None], moved[:, 3:])]
    found = ja.solve(ROWS.astype(dtype), constraints=constraints, backend=backend, **options)
    return jnp.column_stack([found.weights, found.value, (found.prices * moves).sum(1)])


@each_form_and_dtype
def test_prices_and_derivatives_at_an_edge_are_those_of_one_more_unit(backend, dtype):
    before, after = (np.asarray(at_the_edges(step, tol=1e-13)) for step in (0, STEP))
    expected = (after - before)[:, :12] / STEP
    found, slopes = jax.jit(
        lambda step: jax.jvp(lambda s: at_the_edges(s, backend, dtype), (step,), (step + 1,))
    )(dtype(0))
    for index, name in enumerate(EDGES):
        assert_allclose(3 * found[index, 12], expected[index, 11], atol=5e-3, err_msg=name)
        assert_allclose(slopes[index, :12], expected[index], atol=5e-3, err_msg=name)


def test_a_zero_quota_in_whole_runs_and_in_an_average_has_the_same_price():
    limits = [ja.AtMost(PLACES[[3, 10]], 0)]
    expected = [0, 3.3646 / 3]
    assert_allclose(10 * ja.exact(ROWS, 10, constraints=limits).prices, expected, atol=1e-4)
    twice = ja.average([ROWS, 5 * ROWS])
    assert_allclose(ja.solve(twice, constraints=limits).prices, expected, atol=1e-4)


@each_form_and_dtype
@pytest.mark.parametrize("log", [True, False])
def test_a_scenario_of_probability_zero_does_not_count(backend, dtype, log):
    rows = ROWS.astype(dtype)
    rivals = ja.average([rows, rows[:, :2], np.nan * rows], [0, 1, 0], log=log)
    found = ja.solve(rivals, backend=backend).check()
    ends, best = 1.0 * (np.abs(X) == 1), 0 if log else 1
    assert_allclose(found.weights, ends / 2, atol=1e-6)
    assert np.count_nonzero(found.weights) == 2
    assert_allclose(found.value, best, atol=1e-5)
    assert not found.scenario_status.any()
    if backend == "auto" or log:
        whole = ja.exact(rivals, np.array([2, 4]), backend=backend).check()
        assert whole.counts.tolist() == [ends.tolist(), (2 * ends).tolist()]
    if backend == "auto":
        judged = ja.evaluate(rivals, ends)
        assert_allclose([judged.value, judged.efficiency_bound], [best, 1], atol=1e-4)
        assert_allclose(judged.sensitivities, (1 + X**2) / 2, rtol=1e-4)


def test_the_derivative_in_a_probability_of_zero_is_one_sided_or_nan():
    @jax.jit
    def outcome(share, scale):
        rivals = [scale * ROWS[:, :2], ROWS]
        found = ja.solve(ja.average(rivals, jnp.array([1 - share, share])), "A", tol=1e-12)
        return jnp.array([found.weights[0], found.value])

    backward, forward = (jax.jit(mode(outcome, (0, 1))) for mode in (jax.jacrev, jax.jacfwd))
    for slopes in (backward, forward):
        in_share, _ = slopes(1.0, 2.0)
        expected = (outcome(1.0, 2.0) - outcome(1 - STEP, 2.0)) / STEP
        assert_allclose(in_share, expected, rtol=1e-4)
        in_share, in_scale = slopes(0.0, 2.0)  # the best line cannot estimate the quadratic
        assert np.isnan(in_share).all()
        assert_allclose(in_scale, [0, -1], atol=1e-8)


@each_form_and_dtype
def test_equal_bounds_move_with_the_one_that_is_pressed(backend, dtype):
    lower, upper = 0.1 * PLACES[7] + 0.05 * PLACES[10], 1 - PLACES[[3, 5]].sum(0)
    upper[[7, 10]] = lower[[7, 10]]

    def slopes(**options):
        def outcome(lower, upper):
            found = ja.solve(ROWS.astype(dtype), lower=lower, upper=upper, **options)
            return jnp.append(found.weights, found.value)

        return np.array(jax.jit(jax.jacfwd(outcome, (0, 1)))(lower, upper))[..., [3, 5, 7, 10]]

    found = slopes(constraints=[ja.AtMost(2 + X, 5)], backend=backend)
    assert_allclose(found, slopes(), atol=2e-3)
    in_lower, in_upper = found[:, -1]
    assert np.sign(in_lower).tolist() == [-1, 0, -1, 0]
    assert np.sign(in_upper).tolist() == [0, 1, 0, 1]


def test_a_slack_constraint_changes_no_derivative_when_no_weight_is_free():
    def slope(**options):
        return jax.grad(lambda u: ja.solve(ROWS[:, :2], upper=u, **options).value)(
            np.full(11, 0.25)
        )

    assert_allclose(slope(constraints=[ja.AtMost(2 + X, 5)]), slope(), atol=1e-8)


def test_a_least_eigenvalue_has_its_higher_derivatives_unless_it_is_tied():
    def rows(t):
        return (X + t)[:, None] ** np.arange(3)

    def least(t):
        return ja.evaluate(rows(t), np.ones(11), "E").value

    def plainly(t):
        return jnp.linalg.eigvalsh(rows(t).T @ rows(t) / 11)[0]

    assert_allclose(jax.jit(jax.hessian(least))(0.3), jax.hessian(plainly)(0.3), rtol=1e-8)

    def tied(t):
        return ja.evaluate(t * np.eye(2), np.ones(2), "E").value

    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(tied)))(3.0)
    assert_allclose(slope, 3)
    assert np.isnan(curvature)


@both_forms
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matrices_from_long_sums_solve_as_their_factors_do(backend, dtype):
    scores = np.random.default_rng(0).choice([0.3, 1.1], (11, 4096, 1)) * ROWS[:, None]
    terms = (scores[..., None] * scores[..., None, :]).astype(dtype)
    matrices = np.cumsum(terms, 1)[:, -1]  # one by one, unlike `sum`
    found = ja.solve(ja.from_matrices(matrices), backend=backend).check()
    assert_allclose(found.weights, ja.solve(ja.from_factors(scores)).weights, atol=1e-3)
    indefinite = matrices - 0.01 * matrices * np.eye(3, dtype=dtype)
    assert ja.solve(ja.from_matrices(indefinite), backend=backend).status == ja.Status.INVALID_INPUT
