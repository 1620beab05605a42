"""What a GPU would be asked to run, read from the program's text. These need no CUDA."""

import re
import warnings

import jax
import numpy as np
import pytest

import jaxalloc as ja
from bench import waits
from jaxalloc.native import grid, library
from jaxalloc.study import paper
from jaxalloc.study.config import resolved
from jaxalloc.study.engine.keys import seed_words

pytestmark = pytest.mark.skipif(not ja.backend_info().native, reason='it refuses backend="native"')


@pytest.fixture(autouse=True)
def as_if_installed(monkeypatch):
    monkeypatch.setattr(grid, "why_not_on_cuda", lambda: None)
    monkeypatch.setattr(library, "_told", set())
    jax.clear_caches()
    yield
    jax.clear_caches()


def lowered(function, *arguments, platform="cuda"):
    """The program's text, and the warnings that making it drew."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        program = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,))
    return program.as_text(), [str(warning.message) for warning in caught]


def solving(*shape, platform="cuda", **options):
    rows = jax.ShapeDtypeStruct(shape, float)
    options = {"backend": "native"} | options
    return lowered(lambda given: ja.solve(given, **options), rows, platform=platform)


def launches(text):
    assert text.count("@jaxalloc_solve_on_grid") == text.count("@jaxalloc_")
    return text.count("@jaxalloc_")


def test_the_kernel_is_launched_only_when_it_is_asked_for():
    for backend, expected in (("native", 1), ("auto", 0)):
        text, said = solving(3, 40, 2, stop="step", backend=backend)
        assert (launches(text), said) == (expected, [])
        assert ("stablehlo.while" in text) == (expected == 0)


def test_each_of_the_papers_tables_is_one_launch():
    with waits.gpu_shaped():
        program = paper._plan(resolved(paper.Config(backend="native")), weights=False).program
        text, said = lowered(program, seed_words(0), np.arange(2, dtype=np.uint32))
    assert (launches(text), said) == (2, [])
    assert text.count("tensor<0x") >= 2  # no scratch: the rows are in shared memory


@pytest.mark.parametrize(("k", "p", "least"), [(40, 8, 18_000), (201, 4, 27_000), (500, 10, 6000)])
def test_certified_problems_get_many_threads_in_two_gibibytes(k, p, least):
    text, said = solving(100_000, k, p)
    threads, record_bytes = map(int, re.search(r"tensor<(\d+)x(\d+)xui8>", text).groups())
    numbers = int(re.search(rf"tensor<{threads // 32}x(\d+)x32xf64>", text)[1])
    assert threads >= least
    assert (threads - 32) * (8 * numbers + record_bytes) <= 2**31
    assert said == []


def test_a_problem_too_large_for_the_kernel_falls_back_with_one_warning():
    text, (said,) = solving(3, 70_000, 2, stop="step")
    assert launches(text) == 0
    assert re.search(r"jax.numpy form.*70,000 candidates.*2,735 KiB.*1,024", said)
    assert solving(4, 70_000, 2, stop="step")[1] == []


def test_every_other_fall_back_says_why(monkeypatch):
    paper = {"stop": "step", "tol": 0.1}
    assert "record no path" in solving(5, 2, record=3, platform="cpu", **paper)[1][0]
    assert "only for CPUs and CUDA" in solving(5, 2, platform="rocm", **paper)[1][0]
    _, said = lowered(lambda x: ja.evaluate(x, np.ones(2), backend="native"), np.eye(2))
    assert "does not evaluate designs" in said[-1]
    monkeypatch.setattr(grid, "why_not_on_cuda", lambda: "the driver is old")
    text, (said,) = solving(6, 2, **paper)
    assert launches(text) == 0
    assert "the driver is old" in said
