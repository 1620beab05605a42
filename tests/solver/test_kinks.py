"""E and `Largest`: closed forms, many rows, and hard problems checked in long double."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxalloc as ja
from bench import hard_kinks, hard_problems
from tests import oracle
from tests.helpers import both_forms, needs_long_double, powers


@needs_long_double
@pytest.mark.parametrize(
    ("name", "k", "bounded"),
    [("E", 21, False), ("E", 150, True), ("few rows", 21, False), ("G", 150, False)],
)
def test_hard_problems_converge_with_true_bounds(name, k, bounded):
    found = hard_kinks.trial(1, 110, k, 4, name, bounded, "auto")
    assert (found["failed"], found["false"]) == (0, 0)


def test_an_eigenvalue_that_is_repeated_p_times_is_not_overstated(rng):
    """With many candidates on a sphere, the optimal M is the identity over p."""
    rows = np.stack([hard_problems.sphere(rng, 60, 4) for _ in range(200)])
    found = ja.solve(rows, "E").check()
    matrices = (rows.mT * np.asarray(found.weights)[:, None]) @ rows
    assert_allclose(found.value, np.linalg.eigvalsh(matrices)[:, 0], rtol=1e-13)
    assert_allclose(found.value, 1 / 4, rtol=1e-6)


@both_forms
def test_rows_whose_variances_span_twelve_decades(backend):
    """The least largest variance over the candidates themselves is always p."""
    rows = hard_problems.draw(np.random.default_rng(1), 4, 300, 4)[0][3]
    found = ja.solve(rows, ja.Largest(rows), backend=backend).check()
    assert_allclose(found.value, 4, rtol=1e-6)
    assert found.iterations < 60


def test_the_worst_of_many_rows_is_found_outside_the_first_set():
    """Hoel and Levine: to predict a cubic at 2, the least variance is T₃(2)² = 26²."""
    region = powers(np.r_[np.linspace(-1, 1, 3000), 2, np.linspace(-1.5, 1.5, 3000)], 3)
    found = ja.solve(powers(np.linspace(-1, 1, 41), 3), ja.Largest(region)).check()
    assert_allclose(found.value, 676, rtol=1e-6)
    assert_allclose(found.least_favourable[3000], 1, atol=1e-5)


def test_a_faint_row_must_still_be_estimable():
    """Every row but one asks only for the intercept, which a run at 0 estimates best."""
    region = np.r_[np.linspace(0.5, 1, 500)[:, None] * [1, 0, 0], [[0, 0, 1e-3]]]
    rows = powers(np.r_[0, np.linspace(0.5, 1, 10)], 2)
    found = ja.solve(rows, ja.Largest(region)).check()
    assert_allclose(found.value, np.exp(-oracle.score(rows, found.weights, "Largest", region)))


def test_a_register_of_shuffled_and_repeated_rows(rng):
    """Its most prominent rows are copies of a few, which do not span the parameters."""
    levels = rng.integers(3, size=(3, 12, 600))
    columns = [np.ones((12, 600)), *(levels[:2] == 1), *(levels[:2] == 2), levels[2]]
    rows = np.stack(columns, -1).astype(float)
    assert_allclose(ja.solve(rows, ja.Largest(rows)).check().value, 6, rtol=1e-6)
    assert ja.solve(rows, "A", constraints=[ja.Floor(rows, ja.Largest(rows), 0.5)]).converged.all()


@both_forms
def test_bounds_that_leave_one_design_certify_it(backend):
    rows, share = powers(np.linspace(-1, 1, 21), 2), 1 / 21
    bounds = {"lower": np.array([[share], [0]]), "upper": np.array([[1], [share]])}
    floor = ja.Floor(rows, ja.Largest(rows), 0.9)
    found = ja.solve(rows, "E", constraints=[floor], backend=backend, **bounds).check()
    assert_allclose(found.value, np.linalg.eigvalsh(rows.T @ rows / 21)[0])


def test_a_symmetric_grid_gets_a_symmetric_design_under_g():
    points = oracle.grid(np.linspace(-1, 1, 7), 4)
    rows = oracle.quadratic(points)
    weights = np.asarray(ja.solve(rows, ja.Largest(rows)).check().weights).reshape(7, 7, 7, 7)
    for image in (weights[::-1], weights.transpose(1, 2, 3, 0)):
        assert_allclose(weights, image, atol=1e-7)


@pytest.mark.parametrize("name", ["E", "G"])
def test_a_problem_gets_the_same_bits_in_any_batch(rng, name):
    rows = hard_problems.draw(rng, 9, 120, 4)[0]
    solve = jax.jit(lambda x: ja.solve(x, "E" if name == "E" else ja.Largest(x)))
    together = solve(rows)
    for index in range(len(rows)):
        assert_array_equal(solve(rows[index : index + 1]).weights[0], together.weights[index])


def test_float32_columns_that_are_dependent_but_for_rounding_stay_so_in_a_derivative(rng):
    """That search runs in float64, where the shares of a mixture no longer sum to 1."""
    parts = rng.dirichlet(np.ones(3), 12).astype(np.float32)
    rows = np.column_stack([np.ones(12, np.float32), parts])

    def value(scale, columns):
        return ja.solve(columns, ja.Largest(scale * columns[:5])).value

    slopes = [jax.grad(value)(np.float32(1), columns) for columns in (rows, parts)]
    assert_allclose(*slopes, rtol=1e-4)
