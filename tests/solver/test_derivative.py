import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench import hard_problems
from tests import oracle
from tests.helpers import both_forms, criterion, powers

FORMS = {
    "rows": lambda f: f[:, 0],
    "factors": ja.from_factors,
    "matrices": lambda f: ja.from_matrices(f.mT @ f),
    "stacked": lambda f: ja.stack([f[:, 0], f[:7, 1, :2]]),
}


def assert_differences_agree(function, inputs, rng):
    """Reverse mode against central differences, and forward over reverse against those of that."""
    x, unravel = ravel_pytree(inputs)
    both = jax.jit(
        lambda x, v: jax.jvp(jax.value_and_grad(lambda x: function(unravel(x))), (x,), (v,))
    )
    for direction in rng.normal(size=(3, len(x))):
        (_, gradient), (forward, curvature) = both(x, direction)
        above, below = (both(x + h * direction, direction)[0] for h in (1e-6, -1e-6))
        assert_allclose([gradient @ direction, forward], (above[0] - below[0]) / 2e-6, rtol=1e-5)
        expected = (above[1] - below[1]) / 2e-6
        assert np.linalg.norm(curvature - expected) <= 1e-5 * np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("name", "form", "extras"),
    [
        ("D", "stacked", ""),
        ("A", "matrices", ""),
        ("D", "rows", "prior lower upper"),
        ("I", "factors", "upper"),
        ("Linear", "matrices", "prior"),
        ("Contrast", "rows", "lower"),
        ("Subset", "factors", "prior upper"),
    ],
)
def test_first_and_second_derivatives_match_central_differences(rng, name, form, extras):
    inputs = {
        "factors": rng.normal(size=(10, 2, 3)),
        "aim": rng.normal(size=(3, 3)),
        "prior": 0.3 * rng.normal(size=(3, 3)),
        "lower": rng.uniform(0.005, 0.02, 10),
        "upper": rng.uniform(0.2, 0.3, 10),
    }
    costs = rng.normal(size=10)

    def loss(x):
        argument = {"Linear": x["aim"] @ x["aim"].T, "Contrast": x["aim"][0], "Subset": [0, 2]}.get(
            name
        )
        options = {key: x[key] @ x[key].T if key == "prior" else x[key] for key in extras.split()}
        found = ja.solve(FORMS[form](x["factors"]), criterion(name, argument), tol=1e-12, **options)
        return (found.weights**2 * costs).sum() + 0.1 * found.value.sum()

    assert_differences_agree(loss, inputs, rng)


def test_derivatives_through_the_working_set(rng):
    def loss(rows):
        found = ja.solve(rows, "A", tol=1e-12)
        return (found.weights**2).sum() + found.value

    assert_differences_agree(loss, rng.normal(size=(300, 3)), rng)


def test_closed_form_under_every_transformation():
    def share(t):  # A-optimal weights on the rows (1, 0) and (0, t) are in the ratio t : 1
        return ja.solve(jnp.array([[1, 0], [0, t], [0.1, 0.1]]), "A").weights

    t = np.array([0.5, 2.0])
    forward, reverse, second = jax.jit(
        lambda t: (
            jax.vmap(jax.jacfwd(share))(t),
            jax.jacrev(lambda t: jax.lax.map(share, t)[:, 0].sum())(t),
            jax.vmap(jax.jacrev(jax.jacrev(share)))(t),
        )
    )(t)
    assert_allclose(forward, np.outer((1 + t) ** -2, [1, -1, 0]), rtol=1e-7)
    assert_allclose(reverse, (1 + t) ** -2, rtol=1e-7)
    assert_allclose(second[:, 0], -2 * (1 + t) ** -3, rtol=1e-7)


def test_both_methods_and_dtypes_agree_with_unrolled_updates(rng):
    rows, costs = rng.normal(size=(8, 3)), rng.normal(size=8)

    def unrolled(x):
        def update(w, _):
            return w * ((x @ jnp.linalg.inv((x.T * w) @ x)) * x).sum(1) / 3, None

        return jax.lax.scan(update, jnp.full(8, 1 / 8), length=3000)[0] @ costs

    expected = jax.jit(jax.grad(unrolled))(rows)
    loose = jax.jit(jax.grad(lambda x: ja.solve(x, stop="step", tol=1e-2).weights @ costs))(rows)
    assert_allclose(loose, expected, atol=1e-7)
    single = jax.jit(jax.grad(lambda x: ja.solve(x, backend="xla").weights @ costs))(
        rows.astype(np.float32)
    )
    assert_allclose(single, expected, atol=1e-4)


def test_failures_masked_rows_and_ties_add_nothing_or_stay_finite(rng):
    rows, mask = np.tile(rng.normal(size=(6, 2)), (5, 1, 1)), np.ones((5, 6), bool)
    rows[1, 0, 0], rows[2, :, 1], rows[4, 3:] = np.nan, 0, rows[4, :3]
    rows[3, 5], mask[3, 5] = np.nan, False

    def loss(shift):
        found = ja.solve(rows + shift, mask=mask)
        return (found.weights**2).sum() + found.value.sum()  # NaN, and so are its cotangents

    slope = np.asarray(jax.jit(jax.grad(loss))(np.zeros(rows.shape)))
    assert np.isfinite(slope).all()
    assert not slope[1:3].any()
    assert not slope[3, 5].any()
    assert slope[0].any()
    assert_allclose(slope[4, :3], slope[4, 3:], atol=1e-6, err_msg="duplicates share a change")


def test_a_singular_optimum_has_the_derivative_that_keeps_it_estimable():
    def slope_variance(a):  # the slope of a quadratic, from the two ends ±a: 1 / a²
        found = ja.solve(
            powers([-1, -0.5, 0, 0.5, 1], 2) * jnp.array([1, a, a * a]), ja.Contrast([0, 1, 0])
        )
        return found.value, found.weights

    (value, weights), (change, moved) = jax.jit(lambda a: jax.jvp(slope_variance, (a,), (1.0,)))(
        2.0
    )
    assert_allclose([value, change], [1 / 4, -2 / 8], rtol=1e-8)
    assert_allclose(weights, [0.5, 0, 0, 0, 0.5], atol=1e-8)
    assert_allclose(moved, 0, atol=1e-7)


def test_ties_scattered_through_a_batch_get_the_same_derivative_in_both_forms(rng):
    rows = rng.normal(size=(70, 8, 3))
    rows[::2, 4:] = rows[::2, :4]  # the kernel leaves these to the `jax.numpy` form
    rows[5] = np.nan

    def slope(backend):
        weights = lambda x: ja.solve(x, tol=1e-12, backend=backend).weights  # noqa: E731
        return jax.grad(lambda x: (weights(x)[:, :4] ** 2).sum())(rows)

    native = slope("auto")
    assert np.isfinite(native).all()
    assert np.abs(native[::2]).max((1, 2))[-8:].max() > 1e-3
    assert_allclose(native, slope("xla"), atol=1e-5)


PATTERNS = np.column_stack([np.ones(8), oracle.grid([0, 1], 3)])


@both_forms
def test_shares_of_repeated_rows_under_a_cap(backend):
    def shares(slope):
        beta = jnp.array([0.3, slope, -0.8, 0.5])
        trial = ja.models.glm(PATTERNS.repeat(500, 0), beta, "binomial")
        return ja.solve(trial, upper=1 / 2000, backend=backend).weights.reshape(8, 500).sum(1)

    expected = [0.0834, -0.0283, -0.0245, 0.0810, -0.1015, 0, 0.0617, -0.0717]
    assert_allclose(jax.jit(jax.jacfwd(shares))(1.0), expected, atol=1e-4)


@functools.cache
def pattern_shares(name, copies, backend):
    def shares(patterns, cap):
        rows = jnp.repeat(patterns, copies, 0)
        found = ja.solve(rows, name, upper=cap / copies, tol=1e-12, backend=backend)
        return jnp.append(found.weights.reshape(-1, copies).sum(1), found.value)

    return jax.jit(lambda x, v: jax.jvp(shares, x, v))


@pytest.mark.parametrize(
    ("name", "copies", "backend"), [("D", 2, "auto"), ("I", 60, "auto"), ("A", 60, "xla")]
)
@given(seed=st.integers(0, 2**32 - 1))
def test_duplicates_with_active_bounds_match_central_differences(name, copies, backend, seed):
    rng = np.random.default_rng(seed)
    at = (PATTERNS * rng.uniform(0.8, 1.25, (8, 1)), rng.uniform(0.14, 0.3))
    direction = (rng.normal(size=(8, 4)), rng.normal() / 10)
    both = pattern_shares(name, copies, backend)
    above, below = (
        both(tuple(x + h * v for x, v in zip(at, direction, strict=True)), direction)[0]
        for h in (1e-6, -1e-6)
    )
    assert_allclose(both(at, direction)[1], (above - below) / 2e-6, rtol=1e-4, atol=1e-4)


@both_forms
@given(seed=st.integers(0, 2**32 - 1))
def test_tied_optima_move_their_information_as_central_differences_do(backend, seed):
    rng = np.random.default_rng(seed)
    basis, direction = np.eye(3) + 0.2 * rng.normal(size=(3, 3)), rng.normal(size=(3, 3))
    above, below = (
        information_on_a_sphere(basis + h * direction, direction, backend)[0] for h in (1e-5, -1e-5)
    )
    moved = information_on_a_sphere(basis, direction, backend)[1]
    assert_allclose(moved, (above - below) / 2e-5, atol=1e-4)


@jax.jit(static_argnums=2)
def information_on_a_sphere(basis, direction, backend):
    """All 150 candidates tie, so the weights are not unique; M is."""
    sphere = hard_problems.sphere(np.random.default_rng(0), 150, 3)

    def information(basis):
        weights = ja.solve(sphere @ basis, "A", tol=1e-12, backend=backend).weights
        return (sphere.T * weights) @ sphere

    return jax.jvp(information, (basis,), (direction,))


@both_forms
@pytest.mark.parametrize("points", [21, 1001])
def test_the_gradient_at_a_singular_optimum_is_a_subgradient(backend, points):
    rows = powers(np.linspace(-1, 1, points), 2)

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def variance(a):
        return ja.solve(
            rows, ja.Contrast(jnp.array([1, a, a * a])), tol=1e-10, backend=backend
        ).value

    a = np.array([0.8, -0.3, 0.5])
    (value, slope), above, below = variance(a), variance(a + 1e-5)[0], variance(a - 1e-5)[0]
    assert (slope <= (above - value) / 1e-5 + 1e-3).all()
    assert (slope >= (value - below) / 1e-5 - 1e-3).all()
