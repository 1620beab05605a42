"""Every order, for every kind of problem: of the weights, the value and the multipliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import powers

_RNG = np.random.default_rng(1)
START, DRIFT = _RNG.normal(size=(2, 3, 12, 3))
CONTRASTS = _RNG.normal(size=(5, 3))
COSTS = np.linspace(1, 3, 12)


def rows(t, scenario=0):
    return START[scenario] + 0.3 * jnp.sin(t) * DRIFT[scenario]


def with_derivatives(function, order):
    """A function that gives a row for the vector `function(t)`, and one for each derivative."""
    if order == 0:
        return lambda t: function(t)[None]

    def one_more(t):
        lower, higher = jax.jvp(with_derivatives(function, order - 1), (t,), (1.0,))
        return jnp.vstack([lower, higher[-1]])

    return one_more


def assert_each_order_is_the_slope_of_the_last(function, order, step=3e-3):
    """Returns the function's value at 0."""
    tower = jax.jit(with_derivatives(function, order))
    values = np.array([tower(t) for t in step * np.arange(-2, 3)])
    here, differences = values[2], np.tensordot([1, -8, 0, 8, -1], values, 1) / (12 * step)
    for found, expected in zip(here[1:], differences[:-1], strict=True):
        assert np.abs(expected).max() > 1e-3
        assert_allclose(found, expected, rtol=0, atol=2e-5 * np.abs(expected).max())
    return here[0]


def everything(*problem, **options):
    found = ja.solve(*problem, tol=1e-12, **options)
    fields = (found.weights, found.value, found.prices, found.least_favourable)
    return jnp.hstack([field for field in fields if field is not None])


def test_three_orders_under_a_budget_with_a_total_a_cap_and_a_prior():
    def outcome(t):
        budget = ja.AtMost(COSTS * jnp.exp(t * DRIFT[0, :, 0]), 3.2 + t)
        limits = {"total": 2 + t, "upper": 0.6 + t / 9, "prior": (1 + t) * np.eye(3) / 9}
        return everything(rows(t), "A", constraints=[budget], **limits)

    found = assert_each_order_is_the_slope_of_the_last(outcome, 3)
    assert found[:12].max() == 0.6
    assert found[-1] > 0.1


def test_three_orders_of_a_repeated_least_eigenvalue():
    """The third eigenvalue is apart, and bends the two that are tied.

    The step is long, since the solver finds E's dual only to about 1e-7.
    """

    def stretched(t):
        return rows(t, 1) * np.array([1, 1, 2])

    weights = assert_each_order_is_the_slope_of_the_last(
        lambda t: everything(stretched(t), "E"), 3, step=2e-2
    )[:12]
    least, second, third = np.linalg.eigvalsh((stretched(0).T * weights) @ stretched(0))
    assert_allclose(least, second, rtol=1e-8)
    assert third > 1.5 * second


def test_two_orders_of_a_worst_case_over_three_kinds_of_criterion():
    def outcome(t):
        rivals = ja.worst_case([rows(t), rows(t, 1)[:, :2], rows(t, 2)])
        return everything(rivals, ["D", "E", ja.Largest(CONTRASTS + t)])

    assert assert_each_order_is_the_slope_of_the_last(outcome, 2)[-3:].min() > 0.1


def test_two_orders_of_largest_above_a_floor_that_binds_and_one_that_does_not():
    def outcome(t):
        weighted = ja.Linear(jnp.diag(jnp.array([1, 2 + t])))
        floors = [
            ja.Floor(rows(t, 2)[:, :2], weighted, 0.7 + t / 9, prior=(1 + t) * np.eye(2) / 9),
            ja.Floor(rows(t, 1)[:, :2], weighted, 0.01),
        ]
        return everything(rows(t), ja.Largest(rows(t)[:6] + t), constraints=floors)

    found = assert_each_order_is_the_slope_of_the_last(outcome, 2)
    assert found[13] < -0.01
    assert found[14] == 0
    assert np.count_nonzero(found[15:] > 0.01) > 1


def test_a_floor_has_the_closed_forms_in_reverse_mode():
    """The line's efficiency e puts e²/2 at each end of a quadratic, so det M = e⁴(1 − e²)."""
    quadratic = powers(np.linspace(-1, 1, 5), 2)

    def outcome(e):
        floor = ja.Floor(quadratic[:, :2], "D", e)
        found = ja.solve(quadratic, constraints=[floor], tol=1e-11)
        return jnp.array([found.weights[0], found.value, found.prices[0]])

    def plainly(e):
        return jnp.array([e**2 / 2, jnp.log(e**4 * (1 - e**2)), (4 / e - 2 * e / (1 - e**2)) / 3])

    levels = np.array([0.85, 0.9])
    found = jax.jit(jax.vmap(jax.jacrev(jax.jacrev(outcome))))(levels)
    assert_allclose(found, jax.jit(jax.vmap(jax.hessian(plainly)))(levels), rtol=1e-6)


def test_a_list_of_criteria_is_evaluated_with_its_derivatives():
    def value(t):
        criteria = ["E", ja.Largest(CONTRASTS + t), "D"]
        scenarios = ja.average([rows(t)[:, :2], rows(t, 1), rows(t, 2)], jnp.array([1 + t, 2, 3]))
        floors = [ja.Floor(rows(t), "A", 0.1 + t)]
        return ja.evaluate(scenarios, COSTS + t, criteria, constraints=floors).value[None]

    assert_each_order_is_the_slope_of_the_last(value, 2)


def test_a_worst_case_in_which_all_of_many_scenarios_and_weights_count():
    places = np.arange(140)
    bumps = np.exp(-np.square(places - places[:, None]) / 0.8)[..., None]
    tilts = np.random.default_rng(0).normal(size=bumps.shape)
    found = assert_each_order_is_the_slope_of_the_last(
        lambda t: everything(ja.worst_case(bumps * jnp.exp(t * tilts))), 1
    )
    assert found.min() > 1e-3


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_repeated_rows_beside_an_ordinary_problem_and_a_failed_one(mode):
    """On (1, 0) and (0, 1) at costs 1 and 3, a budget b leaves (b − n)/2 of n for the second."""
    batch = np.tile(np.eye(2).repeat(100, 0), (4, 1, 1))
    batch[1, 1:-1] /= 2
    batch[2, 0] = np.nan
    costs = np.array([1, 3]).repeat(100)

    def outcome(limits):
        budget, total = limits
        found = ja.solve(batch, constraints=[ja.AtMost(costs, budget)], total=total, tol=1e-10)
        return jnp.column_stack([found.weights[:, -1], found.prices])

    def plainly(limits):
        budget, total = limits
        price = (1 / (budget - total) - 1 / (3 * total - budget)) / 2
        return jnp.array([(budget - total) / 2, price])

    limits = np.array([3.0, 2.0])
    expected = np.array([[0.01, 1], [1, 1], [0, 0], [0.01, 1]])[..., None] * mode(plainly)(limits)
    assert_allclose(jax.jit(mode(outcome))(limits), expected, atol=1e-7)
