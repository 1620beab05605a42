import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms, slope_and_difference
from tests.published_models import paired_comparisons

CDFS = {
    "logit": (jax.nn.sigmoid, lambda z: 1 / (1 + mpmath.exp(-z))),
    "probit": (stats.norm.cdf, mpmath.ncdf),
    "cloglog": (lambda z: -jnp.expm1(-jnp.exp(z)), lambda z: 1 - mpmath.exp(-mpmath.exp(z))),
}


@both_forms
def test_the_odour_study_has_cdsamplings_design(backend):
    rows = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
    model = ja.models.ordinal(rows, [-2.44, 1.09], [-2.67, -0.21])
    found = ja.solve(model, tol=1e-10, backend=backend).check()
    assert_allclose(found.value, -8.053231, atol=1e-6)
    assert_allclose(found.weights, [0.444931, 0.287086, 0, 0.267983], atol=2e-6)


@pytest.mark.parametrize("link", CDFS)
def test_ordinal_information_is_that_of_its_likelihood(link, rng):
    def log_probability(y, x, theta):
        below = CDFS[link][0](theta[2:] - x @ theta[:2])
        return jnp.log(jnp.diff(below, prepend=0, append=1)[y])

    rows, beta, cuts = rng.uniform(-1, 1, (5, 2)), [0.7, -0.4], [-1.5, 0, 0.4]
    expected = ja.models.likelihood(log_probability, rows, beta + cuts, outcomes=np.arange(4))
    found = ja.models.ordinal(rows, beta, cuts, link)
    assert_allclose(found.matrices, expected.matrices, rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("link", CDFS)
def test_ordinal_information_keeps_its_digits_in_the_tails(link):
    places, cuts = [-4, 0, 9, 25] + [-25] * (link != "cloglog"), [-0.5, 0.5]
    with mpmath.workdps(400):

        def probability(grade, shift):
            below = [0, *(CDFS[link][1](cut - shift) for cut in cuts), 1]
            return below[grade + 1] - below[grade]

        def term(grade, x):
            return mpmath.diff(lambda s: probability(grade, s), x) ** 2 / probability(grade, x)

        expected = [float(sum(term(j, mpmath.mpf(x)) for j in range(3))) for x in places]
    found = ja.models.ordinal([[1.0]], np.array(places, float)[:, None], cuts, link)
    assert_allclose(found.matrices[:, 0, 0, 0], expected, rtol=1e-10)


@given(st.integers(0, 2**31), st.sampled_from([2, 4]))
def test_choice_information_is_the_covariance_of_the_chosen_attributes(seed, alternatives):
    rng = np.random.default_rng(seed)
    sets, beta = rng.normal(size=(3, alternatives, 2)), rng.normal(size=2)
    expected = [np.cov(x.T, aweights=np.exp(x @ beta), bias=True) for x in sets]
    assert_allclose(ja.models.choice(sets, beta).matrices, expected, atol=1e-13)


def test_choice_information_is_that_of_its_likelihood(rng):
    def log_probability(y, attributes, beta):
        return jax.nn.log_softmax(attributes.reshape(3, 4) @ beta)[y]

    sets, beta = rng.normal(size=(6, 3, 4)), rng.normal(size=(2, 4))
    expected = ja.models.likelihood(log_probability, sets.reshape(6, 12), beta, outcomes=[0, 1, 2])
    assert_allclose(ja.models.choice(sets, beta).matrices, expected.matrices, atol=1e-13)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-4), (np.float64, 1e-12)])
def test_a_foregone_choice_between_large_prices_keeps_its_digits(dtype, rtol):
    gaps = np.array([-60, -1, 0.5, 30, 60])
    sets = np.stack([np.full(5, 30_000), 30_000 + gaps], 1)[..., None].astype(dtype)
    found = ja.models.choice(sets, [-1.0])
    assert found.dtype == dtype
    assert_allclose(found.matrices.ravel(), (gaps / 2 / np.cosh(gaps / 2)) ** 2, rtol=rtol)


def test_paired_comparisons_beat_idefix():
    """The best design turns up late, so it is lost if the search drops too many candidates."""
    study = ja.average(ja.models.choice(*paired_comparisons()), log=False)
    assert_allclose(ja.solve(study).check().value / 8, 1.108025, atol=1e-6)
    assert ja.exact(study, 8).check().value < 1.133646
    assert_allclose(ja.exact(study, 8, starts=600).value, 1.129339, atol=1e-6)


MODELS = {
    "choice": lambda x, t: ja.models.choice(jnp.stack([x, 0 * x, x[::-1]], 1), t[..., :2]),
    **{
        link: lambda x, t, link=link: ja.models.ordinal(x, t[..., :2], t[..., 2:], link)
        for link in CDFS
    },
}


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_differences(name, rng):
    at = (rng.normal(size=(4, 2)), np.array([0.5, -1, -0.3, 0.8]))
    along = [rng.normal(size=array.shape) for array in at]
    found = slope_and_difference(lambda *at: MODELS[name](*at).matrices, at, along)
    assert_allclose(*found, atol=1e-8)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_tails_and_impossible_neighbours_leave_the_gradient_finite(name, dtype):
    rows = np.column_stack([[-1e6, -300, -30, 0, 30, 300, 1e6], np.ones(7)]).astype(dtype)
    theta = np.array([[1, 0, -1, 1], [np.nan, 0, -1, 1], [1, np.inf, 1, 1]], dtype)

    def total(rows, theta):
        factors = MODELS[name](rows, theta)._array
        return jnp.square(factors[0]).sum(), jnp.isfinite(factors).all((1, 2, 3))

    slopes, valid = jax.jit(jax.grad(total, (0, 1), has_aux=True))(rows, theta)
    assert list(valid) == [True, False, False]
    assert all(np.isfinite(slope).all() for slope in slopes)


def test_cuts_out_of_order_are_invalid_and_wrong_shapes_raise():
    model = ja.models.ordinal([[-1], [1]], [1], [[0, 1], [1, 1], [1, 0]])
    assert list(ja.solve(model).status) == [0, ja.Status.INVALID_INPUT, ja.Status.INVALID_INPUT]
    with pytest.raises(ValueError, match=r"cuts must have shape \(\.\.\., m\)"):
        ja.models.ordinal([[1]], [1], 0)
    with pytest.raises(ValueError, match="at least two alternatives"):
        ja.models.choice(np.ones((5, 3)), np.ones(3))
