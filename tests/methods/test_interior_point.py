import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench import hard_problems
from tests import oracle
from tests.helpers import both_forms, criterion


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("D", "matrices"),
        ("A", "factors"),
        ("I", "rows"),
        ("Linear", "factors"),
        ("Contrast", "rows"),
        ("Subset", "matrices"),
    ],
)
def test_cvxpy_agrees_with_and_without_prior_and_bounds(rng, name, form):
    factors = rng.normal(size=(14, 1 if form == "rows" else 2, 4))
    A, root = factors.mT @ factors, rng.normal(size=(4, 2))
    candidates = {
        "rows": factors[:, 0],
        "factors": ja.from_factors(factors),
        "matrices": ja.from_matrices(A),
    }[form]
    argument = {"Linear": root @ root.T, "Contrast": root[:, 0], "Subset": [1, 3]}.get(name)
    prior = np.array([0, 0.3, 0, 0.3])[:, None, None] * (A[0] + A[1])
    lower = np.array([0, 0, 1, 1])[:, None] * rng.uniform(0, 0.04, 14)
    upper = np.array([[1], [1], [0.15], [0.15]])
    found = ja.solve(
        candidates, criterion(name, argument), prior=prior, lower=lower, upper=upper, tol=1e-11
    ).check()
    for i, weights in enumerate(np.asarray(found.weights)):
        limits = (prior[i], lower[i], upper[i, 0])
        assert_allclose(
            found.value[i], oracle.convex_optimum(A, name, argument, *limits), rtol=2e-6, atol=1e-6
        )
        assert_allclose(
            found.value[i],
            oracle.value(A, weights, name, argument, prior[i]),
            rtol=1e-9,
            atol=1e-12,
        )
        assert_allclose(weights.sum(), 1, atol=1e-14)
        room = np.minimum(weights - lower[i], upper[i] - weights)
        assert ((room == 0) | (room > 1e-6)).all(), "each weight is on a bound or clear of it"
        if np.linalg.cond(prior[i] + np.tensordot(weights, A, 1)) < 1e8:
            assert_allclose(
                found.efficiency_bound[i],
                oracle.bound(A, weights, name, argument, *limits),
                atol=1e-12,
            )


@both_forms
@pytest.mark.parametrize("name", ["D", "A"])
def test_hard_problems_converge_with_true_bounds(rng, name, backend):
    rows, families = hard_problems.draw(rng, 220, 21, 5)
    found = ja.solve(rows, name, backend=backend).check()
    plain = np.flatnonzero(np.isin(families, ["normal", "duplicates", "ties", "sphere"]))
    bounds = [oracle.bound(rows[i], found.weights[i], name) for i in plain]
    assert_allclose(found.efficiency_bound[plain], bounds, atol=1e-11)
    weights = np.asarray(found.weights[plain])
    assert ((weights == 0) | (weights > 1e-7)).all()


def test_bounded_contrasts_on_heavy_tails_do_not_cycle_or_jam(rng):
    rows = np.stack(
        [
            family(rng, 60, 4)
            for family in (hard_problems.heavy_tails, hard_problems.row_scales) * 100
        ]
    )
    c, limits = hard_problems.contrasts(rng, rows), hard_problems.bounds(rng, 200, 60)
    arrays = [np.pad(c, ((0, 0), (0, 1))), *limits]
    # This one creeps along its bounds for twenty updates before it converges.
    rng = np.random.default_rng(13)
    slow, _ = hard_problems.draw(rng, 2200, 21, 5)
    extra = [hard_problems.contrasts(rng, slow), *hard_problems.bounds(rng, 2200, 21)]
    c, lower, upper = (
        np.vstack([a, np.pad(b[1809], (0, a.shape[1] - b.shape[1]))])
        for a, b in zip(arrays, extra, strict=True)
    )
    found = ja.solve(ja.stack([*rows, slow[1809]]), ja.Contrast(c), lower=lower, upper=upper)
    assert found.check().iterations.max() < 50


@given(
    seed=st.integers(0, 2**32 - 1),
    name=st.sampled_from("DA"),
    tol=st.sampled_from([1e-2, 1e-6, 1e-11]),
)
def test_any_tolerance_is_reached_and_no_design_beats_the_bound(seed, name, tol):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(21, 5))
    found = ja.solve(rows, name, tol=tol).check()
    assert oracle.bound(rows, found.weights, name) >= found.efficiency_bound >= 1 - tol
    rival = oracle.value(rows, oracle.paper(rows, name, 1e-7)[0], name)
    efficiency = np.exp((found.value - rival) / 5) if name == "D" else rival / found.value
    assert efficiency >= found.efficiency_bound


@both_forms
def test_float32_converges_by_default_and_stalls_honestly_beyond_it(rng, backend):
    rows = rng.normal(size=(40, 30, 8)).astype(np.float32)
    found = ja.solve(rows, "A", tol=np.array([[1e-4], [1e-9]]), backend=backend)
    assert found.weights.dtype == np.float32
    assert found.converged[0].all()
    assert (found.status[1] == ja.Status.STALLED).all()
    for one, weights, bound in zip(
        rows, np.asarray(found.weights[1], float), found.efficiency_bound[1], strict=True
    ):
        assert 1 - 1e-4 < bound <= oracle.bound(one, weights / weights.sum(), "A")


def test_columns_too_alike_to_certify_stall_instead_of_converging(rng):
    rows = rng.normal(size=(21, 5))
    rows[:, 4] = rows[:, 0] + 1e-12 * rows[:, 4]
    found = ja.solve(rows)
    assert found.status == ja.Status.STALLED
    rows[:, 4] = (rows[:, 4] - rows[:, 0]) * 1e12  # the subtraction is exact
    assert 0.99 < found.efficiency_bound <= oracle.bound(rows, found.weights, "D")


def test_max_iter_returns_the_best_so_far_with_its_bound(rng):
    rows = rng.normal(size=(21, 5))
    found = ja.solve(rows, max_iter=np.arange(3))
    assert (found.status == ja.Status.MAX_ITERATIONS).all()
    assert list(found.iterations) == [0, 1, 2]
    assert_allclose(found.efficiency_bound, [oracle.bound(rows, w, "D") for w in found.weights])


def test_edge_cases_of_bounds_and_prior(rng):
    rows = np.tile(rng.normal(size=(6, 3)), (9, 1, 1))
    lower, upper, prior = np.zeros((9, 6)), np.ones((9, 6)), np.zeros((9, 3, 3))
    upper[0], lower[1], upper[2], lower[3], lower[4, 0] = 1 / 6, 1 / 6, 0.1, 0.2, np.nan
    upper[5, 2:] = 0
    rows[6, :, 2], prior[6, 2, 2] = 0, 4
    prior[7, 0, 1] = 1
    prior[8] = 1e9 * np.eye(3)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = ja.solve(rows, lower=lower, upper=upper, prior=prior)
    names = (
        "CONVERGED CONVERGED INFEASIBLE INFEASIBLE INVALID_INPUT SINGULAR CONVERGED "
        "INVALID_INPUT CONVERGED"
    )
    assert [ja.Status(int(code)).name for code in found.status] == names.split()
    assert_allclose(found.weights[:2], 1 / 6)
    assert_allclose(
        found.value[6], oracle.convex_optimum(rows[6, :, :2], "D") + np.log(4), atol=1e-6
    )
    assert found.weights[8, np.argmax((rows[8] ** 2).sum(1))] == 1
