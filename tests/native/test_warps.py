"""The paper's method on groups of lanes. `.ci/grid` builds the emulation that these need.

There every use of shared memory is watched, so each of these tests also looks for races.
"""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxalloc as ja
from bench import hard_problems
from jaxalloc.native import grid
from jaxalloc.study.config import Config
from tests import oracle
from tests.helpers import ROOT, emulated

pytestmark = emulated
both_criteria = pytest.mark.parametrize("criterion", ["D", "A"])
COOPERATIVE = ROOT / "jaxalloc/native/cpp/cooperative"


def barriers():
    text = (COOPERATIVE / "lane_group.h").read_text("utf-8")
    return re.findall(r"k\w+", re.search(r"enum class Barrier {.*?}", text, re.DOTALL)[0])


def on_the_grid(candidates, criterion, **options):
    solve = jax.jit(lambda given: ja.solve(given, criterion, method="multiplicative", **options))
    assert "jaxalloc_solve_on_grid" in solve.lower(candidates).as_text()
    return jax.device_get(solve(candidates))


def on_the_cpu(candidates, criterion, **options):
    """By the CPU's kernels."""
    jax.clear_caches()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "grid_info", lambda: grid.GridInfo(None, "hidden"))
        found = jax.device_get(ja.solve(candidates, criterion, method="multiplicative", **options))
    jax.clear_caches()
    return found


@both_criteria
@pytest.mark.parametrize("stop", ["step", "efficiency"])
def test_the_papers_sizes_in_one_launch_get_the_updates_of_the_cpu(rng, criterion, stop):
    batch = ja.stack([rng.uniform(-1, 1, size) for size in Config().sizes * 4])
    options = {"stop": stop, "tol": 1e-4 if stop == "step" else 1e-2, "init": rng.random((92, 40))}
    found, expected = (solve(batch, criterion, **options) for solve in (on_the_grid, on_the_cpu))
    assert found.converged.all()
    assert_array_equal(found.iterations, expected.iterations)
    assert_allclose(found.weights, expected.weights, atol=1e-12)
    assert_allclose(found.value, expected.value, rtol=1e-11)
    assert_allclose(found.efficiency_bound, expected.efficiency_bound, atol=1e-11)


@both_criteria
@pytest.mark.parametrize(
    ("k", "r", "p"), [(1, 1, 1), (2, 3, 5), (9, 2, 7), (33, 1, 17), (80, 1, 37), (1500, 1, 3)]
)
def test_any_shape_with_masks_and_raw_units_follows_the_oracle(rng, criterion, k, r, p):
    """Some have more parameters than a warp has lanes, and the last two outgrow shared memory."""
    factors = rng.normal(size=(3, k + 5, r, p)) * np.logspace(-1, 1, p) * 1e40
    mask = rng.permuted(np.tile(np.arange(k + 5) < k, (3, 1)), axis=1)
    factors[~mask] = np.nan
    found = on_the_grid(ja.from_factors(factors), criterion, stop="step", tol=1e-3, mask=mask)
    for index in range(3):
        own = factors[index, mask[index]]
        matrices = own.mT @ own
        weights, updates = oracle.paper(matrices, criterion, tol=1e-3)
        assert found.iterations[index] == updates
        assert_allclose(found.weights[index, mask[index]], weights, atol=1e-10)
        assert not found.weights[index, ~mask[index]].any()
        assert_allclose(found.value[index], oracle.value(matrices, weights, criterion), rtol=1e-9)
        true_bound = oracle.bound(matrices, weights, criterion)
        assert true_bound - 1e-9 <= found.efficiency_bound[index] <= true_bound + 1e-12


@both_criteria
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_fault_gets_the_cpus_status_and_spares_its_neighbours(rng, criterion, dtype):
    rows, init = rng.normal(size=(13, 12, 3)).astype(dtype), np.ones((13, 12), dtype)
    mask, tol, max_iter = np.ones((13, 12), bool), np.full(13, 1e-2, dtype), np.full(13, 999)
    rows[1, 5, 2], rows[2, 0, 0], rows[3, :, 1] = np.nan, np.inf, 0
    rows[4, :, 2] = rows[4, :, 0] - rows[4, :, 1]
    init[5, 7], init[6], init[7, 2:] = -1, 0, 0
    mask[8], tol[9], max_iter[10], max_iter[11] = False, np.nan, -1, 2
    options = {"init": init, "mask": mask, "tol": tol, "max_iter": max_iter}
    found, expected = (solve(rows, criterion, **options) for solve in (on_the_grid, on_the_cpu))
    assert found.status.tolist() == [0, 4, 4, 3, 3, 4, 4, 3, 4, 4, 4, 1, 0]
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-4, atol=1e-6), found, expected)


@both_criteria
@pytest.mark.parametrize("size", [(12, 4), (40, 12), (4000, 2), (2000, 21)])
def test_no_bound_in_float32_is_false(rng, criterion, size):
    families = [hard_problems.normal, hard_problems.ties, hard_problems.duplicates]
    rows = np.array([draw(rng, *size) for draw in families], np.float32)
    rows[0, :, -1] += 30 * rows[0, :, 0]
    found = on_the_grid(rows, criterion, tol=0, max_iter=3000 if size[0] < 3000 // size[1] else 60)
    assert (found.status < ja.Status.SINGULAR).all()
    for own, weights, bound in zip(rows, found.weights, found.efficiency_bound, strict=True):
        weights = weights.astype(float)
        assert oracle.bound(own.astype(float), weights / weights.sum(), criterion) >= bound > 0.5


def test_weights_that_sink_below_the_normal_range_do_no_harm():
    """A GPU keeps denormals, where the CPU kernels flush them."""
    rows = np.vander(np.linspace(-1, 1, 21), 3).astype(np.float32)
    found = on_the_grid(rows, "D", stop="step", tol=0, max_iter=30_000)
    assert_allclose(found.weights[[0, 10, 20]], 1 / 3, atol=1e-5)
    assert oracle.bound(rows.astype(float), found.weights, "D") >= found.efficiency_bound > 0.999


@pytest.mark.parametrize("barrier", barriers())
def test_each_barrier_is_needed(rng, barrier):
    text = "".join(path.read_text("utf-8") for path in COOPERATIVE.glob("*.h"))
    assert text.count(f"sync(Barrier::{barrier})") == 1
    assert text.count(".sync(") == len(barriers())
    rows = [rng.normal(size=(k, p)) for p in (3, 6, 9) for k in rng.integers(p + 1, 20, 12)]
    batch = ja.stack(rows)
    assert on_the_grid(batch, "A", tol=0.1).converged.all()
    leave_out = grid.grid_library().jaxalloc_leave_out_barrier
    leave_out(barriers().index(barrier))
    try:
        with pytest.raises(jax.errors.JaxRuntimeError, match=r"a race|none has written"):
            on_the_grid(batch, "A", tol=0.1)
    finally:
        leave_out(-1)
