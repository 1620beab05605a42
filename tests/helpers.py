"""What several test modules need."""

import os
import pathlib
import subprocess
import sys

import numpy as np
import pytest

import jaxalloc as ja

ROOT = pathlib.Path(__file__).parents[1]
both_forms = pytest.mark.parametrize("backend", ["auto", "xla"])


def criterion(name, argument=None):
    return name if len(name) == 1 else getattr(ja, name)(argument)


def python(*arguments, env=None, **options):
    """Start Python in a process of its own."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | (env or {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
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
