"""The `jax.numpy` form in a GPU's shape: its waits for the host, counted without a GPU."""

import jax
import numpy as np

import jaxalloc as ja
from bench import waits
from bench.measure import at_most
from jaxalloc.study import paper
from jaxalloc.study.config import resolved
from jaxalloc.study.engine import blocks
from jaxalloc.study.engine.keys import seed_words
from tests import oracle


def largest_block(backend):
    """The study's program for a GPU, and its arguments for as many replicates as a block holds."""
    with waits.gpu_shaped():
        plan = paper._plan(resolved(paper.Config(backend=backend)), weights=False)
        replicates = blocks._block_size(plan, 10**9)
    return plan.program, seed_words(0), np.arange(replicates, dtype=np.uint32)


def many_candidates():
    return ja.solve, np.random.default_rng(0).normal(size=(10**6, 10))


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
