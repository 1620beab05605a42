"""From a file to a design."""

import os
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd

import jaxalloc as ja
from bench.large import check
from bench.measure import Row, at_most, once, warm
from jaxalloc.tables.files import Dialect, read_table


def written(folder, count):
    path = f"{folder}/{count}.csv"
    pd.DataFrame(
        np.random.default_rng(0).normal(size=(count, 5)).round(6), columns=list("abcde")
    ).to_csv(path, index=False)
    return path


def times(path):
    """Seconds for the whole job, and for reading with pandas plus the solve."""
    whole, design = warm(lambda: ja.design(read_table(path, Dialect())))
    reading, frame = warm(lambda: pd.read_csv(path))
    rows = np.column_stack([np.ones(len(frame)), frame])
    solving, solution = warm(lambda: ja.solve(rows))
    check(rows, solution, "D")
    np.testing.assert_allclose(design.value, solution.value, atol=1e-5)
    return whole, reading + solving


def run():
    with tempfile.TemporaryDirectory() as folder:
        (small, _), (large, parts) = times(written(folder, 10**5)), times(written(folder, 10**6))
        yield at_most(
            "File of 10⁶×5 to a design, against reading plus solving",
            large / parts,
            3,
            f" ({large:.2f} s)",
        )
        yield at_most("the same, 10⁶ rows against 10⁵", large / small, 10)

        def command(*arguments):
            line = [sys.executable, "-m", "jaxalloc", "design", *arguments]
            environment = os.environ | {"XDG_CACHE_HOME": folder}
            return once(
                lambda: subprocess.run(line, env=environment, check=True, stdout=subprocess.DEVNULL)
            )[0]

        grid = ["--grid", *(f"{name}=0:10:1" for name in "abc"), "--model", "quadratic(.)"]
        cold = command(*grid, "--criterion", "I", "--runs", "16")
        imports = warm(
            lambda: (
                subprocess.run(
                    [sys.executable, "-c", "import jax, pandas, formulaic"], check=True
                ).returncode
            )
        )[0]
        label = "`jaxalloc design` on 11³ with I and 16 runs, cold, against its imports"
        yield at_most(label, cold / imports, 1.5, f" ({cold:.1f} s)")
        yield Row("`jaxalloc design --help`", f"{command('--help'):.2f} s")
