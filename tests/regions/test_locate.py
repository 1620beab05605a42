import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import robust_cases

NAMES = [
    "sextic",
    "Emax",
    "Poisson",
    "mixture",
    "disc",
    "discharge",
    "seven factors",
    "singular area",
]


@pytest.mark.parametrize("name", [*NAMES, "logistic", "ED05", "area"])
def test_published_points(name):
    case = (robust_cases.regions() if name in NAMES else robust_cases.averages())[name]
    found = ja.locate(case.model, case.low, case.high, case.criterion, levels=case.levels).check()
    assert found.searched_bound >= 1 - 1e-6
    if case.value is not None:
        assert_allclose(found.value, case.value, rtol=5e-7, atol=1e-6)
    if case.points is not None:
        assert_allclose(found.points[:, 0], case.points, rtol=1e-4, atol=2e-6)
        assert_allclose(found.weights, case.weights or 1 / len(case.points), atol=1e-5)
    assert len(found.points) <= 37  # p(p + 1)/2 + 1, for the largest p
    if case.count is not None:
        assert len(found.points) == case.count


def test_a_singular_optimum_is_certified_from_any_starts():
    case = robust_cases.regions()["singular area"]
    for key in jax.random.split(jax.random.key(0), 4):
        found = ja.locate(case.model, case.low, case.high, case.criterion, key=key).check()
        assert_allclose(found.value, case.value, rtol=5e-7)


def test_i_is_over_the_box_and_failures_have_a_status():
    found = ja.locate(lambda x: x ** np.arange(3), -1, 1, "I")
    assert_allclose([found.value, *found.weights], [32 / 15, 0.25, 0.5, 0.25], atol=1e-4)
    with pytest.raises(ja.SolveError, match="SINGULAR"):
        ja.locate(lambda x: x * np.ones(2), 0, 1).check()
    with pytest.raises(ValueError, match="low <= high"):
        ja.locate(lambda x: x, 1, 0)


def test_a_mean_that_solves_an_ode():
    def decay(t, theta):  # by Heun's method; the exact mean is a·exp(−kt)
        h = t[0] / 200
        step = 1 - theta[1] * h + (theta[1] * h) ** 2 / 2
        return jax.lax.scan(lambda y, _: (y * step, None), theta[0], length=200)[0]

    found = ja.locate(lambda t: ja.models.nonlinear(decay, t, np.array([3, 0.5])), 0, 9).check()
    assert_allclose(found.points[:, 0], [0, 2], atol=1e-3)


def test_the_published_times_for_a_reaction_lie_on_a_fine_grid():
    case, times = robust_cases.regions()["reaction"], np.arange(0, 20, 0.01)
    weights = ja.solve(case.model(times[:, None])).check().weights
    assert_allclose(times[weights > 0], [1.23, 6.86])


def test_a_numpy_model_may_write_to_its_points():
    def rows(points):
        points[points < 0.25] = 0.25
        return np.hstack([np.ones_like(points), points])

    assert_allclose(ja.locate(rows, 0, 1).check().value, np.log(0.375**2))


def test_a_model_whose_values_have_changed_is_not_taken_for_the_old_one():
    rates = np.ones(1)

    def decay(t):
        return t * jnp.exp(-t * rates.copy())

    for rates[0] in (1, 4):
        assert_allclose(ja.locate(decay, 0, 5).points, [[1 / rates[0]]], atol=1e-6)
