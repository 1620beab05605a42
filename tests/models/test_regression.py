import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from examples.move_points import THETA, concentration
from tests import oracle
from tests.helpers import powers

glm = jax.jit(ja.models.glm, static_argnums=(2, 3))
nonlinear = jax.jit(ja.models.nonlinear, static_argnums=0)
MEANS = {
    "logit": lambda eta: 1 / (1 + mpmath.exp(-eta)),
    "probit": mpmath.ncdf,
    "cloglog": lambda eta: 1 - mpmath.exp(-mpmath.exp(eta)),
    "log": mpmath.exp,
    "inverse": lambda eta: 1 / eta,
    "identity": lambda eta: eta,
}
VARIANCES = {
    "binomial": lambda m: m * (1 - m),
    "poisson": lambda m: m,
    "gamma": lambda m: m * m,
    "gaussian": lambda m: 1,
}
LINKS = {
    "binomial": "logit probit cloglog",
    "poisson": "log identity",
    "gamma": "inverse log identity",
    "gaussian": "identity log",
}


@pytest.mark.parametrize(
    ("family", "link"), [(f, link) for f in LINKS for link in LINKS[f].split()]
)
def test_glm_weights_match_their_definition_in_high_precision(family, link):
    etas = (
        [0.01, 1, 4.9, 5.1]
        + [-30, -13, -11, -1, 0] * (link not in ("identity", "inverse"))
        + [30] * (link != "cloglog")
    )
    with mpmath.workdps(400):
        mean = MEANS[link]
        expected = [
            float(mpmath.diff(mean, e) ** 2 / VARIANCES[family](mean(mpmath.mpf(e)))) for e in etas
        ]
    found = glm(np.ones((1, 1)), np.array(etas, float)[:, None], family, link).matrices
    assert_allclose(found.ravel(), expected, rtol=1e-11)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_extreme_predictors_and_nan_rows_leave_gradients_finite(link):
    rows = np.array([[-1e5], [-200], [0], [200], [1e5], [np.nan]], np.float32)
    slope = jax.jit(jax.grad(lambda beta: glm(rows, beta, "binomial", link)._array[:5].sum()))
    assert np.isfinite(slope(np.ones(1, np.float32))).all()


def test_published_locally_optimal_designs():
    x, high = np.linspace(-5, 5, 1001), np.linspace(9, 12, 121)
    times = np.r_[np.arange(1, 481) / 10, 0.2288, 1.3886, 18.417]
    problems = [
        glm(powers(x, 1), [0.9, 0.8], "poisson"),
        glm(powers(x, 1), [0.9, 0.8], "binomial"),
        glm(powers(high, 1), [22, 16], "poisson"),
        nonlinear(concentration, times, THETA),
        glm(powers([-1, 1, 2], 1), [0, 1], "gamma"),
    ]
    found = ja.solve(ja.stack(problems), tol=1e-9)
    assert list(found.status) == [0, 0, 0, 0, ja.Status.INVALID_INPUT]
    assert_allclose(found.value[:4], [8.2462871, -2.5470826, 420.45482, 7.3886924], rtol=2e-7)
    supports = [list(np.flatnonzero(weights)) for weights in found.weights[:4]]
    assert (supports[0], supports[2], supports[3]) == ([750, 1000], [115, 120], [480, 481, 482])
    assert all(min(abs(x[index] + 3.054), abs(x[index] - 0.804)) < 0.01 for index in supports[1])


@pytest.mark.parametrize("hill", [0.5, 1.0, 2.5])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [0, 1, 2])
def test_a_dose_of_zero_has_its_limiting_information(hill, dtype, form):
    theta = np.array([0.5, 2, 3, hill], dtype)
    found, slope = at_zero_dose(theta, form)
    assert_allclose(found, np.diag([np.e, 0, 0, 0]), atol=1e-5)
    assert_allclose(slope, [2 * np.e, 0, 0, 0], atol=1e-3)


@jax.jit(static_argnums=1)
def at_zero_dose(theta, form):
    def mean(dose, t):
        power = [
            lambda: (dose / t[2]) ** t[3],
            lambda: dose ** t[3] / t[2],
            lambda: jnp.exp(t[3] * jnp.log(dose / t[2])),
        ][form]()
        return jnp.exp(t[0]) + t[1] * power / (1 + power)

    def information(theta):
        return ja.models.nonlinear(mean, jnp.array([0, 1], theta.dtype), theta).matrices[0]

    return information(theta), jax.grad(lambda t: information(t).sum())(theta)


def test_vector_responses_batches_and_true_singularities():
    points, theta = np.array([[1.0, 2], [3, 0]]), np.array([[1.0, 2], [3, 4]])
    found = nonlinear(lambda x, t: jnp.array([t[0] * t[1] * x[0], t[1] * x[1]]), points, theta)
    jacobian = np.array([[4, 3], [0, 2]])
    assert found.batch_shape == (2,)
    assert_allclose(found.matrices[1, 0], jacobian.T @ jacobian)
    assert not np.isfinite(
        nonlinear(lambda x, t: t[0] * jnp.log(x), np.zeros(1), np.ones(1)).matrices
    ).any()


def test_wrong_arguments_raise():
    with pytest.raises(ValueError, match="binomial link must be one of 'logit'"):
        ja.models.glm(np.eye(2), [1, 1], "binomial", "inverse")
    with pytest.raises(ValueError, match=r"beta must have shape \(\.\.\., 2\)"):
        ja.models.glm(np.eye(2), [1], "poisson")
    with pytest.raises(ValueError, match="censor_time must be a scalar"):
        ja.models.weibull(np.eye(2), [1, 1], 1, [1, 2, 3])


@pytest.mark.parametrize("hill", [6, 7, 12])
def test_a_steep_hill_curve_has_its_information_in_float32(hill):
    doses, theta = np.linspace(0, 1000, 101), np.array([0, 1, 100, hill])
    found = nonlinear(hill_curve, doses.astype(np.float32), theta.astype(np.float32))
    share = doses**hill / (100.0**hill + doses**hill)
    slope, logs = share * (1 - share), np.log(np.maximum(doses, 1) / 100)
    rows = np.column_stack([np.ones(101), share, -hill / 100 * slope, logs * slope])
    assert_allclose(found.matrices, oracle.as_matrices(rows), atol=1e-5)
    assert_allclose(ja.solve(found).check().value, ja.solve(rows).value, atol=1e-3)


def hill_curve(x, t):
    return t[0] + t[1] * x ** t[3] / (t[2] ** t[3] + x ** t[3])


def test_a_mean_that_overflows_is_said_to():
    doses, theta = np.linspace(0, 1000, 101, dtype=np.float32), np.float32([0, 1, 100, 14])
    with pytest.raises(ja.SolveError, match=r"mean overflows.*float64"):
        ja.solve(nonlinear(hill_curve, doses, theta)).check()


def test_parameters_in_a_dictionary_and_errors_with_a_covariance():
    def mean(t, theta):
        return theta["size"] * jnp.exp(-theta["rate"] * t) * jnp.array([1, t])

    times, theta = np.array([0.0, 1, 2]), {"size": 3, "rate": 0.5}
    rows = np.array([np.exp(-t / 2) * np.outer([1, t], [-3 * t, 1]) for t in times])
    covariance = np.array([[2, 0.5], [0.5, 1]])
    found = ja.models.nonlinear(mean, times, theta, variance=covariance)
    assert_allclose(found.matrices, rows.mT @ np.linalg.inv(covariance) @ rows)
    for variance in (lambda mu: mu[0] ** 2, lambda t, theta: 9 * jnp.exp(-2 * theta["rate"] * t)):
        found = ja.models.nonlinear(mean, times, theta, variance=variance)
        assert_allclose(found.matrices, rows.mT @ rows * np.exp(times)[:, None, None] / 9)


def hill(dose, theta):
    rise = (dose / theta[2]) ** theta[3]
    return theta[0] + theta[1] * rise / (1 + rise)


@pytest.mark.parametrize("variance", [lambda mean: mean**2, lambda d, t: hill(d, t) ** 2])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_variance_function_has_a_gradient_at_a_dose_of_zero(variance, dtype):
    def value(middle):
        doses, theta = np.array([0, 1, 3, 10, 30, 100], dtype), [1, 2, middle, 0.7]
        trial = ja.models.nonlinear(hill, doses, jnp.array(theta, dtype), variance=variance)
        return ja.solve(trial).value

    assert_allclose(jax.jit(jax.grad(value))(dtype(10)), -0.2613084, rtol=1e-4)
