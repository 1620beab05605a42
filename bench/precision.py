"""The least gap, 1 − efficiency_bound, that each dtype can certify on standard normal rows."""

import numpy as np

import jaxalloc as ja
from bench.measure import Row
from tests import oracle


def least_gap(rows, dtype):
    """The worst over the problems and over D and A, with each bound checked."""
    rows, gaps = rows.astype(dtype), []
    for criterion in "DA":
        found = ja.solve(rows, criterion, tol=0)
        weights, bounds = (
            np.asarray(found.weights, float),
            np.asarray(found.efficiency_bound, float),
        )
        for one, w, bound in zip(rows, weights, bounds, strict=True):
            assert oracle.bound(one, w / w.sum(), criterion) >= bound - 1e-13
        gaps.append(1 - bounds.min())
    return max(gaps)


def run():
    for count, k, p in ((1024, 10, 4), (1024, 40, 15), (1024, 40, 30), (4, 2000, 20)):
        rows = np.random.default_rng(0).normal(size=(count, k, p))
        result = (
            f"float32 {least_gap(rows, np.float32):.0e}, float64 {least_gap(rows, np.float64):.0e}"
        )
        yield Row(f"Least certified gap, worst of {count:,} at {k:,}×{p}", result)
    rows = np.random.default_rng(0).normal(size=(256, 40, 8)).astype(np.float32)
    for name, criterion in (("E", "E"), ("`Largest`", ja.Largest(rows[:, :20] / 2))):
        gaps = 1 - ja.solve(rows, criterion, tol=0).efficiency_bound
        yield Row(
            f"the same for {name} in float32, 256 at 40×8",
            f"median {np.median(gaps):.0e}, worst {gaps.max():.0e}",
        )
