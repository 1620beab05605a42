import os
import shutil

import jax
import numpy as np
import pytest

import jaxalloc as ja
from jaxalloc.kernels import native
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
        assert ("jaxalloc_float64" in traced.lower(lowering_platforms=("cpu",)).as_text()) == used


@needs_compiler
@pytest.mark.parametrize("instruction_set", SETS)
def test_every_instruction_set_is_right_under_concurrent_calls(instruction_set):
    if SETS.index(instruction_set) > SETS.index(ja.backend_info().instruction_set):
        pytest.skip(f"this processor has no {instruction_set}")
    process = python(
        "-m",
        "tests.kernels.exercise",
        env={"JAXALLOC_ISA": instruction_set, "JAX_PLATFORMS": "cpu"},
    )
    assert output_of(process).strip() == instruction_set


def test_without_the_kernels_auto_falls_back_and_native_says_why(monkeypatch):
    monkeypatch.setattr(
        native, "backend_info", lambda: native.BackendInfo(False, None, "no compiler")
    )
    assert ja.solve(np.eye(7), stop="step").converged
    with pytest.raises(RuntimeError, match=r"no compiler.*Install GCC"):
        ja.solve(np.eye(7), backend="native")
