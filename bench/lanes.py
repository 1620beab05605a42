"""The paper's CUDA kernel, counted without a GPU, by running nvcc's PTX on the host.

It needs nvcc and the emulated grid, so run it as `.ci/grid lanes`.
"""

import collections
import contextlib
import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxalloc as ja
from bench import ptx
from bench.measure import Row, at_most, useful_fmas
from jaxalloc.native import grid
from jaxalloc.study.config import Config
from tests import oracle

SOURCES = Path(__file__).parents[1] / "jaxalloc/native/cpp"
CAN_RUN = shutil.which("nvcc") is not None and grid.grid_info().platform == "cpu"
A100_CYCLES = 108 * 1.41e9  # a second, over its multiprocessors, from NVIDIA's data sheet
SCHEDULERS = 4  # of one multiprocessor; each issues an instruction a cycle
RUNNER = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t)


@functools.cache
def compiled(real):
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "warps.ptx")
        flags = f"-ptx -arch=sm_80 -O3 -std=c++17 -DJAXALLOC_GRID -DJAXALLOC_REAL={real} -I."
        source = "platform/grid/cuda/warps.cu"
        subprocess.run(["nvcc", *flags.split(), source, "-o", target], cwd=SOURCES, check=True)
        return target.read_text("ascii")


@contextlib.contextmanager
def through_ptx(real="double"):
    """The emulated grid hands the paper's launches to one warp of PTX. Yields its counts."""
    counts, errors, text = collections.Counter(), [], compiled(real)

    @RUNNER
    def run(parameters, size, shared_bytes):
        try:
            program = ptx.parse(text, "in_shared_memory" if shared_bytes else "in_device_memory")
            warp = ptx.Warp(program, ctypes.string_at(parameters, size), shared_bytes)
            warp.run()
            counts.update(warp.counts)
        except Exception as error:  # it cannot pass through the handler
            errors.append(error)

    grid.grid_library().jaxalloc_run_warps_by(run)
    try:
        yield counts
    finally:
        grid.grid_library().jaxalloc_run_warps_by(None)
    if errors:
        raise errors[0]


def counted(problems, criterion):
    """The counts for the paper's rule, and its useful multiply-adds. Every answer is checked."""
    alike = len({rows.shape for rows in problems}) == 1
    batch = np.stack(problems) if alike else ja.stack(problems)
    with through_ptx() as counts:
        found = jax.device_get(ja.solve(batch, criterion, stop="step", tol=1e-4))
    for rows, weights, iterations in zip(problems, found.weights, found.iterations, strict=True):
        expected, updates = oracle.paper(rows, criterion)
        assert iterations == updates
        np.testing.assert_allclose(weights[: len(rows)], expected, atol=1e-11)
    each = [useful_fmas(*rows.shape, criterion) for rows in problems]
    return counts, found.iterations @ each


def estimate(rng, replicates=2):
    """The busiest of three units sets a ceiling. It is arithmetic, not a measurement."""
    problems = [rng.uniform(-1, 1, size) for size in Config().sizes * replicates]
    counts = sum((counted(problems, criterion)[0] for criterion in "DA"), collections.Counter())
    cycles = {
        "float64": counts["float64"],
        "shared memory": counts["shared cycles"],
        "issue": counts["instructions"] / SCHEDULERS,
    }
    each = {unit: total / (2 * len(problems)) for unit, total in cycles.items()}
    listed = ", ".join(f"{unit} {count:,.0f}" for unit, count in each.items())
    result = f"{A100_CYCLES / max(each.values()):.1e} (cycles a problem: {listed})"
    return Row("Estimate for the study on an A100, problems a second at most", result)


def run():
    if not CAN_RUN:
        yield Row("The paper's CUDA kernel", "not counted; run .ci/grid lanes, with nvcc")
        return
    rng = np.random.default_rng(0)
    for k, p, count in ((40, 8, 64), (40, 30, 8)):
        for criterion in "DA":
            counts, useful = counted(list(rng.uniform(-1, 1, (count, k, p))), criterion)
            name = f"{k}×{p}, {criterion}"
            own_bytes = count * (8 * (k * p + k + 2) + 4 * 2)  # rows, weights and four results
            moved = counts["device bytes"] / own_bytes
            yield at_most(f"{name}: device memory moved, against input and output", moved, 3)
            issued = counts["float64"] * ptx.WARP / useful
            yield at_most(f"{name}: float64 instructions × lanes, against useful", issued, 2.5)
    yield estimate(rng)
