"""nvcc's own code for the paper's kernel, run on the host by `bench/ptx.py`."""

import jax
import numpy as np
import pytest

import jaxalloc as ja
from bench import lanes
from tests import oracle

pytestmark = pytest.mark.skipif(not lanes.CAN_RUN, reason="it needs nvcc and the emulated grid")


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize(
    ("real", "dtype", "slack"), [("double", "f8", 1e-12), ("float", "f4", 1e-5)]
)
@pytest.mark.parametrize(
    "sizes",
    [[(5, 2), (9, 3), (7, 3), (11, 6), (20, 7), (19, 11), (37, 17), (2, 3)], [(900, 13), (6, 2)]],
    ids=["in shared memory", "in device memory"],
)
def test_it_makes_the_papers_updates(rng, criterion, real, dtype, slack, sizes):
    problems = [rng.normal(size=size).astype(dtype) for size in sizes]
    with lanes.through_ptx(real) as counts:
        found = jax.device_get(ja.solve(ja.stack(problems), criterion, stop="step", max_iter=2))
    assert (counts["shared cycles"] > 0) == (len(sizes) > 2)
    for index, rows in enumerate(problems):
        if len(rows) < rows.shape[1]:
            assert found.status[index] == ja.Status.SINGULAR
            continue
        rows = rows.astype(float)
        weights, _ = oracle.paper(rows, criterion, max_iter=2)
        np.testing.assert_allclose(found.weights[index, : len(rows)], weights, atol=slack)
        value, bound = (
            oracle.value(rows, weights, criterion),
            oracle.bound(rows, weights, criterion),
        )
        np.testing.assert_allclose(found.value[index], value, rtol=slack, atol=slack)
        assert bound - 10 * slack <= found.efficiency_bound[index] <= bound + slack
