import hashlib
import os
import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxalloc as ja
from jaxalloc.native import grid, library
from tests.helpers import ROOT, output_of, python

SETS = ["baseline", "avx2", "avx512"]
needs_compiler = pytest.mark.skipif(
    not ja.backend_info().native and not shutil.which(os.environ.get("CXX", "c++")),
    reason="no C++ compiler",
)


@needs_compiler
def test_the_kernels_were_built_from_this_source():
    sources = (ROOT / "jaxalloc/native/cpp").rglob("*")
    files = sorted(path.as_posix() for path in sources if path.suffix in (".h", ".cc", ".cu"))
    digests = "".join(hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in files)
    expected = hashlib.sha256(digests.encode()).hexdigest()
    assert library.source_digest() == expected, "install the package again"


@needs_compiler
def test_the_kernels_use_the_widest_set_that_numpy_finds():
    has = np._core._multiarray_umath.__cpu_features__
    avx2 = has.get("AVX2") and has.get("FMA3")
    widest = "avx512" if has.get("AVX512_SKX") else "avx2" if avx2 else "baseline"
    assert ja.backend_info().instruction_set == widest
    assert not library.runs_on_spare()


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
    settings = {"JAXALLOC_ISA": instruction_set, "JAX_PLATFORMS": "cpu"}
    used = output_of(python("-m", "tests.native.exercise", env=settings)).strip()
    if used == "baseline" and instruction_set not in (
        "baseline",
        ja.backend_info().instruction_set,
    ):
        pytest.skip(f"this build has no {instruction_set}")
    assert used == instruction_set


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


def lowered_for_a_cpu(shape, criterion="D", **options):
    """The warnings that a solve of this shape draws."""
    solve = jax.jit(lambda rows: ja.solve(rows, criterion, **options))
    with warnings.catch_warnings(record=True) as caught, pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "grid_info", lambda: grid.GridInfo(None, "no emulation takes it"))
        warnings.simplefilter("always")
        solve.trace(jax.ShapeDtypeStruct(shape, float)).lower(lowering_platforms=("cpu",))
    return [str(warning.message) for warning in caught]


def test_without_the_kernels_auto_falls_back_and_says_so_once_and_native_refuses(monkeypatch):
    missing = library.BackendInfo(False, None, "no compiler")
    monkeypatch.setattr(library, "backend_info", lambda: missing)
    monkeypatch.setattr(library, "_told", set())
    assert lowered_for_a_cpu((7, 7), stop="step", backend="xla") == []
    (message,) = lowered_for_a_cpu((7, 7), stop="step")
    assert "no compiler" in message
    assert "JAXALLOC_KERNELS=host" in message
    assert lowered_for_a_cpu((7, 7), "A", stop="step") == []
    assert ja.solve(np.eye(7), stop="step").converged
    with pytest.raises(RuntimeError, match=r"no compiler.*Install jaxalloc again"):
        ja.solve(np.eye(7), backend="native")


@needs_compiler
def test_kernels_for_another_processor_draw_a_warning_only_on_large_work(monkeypatch):
    monkeypatch.setattr(library, "runs_on_spare", lambda: True)
    monkeypatch.setattr(library, "_told", set())
    assert lowered_for_a_cpu((10, 40, 8)) == []
    assert "another processor" in lowered_for_a_cpu((10_000, 40, 8))[0]
