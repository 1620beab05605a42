"""What several test modules need."""

import os
import pathlib
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxalloc as ja
from bench import long_double
from jaxalloc.native import grid
from tests import oracle

ROOT = pathlib.Path(__file__).parents[1]
both_forms = pytest.mark.parametrize("backend", ["auto", "xla"])
emulated = pytest.mark.skipif(grid.grid_info().platform != "cpu", reason="no emulated grid")
needs_posix = pytest.mark.skipif(os.name != "posix", reason="it signals a process")
needs_long_double = pytest.mark.skipif(not long_double.IS_WIDE, reason=long_double.TOO_NARROW)


def criterion(name, argument=None):
    return name if len(name) == 1 else getattr(ja, name)(argument)


def slope_and_difference(function, at, along, step=1e-5):
    """The derivative along a direction, and its central difference, from one compiled program."""
    moved = jax.jit(lambda *point: jax.jvp(function, point, tuple(along)))
    below, here, above = (
        jax.device_get(moved(*(x + h * d for x, d in zip(at, along, strict=True))))
        for h in (-step, 0, step)
    )
    return here[1], (above[0] - below[0]) / (2 * step)


def python(*arguments, env=None, **options):
    """Start Python in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "utf-8"} | (env or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, **pipes | options
    )


def ending_of(process):
    try:
        return process.communicate(timeout=280)
    finally:
        process.kill()


def output_of(process):
    out, err = ending_of(process)
    assert process.returncode == 0, err
    return out


def boyd_rows():
    """Boyd and Vandenberghe, Convex Optimization, section 7.5."""
    angles = np.r_[np.linspace(3 * np.pi / 4, np.pi, 10), np.linspace(0, -np.pi / 2, 10)]
    return np.repeat([3, 1.5], 10)[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def multi_response_factors():
    """The multi-response example of PICOS's manual: a digit for each entry of eight 3×5 factors."""
    digits = (
        "10000 03000 00100 00200 01000 00010 00020 40000 00100 10000 00200 00004 "
        "10200 03012 00120 01110 03010 00220 12000 03305 10020 10301 03200 10020"
    )
    return np.array(list(digits.replace(" ", "")), float).reshape(8, 3, 5)


def powers(x, degree):
    return np.vander(np.asarray(x, float), degree + 1, increasing=True)


def pools():
    """Group testing in pools of 1 to 61, from the README of gtDesign."""
    x = np.arange(1, 62)
    positive = 0.93 - 0.89 * 0.93**x
    rows = np.column_stack([0.89 * x * 0.93 ** (x - 1), 1 - 0.93**x, -(0.93**x)])
    return rows / np.sqrt(positive * (1 - positive))[:, None]


def doses():
    """At most 100 patients, of whom at most 10 are expected to fail."""
    dose = np.arange(1, 151)
    success, harm = (1 / (1 + np.exp(middle - 0.2 * dose)) for middle in (10, 20))
    rows = powers(dose, 1) * np.sqrt(success * (1 - success))[:, None]
    return rows, [ja.AtMost([np.ones(150), 1 - success * (1 - harm)], [100, 10])]


def rods():
    """Rods in stock at 18 densities, and a limited additive."""
    stock = [1, 3, 14, 59, 52, 29, 25, 32, 36, 29, 36, 38, 12, 10, 8, 2, 3, 3]
    density, additive = np.r_[94.9, 95.1 + np.arange(17) / 10].repeat(3), np.tile([0, 10, 20], 18)
    rows = oracle.quadratic(np.column_stack([(density - 95.8) / 0.9, additive / 10 - 1]))
    return rows, [ja.Exactly(np.eye(18).repeat(3, 1), stock), ja.AtMost(additive, 1965)]
