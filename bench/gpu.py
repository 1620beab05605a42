"""The `jax.numpy` form in a GPU's shape: its waits for the host, counted without a GPU."""

import jax
import numpy as np

import jaxalloc as ja
from bench import waits
from bench.measure import Row, at_most, useful_fmas
from jaxalloc.study import paper
from jaxalloc.study.config import resolved
from jaxalloc.study.engine import blocks
from jaxalloc.study.engine.keys import seed_words
from tests import oracle

A100_FMAS, A100_BYTES = 4.85e12, 2.04e12  # a second, in float64, from NVIDIA's data sheet


def largest_block(backend):
    """The study's program for a GPU, and its arguments for as many replicates as a block holds."""
    with waits.gpu_shaped():
        plan = paper._plan(resolved(paper.Config(backend=backend)), weights=False)
        replicates = blocks._block_size(plan, 10**9)
    return plan.program, seed_words(0), np.arange(replicates, dtype=np.uint32)


def many_candidates():
    return ja.solve, np.random.default_rng(0).normal(size=(10**6, 10))


def estimate(cells, iterations):
    """What the CUDA kernel might do with the study. It is arithmetic, not a measurement.

    At best it is bound by its multiply-adds. At worst each reads both factors from the device's
    memory, and every warp of 32 problems lasts as long as its slowest.
    """
    each = np.array([useful_fmas(cell["k"], cell["p"], cell["criterion"]) for cell in cells])
    warps = iterations[: len(iterations) // 32 * 32].reshape(-1, 32, len(cells))
    useful, spent = (iterations * each).mean(), (warps.max(1) * each).mean()
    result = f"{A100_BYTES / 16 / spent:.1e} to {A100_FMAS / useful:.1e}"
    work = f"{useful:,.0f} multiply-adds each, and {spent:,.0f} with idle threads"
    return Row("Estimate for the CUDA kernel on an A100, problems a second", f"{result} ({work})")


def run():
    program, words, replicates = largest_block("xla")
    plan = paper._plan(resolved(paper.Config()), weights=False)
    iterations = np.asarray(jax.jit(plan.program)(words, replicates)["iterations"])
    # At full width a loop lasts as long as its slowest problem, so the others need not be run.
    slowest = np.unique(iterations.argmax(0))
    count, columns = waits.count(program, words, replicates[slowest])
    np.testing.assert_array_equal(columns["iterations"], iterations[slowest])
    note = f" in {iterations.size:,} problems"
    yield at_most("Waits for the host: the study's largest block", count, 1500, note, unit="")

    solve, rows = many_candidates()
    count, found = waits.count(solve, rows)
    assert oracle.bound(rows, found.check().weights, "D") >= 1 - 1e-6
    yield at_most("one problem of 10⁶×10", count, 150, unit="")
    yield estimate(plan.cells, iterations)
