import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxalloc as ja
from jaxalloc.solver import solve as solve_module
from tests import oracle
from tests.helpers import both_forms

both_methods = pytest.mark.parametrize("method", ["multiplicative", "interior-point"])
ROWS = np.random.default_rng(1).normal(size=(2, 3, 9, 3))


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_leading_axes_are_separate_problems(self):
        found = self.variant(lambda rows: ja.solve(rows, "A"))(ROWS)
        chex.assert_shape([found.value, found.status, found.iterations], (2, 3))
        assert_allclose(found.weights[1, 2], ja.solve(ROWS[1, 2], "A").weights, atol=1e-12)


@both_methods
def test_nested_vmap_and_scan_mean_the_same_as_leading_axes(method):
    solve = functools.partial(ja.solve, method=method)
    init = np.arange(1.0, 28).reshape(3, 9)
    direct = solve(ROWS, init=init)
    mapped = jax.vmap(jax.vmap(lambda rows, start: solve(rows, init=start)), (0, None))(ROWS, init)
    _, scanned = jax.lax.scan(lambda _, rows: (None, solve(rows, init=init)), None, ROWS)
    chex.assert_trees_all_close(direct, mapped, scanned, atol=1e-12)


def test_new_values_of_the_same_shape_do_not_trace_again(monkeypatch):
    chex.clear_trace_counter()
    monkeypatch.setattr(solve_module, "on_batch", chex.assert_max_traces(solve_module.on_batch, 1))
    values = [
        ja.solve(
            n * ROWS[0, 0, :7], ja.Contrast([1, n, 0]), prior=n * np.eye(3), tol=n * 1e-7
        ).value
        for n in (1, 2)
    ]
    assert values[0] != values[1]


@both_methods
def test_a_gradient_exports_for_cuda_with_no_cpu_call_and_full_precision(method):
    def loss(rows):
        return (ja.solve(rows, "A", method=method).weights ** 2).sum()

    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])
    text = exported(jax.ShapeDtypeStruct((64, 9, 3), np.float32)).mlir_module()
    calls = set(re.findall(r"custom_call @([\w$.]+)", text))
    assert "stablehlo.while" in text
    assert all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert not re.search("callback|infeed|outfeed|stablehlo.send", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@both_forms
@both_methods
def test_bad_values_get_a_status_and_leave_their_neighbours_alone(rng, method, backend):
    rows = rng.normal(size=(11, 9, 3))
    init, mask = np.ones((11, 9)), np.ones((11, 9), bool)
    mask[7, 0] = False
    solve = functools.partial(ja.solve, method=method, backend=backend, tol=1e-3)
    clean = solve(rows, init=init, mask=mask).check()
    rows[0, 0, 0], rows[1, 8, 2], rows[7, 0] = np.nan, -np.inf, np.nan
    init[2, 3], init[3], mask[4] = -1, 0, False
    rows[5, :, 2], rows[6] = rows[5, :, 0] / 3 - rows[5, :, 1], 0
    rows[8] *= [1e-200, 1, 1e200]
    found = solve(rows, init=init, mask=mask)
    assert list(found.status) == [ja.Status.INVALID_INPUT] * 5 + [ja.Status.SINGULAR] * 2 + [0] * 4
    assert np.isnan(found.weights[:7]).all()
    assert not found.iterations[:7].any()
    assert_array_equal(found.weights[[7, 9, 10], :], clean.weights[[7, 9, 10], :])
    assert_allclose(found.weights[8], clean.weights[8], atol=1e-9)
    with pytest.raises(
        ja.SolveError, match=r"(?s)7 of 11.*SINGULAR at problems 5, 6.*dependent_columns"
    ):
        found.check()
    assert "5 INVALID_INPUT" in repr(found)


def test_matrices_must_be_symmetric_and_nonnegative_definite_in_any_units():
    second = [
        [[2, 0], [1, 2]],
        [[1, 2], [2, 1]],
        [[1e20, 0], [0, -1e-20]],
        [[0, 1e-9], [1e-9, 1]],
        [[1e20, 1], [1, 1e-20]],
    ]
    found = ja.solve(ja.from_matrices([[np.eye(2) * [1e20, 1e-20], matrix] for matrix in second]))
    assert list(found.status) == [ja.Status.INVALID_INPUT] * 4 + [0]


@both_methods
def test_empty_batches_and_batches_of_one(method):
    assert ja.solve(np.zeros((0, 9, 3)), method=method).check().weights.shape == (0, 9)
    assert jax.vmap(lambda x: ja.solve(x, method=method))(np.zeros((0, 9, 3))).value.shape == (0,)
    assert ja.solve(ROWS[0, :1], method=method).check().weights.shape == (1, 9)


@both_forms
def test_the_papers_method_takes_a_total(backend):
    found = ja.solve(ROWS[0, 0], "A", stop="step", tol=1e-4, total=7, backend=backend).check()
    weights, updates = oracle.paper(ROWS[0, 0], "A")
    assert found.iterations == updates
    assert_allclose(found.weights, 7 * weights, atol=1e-10)
    assert_allclose(found.value, oracle.value(ROWS[0, 0], 7 * weights, "A"))


@pytest.mark.parametrize(
    "options", [{"stop": "step", "tol": 1e-3}, {"constraints": [ja.AtMost(np.arange(9), 21)]}]
)
def test_a_record_ends_at_the_value_for_the_total(options):
    found = jax.device_get(ja.solve(ROWS[0, 0], total=7, record=400, **options).check())
    expected = oracle.value(ROWS[0, 0], found.weights, "D")
    assert_allclose([found.value, found.path.value[found.iterations]], expected)
    assert found.path.efficiency_bound[found.iterations] == found.efficiency_bound
    assert np.isnan(found.path.value[found.iterations + 1 :]).all()


def test_lists_of_integers_are_converted_and_the_repr_shows_the_support():
    found = ja.solve([[1, -1], [1, 0], [1, 1]])
    assert found.weights.dtype == np.float64
    assert "CONVERGED" in repr(found)
    assert "{0: 0.5, 2: 0.5}" in repr(found)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"candidates": np.ones(3)}, ValueError, r"\(\.\.\., k, p\)"),
        ({"candidates": np.ones((0, 3))}, ValueError, "at least 1"),
        ({"candidates": [[1, 2], [3]]}, ValueError, "ja.stack"),
        ({"candidates": np.ones((4, 2), complex)}, TypeError, "real numbers"),
        ({"candidates": jnp.ones((4, 2), jnp.bfloat16)}, TypeError, "float32 or float64"),
        ({"candidates": [["a", "b"]]}, TypeError, "real numbers"),
        ({"candidates": np.broadcast_to(1.0, (10**9, 10))}, ValueError, "limit"),
        ({"candidates": np.broadcast_to(1.0, (20_000, 500))}, ValueError, "limit is 8,192"),
        ({"criterion": "Q"}, ValueError, "'D', 'A', 'I'"),
        ({"criterion": ja.Contrast([1, 2])}, ValueError, "3 parameters"),
        ({"criterion": ja.Subset([3])}, ValueError, "0 to 2"),
        ({"method": "newton"}, ValueError, "'multiplicative'"),
        ({"backend": "gpu"}, ValueError, "'xla'"),
        ({"tol": -1}, ValueError, "positive"),
        ({"max_iter": 2.5}, TypeError, "integer"),
        ({"init": np.ones(8)}, ValueError, r"\(\.\.\., 9\)"),
        ({"init": np.ones((5, 9))}, ValueError, r"candidates \(2, 3\), init \(5,\)"),
        ({"mask": np.ones(9)}, TypeError, "boolean"),
        ({"prior": np.eye(2)}, ValueError, "3, 3"),
        ({"method": "multiplicative", "upper": 0.5}, ValueError, "upper.*interior-point"),
        ({"method": "multiplicative", "criterion": "I"}, ValueError, "interior-point"),
        ({"method": "interior-point", "stop": "step"}, ValueError, "multiplicative"),
    ],
)
def test_wrong_shapes_dtypes_and_options_raise(changes, error, message):
    with pytest.raises(error, match=message):
        ja.solve(**{"candidates": ROWS} | changes)


@both_forms
def test_evaluate_judges_any_design(backend):
    rows, prior, counts = ROWS[0, 0], 0.2 * np.eye(3), np.tile(np.arange(1.0, 10), (3, 1))
    counts[1, 0], counts[2, 0] = 40, -1
    found = ja.evaluate(rows, counts, ja.Subset([0, 2]), prior=prior, upper=0.3, backend=backend)
    weights = counts[0] / 45
    assert_allclose(found.information[0], prior + (rows.T * weights) @ rows)
    assert_allclose(found.value[0], oracle.value(rows, weights, "Subset", [0, 2], prior))
    assert_allclose(
        found.efficiency_bound[0], oracle.bound(rows, weights, "Subset", [0, 2], prior, 0, 0.3)
    )
    assert found.efficiency_bound[1] == 0, "it breaks the upper bound"
    assert np.isnan(found.value[2])


@both_forms
def test_evaluate_gives_a_singular_design_the_worst_value_and_a_gradient_otherwise(backend):
    weights = np.array([np.ones(9), np.arange(9) < 2])
    both = jax.value_and_grad(lambda w: ja.evaluate(ROWS[0, 0], w, backend=backend).value)
    value, slope = jax.device_get(jax.jit(jax.vmap(both))(weights))
    leverages = np.diag(ROWS[0, 0] @ np.linalg.pinv(ROWS[0, 0]))
    assert_allclose(slope[0], leverages - 3 / 9, atol=1e-12)
    assert value[1] == -np.inf
    assert not slope[1].any()
