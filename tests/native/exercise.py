"""Run the native kernels over odd sizes and bad values, from several threads, checking answers."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxalloc as ja
from bench import hard_kinks, hard_limits
from jaxalloc.criteria import as_criterion
from jaxalloc.solver import arguments, dispatch
from tests import oracle


def exercise(seed):
    rng = np.random.default_rng(seed)
    sizes = [(1, 1), (2, 1), (3, 3), (7, 2), (11, 4), (16, 8), (19, 11), (23, 13)] * 3
    problems = [rng.normal(size=(k, 1 + seed % 2, p)) for k, p in sizes]
    for index, bad in enumerate([np.nan, np.inf, 1e308, 1e-310, 0], 9):
        problems[index][..., 0] = bad
    for dtype, tol in ((np.float64, 1e-9), (np.float32, 1e-3)):
        with np.errstate(over="ignore"):
            candidates = ja.stack([ja.from_factors(f.astype(dtype)) for f in problems])
        for name in "DA":
            paper = ja.solve(candidates, name, stop="step", tol=1e-4, backend="native")
            certified = ja.solve(candidates, name, backend="native")
            problem = arguments.checked_problem(
                candidates, as_criterion(name), {"init": certified.weights}
            )
            no_dual = np.zeros((1, candidates.p, 0), dtype)
            transform = dispatch.own_transform(arguments.flatten(problem)[0], no_dual, "native")
            assert not certified.converged[np.array([9, 10, 13])].any()
            for index in (*range(9), *range(14, len(sizes))):
                (k, p), A = sizes[index], problems[index].mT @ problems[index]
                weights, updates = oracle.paper(A, name)
                assert dtype == np.float32 or paper.iterations[index] == updates
                np.testing.assert_allclose(np.asarray(paper.weights)[index, :k], weights, atol=tol)
                best, T = (
                    np.asarray(certified.weights, float)[index, :k],
                    np.asarray(transform)[index, :p, :p],
                )
                recomputed = oracle.bound(A, best / best.sum(), name) + 1e-12  # its own rounding
                assert recomputed >= float(certified.efficiency_bound[index]) > 0.999
                np.testing.assert_allclose(T.T @ np.tensordot(best, A, 1) @ T, np.eye(p), atol=tol)


def exercise_paper(seed):
    """Every width of a GPU's groups of lanes, more parameters than lanes, and a long list."""
    rng = np.random.default_rng(seed)
    for sizes in ([(10, 4), (40, 8), (21, 15), (40, 30)] * 3, [(45, 35), (1700, 3)]):
        problems = [rng.normal(size=size) for size in sizes]
        for name in "DA":
            found = ja.solve(ja.stack(problems), name, stop="step", max_iter=4, backend="native")
            for rows, weights in zip(problems, np.asarray(found.weights), strict=True):
                expected, _ = oracle.paper(rows, name, max_iter=4)
                np.testing.assert_allclose(weights[: len(rows)], expected, atol=1e-9)


def exercise_ties(seed):
    """On a sphere all candidates tie, so that a GPU's thread outgrows its first scratch."""
    rows = np.random.default_rng(seed).normal(size=(6, 240, 3))
    found = ja.solve(rows / np.linalg.norm(rows, axis=-1, keepdims=True), backend="native").check()
    np.testing.assert_allclose(found.value, np.log(1 / 27), atol=1e-5)


def exercise_options(seed):
    """Working sets, sifting, duplicates, bounds, priors, targets and derivatives."""
    rng = np.random.default_rng(seed)
    for k, p in ((5, 2), (61, 3), (483, 5), (2111, 17)):
        rows, point = rng.normal(size=(k, p)).round(seed % 4), rng.normal(size=p)
        rows[:p] = np.eye(p)
        for name, criterion, more in (
            ("D", "D", {"upper": max(3 / k, 0.004), "lower": 0.1 / k}),
            ("I", "I", {"prior": np.eye(p)}),
            ("Contrast", ja.Contrast(point), {"prior": np.eye(p) / 100}),
        ):
            found = ja.solve(rows, criterion, backend="native", **more).check()
            assert oracle.bound(rows, found.weights, name, point, **more) >= 1 - 1e-6
            judged = ja.evaluate(rows, found.weights, criterion, **more)
            np.testing.assert_allclose(judged.value, found.value, rtol=1e-9)
    small = rows[:40, :4] + rng.normal(size=(40, 4))
    assert ja.solve(ja.from_matrices(oracle.as_matrices(small)), ja.Subset([1])).converged
    assert not ja.dependent_columns(small).any()
    slope = jax.grad(lambda x: (ja.solve(x, "A").weights ** 2).sum())(small)
    assert abs(np.vdot(slope, small)) < 1e-6  # the weights do not depend on a common scale


def exercise_limits(seed):
    """Constraints, scenarios and whole runs."""
    assert set(hard_limits.trial(seed, 14, 150, 3, "I", 1 + 4 * seed, "native")) == {"problems"}
    rng = np.random.default_rng(seed)
    rivals = ja.average(
        [ja.from_factors(rng.normal(size=(45, 1 + seed, p))) for p in (2, 3, 3)], log=False
    )
    limits = [ja.AtMost(rng.uniform(1, 2, 45), 9)]
    assert ja.exact(rivals, None, "A", constraints=limits, backend="native").converged
    assert ja.exact(
        rng.normal(size=(9000 + 10**5 * seed, 9)), 40, upper=1, backend="native"
    ).converged
    quotas = [ja.AtMost(np.eye(45)[:3], 0), ja.Exactly(np.eye(3).repeat(15, 1), [0.2, 0.3, 0.5])]
    found = ja.solve(rivals, "A", constraints=quotas, mask=np.arange(45) != 7, backend="native")
    assert np.abs(found.check().prices).max() < 20
    assert ja.exact(np.eye(5), 3, backend="native").runs_needed == 5


def exercise_kinks(seed):
    """E, Largest, worst cases, lists of criteria and floors: in lanes, alone, and in rounds."""
    for k, p, name in ((7, 1, "E"), (70, 11, "E"), (19, 3, "few rows"), (150, 2 + seed, "G")):
        found = hard_kinks.trial(seed, 5, k, p, name, bool(seed), "native")
        assert found["failed"] == found["false"] == 0
    rng = np.random.default_rng(seed)
    models = [ja.from_factors(rng.normal(size=(90, 1 + seed, p))) for p in (2, 5, 3, 3)]
    criteria = ["E", ja.Largest(rng.normal(size=(60, 5))), "D", ja.Linear(np.eye(3))]
    floors = [ja.Floor(models[1], "E", [0.5, 0.999]), ja.Floor(models[0], "I", [0.5, 0.999])]
    for scenarios in (ja.worst_case(models), ja.average(models, [1, 1, 0, 1])):
        found = ja.solve(scenarios, criteria, constraints=floors, backend="native")
        assert found.status.tolist() == [ja.Status.CONVERGED, ja.Status.INFEASIBLE]
        assert ja.exact(scenarios, 9, criteria, backend="native").converged
    long = rng.normal(size=(300, 3))
    for candidates, criterion in (
        (long, "E"),
        (long, ja.Largest(long)),
        (ja.worst_case(long.reshape(20, 15, 3)), "A"),
    ):
        assert ja.exact(candidates, 5, criterion, backend="native").converged
    rows = rng.normal(size=(12, 3)).astype(np.float32)
    value, slope = jax.value_and_grad(lambda x: ja.solve(x, "E").value)(rows)
    np.testing.assert_allclose(np.vdot(slope, rows), 2 * value, rtol=1e-2)  # it is of degree 2


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(exercise, [0, 2, 4, 6]))
        list(pool.map(exercise_paper, [0, 1]))
        list(pool.map(exercise_ties, [0, 1]))
        list(pool.map(exercise_options, [0, 2]))
        list(pool.map(exercise_limits, [0, 1]))
        list(pool.map(exercise_kinks, [0, 1]))
    print(ja.backend_info().instruction_set)
