"""The paper's study: 1,024 problems in each of its 46 cells, against the baselines."""

import collections
import ctypes
import os
import pathlib
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import baselines
from bench.measure import Row, at_least, at_most, isolated, once, useful_fmas, warm

COUNT = 1024
SIZES = [(k, p) for k in (10, 20, 30, 40) for p in (4, 5, 8, 10, 15, 20, 25, 30) if p < k]


def cells(count=COUNT):
    for k, p in SIZES:
        rows = np.random.default_rng([k, p]).uniform(-1, 1, (count, k, p))
        yield rows, "D"
        yield rows, "A"


def paper_solve(rows, criterion, backend="auto"):
    found = ja.solve(rows, criterion, stop="step", tol=baselines.STEP, backend=backend)
    return found.weights, found.iterations


def fma_meter():
    """A function that measures multiply-adds a second on all cores, in the kernels' registers."""
    width, flags = {"avx512": (64, ["-mavx512f"]), "avx2": (32, ["-mavx2", "-mfma"])}.get(
        ja.backend_info().instruction_set, (16, [])
    )
    source = pathlib.Path(__file__).with_name("fma_peak.cc")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        build = ["c++", "-O2", "-ffp-contract=fast", "-shared", "-fPIC", f"-DBYTES={width}", *flags]
        try:
            subprocess.run([*build, source, "-o", f"{folder}/peak.so"], check=True)
        except (OSError, subprocess.CalledProcessError):  # no working compiler
            return lambda: 0
        spin = ctypes.CDLL(f"{folder}/peak.so").spin
    spin.argtypes, rounds = [ctypes.c_long, ctypes.c_double], 30_000_000
    cores = baselines.CORES

    def rate():
        seconds, _ = once(lambda: list(baselines.POOL.map(spin, [rounds] * cores, [0.5] * cores)))
        return cores * rounds * 12 * (width // 8) / seconds

    return rate


def compiled_once(function, rows):
    """One timed call of a way that is too slow to repeat, compiled beforehand."""
    program = jax.jit(function).lower(rows).compile()
    return once(lambda: program(rows))


def totals(names):
    """Seconds summed over the cells for each named way, with its answers checked."""
    seconds, fma_rate, peak = collections.Counter(), fma_meter(), 0
    for rows, criterion in cells():
        peak = max(peak, fma_rate())  # throughout, or one busy moment would flatter the share
        device, single = jnp.asarray(rows), jnp.asarray(rows, jnp.float32)
        ways = {
            "numba": lambda: warm(lambda: baselines.numba_all_cores(rows, criterion), 3),
            "native": lambda: warm(lambda: paper_solve(device, criterion), 3),
            "float32": lambda: warm(lambda: paper_solve(single, criterion), 3),
            "xla": lambda: compiled_once(lambda x: paper_solve(x, criterion, "xla"), device),
            "vmap": lambda: compiled_once(lambda x: baselines.plain_vmap(x, criterion), device),
            "numpy": lambda: once(lambda: baselines.batched_numpy(rows, criterion)),
        }
        weights, updates = baselines.numba_all_cores(rows, criterion)
        for name in names:
            taken, answer = ways[name]()
            seconds[name] += taken
            if name == "float32":  # rounding may move a stop by an update
                np.testing.assert_allclose(answer[0], weights, atol=2e-2)
                assert np.mean(answer[1] == updates) > 0.9
            else:
                np.testing.assert_array_equal(answer[1], updates)
                np.testing.assert_allclose(answer[0], weights, atol=1e-9)
        seconds["fmas"] += int(updates.sum()) * useful_fmas(*rows.shape[1:], criterion)
    return {**seconds, "peak": peak}


def cold_vmap():
    """What `jaxalloc study` does, by plain vmap: each cell is solved for two starts."""
    for rows, criterion in cells(2 * 50):
        baselines.plain_vmap(rows, criterion)[0].block_until_ready()


def run():
    t = totals(["numba", "native", "float32", "xla", "vmap", "numpy"])
    each = ", ".join(
        f"{name} {t[name]:.3g}" for name in ("native", "numba", "xla", "numpy", "vmap")
    )
    yield Row("Paper's 46 cells × 1,024, seconds", each)
    yield at_least("native against plain `jit(vmap(while_loop))`", t["vmap"] / t["native"], 30)
    yield at_least("native against Numba on all cores", t["numba"] / t["native"], 4)
    yield Row("native against batched NumPy", f"{t['numpy'] / t['native']:.3g}×")
    yield at_least('`backend="xla"` against plain vmap', t["vmap"] / t["xla"], 1)
    yield at_least("native float32 against float64", t["native"] / t["float32"], 1.6)
    if t["peak"]:  # measuring it takes a compiler
        share = t["fmas"] / t["native"] / t["peak"]
        peak = f"{share:.0%} of {t['peak'] / 1e9:.0f} G/s"
        yield Row("native, share of the measured FMA peak", peak, "≥ 50%", share >= 0.5)
    narrowed = os.environ | {"JAXALLOC_ISA": "avx2"}
    on_avx512 = ja.backend_info().instruction_set == "avx512"
    if t["peak"] and on_avx512 and isolated("jaxalloc", "backend_info", env=narrowed)[1] == "avx2":
        t = isolated("bench.paper", "totals", ["numba", "native"], env=narrowed)
        share = t["fmas"] / t["native"] / t["peak"]
        result = f"{t['numba'] / t['native']:.3g}× Numba, {share:.0%} of the AVX2 peak"
        yield Row("native restricted to AVX2", result)
    command = [sys.executable, "-m", "jaxalloc", "study"]
    ours, _ = once(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    theirs, _ = once(lambda: isolated("bench.paper", "cold_vmap"))
    yield at_most(
        "`jaxalloc study`, cold, against plain vmap, cold", ours / theirs, 0.5, f" ({ours:.1f} s)"
    )
