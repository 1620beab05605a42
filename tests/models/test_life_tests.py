import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import powers

# Found by quadrature of a numerically differentiated score, to ten digits.
WEIBULL = [  # zeta, then I11, I12, I22 at sigma = 1
    (-20, 2.06115362e-09, -4.122307241e-08, 8.265226018e-07),
    (-10, 4.53988992e-05, -0.0004539895073, 0.00458529964),
    (-5, 0.006715297932, -0.03358780572, 0.1747222342),
    (-3, 0.0485680071, -0.1463101871, 0.4899277077),
    (-2, 0.1265769815, -0.2574676433, 0.6545400502),
    (-1, 0.3077993724, -0.3366314617, 0.7036779409),
    (0, 0.6321205588, -0.1644790405, 0.8213469565),
    (0.5, 0.8077043545, 0.05394425088, 1.096676975),
    (1, 0.9340119642, 0.2720757938, 1.475933122),
    (2, 0.999382021, 0.4208558488, 1.817655206),
    (3, 0.9999999981, 0.4227843274, 1.82368063),
    (np.inf, 1, 0.4227843351, 1.823680661),
]
BIRNBAUM_SAUNDERS = [  # alpha, log censoring time less the location, I11, I12, I22
    (0.01, np.inf, 10000.25001, 0, 20000),
    (0.05, np.inf, 400.250156, 0, 800),
    (0.1, np.inf, 100.2506204, 0, 200),
    (0.25, np.inf, 16.25373607, 0, 32),
    (0.5, np.inf, 4.263347617, 0, 8),
    (1, np.inf, 1.289315385, 0, 2),
    (2, np.inf, 0.5860801144, 0, 0.5),
    (3, np.inf, 0.4793773427, 0, 0.2222222222),
    (5, np.inf, 0.4464332889, 0, 0.08),
    (10, np.inf, 0.456202768, 0, 0.02),
    (0.5, -1, 0.5963182162, -1.134597671, 2.210133602),
    (0.5, 0, 3.404913353, -1.784590404, 4),
    (0.5, 1, 4.24359665, -0.06883119849, 7.759902289),
    (1, -1, 0.6472591897, -0.7084665924, 0.8697605353),
    (1, 0, 0.9629675789, -0.5670442816, 1),
    (1, 1, 1.181734869, -0.2096770434, 1.591237882),
    (2, -1, 0.3481088245, -0.2572989393, 0.2200531388),
    (2, 0, 0.3726175287, -0.230524716, 0.25),
    (2, 1, 0.421200547, -0.172625556, 0.3190758845),
]
ONE = np.ones((1, 1))
weibull, birnbaum_saunders = jax.jit(ja.models.weibull), jax.jit(ja.models.birnbaum_saunders)
lognormal, loglogistic = jax.jit(ja.models.lognormal), jax.jit(ja.models.loglogistic)
LOG_SURVIVALS = {
    "weibull": lambda z: -jnp.exp(z),
    "lognormal": norm.logsf,
    "loglogistic": lambda z: -jax.nn.softplus(z),
}


def inspected(model):
    def information(rows, beta, sigma, end):
        times = jnp.asarray(end)[..., None] * np.array([0, 0.25, 0.5, 0.5, 1])
        return model(rows, beta, sigma, inspections=jnp.nan_to_num(times, posinf=jnp.inf))

    return information


MODELS = [weibull, birnbaum_saunders, lognormal, loglogistic]
INSPECTED = [inspected(model) for model in (weibull, lognormal, loglogistic)]


def entries(candidates):
    return np.asarray(candidates.matrices).reshape(-1, 4)[:, [0, 1, 3]]


def test_weibull_information_matches_the_reference_values():
    table = np.array(WEIBULL)
    assert_allclose(
        entries(weibull(np.ones((12, 1)), [0.0], 1.0, np.exp(table[:, 0]))), table[:, 1:], rtol=1e-8
    )
    assert_allclose(
        entries(weibull(ONE, [1.0], 0.6, np.exp(1.3))),
        [[2.243623207, 0.1498451413, 3.046324931]],
        rtol=1e-8,
    )


def test_birnbaum_saunders_information_matches_the_reference_values():
    table = np.array(BIRNBAUM_SAUNDERS)
    found = birnbaum_saunders(ONE, [0.0], table[:, 0], np.exp(table[:, 1:2]))
    assert_allclose(entries(found), table[:, 2:], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", ["weibull", "birnbaum_saunders", "normal"])
def test_information_is_the_covariance_of_the_simulated_score(rng, name):
    x, theta, end = (
        np.array([1.0, 0.5]),
        np.array([0.3, -0.4, 0.8]),
        np.inf if name == "normal" else 0.5,
    )
    draws = 400_000
    noise = {
        "weibull": theta[2] * np.log(rng.exponential(size=draws)),
        "birnbaum_saunders": 2 * np.arcsinh(theta[2] * rng.normal(size=draws) / 2),
        "normal": theta[2] * rng.normal(size=draws),
    }[name]

    def log_survival(theta, y):
        error = y - x @ theta[:2]
        if name == "weibull":
            return -jnp.exp(error / theta[2])
        return norm.logsf((error if name == "normal" else 2 * jnp.sinh(error / 2)) / theta[2])

    def log_likelihood(theta, y):
        survival, slope = jax.value_and_grad(log_survival, 1)(theta, jnp.minimum(y, end))
        return survival + jnp.where(y < end, jnp.log(-slope), 0)

    scores = jax.jit(jax.vmap(jax.grad(log_likelihood), (None, 0)))(theta, x @ theta[:2] + noise)
    arguments = (theta[2],) if name == "normal" else (theta[:2], theta[2], np.exp(end))
    expected = jax.jit(getattr(ja.models, name))(x[None], *arguments).matrices[0]
    assert_allclose(np.cov(np.asarray(scores).T), expected, atol=0.015 * float(expected.max()))


@pytest.mark.parametrize("model", MODELS + INSPECTED)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_and_gradients_stay_finite_far_beyond_the_tables(model, dtype):
    rows = np.array([-1e4, -300, -30, 0, 30, 300, 1e4], dtype)[:, None]

    def total(rows, scale):
        return model(rows, [1.0], scale, np.array([[[1.0]], [[np.inf]]])).matrices.sum()

    results = jax.jit(jax.value_and_grad(total, (0, 1)))(rows, np.array([1e-3, 1, 100], dtype))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("model", MODELS + INSPECTED)
def test_derivatives_match_central_differences(model):
    def total(t):
        return model(
            powers([0, 1, 2], 1) * t, jnp.array([0.2, -0.5]) * t, 0.7 * t, t
        ).matrices.sum()

    both = jax.jit(jax.value_and_grad(total))
    assert_allclose(both(1.0)[1], (both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_uncensored_designs_are_those_of_linear_regression_and_bad_scales_are_invalid(model):
    found = ja.solve(
        model(powers(np.linspace(-1, 1, 5), 2), [1.0, 2, 3], np.array([0.5, 0, -1, np.nan]))
    )
    assert_allclose(found.weights[0], [1 / 3, 0, 1 / 3, 0, 1 / 3], atol=1e-8)
    assert (found.status[1:] == ja.Status.INVALID_INPUT).all()


def test_the_quantile_contrast_is_the_gradient_of_the_log_quantile():
    z = -1.2815515655446004

    def contrast(*arguments, **options):
        return ja.models.quantile_contrast([1, 2], 0.1, *arguments, **options)._array

    assert_allclose(contrast(), [1, 2, np.log(-np.log(0.9))])
    assert_allclose(contrast("normal"), [1, 2, z])
    assert_allclose(contrast("lognormal"), [1, 2, z])
    assert_allclose(contrast("loglogistic"), [1, 2, -np.log(9)])
    slope = (np.arcsinh(2.000001 * z / 2) - np.arcsinh(1.999999 * z / 2)) / 1e-6
    assert_allclose(contrast("birnbaum_saunders", alpha=2), [1, 2, slope])
    with pytest.raises(ValueError, match="alpha is needed"):
        contrast("birnbaum_saunders")


def test_lognormal_information_is_escobar_and_meekers():
    expected = [[0.470216752, -0.553532222, 0.870842730]]
    assert_allclose(entries(lognormal(ONE, [1.0], 1.0, 1.0)), expected, rtol=1e-8)
    assert_allclose(entries(lognormal(ONE, [1.0], 1.0)), [[1, 0, 2]], atol=1e-13)
    uncensored = [[1 / 3, 0, (3 + np.pi**2) / 9]]
    assert_allclose(entries(loglogistic(ONE, [1.0], 1.0)), uncensored, atol=1e-13)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-4), (np.float64, 1e-11)])
def test_censored_lognormal_information_matches_its_closed_form_far_into_the_tails(dtype, rtol):
    zetas = [-12, -5, -0.5, 2, 7, 12] + [-35] * (dtype is np.float64)

    def closed_form(z):
        density, failing = mpmath.npdf(z), mpmath.ncdf(z)
        rest = density * (density / mpmath.ncdf(-z) - z)
        return [failing + rest, z * rest - density, 2 * failing + z * (z * rest - density)]

    with mpmath.workdps(60):
        expected = np.array([closed_form(mpmath.mpf(z)) for z in zetas], float)
    found = entries(lognormal(np.ones((1, 1), dtype), -np.array(zetas)[:, None], 1.0, 1.0))
    sizes = expected[:, :1]
    assert_allclose(found / sizes, expected / sizes, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize("name", LOG_SURVIVALS)
def test_censored_and_inspected_information_are_those_of_their_likelihoods(name):
    rows, theta = powers([-3, 0, 1, 4], 1), np.array([0.2, 0.5, 0.9])
    nodes, weights = np.polynomial.legendre.leggauss(200)
    times = np.array([0.3, 0.8, 1])

    def log_survival(y, x, theta):
        return LOG_SURVIVALS[name]((y - x @ theta[:2]) / theta[2])

    def watched(y, x, theta):
        survival, slope = jax.value_and_grad(log_survival)(y, x, theta)
        return survival + jnp.where(y < 0, jnp.log(-slope), 0)

    def until_the_end(x, theta):
        depth = 12 if name == "lognormal" else 40
        return np.append(depth * (nodes - 1) / 2, 0), np.append(depth * weights / 2, 1)

    def counted(y, x, theta):
        survival = jnp.exp(log_survival(np.log(times), x, theta))
        return jnp.log(-jnp.diff(survival, prepend=1, append=0)[y])

    model = getattr(ja.models, name)
    expected = ja.models.likelihood(watched, rows, theta, outcomes=until_the_end)
    assert_allclose(model(rows, theta[:2], theta[2], 1).matrices, expected.matrices, 1e-9)
    expected = ja.models.likelihood(counted, rows, theta, outcomes=np.arange(4))
    found = model(rows, theta[:2], theta[2], inspections=[0, 0.3, 0.8, 0.8, 1])
    assert_allclose(found.matrices, expected.matrices, rtol=1e-9)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-7)])
def test_inspecting_a_lognormal_test_every_thousand_hours(dtype, rtol):
    rows = powers(11605 / (np.arange(10, 81) + 273.15), 1).astype(dtype)
    aim = ja.models.quantile_contrast(rows[0], 0.1, "lognormal")
    plans = [{"censor_time": 5000}, {"inspections": np.arange(1000, 5001, 1000)}]
    found = ja.solve(ja.stack(lognormal(rows, [-13.54, 0.63], 0.98, **plan) for plan in plans), aim)
    assert_allclose(found.check().value, [20.568882, 25.981453], rtol=rtol)


def test_inspections_out_of_order_are_invalid_and_wrong_ones_raise():
    times = np.array([[1, 2], [2, 1], [-1, 2], [0, 0], [1, np.nan]])[:, None]
    found = ja.solve(weibull(powers([0, 1], 1), [0.0, 1], 1.0, inspections=times))
    assert list(found.status) == [0] + [ja.Status.INVALID_INPUT] * 4
    with pytest.raises(ValueError, match="the last inspection ends the test"):
        ja.models.weibull(ONE, [1], 1, 5, inspections=[1, 2])
    with pytest.raises(ValueError, match=r"inspections must have shape \(m,\)"):
        ja.models.weibull(ONE, [1], 1, inspections=np.ones((3, 2)))
