import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxalloc as ja
from tests import oracle
from tests.helpers import both_forms, boyd_rows, multi_response_factors, powers

paper = functools.partial(ja.solve, method="multiplicative", stop="step", tol=1e-4)
both_criteria = pytest.mark.parametrize("criterion", ["D", "A"])
seeds = st.integers(0, 2**32 - 1)


def rows_from(seed):
    return np.random.default_rng(seed).uniform(-1, 1, (12, 4))


@both_forms
@both_criteria
def test_updates_are_the_papers_at_any_size_and_padding_changes_nothing(rng, criterion, backend):
    sizes = [
        (7, 1),
        (1, 1),
        (5, 5),
        (13, 7),
        (150, 45),
        (40, 30),
        (17, 2),
        (11, 6),
        (23, 9),
        *[(10, 4)] * 27,
    ]
    problems = [rng.uniform(-1, 1, size) for size in sizes]
    init = rng.random((len(sizes), 150))
    found = paper(ja.stack(problems), criterion, init=init, backend=backend).check()
    for index, rows in enumerate(problems):
        weights, updates = oracle.paper(rows, criterion, init=init[index, : len(rows)])
        assert found.iterations[index] == updates
        assert_allclose(
            found.weights[index], np.pad(weights, (0, 150 - len(rows))), atol=1e-9, rtol=0
        )
        assert_allclose(found.value[index], oracle.value(rows, weights, criterion), rtol=1e-9)
        assert_allclose(
            found.efficiency_bound[index], oracle.bound(rows, weights, criterion), rtol=1e-9
        )


@both_forms
@both_criteria
def test_the_efficiency_rule_stops_when_the_oracle_does(rng, criterion, backend):
    factors = rng.normal(size=(3, 9, 2, 4))
    matrices = factors.mT @ factors
    found = paper(ja.from_matrices(matrices), criterion, stop="efficiency", backend=backend).check()
    for index, A in enumerate(matrices):
        weights, updates = oracle.paper(A, criterion, stop="efficiency")
        assert found.iterations[index] == updates
        assert_allclose(found.weights[index], weights, atol=1e-9)


@both_criteria
def test_a_problem_in_a_batch_gets_the_very_result_it_has_alone(rng, criterion):
    rows = rng.uniform(-1, 1, (37, 12, 4))
    together = paper(rows, criterion)
    for index in (0, 17, 36):
        alone = paper(rows[index], criterion)
        assert alone.iterations == together.iterations[index]
        assert_allclose(alone.weights, together.weights[index], rtol=1e-12)


@both_criteria
@given(seed=seeds)
def test_theorems_1_and_4_hold_at_convergence(criterion, seed):
    rows = rows_from(seed)
    found = paper(rows, criterion, tol=1e-13, max_iter=10**7).check()
    sensitivities = ja.evaluate(rows, found.weights, criterion).sensitivities
    assert sensitivities.max() <= 1 + 1e-6
    assert_allclose(sensitivities[found.weights > 1e-4], 1, atol=1e-6)


@given(seed=seeds)
def test_theorem_2_bounds_the_gain_of_every_update(seed):
    run = paper(rows_from(seed), "D", tol=0, max_iter=np.arange(40))
    assert_array_equal(run.iterations, np.arange(40))
    new, old = np.asarray(run.weights[1:]), np.asarray(run.weights[:-1])
    divergence = 4 * (new * np.log(new / old)).sum(1)
    assert (np.diff(run.value) >= divergence - 1e-12).all()
    assert (divergence >= 4 / 2 * np.abs(new - old).sum(1) ** 2 - 1e-12).all()


def test_theorem_3_converges_to_known_optima_from_any_start(rng):
    problems = ja.stack([powers([-1, -0.5, 0, 0.5, 1], 2), powers([-1, -0.3, 0, 0.7, 1], 1)])
    found = paper(problems, "D", tol=1e-12, init=rng.random((6, 1, 5))).check()
    known = [[1 / 3, 0, 1 / 3, 0, 1 / 3], [0.5, 0, 0, 0, 0.5]]
    assert_allclose(found.weights, np.broadcast_to(known, (6, 2, 5)), atol=1e-9)


@given(seed=seeds)
def test_the_a_update_never_raises_the_trace_and_the_path_says_so(seed):
    factors = np.random.default_rng(seed).standard_t(3, (8, 2, 4))
    found = paper(ja.from_factors(factors), "A", record=60)
    made = min(int(found.iterations), 60)
    values = np.asarray(found.path.value[: made + 1])
    assert (np.diff(values) <= 1e-12 * values[1:]).all()
    assert np.isnan(found.path.value[made + 1 :]).all()
    first, _ = oracle.paper(factors.mT @ factors, "A", max_iter=1)
    assert_allclose(found.path.step[1], np.abs(first - 1 / 8).max(), rtol=1e-9)
    assert_allclose(values[1], oracle.value(factors.mT @ factors, first, "A"), rtol=1e-9)


@both_criteria
@given(seed=seeds, order=st.permutations(range(12)))
def test_permuting_rows_permutes_weights(criterion, seed, order):
    rows = rows_from(seed)
    assert_allclose(
        paper(rows[order], criterion).weights,
        np.asarray(paper(rows, criterion).weights)[order],
        atol=1e-10,
    )


@given(seed=seeds, scales=st.lists(st.integers(-140, 140), min_size=4, max_size=4))
def test_d_does_not_depend_on_the_basis_or_the_units(seed, scales):
    rows, basis = (
        rows_from(seed),
        np.random.default_rng([seed, 1]).normal(size=(4, 4)) * 10.0 ** np.array(scales),
    )
    plain, changed = paper(rows, "D"), paper(rows @ basis, "D").check()
    assert_allclose(changed.weights, plain.weights, atol=1e-9)
    assert_allclose(changed.value - plain.value, 2 * np.linalg.slogdet(basis)[1], atol=1e-7)


@both_criteria
@given(seed=seeds)
def test_rows_and_their_matrices_are_the_same_problem(criterion, seed):
    rows = rows_from(seed)
    direct, squared = (
        paper(rows, criterion),
        paper(ja.from_matrices(oracle.as_matrices(rows)), criterion),
    )
    assert direct.iterations == squared.iterations
    assert_allclose(direct.weights, squared.weights, atol=1e-10)


def test_published_designs_are_reached():
    problems = ja.stack([boyd_rows(), ja.from_factors(multi_response_factors())])
    d, a = (paper(problems, c, stop="efficiency", tol=1e-9).check() for c in "DA")
    assert_allclose(d.value, [2 * np.log(3.18198052), 8.0299110], rtol=1e-7)
    assert_allclose(a.value, [0.84952792, 1.1577489], rtol=1e-7)
    assert_allclose(d.weights[0, [0, 9]], 0.5, atol=1e-5)
    assert_allclose(a.weights[0, [0, 9, 19]], [0.296607, 0.377964, 0.325428], atol=1e-5)
    assert_allclose(
        d.weights[1, :8], [0, 0, 0.227, 0.0338, 0.0165, 0.0544, 0.318, 0.351], atol=6e-4
    )


@both_forms
def test_a_start_that_spans_too_little_is_singular_and_lost_precision_is_a_stall(backend):
    rows = np.stack([powers([-1, 0, 1, 0.5], 2), powers([-1, 0, 1, 0.5], 2) * [1e-30, 1, 1]])
    init = np.array([[1.0, 0, 1, 0], [1, 1, 1, 1]])
    found = paper(rows, "A", tol=0, max_iter=5000, init=init, backend=backend)
    assert list(found.status) == [ja.Status.SINGULAR, ja.Status.STALLED]
    assert_allclose(found.weights[1], [0, 1, 0, 0], atol=1e-9)


@both_forms
@both_criteria
@pytest.mark.parametrize(("dtype", "least"), [(np.float64, 1e-13), (np.float32, 1e-4)])
def test_a_lopsided_start_leaves_weights_that_sum_to_one(rng, criterion, backend, dtype, least):
    """Its first sensitivities are all but lost to rounding."""
    rows = rng.integers(-3, 4, (300, 2, 2)).astype(dtype)
    rows = rows[np.abs(np.linalg.det(rows)) > 0.5]
    init, max_iter = np.array([1, least], dtype), np.resize([1, 3, 1000], len(rows))
    found = ja.solve(
        rows, criterion, method="multiplicative", init=init, max_iter=max_iter, backend=backend
    )
    has_design = np.asarray(found.status < ja.Status.SINGULAR)
    assert has_design.mean() > 0.5
    assert_allclose(found.weights.sum(1)[has_design], 1, atol=8 * np.finfo(dtype).eps)


@both_criteria
def test_float32_follows_float64(rng, criterion):
    rows = rng.uniform(-1, 1, (37, 12, 4))
    with jax.enable_x64(False):
        single = paper(rows, criterion).check()
    assert single.weights.dtype == np.float32
    assert_allclose(np.asarray(single.weights), paper(rows, criterion).weights, atol=2e-4)
