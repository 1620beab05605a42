import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms, powers, slope_and_difference

X = np.linspace(0, 1, 101)
COUNTS_THETA = np.array([2.5, -4, 1, 3])
NODES, WEIGHTS = np.polynomial.legendre.leggauss(64)


def negative_binomial(y, mean, size):
    constant = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return constant - size * jnp.log1p(mean / size) + y * jnp.log(mean / (size + mean))


def mean_count(x, theta):
    return jnp.exp(theta[0] + theta[1] * x + theta[2] * x**2)


def counts(y, x, theta):
    return negative_binomial(y, mean_count(x, theta), theta[3])


def normal(y, x, theta):
    return stats.norm.logpdf(y, theta[0] * x, theta[1])


def around_the_mean(x, theta):
    return theta[0] * x + 9 * theta[1] * NODES, 9 * theta[1] * WEIGHTS


def draw_normal(key, x, theta):
    return theta[0] * x + theta[1] * jax.random.normal(key, dtype=theta.dtype)


@pytest.fixture(scope="module")
def summed_counts():
    return ja.models.likelihood(counts, X, COUNTS_THETA, outcomes=np.arange(300))


@both_forms
def test_counts_with_an_estimated_size(summed_counts, backend):
    found = ja.solve(summed_counts, tol=1e-9, backend=backend).check()
    assert_allclose(found.value, -9.577757, atol=1e-6)
    assert_allclose(found.weights[np.array([0, 37, 100])], [0.44802, 0.29807, 0.25391], atol=1e-5)


def test_the_negative_binomial_is_that_likelihoods_block_for_beta(summed_counts):
    found = ja.models.glm(powers(X, 2), COUNTS_THETA[:3], "negative_binomial", size=3).matrices
    assert_allclose(found, summed_counts.matrices[:, :3, :3], atol=1e-12)
    assert_allclose(summed_counts.matrices[:, :3, 3], 0, atol=1e-12)


def test_the_negative_binomial_has_ldods_design():
    """LDOD's mean is a·exp(−bx). Its parameter a = 2, in place of log a, takes log 4 off."""
    x = np.array([*np.linspace(-3, 3, 61), -0.811587])
    sizes = np.array([10, 0, -1, np.nan])
    found = ja.solve(ja.models.glm(powers(x, 1), [np.log(2), -3], "negative_binomial", size=sizes))
    assert_allclose(found.value[0] - np.log(4), 3.035000, atol=1e-6)
    assert list(np.flatnonzero(found.weights[0])) == [0, 61]
    assert (found.status[1:] == ja.Status.INVALID_INPUT).all()
    identity = ja.models.glm([[1.0]], [5.0], "negative_binomial", "identity", size=2)
    assert_allclose(identity.matrices, 1 / (5 + 25 / 2))
    with pytest.raises(ValueError, match="size is needed"):
        ja.models.glm([[1.0]], [5.0], "poisson", size=2)


def test_the_flies_have_forlions_design():
    def log_probability(y, x, theta):
        first, second = theta[0] + theta[1] * x + theta[2] * x**2, theta[3] + theta[4] * x
        later = jax.nn.log_sigmoid(jnp.array([second, -second])) + jax.nn.log_sigmoid(-first)
        return jnp.append(jax.nn.log_sigmoid(first), later)[y]

    def model(points):
        theta = np.array([-1.935, -0.02642, 0.0003174, -9.159, 0.06386])
        return ja.models.likelihood(log_probability, points[:, 0], theta, outcomes=[0, 1, 2])

    found = ja.locate(model, [0], [200]).check()
    assert_allclose(found.value, 17.804804, atol=1e-5)
    assert_allclose(found.points[:, 0], [0, 103.56, 149.26], atol=0.02)
    assert_allclose(found.weights, [0.2027, 0.3981, 0.3992], atol=1e-4)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_quadrature_gives_the_normal_information_in_any_units(dtype, rtol):
    x, theta = np.array([0, 1, 3], dtype), np.array([[2e-9, 1e-9], [2, 1], [2e9, 1e9]], dtype)
    found = ja.models.likelihood(normal, x, theta, outcomes=around_the_mean)
    assert found.dtype == dtype
    expected = np.array([np.diag([value**2, 2]) for value in x])
    for matrices, (_, sigma) in zip(found.matrices, theta, strict=True):
        assert_allclose(matrices * sigma**2, expected, rtol=rtol, atol=10 * rtol)


def test_outcomes_that_miss_probability_are_invalid_and_said_to():
    with pytest.warns(UserWarning, match=r"at point 0 .* miss 0\.001 of the probability"):
        model = ja.models.likelihood(counts, X, COUNTS_THETA, outcomes=np.arange(50))
    with pytest.raises(ja.SolveError, match=r"INVALID_INPUT.*outcomes miss probability"):
        ja.solve(model).check()


def test_a_cut_tail_is_refused_where_an_inexact_density_is_not():
    def inexact(y, x, theta):
        return counts(y, x, theta) - 1e-6

    with pytest.warns(UserWarning, match=r"miss \d(\.\d)?e-08"):
        cut = ja.models.likelihood(counts, [0.0], COUNTS_THETA, outcomes=np.arange(100))
    unlikely_zero = [3, 1, 0, 10]  # the list's natural end holds about what seems to be missing
    whole = ja.models.likelihood(inexact, X, unlikely_zero, outcomes=np.arange(600))
    assert np.isnan(cut.matrices).all()
    assert np.isfinite(whole.matrices).all()


def test_a_range_that_moves_with_theta_and_a_wrong_sampler_are_invalid():
    def spanning(x, theta):
        return theta[0] * (NODES + 1) / 2, theta[0] * WEIGHTS / 2

    with pytest.warns(UserWarning, match="range that does not depend"):
        uniform = ja.models.likelihood(lambda y, x, t: -jnp.log(t), [1.0], [2.0], outcomes=spanning)
    with pytest.warns(UserWarning, match="sample draws from log_density"):
        wide = ja.models.likelihood(
            normal, [1.0], [2.0, 1], sample=lambda key, x, t: draw_normal(key, x, t.at[1].mul(1.3))
        )
    assert np.isnan(uniform.matrices).all() and np.isnan(wide.matrices).all()


def test_outcomes_that_never_occur_and_certain_ones_count_for_nothing():
    def binomial(y, x, theta):
        logit = theta[0] + theta[1] * x
        return jnp.log(jax.nn.sigmoid((2 * y - 1) * logit) * (y < 2))

    x, theta = np.array([-2000, -40, 0, 1, 40, 2000.0]), np.array([0.2, 1])

    def summed(theta):
        return ja.models.likelihood(binomial, x, theta, outcomes=[0, 1, 2]).matrices

    def closed(theta):
        return ja.models.glm(powers(x, 1), theta, "binomial").matrices

    for found, expected in zip(
        *(jax.jit(lambda t, f=f: (f(t), jax.jacrev(f)(t)))(theta) for f in (summed, closed)),
        strict=True,
    ):
        assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_sampling_shares_its_key_between_candidates_and_turns(monkeypatch):
    def information(key):
        options = {"sample": draw_normal, "key": jax.random.key(key), "n": 20_000}
        return ja.models.likelihood(normal, np.arange(1.0, 6), [2.0, 0.5], **options).matrices

    found = information(1)
    assert_allclose(found[0], np.diag([4, 8]), atol=0.6)
    assert_allclose(found[:, 0, 0] / found[0, 0, 0], np.arange(1, 6) ** 2)
    assert not np.allclose(found, information(2))
    monkeypatch.setattr(ja.models.likelihoods, "_SCORES_AT_ONCE", 80_000)
    assert_allclose(information(1), found)


def test_the_derivative_of_sampled_information_counts_the_change_in_the_draws_odds():
    """A Poisson count's information about log μ is μ. With fixed odds its slope would seem 0."""

    def information(theta):
        return ja.models.likelihood(
            lambda y, x, t: stats.poisson.logpmf(y, jnp.exp(t[0] * x)),
            np.ones(1),
            theta,
            sample=lambda key, x, t: jax.random.poisson(key, jnp.exp(t[0] * x)),
            n=50_000,
        ).matrices.sum()

    assert_allclose(jax.jit(jax.grad(information))(np.log([3.0])), 3, rtol=0.15)


def test_second_derivatives_are_exact_though_the_scores_are_reduced_and_lack_rank():
    def log_density(y, x, theta):
        return stats.poisson.logpmf(y, jnp.exp(theta[0] + theta[1] * x))

    def summed(x, theta):
        return ja.models.likelihood(log_density, x, theta, outcomes=np.arange(40)).matrices

    def closed(x, theta):
        return ja.models.glm(jnp.stack([x**0, x], 1), theta, "poisson").matrices

    def curvature(model):
        return jax.jit(jax.jacfwd(jax.jacfwd(lambda s: model(s * x, s * theta))))(1.0)

    x, theta = np.array([-1, 0.5]), np.array([0.3, 0.8])
    assert_allclose(curvature(summed), curvature(closed), rtol=1e-9)


def test_an_impossible_value_spares_its_neighbours_gradient():
    def value(x):
        model = ja.models.likelihood(normal, x, [[2.0, 1], [2, -1]], outcomes=around_the_mean)
        found = ja.solve(model)
        return found.value[0], found.status

    slope, status = jax.jit(jax.grad(value, has_aux=True))(np.array([1.0, 4]))
    assert list(status) == [0, ja.Status.INVALID_INPUT]
    assert_allclose(slope, [0, 2 / 4], atol=1e-6)


def test_derivatives_follow_nodes_that_move():
    def information(x, theta):
        return ja.models.likelihood(normal, x, theta, outcomes=around_the_mean).matrices

    at = (np.array([1.0, 2]), np.array([2, 0.7]))
    assert_allclose(*slope_and_difference(information, at, at[::-1]), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either outcomes"),
        ({"outcomes": [0.0], "sample": draw_normal}, "either outcomes"),
        ({"outcomes": [0.0], "key": 1}, "key is for sample"),
        ({"outcomes": 3.0}, "along the first axis"),
        ({"outcomes": np.ones((3, 2))}, "one number for one outcome"),
        ({"outcomes": lambda x, theta: NODES}, r"\(values, widths\)"),
        ({"sample": draw_normal, "n": 10**9}, "n must be a whole number from 2"),
    ],
)
def test_wrong_arguments_raise(options, message):
    with pytest.raises(ValueError, match=message):
        ja.models.likelihood(normal, [1.0], [1.0, 1], **options)
