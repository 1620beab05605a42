import os
import shutil

import jax
import numpy as np
import pytest

import jaxalloc as ja
from jaxalloc.native import library
from tests.helpers import output_of, python

SETS = ["baseline", "avx2", "avx512"]
needs_compiler = pytest.mark.skipif(
    not shutil.which(os.environ.get("CXX", "c++")), reason="no C++ compiler"
)


@needs_compiler
def test_the_kernels_are_installed_and_used_wherever_a_compiler_is():
    assert ja.backend_info().native, ja.backend_info().reason
    for backend, used in (("auto", True), ("xla", False)):
        traced = jax.jit(lambda x, b=backend: ja.solve(x, stop="step", backend=b)).trace(np.eye(3))
        assert ("jaxalloc_solve" in traced.lower(lowering_platforms=("cpu",)).as_text()) == used


@needs_compiler
@pytest.mark.parametrize("instruction_set", SETS)
def test_every_instruction_set_is_right_under_concurrent_calls(instruction_set):
    if SETS.index(instruction_set) > SETS.index(ja.backend_info().instruction_set):
        pytest.skip(f"this processor has no {instruction_set}")
    process = python(
        "-m",
        "tests.native.exercise",
        env={"JAXALLOC_ISA": instruction_set, "JAX_PLATFORMS": "cpu"},
    )
    assert output_of(process).strip() == instruction_set


@needs_compiler
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("stop", ["step", "efficiency"])
@pytest.mark.parametrize("criterion", "DA")
def test_a_lone_problem_gets_the_same_bits_as_in_a_full_register(dtype, stop, criterion):
    for k, p in ((9, 4), (23, 12)):
        rows = np.random.default_rng(p).normal(size=(20, k, p)).astype(dtype)
        with jax.default_device(jax.devices("cpu")[0]):
            together = ja.solve(rows, criterion, stop=stop)
            alone = [ja.solve(one, criterion, stop=stop) for one in rows]
        for field in ("weights", "value", "efficiency_bound", "iterations"):
            each = [getattr(one, field) for one in alone]
            np.testing.assert_array_equal(getattr(together, field), each)


def test_without_the_kernels_auto_falls_back_and_native_says_why(monkeypatch):
    monkeypatch.setattr(
        library, "backend_info", lambda: library.BackendInfo(False, None, "no compiler")
    )
    assert ja.solve(np.eye(7), stop="step").converged
    with pytest.raises(RuntimeError, match=r"no compiler.*Install GCC"):
        ja.solve(np.eye(7), backend="native")
