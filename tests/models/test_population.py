import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms, slope_and_difference
from tests.published_models import (
    WARFARIN_HOURS,
    WARFARIN_OMEGA,
    WARFARIN_THETA,
    oral,
    proportional,
    subsets,
    tolmetin,
    warfarin,
)

CORRELATED = np.array([[0.07, 0.03, 0.1], [0.03, 0.02, 0.09], [0.1, 0.09, 0.6]])
ALL_SUBSETS = subsets(8, range(1, 9))


def combined(responses, sigma):
    return (sigma[0] + sigma[1] * responses) ** 2


@pytest.mark.parametrize(
    ("changes", "determinant"),
    [
        ({}, 5.996147e22),
        ({"full": True}, 1.22037e24),
        ({"sigma": 0.1, "variance": lambda f, sigma: (sigma * f) ** 2}, 2.398459e21),
        ({"omega": CORRELATED}, np.exp(85.888228)),
        (
            {
                "hours": np.append(WARFARIN_HOURS, [9, 12, 48, 96]),
                "points": [100.0],
                "theta": [0.13, 8, 1.6],
                "omega": [0.06, 0.02, 0.7],
                "sigma": [0.6, 0.07],
                "variance": combined,
            },
            7.5038812e22,
        ),
    ],
)
def test_warfarin_has_the_information_that_poped_and_pfim_publish(changes, determinant):
    assert_allclose(np.linalg.det(32 * warfarin(**changes).matrices[0]), determinant, rtol=1e-6)


@pytest.fixture(scope="module")
def every_subset():
    return {full: warfarin(schedules=ALL_SUBSETS, full=full) for full in (False, True)}


@both_forms
def test_three_samples_from_each_subject(every_subset, backend):
    for full, expected in ((False, 24.169610), (True, 25.776964)):
        found = ja.solve(every_subset[full], mask=ALL_SUBSETS.sum(1) == 3, backend=backend)
        assert_allclose(found.check().value, expected, atol=1e-5)


def test_four_groups_that_may_repeat_a_time_match_popeds_search():
    triples = np.array(list(itertools.combinations_with_replacement(range(8), 3)))
    schedules = (triples[:, :, None] == np.arange(8)).reshape(len(triples), -1)
    found = ja.exact(warfarin(np.tile(WARFARIN_HOURS, 3), schedules=schedules), 4).check()
    assert_allclose(found.value - 7 * np.log(4), 24.2597, atol=1e-4)


@both_forms
def test_a_budget_for_subjects_and_samples(every_subset, backend):
    budget = {"total": None, "constraints": [ja.AtMost(4 + ALL_SUBSETS.sum(1), 384)]}
    found = ja.solve(every_subset[False], tol=1e-9, backend=backend, **budget).check()
    used = np.flatnonzero(found.weights > 1e-3)
    assert_allclose(found.value, 53.440324, atol=1e-6)
    assert_allclose(found.weights[used], [21.231, 23.794], atol=1e-3)
    hours = [list(WARFARIN_HOURS[schedule]) for schedule in ALL_SUBSETS[used]]
    assert hours == [[0.5, 6, 24, 120], [0.5, 6, 24, 36, 120]]
    best = ja.solve(every_subset[True], backend=backend, **budget).check()
    reached = np.linalg.slogdet(np.tensordot(found.weights, every_subset[True].matrices, 1))[1]
    assert_allclose(np.exp((reached - best.value) / 7), 0.77, atol=0.005)


def test_tolmetin_has_pfims_design():
    found = ja.solve(tolmetin(), tol=1e-9).check()
    assert_allclose(30 * np.exp(found.value / 14), 36.091946, atol=1e-6)
    assert_allclose(30 * found.weights[found.weights > 0], [6.746, 13.291, 9.963], atol=1e-3)


def test_full_information_is_that_of_the_linearised_normal_density():
    """With correlated effects, a dictionary for theta, and schedules of different lengths."""
    hours, doses = WARFARIN_HOURS[:5], np.array([20.0, 70])
    schedules = np.array([[1, 0, 0, 1, 1], [0, 1, 0, 0, 0], [0, 0, 0, 0, 0], [1, 1, 1, 1, 1]], bool)
    upper = np.triu_indices(3, 1)
    values = np.r_[WARFARIN_THETA, WARFARIN_OMEGA, CORRELATED[upper], 0.2, 0.1]

    def moments(values, dose):
        half = jnp.diag(values[3:6] / 2).at[upper].set(values[6:9])
        mean = oral(hours)(dose, values[:3], jnp.zeros(3))
        effects = jax.jacfwd(oral(hours), 2)(dose, values[:3], jnp.zeros(3))
        return mean, effects @ (half + half.T) @ effects.T + jnp.diag(combined(mean, values[9:]))

    both = jax.jit(lambda dose: (moments(values, dose)[1], *jax.jacfwd(moments)(values, dose)))
    expected = []
    for dose, kept in itertools.product(doses, schedules):
        covariance, slopes, changes = map(np.asarray, both(dose))
        inverse = np.linalg.inv(covariance[kept][:, kept])
        changes = np.einsum("ij,jka->ika", inverse, changes[kept][:, kept])
        of_mean = slopes[kept].T @ inverse @ slopes[kept]
        expected.append(of_mean + np.einsum("ija,jib->ab", changes, changes) / 2)

    def mean(dose, theta, eta):
        return oral(hours)(dose, jnp.array([theta["CL"], theta["V"], theta["ka"]]), eta)

    def information(schedules):
        theta = {"ka": 1.0, "CL": 0.15, "V": 8.0}
        options = {"variance": combined, "schedules": schedules, "full": True}
        return ja.models.mixed(mean, doses, theta, CORRELATED, [0.2, 0.1], **options).matrices

    assert_allclose(information(schedules), expected, rtol=1e-8, atol=1e-9)
    assert_allclose(jax.jit(information)(schedules), expected, rtol=1e-8, atol=1e-9)


def test_a_random_intercept_has_its_textbook_information():
    found = ja.models.mixed(lambda x, t, eta: (t[0] + eta[0]) * jnp.ones(5), [0.0], [3.0], [2], 0.5)
    total = 0.25 + 5 * 2
    expected = [
        [5 / total, 0, 0],
        [0, 12.5 / total**2, 2.5 / total**2],
        [0, 2.5 / total**2, (4 / 0.25**2 + 1 / total**2) / 2],
    ]
    assert_allclose(found.matrices[0], expected, atol=1e-13)


def test_an_adjoint_solver_gives_the_closed_forms_information():
    hours = np.array([0, 1.0, 4])

    def solved(dose, theta, eta):
        return odeint(lambda y, _: -theta[0] * jnp.exp(eta[0]) * y, dose, hours)[1:]

    def closed(dose, theta, eta):
        return dose * jnp.exp(-theta[0] * jnp.exp(eta[0]) * hours[1:])

    found, expected = (
        ja.models.mixed(mean, [0.0, 3], [0.4], [0.1], 0.2).matrices for mean in (solved, closed)
    )
    assert_allclose(found, expected, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("full", [False, True])
def test_a_placebo_has_its_limiting_information(full):
    def mean(dose, theta, eta):
        rise = (dose / (theta[1] * jnp.exp(eta[1]))) ** 0.5
        return theta[0] + eta[0] + rise / (1 + rise) * jnp.arange(2)

    found = ja.models.mixed(mean, [0.0, 1e-40], [1.0, 5], [0.3, 0.1], 0.5, full=full).matrices
    assert_allclose(found[0], found[1], atol=1e-15)


@pytest.mark.parametrize("units", [1e-6, 1e6])
def test_float32_and_raw_units_give_the_same_design(units):
    options = {"points": np.float32([70 * units]), "theta": np.float32(WARFARIN_THETA)}
    model = warfarin(np.float32(WARFARIN_HOURS), schedules=subsets(8, [3]), **options)
    assert model.dtype == np.float32
    assert_allclose(ja.solve(model).check().value, 24.169610, atol=2e-3)


def test_impossible_values_are_invalid_and_spare_their_neighbours_gradient():
    theta = np.tile(WARFARIN_THETA, (6, 1))
    omega = np.tile(CORRELATED, (6, 1, 1))
    sigma = np.full((6, 1), 0.01)
    theta[1, 1], theta[2, 0], sigma[3] = 0, np.nan, -1e-6
    omega[4, 0, 1] = 0
    omega[5] = 2 * np.ones((3, 3)) - np.eye(3)

    def value(hours):
        model = warfarin(hours, theta=theta, omega=omega, sigma=sigma, schedules=subsets(4, [3]))
        found = ja.solve(model, tol=1e-12)
        return found.value[0], found.status

    both = jax.jit(jax.value_and_grad(value, has_aux=True))
    hours, step = np.array([0.5, 3, 24, 100]), np.array([0, 1e-5, 0, 0])
    (_, status), slope = both(hours)
    assert list(status) == [0] + [ja.Status.INVALID_INPUT] * 5
    assert_allclose(slope[1], (both(hours + step)[0][0] - both(hours - step)[0][0]) / 2e-5, 1e-5)


def test_a_response_without_variance_spoils_only_the_schedules_that_measure_it():
    found = warfarin(np.array([0.0, 1, 24]), schedules=[[1, 1, 0], [0, 1, 1]]).matrices
    assert list(np.isfinite(found).all((1, 2))) == [False, True]


def test_a_response_that_is_not_finite_spoils_its_point_and_not_only_the_gradient():
    def mean(dose, theta, eta):
        return jnp.log(dose * theta[0] * np.array([0, 1, 4])) + eta[0]

    found = ja.models.mixed(mean, [1.0], [2.0], [0.1], 0.1, schedules=[[0, 1, 1]])
    assert np.isnan(found.matrices).all()


@pytest.mark.parametrize("error", [0, 1e-20])
def test_errors_that_are_zero_or_lost_in_rounding_are_invalid(error):
    found = warfarin(sigma=[], variance=lambda f, sigma: error, schedules=subsets(8, [5]))
    assert found.p == 6
    assert np.isnan(found.matrices).all()


def test_an_unstable_adjoint_is_refused_where_it_is_wrong():
    """`odeint` runs the emptying gut backwards, which fails over the long waits."""

    def solved(hours, theta, eta):
        clearance, volume, absorption = theta * jnp.exp(eta)
        flows = jnp.array([[-absorption, 0], [absorption, -clearance / volume]])
        amounts = odeint(lambda y, _: flows @ y, jnp.array([70.0, 0]), jnp.append(0, hours))
        return amounts[1:, 1] / volume

    hours = np.array([[0.5, 2, 6], [0.5, 24, 72]])
    values = (WARFARIN_THETA, WARFARIN_OMEGA, 0.01)
    early, late = ja.models.mixed(solved, hours, *values, variance=proportional).matrices
    assert_allclose(early, warfarin(hours[0]).matrices[0], rtol=1e-4, atol=1e-4)
    assert np.isnan(late).all()


def test_derivatives_in_the_points_and_all_planning_values_match_differences(rng):
    def information(doses, theta, omega, sigma):
        values = {"points": doses, "theta": theta, "omega": omega, "sigma": sigma}
        options = {"variance": combined, "schedules": subsets(3, [1, 3]), "full": True}
        return warfarin(np.array([1.0, 6, 72]), **values, **options).matrices

    at = (np.array([70.0]), WARFARIN_THETA, WARFARIN_OMEGA, np.array([0.2, 0.1]))
    along = [value * rng.normal(size=value.shape) for value in at]
    assert_allclose(*slope_and_difference(information, at, along), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"omega": np.ones((5, 3))}, r"omega\[\.\.\., None, :\]"),
        ({"schedules": np.ones((2, 7))}, r"schedules must have shape \(s, 8\)"),
        ({"schedules": [WARFARIN_HOURS]}, "booleans, not times"),
        ({"variance": None, "sigma": [1, 2]}, r"sigma\[\.\.\., None\]"),
        ({"variance": lambda f, sigma: jnp.eye(8)}, "one variance for each of the 8"),
        ({"points": np.ones(10**7)}, "the limit is 500,000,000"),
        ({"theta": np.ones((2, 3)), "sigma": np.ones((3, 1))}, "do not broadcast"),
    ],
)
def test_wrong_arguments_raise(changes, message):
    with pytest.raises(ValueError, match=message):
        warfarin(**changes)
