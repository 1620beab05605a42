"""Columns that really are dependent work; a direction lost to rounding is never certified away."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench import raw_units
from tests import oracle
from tests.helpers import both_forms, powers

UNIX = powers(1.7e9 + np.arange(0, 301, 10), 2)
PRESSURE = powers(np.arange(980, 1041), 3).astype(np.float32)
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@both_forms
@pytest.mark.parametrize("rows", [UNIX, PRESSURE], ids=["unix", "pressure"])
def test_raw_powers_fail_with_advice_to_centre(rows, backend):
    for criterion in ("D", "I", ja.Contrast(rows[7])):
        with pytest.raises(ja.SolveError, match=r"SINGULAR.*centre.*float64") as failure:
            ja.solve(rows, criterion, backend=backend).check()
        assert "drop" not in str(failure.value)


@both_forms
def test_the_other_functions_inherit_the_doubt(backend):
    assert ja.exact(PRESSURE, 12, "I", backend=backend).status == ja.Status.SINGULAR
    assert not ja.dependent_columns(PRESSURE, backend=backend).any()
    assert ja.evaluate(UNIX, np.arange(31) % 30 == 0, "I", backend=backend).efficiency_bound == 0


@both_forms
@both_dtypes
@pytest.mark.parametrize("name", ["I", "Contrast"])
def test_no_bound_on_raw_units_is_false_and_real_dependence_is_solved(dtype, name, backend):
    found = raw_units.trial(0, 66, name, dtype, backend)
    assert found["false"] == found["refused"] == 0
    assert found["certified"] >= 30


@both_dtypes
def test_dummy_codes_and_mixtures_are_dependent_as_rows_and_as_matrices(dtype):
    year, group = np.tile(np.arange(2000.0, 2030), 3), np.eye(3).repeat(30, 0)
    dummies = np.column_stack([np.ones(90), group, year - 1900])
    parts = oracle.grid(np.linspace(0, 1, 11), 2)
    parts = parts[parts.sum(1) < 1.01]
    mixture = np.column_stack([np.ones(len(parts)), parts, 1 - parts.sum(1), parts.prod(1)])
    for rows in (dummies, mixture):
        reduced = ja.solve(rows[:, 1:], "I").value
        for form in (rows.astype(dtype), ja.from_matrices(oracle.as_matrices(rows).astype(dtype))):
            assert_allclose(ja.solve(form, "I", tol=1e-3).check().value, reduced, rtol=1e-3)
            assert ja.dependent_columns(form).tolist() == [True] * 4 + [False]


def test_a_matrix_prior_with_the_same_dependence_is_no_obstacle():
    rows = np.column_stack([np.ones(12), np.tile(np.eye(3), (4, 1)), np.arange(12) / 7])
    found = ja.solve(rows, "I", prior=rows[:7].T @ rows[:7] / 3).check()
    reduced = ja.solve(rows[:, 1:], "I", prior=rows[:7, 1:].T @ rows[:7, 1:] / 3)
    assert_allclose(found.value, reduced.value, rtol=1e-6)


@both_forms
def test_a_faint_row_or_a_few_last_digits_are_not_rounding(rng, backend):
    rows = np.tile(rng.normal(size=(31, 3)), (3, 1, 1))
    rows[..., 2] = rows[..., 0]
    rows[1, 0] = [1e-20, 0, -1e-20]
    rows[2, :, 2] *= 1 + 3e-15 * rng.normal(size=31)
    assert ja.solve(rows, "I", backend=backend).status.tolist() == [0, 3, 3]


def test_centred_columns_give_the_reference_values():
    x = np.linspace(-1, 1, 31)  # on three points, the weights follow Lagrange's polynomials
    best = sum(np.mean(f**2) ** 0.5 for f in (1 - x * x, x * (x + 1) / 2, x * (x - 1) / 2)) ** 2
    assert_allclose(ja.solve(powers(np.arange(-15, 16), 2), "I").value, best, rtol=1e-9)
    best = oracle.convex_optimum(powers(np.linspace(-1, 1, 61), 3), "I")
    with jax.enable_x64(False):
        cubic = powers(np.arange(-30, 31), 3)
        assert_allclose(ja.solve(cubic, "I").check().value, best, rtol=3e-5)
        assert best <= 12 * ja.exact(cubic, 12, "I").value <= 3.05165
