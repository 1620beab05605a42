import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
from tests.helpers import both_forms, powers


def test_many_candidates_in_awkward_orders(rng):
    normal = rng.normal(size=(5, 20_001, 4))
    normal[1] = normal[1, np.argsort((normal[1] ** 2).sum(1))]
    normal[2] /= np.linalg.norm(normal[2], axis=1, keepdims=True)  # every candidate ties
    normal[3, 1:, 3] = 0  # one candidate alone knows a parameter
    normal[4] = powers(np.linspace(-1, 1, 20_001), 3)
    mask = np.arange(20_001) != 77
    found = ja.solve(np.where(mask[:, None], normal, np.nan), mask=mask).check()
    for rows, weights, bound in zip(
        normal, np.asarray(found.weights), found.efficiency_bound, strict=True
    ):
        assert_allclose(bound, oracle.bound(rows[mask], weights[mask], "D"), atol=1e-11)
        assert np.count_nonzero(weights) < 100


@both_forms
def test_a_support_larger_than_the_set_is_reached_under_bounds(rng, backend):
    rows, lower = rng.normal(size=(5000, 3)), np.where(np.arange(5000) < 400, 1e-4, 0)
    found = ja.solve(
        rows, "A", lower=lower, upper=1e-3, prior=0.1 * np.eye(3), backend=backend
    ).check()
    assert (
        oracle.bound(rows, found.weights, "A", None, 0.1 * np.eye(3), lower, 1e-3)
        >= found.efficiency_bound
    )
    assert (found.weights == 1e-3).sum() > 900
    assert_allclose(found.weights.sum(), 1, atol=1e-13)


def test_a_singular_optimum_on_a_fine_grid_is_certified():
    rows = powers(np.linspace(-1, 1, 2001), 3)
    found = ja.solve(rows, ja.Contrast([rows[1300], [0, 0, 1, 0]])).check()
    assert_allclose(found.value, [1, 4], rtol=1e-6)
    assert list(np.flatnonzero(found.weights[0])) == [1300]
    assert_allclose(found.weights[1, ::1000], [0.25, 0.5, 0.25], atol=1e-6)


def test_predicting_at_any_point_of_a_surface_puts_every_run_there(rng):
    rows = oracle.quadratic(oracle.grid(np.linspace(-1, 1, 51), 2))
    points = rng.integers(len(rows), size=30)
    found = ja.solve(rows, ja.Contrast(rows[points])).check()
    assert_allclose(found.value, 1, rtol=1e-6)
    assert_allclose(found.weights[np.arange(30), points], 1, atol=1e-6)


def test_a_singular_optimum_among_many_duplicates_is_certified(rng):
    rows = rng.integers(-1, 2, (60, 1000, 3)).astype(float)
    found = ja.solve(rows, ja.Contrast([0, 0, 1])).check()
    assert_allclose(found.value, 1, rtol=1e-6)  # no entry exceeds 1, so no variance is less


def test_memory_for_a_gradient_is_a_small_multiple_of_the_input():
    rows = jax.ShapeDtypeStruct((10**6, 10), float)
    program = jax.jit(jax.grad(lambda x: (ja.solve(x).weights ** 2).sum())).lower(rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < 6 * 8 * 10**7


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("criterion", ["D", "I", ja.Subset([1])])
def test_a_symmetric_grid_gets_a_symmetric_design_where_the_optimum_is_not_unique(criterion, dtype):
    levels = np.linspace(-1, 1, 7), np.linspace(-1, 1, 5), np.arange(3)
    a, b, catalyst = (axis.ravel() for axis in np.meshgrid(*levels, indexing="ij"))
    main_effects = np.column_stack([np.ones(105), a, b, catalyst == 1, catalyst == 2])
    for rows in (main_effects, np.column_stack([main_effects, a * a, b * b, a * b])):
        weights = np.reshape(ja.solve(rows.astype(dtype), criterion).check().weights, (7, 5, 3))
        for mirrored in (weights[::-1], weights[:, ::-1], np.roll(weights, 1, 2)):
            assert_allclose(mirrored, weights, atol=1e-3 if dtype == np.float32 else 1e-7)


@both_forms
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_a_long_list_whose_bounds_leave_one_design(rng, side, backend):
    """No candidate can enter a round. The batch's later problem must still be solved."""
    rows, share = rng.normal(size=(200, 3)), 1 / 200
    bounds = np.array([share] * 8 + [0 if side == "lower" else 1])[:, None]
    found = ja.solve(rows, backend=backend, **{side: bounds}).check()
    assert_allclose(found.weights[:8], share)
    assert_allclose(found.value[:8], oracle.value(rows, np.full(200, share), "D"))
    assert (found.efficiency_bound >= 1 - 1e-6).all()
