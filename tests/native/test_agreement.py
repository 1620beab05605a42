"""The compiled form and its definition agree, on batches that mix the options."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench import hard_problems
from tests import oracle

COUNT, P = 44, 4


def options(rng, rows, chosen):
    """Each problem of the batch takes each chosen option or not, so all their mixtures occur."""
    k = rows.shape[1]
    lower, upper = hard_problems.bounds(rng, COUNT, k)
    taken = rng.random((5, COUNT, 1)) < 0.5
    drawn = {
        "prior": ja.from_factors(rows[:, :2, None] * taken[0, ..., None, None]),
        "lower": np.where(taken[1], lower, 0),
        "upper": np.where(taken[2], upper, np.inf),
        "mask": (rng.random((COUNT, k)) < 0.9) | taken[3],
        "constraints": [ja.AtMost(1 + np.arange(k) % 3, np.where(taken[4, :, 0], 1.8, np.inf))],
    }
    return {name: drawn[name] for name in chosen}


@pytest.mark.parametrize(
    ("name", "k", "form", "chosen", "dtype"),
    [
        ("D", 300, "rows", ("prior", "lower", "upper", "mask"), np.float64),
        ("A", 24, "matrices", ("prior", "lower", "mask"), np.float64),
        ("I", 24, "rows", ("prior", "lower", "upper", "mask"), np.float32),
        ("Contrast", 200, "rows", ("prior", "lower", "mask"), np.float64),
        ("Subset", 24, "factors", ("prior", "lower", "upper", "mask"), np.float64),
        ("A", 200, "scenarios", ("prior", "mask", "constraints"), np.float64),
    ],
)
def test_both_forms_give_the_same_status_value_and_weights(rng, name, k, form, chosen, dtype):
    families = [
        hard_problems.normal,
        hard_problems.ties,
        hard_problems.duplicates,
        hard_problems.polynomial_grid,
    ]
    rows = np.array([families[n % 4](rng, k, P) for n in range(COUNT)], dtype)
    rows[-1, 0, 0], rows[-2, :, 1] = np.nan, 0
    candidates = {
        "rows": rows,
        "factors": ja.from_factors(np.stack([rows, np.roll(rows, 1, 1) / 2], 2)),
        "scenarios": ja.average(np.stack([rows, np.roll(rows, 1, 1)], 1), [1, 2], log=False),
        "matrices": ja.from_matrices(rows[..., None] * rows[..., None, :]),
    }[form]
    criterion = {"Contrast": ja.Contrast(rows[:, 3]), "Subset": ja.Subset([1, 3])}.get(name, name)
    given = options(rng, rows, chosen) | {"tol": 1e-6 if dtype == np.float64 else 1e-3}
    both = [ja.solve(candidates, criterion, backend=b, **given) for b in ("auto", "xla")]
    ours, defined = jax.device_get(both)
    np.testing.assert_array_equal(ours.status, defined.status)
    assert ours.converged.sum() >= COUNT - 4
    assert_allclose(ours.value, defined.value, rtol=given["tol"], atol=P * given["tol"])
    if name in "DA":  # the optimum of Gaussian rows is unique
        assert_allclose(ours.weights[:-4:4], defined.weights[:-4:4], atol=1e-5)
    if "constraints" in chosen:
        assert_allclose(ours.prices[:-4:4], defined.prices[:-4:4], atol=1e-5)


@pytest.mark.parametrize("k", [2, 3, 19, 20, 31, 32, 241, 257, 2000])
def test_no_size_is_special(rng, k):
    rows = rng.integers(-2, 3, (k, 2)) + np.eye(k, 2) * 9
    assert oracle.bound(rows, ja.solve(rows).check().weights, "D") >= 1 - 1e-6
