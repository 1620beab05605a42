"""No door changes a number on the way in."""

import tracemalloc
from fractions import Fraction

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import jaxalloc as ja

WHOLE = np.vander(np.arange(0, 2001, 100), 4)  # its cubes do not fit int32
LARGE = 2**32 * np.arange(1, 22)  # as int32, all of these are zero
DOORS = {
    "solve": lambda x, n: ja.solve(x).weights,
    "list": lambda x, n: ja.solve(x.tolist()).weights,
    "evaluate": lambda x, n: ja.evaluate(x, n).value,
    "init": lambda x, n: ja.solve(x, init=n, method="multiplicative", max_iter=2).weights,
    "prior": lambda x, n: ja.solve(x, prior=np.diag(n[:4])).value,
    "upper": lambda x, n: ja.solve(x, upper=n).weights,
    "tol": lambda x, n: ja.solve(x, method="multiplicative", tol=n[:2]).iterations,
    "contrast": lambda x, n: ja.solve(x, ja.Contrast(n[:4])).value,
    "factors": lambda x, n: ja.solve(ja.from_factors(x[:, None])).weights,
    "stack": lambda x, n: ja.solve(ja.stack([x, x[:9]])).weights,
    "model": lambda x, n: ja.solve(ja.models.glm(x, [0, 0, 0, 0], "poisson")).weights,
    "exact": lambda x, n: ja.exact(x, 8, upper=n).counts,
    "apportion": lambda x, n: ja.apportion(n, 50),
    "dependent_columns": lambda x, n: ja.dependent_columns(np.column_stack([x[:, 1], n])),
}


@pytest.mark.parametrize("door", DOORS)
def test_large_integers_mean_the_same_as_floats(door):
    with jax.enable_x64(False):
        whole, real = DOORS[door](WHOLE, LARGE), DOORS[door](WHOLE * 1.0, LARGE * 1.0)
    assert np.isfinite(real).all()
    assert_array_equal(whole, real)


@pytest.mark.parametrize("x64", [False, True])
def test_counts_past_int32_are_not_wrapped(x64):
    with jax.enable_x64(x64):
        assert ja.solve(WHOLE, max_iter=np.array([2**32, 2**32 + 1])).converged.all()
        assert not ja.apportion([1, 2], np.array([2**32 + 3], np.uint64)).any()
        assert ja.exact(np.eye(2), np.array([2**32 + 4])).status == ja.Status.INVALID_INPUT


def test_tables_sparse_matrices_and_python_numbers_are_rows():
    table = pd.get_dummies(pd.DataFrame({"x": [0.5, 1, 2, 4, 3], "kind": list("ababa")}))
    rows = table.to_numpy(float)
    forms = [
        table,
        table.convert_dtypes(),
        table.astype(object),
        table.to_numpy(),
        scipy.sparse.csr_array(rows),
        scipy.sparse.coo_matrix(rows),
        [[Fraction(entry) * 10**20 for entry in row] for row in rows],
    ]
    for form in forms:
        assert_allclose(ja.solve(form).check().weights, ja.solve(rows).weights, atol=1e-9)


def test_tables_with_text_or_blanks_and_huge_sparse_matrices_are_explained():
    with pytest.raises(TypeError, match=r"column 'kind'.*get_dummies"):
        ja.solve(pd.DataFrame({"x": [1, 2], "kind": ["1", "2"]}))
    blank = pd.DataFrame({"x": [1, None, 2], "y": [1.5, 2, 1]}).convert_dtypes()
    assert ja.solve(blank).status == ja.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="limit"):
        ja.solve(scipy.sparse.coo_array((10**8, 100)))


def test_a_failure_says_when_x64_is_off():
    with jax.enable_x64(False), pytest.raises(ja.SolveError, match="narrowed to float32"):
        ja.solve(np.vander(np.arange(980.0, 1041), 4)).check()
    with pytest.raises(ja.SolveError) as failure:
        ja.solve(np.ones((3, 2))).check()
    assert "narrowed" not in str(failure.value)


def ones(*shape, dtype=float):
    """It takes no memory until it is copied."""
    return np.broadcast_to(np.ones((), dtype), shape)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ja.AtMost(scipy.sparse.eye(20_000), 1),
        lambda: ja.AtMost(ones(3000, 10**5, dtype=int), 1),
        lambda: ja.AtMost(ones(1000, 10**6, dtype=int), 1),
        lambda: ja.solve(ones(10**6, 1), constraints=[ja.AtMost(ones(300, 10**6), 1)] * 2),
        lambda: ja.average(ones(10**5, 1000, 6)),
        lambda: ja.worst_case(ones(10**5, 1000, 6, dtype=int)),
        lambda: ja.average([ones(10**7, 30)] * 2),
        lambda: ja.solve(ones(10**5, 3000, dtype=int)),
        lambda: ja.solve(scipy.sparse.eye(20_000)),
        lambda: ja.from_factors(ones(10**5, 1, 3000, dtype=int)),
        lambda: ja.Largest(ones(10**8, 6, dtype=int)),
    ],
)
def test_a_limit_is_checked_before_anything_is_copied(call):
    ja.solve(np.eye(2)), ja.AtMost, ja.average
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
