"""The solver on a grid of threads. `.ci/grid` builds the emulation that most of these need."""

import jax
import numpy as np
import pytest

import jaxalloc as ja
from bench import hard_problems, waits
from jaxalloc.criteria import TotalVariance
from jaxalloc.native import library, scratch, tasks
from jaxalloc.study import paper
from jaxalloc.study.config import resolved
from jaxalloc.study.engine.keys import seed_words
from tests import oracle

emulated = pytest.mark.skipif(library.grid_info().platform != "cpu", reason="no emulated grid")


@pytest.fixture
def program_for_cuda(monkeypatch):
    """The text of what a GPU would run, if the CUDA kernel were installed."""
    monkeypatch.setattr(library, "grid_info", lambda: library.GridInfo("cuda", None))
    jax.clear_caches()
    yield lambda f, *x: jax.jit(f).trace(*x).lower(lowering_platforms=("cuda",)).as_text()
    jax.clear_caches()


@pytest.mark.skipif(not ja.backend_info().native, reason='backend="native" would be refused')
def test_a_gpu_launches_the_kernel_only_when_asked_and_when_the_problem_fits(program_for_cuda):
    for backend, k, launches in (("native", 40, 1), ("auto", 40, 0), ("native", 70_000, 0)):
        rows = jax.ShapeDtypeStruct((3, k, 2), float)
        text = program_for_cuda(lambda x, b=backend: ja.solve(x, stop="step", backend=b), rows)
        assert text.count("@jaxalloc_solve_on_grid") == text.count("@jaxalloc_") == launches
        assert ("stablehlo.while" in text) == (launches == 0)


@pytest.mark.skipif(not ja.backend_info().native, reason='backend="native" would be refused')
def test_each_of_the_papers_tables_is_one_launch(program_for_cuda):
    with waits.gpu_shaped():
        program = paper._plan(resolved(paper.Config(backend="native")), weights=False).program
        text = program_for_cuda(program, seed_words(0), np.arange(2, dtype=np.uint32))
    assert text.count("@jaxalloc_solve_on_grid") == text.count("@jaxalloc_") == 2


@emulated
@pytest.mark.parametrize("stop", ["step", "efficiency"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_thread_that_takes_several_problems_gives_each_the_bits_it_gets_alone(rng, stop, dtype):
    """There are more problems than threads, of mixed sizes, and the last warp is not full."""
    sizes = [(int(k), int(p)) for p in rng.integers(1, 7, 230) for k in rng.integers(p, 30, 1)]
    batch = ja.stack([rng.normal(size=size).astype(dtype) for size in sizes])
    solve = jax.jit(lambda candidates: ja.solve(candidates, "A", stop=stop))
    assert "jaxalloc_solve_on_grid" in solve.lower(batch).as_text()
    together = solve(batch)
    assert together.converged.mean() > 0.98
    for index in range(0, len(sizes), 7):
        alone = solve(jax.tree.map(lambda leaf, i=index: leaf[i : i + 1], batch))
        np.testing.assert_array_equal(alone.weights[0], together.weights[index])
        assert alone.iterations[0] == together.iterations[index]


@emulated
def test_weights_that_sink_below_the_normal_range_do_no_harm():
    """A GPU keeps denormals, where the CPU kernels flush them."""
    rows = np.vander(np.linspace(-1, 1, 21), 3).astype(np.float32)
    found = ja.solve(rows, stop="step", tol=0, max_iter=30_000)
    np.testing.assert_allclose(np.asarray(found.weights)[[0, 10, 20]], 1 / 3, atol=1e-5)
    assert oracle.bound(rows.astype(float), found.weights, "D") >= found.efficiency_bound > 0.999


def drawn_problem(rng):
    """A batch with a random shape and random options, from the hard families."""
    p = int(rng.choice([1, 2, 3, 5, 8, 13, 21, 34]))
    k = p + int(rng.choice([0, 1, 7, 30, 70, 130, 190]))
    r, scenarios = int(rng.choice([1, 1, 2, 5])), int(rng.choice([0, 0, 0, 1, 3, 9]))
    families = [hard_problems.normal, hard_problems.ties, hard_problems.duplicates]
    factors = np.array([np.stack([draw(rng, k, p) for _ in range(r)], 1) for draw in families])
    factors[2, ..., -1] = factors[2, ..., 0]  # dependent columns, unless p is 1
    if rng.random() < 0.3:  # on a sphere, every candidate may belong to the support
        factors[0] /= np.linalg.norm(factors[0], axis=-1, keepdims=True)
    squared = rng.random() < 0.2
    candidates = ja.from_matrices(factors.mT @ factors) if squared else ja.from_factors(factors)
    if rng.random() < 0.2:
        return candidates, str(rng.choice(["D", "A"])), {"stop": "step", "max_iter": 5}
    criteria = ["D", "A", "I", ja.Contrast(rng.normal(size=p)), ja.Subset(range(-(-p // 2)))]
    criteria += [ja.Linear(np.eye(p)), TotalVariance(rng.normal(size=(3 * p + 9, p)))]
    criteria += ["E", "E", *(ja.Largest(rng.normal(size=(n, p))) for n in (2, 3 * p + 9, 150))]
    m, prior_k = int(rng.choice([1, 4, 40])), int(rng.choice([1, p, 3000]))
    optional = {
        "upper": 2 / k,
        "lower": 0.1 / k,
        "init": np.ones(k) / k,
        "prior": ja.from_factors(rng.normal(size=(prior_k, 1, p)) / prior_k),
        "constraints": [ja.AtMost(rng.uniform(0, 1, (m, k)), np.full(m, 0.52))],
    }
    chosen = {name: value for name, value in optional.items() if rng.random() < 0.35}
    listed = [criteria[index] for index in rng.integers(len(criteria), size=scenarios + 1)]
    if rng.random() < 0.15 and "prior" not in chosen:
        floor = ja.Floor(candidates, listed[-1], 0.8)
        chosen["constraints"] = [*chosen.get("constraints", []), floor]
    if scenarios:
        candidates = rng.choice([ja.average, ja.worst_case])([candidates] * scenarios)
    return candidates, listed[:-1] if 1 < scenarios < 5 else listed[0], chosen


def shares_used(numbers, records):
    """The emulation fills its scratch with bytes of 255, so what was never used still shows."""
    numbers, records = (np.asarray(buffer).view(np.uint8) != 255 for buffer in (numbers, records))
    touched = numbers.any((0, 2)), records.any(0)
    return [(np.flatnonzero(places).max(initial=0) + 1) / len(places) for places in touched]


@emulated
@pytest.mark.parametrize("seed", range(4))
def test_the_scratch_bound_has_room_to_spare_for_every_shape(seed, monkeypatch):
    shares, launch = [], tasks._call

    def watched(task, *arguments):
        results = launch(task, *arguments)
        if task == "solve_on_grid":
            jax.debug.callback(lambda *both: shares.append(shares_used(*both)), *results[-2:])
        return results

    monkeypatch.setattr(tasks, "_call", watched)
    monkeypatch.setattr(scratch, "MOST_BYTES_EACH", 4 * scratch.MOST_BYTES_EACH)
    rng = np.random.default_rng(seed)
    for _ in range(40):
        candidates, criterion, options = drawn_problem(rng)
        jax.block_until_ready(ja.solve(candidates, criterion, **options))
    jax.effects_barrier()
    jax.clear_caches()
    assert len(shares) > 25
    assert np.max(shares) < 0.97
