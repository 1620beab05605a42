"""The certified method on a grid of threads. `.ci/grid` builds the emulation that these need."""

import jax
import numpy as np
import pytest

import jaxalloc as ja
from bench import hard_problems
from jaxalloc.criteria import TotalVariance
from jaxalloc.native import launch, tasks, threads
from tests.helpers import emulated

pytestmark = emulated


@pytest.fixture(autouse=True)
def fresh_programs():
    """These tests change how a launch is planned."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.parametrize("stop", ["step", "efficiency"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_problem_gets_the_bits_that_it_gets_alone(rng, stop, dtype):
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


def drawn_problem(rng):
    """A batch with a random shape and random options, from the hard families."""
    p = int(rng.choice([1, 2, 3, 5, 8, 13, 21, 34]))
    k = p + int(rng.choice([0, 1, 7, 30, 70, 130, 190, 700]))
    r, scenarios = int(rng.choice([1, 1, 2, 5])), int(rng.choice([0, 0, 0, 1, 3, 9]))
    families = [hard_problems.normal, hard_problems.ties, hard_problems.duplicates]
    factors = np.array([np.stack([draw(rng, k, p) for _ in range(r)], 1) for draw in families])
    factors[2, ..., -1] = factors[2, ..., 0]  # dependent columns, unless p is 1
    if rng.random() < 0.3:  # on a sphere, every candidate may belong to the support
        factors[0] /= np.linalg.norm(factors[0], axis=-1, keepdims=True)
    squared = rng.random() < 0.2
    candidates = ja.from_matrices(factors.mT @ factors) if squared else ja.from_factors(factors)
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


@pytest.fixture
def scratch_used(monkeypatch):
    """Of each launch, the share of its numbers and of its records that the threads touched."""
    shares, call = [], tasks._call

    def note(numbers, records):
        # The emulation fills its scratch with bytes of 255, so what was never used still shows.
        numbers, records = (np.asarray(both).view(np.uint8) != 255 for both in (numbers, records))
        touched = numbers[0].any(1), records[: launch.WARP].any(0)
        shares.append([(np.flatnonzero(at).max(initial=0) + 1) / len(at) for at in touched])

    def watched(task, *arguments):
        results = call(task, *arguments)
        if task == "solve_on_grid":
            jax.debug.callback(note, *results[-2:])
        return results

    monkeypatch.setattr(tasks, "_call", watched)
    return shares


@pytest.mark.parametrize("seed", range(4))
def test_no_shape_runs_out_of_scratch_on_the_second_try(seed):
    rng, launches = np.random.default_rng(seed), 0
    for _ in range(50):
        candidates, criterion, options = drawn_problem(rng)
        solve = jax.jit(lambda given, c=criterion, o=options: ja.solve(given, c, **o).status)
        if "jaxalloc_solve_on_grid" in solve.lower(candidates).as_text():
            launches += 1
            assert ja.Status.OUT_OF_MEMORY not in np.asarray(solve(candidates))
    assert launches > 20


@pytest.mark.parametrize("size", [(40, 8), (201, 4), (500, 10)])
@pytest.mark.parametrize("criterion", ["D", "A"])
def test_usual_problems_use_much_of_their_scratch_on_the_first_try(
    rng, size, criterion, scratch_used, monkeypatch
):
    usual = threads.usual_need
    monkeypatch.setattr(threads, "usual_need", lambda problem: usual(problem).times(2))
    ja.solve(rng.uniform(-1, 1, (launch.WARP, *size)), criterion).check()
    jax.effects_barrier()
    ((numbers, records),) = 2 * np.array(scratch_used)
    assert 0.4 < numbers < 1
    assert records < 1


def with_ties_among_others(rng, count):
    """On a sphere every candidate ties, and a set of them all is far beyond the usual size."""
    rows = rng.normal(size=(count, 240, 3))
    on_sphere = rng.random(count) < 0.8
    rows[on_sphere] /= np.linalg.norm(rows[on_sphere], axis=-1, keepdims=True)
    return rows, on_sphere


def test_problems_that_outgrow_their_scratch_are_solved_again(rng, monkeypatch):
    rows, on_sphere = with_ties_among_others(rng, 250)
    retried = ja.solve(rows).check()
    np.testing.assert_allclose(retried.value[on_sphere], np.log(1 / 27), atol=1e-5)
    assert (retried.weights > 0).all(1).sum() > 96  # so that every thread of the first try ends
    jax.clear_caches()
    monkeypatch.setattr(threads, "usual_need", lambda problem: threads._need(problem, 240))
    monkeypatch.setattr(launch, "MOST_BYTES_EACH", 1 << 23)
    jax.tree.map(np.testing.assert_array_equal, retried, ja.solve(rows))


def test_a_problem_that_outgrows_the_second_try_has_a_status_and_the_other_threads_go_on(
    rng, monkeypatch
):
    rows, _ = with_ties_among_others(rng, 40)
    roomy = jax.device_get(ja.solve(rows).check())
    is_large = (roomy.weights > 0).all(1)
    jax.clear_caches()
    monkeypatch.setattr(threads, "_MOST_BYTES_ON_RETRY", 100_000)
    found = ja.solve(rows)
    np.testing.assert_array_equal(found.status, np.where(is_large, ja.Status.OUT_OF_MEMORY, 0))
    np.testing.assert_array_equal(found.weights, np.where(is_large[:, None], np.nan, roomy.weights))
    with pytest.raises(ja.SolveError, match=r'OUT_OF_MEMORY at problems.*backend="xla"'):
        found.check()
