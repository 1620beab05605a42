"""Run the native kernels over odd sizes and bad values, from several threads, checking answers."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxalloc as ja
from jaxalloc.kernels import native, systems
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
            transform, _, _ = native.linearise(
                candidates, ja.criteria.as_criterion(name), certified.weights, certified.converged
            )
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


def exercise_systems(order):
    """Three systems at once, of which the first is not positive definite."""
    rng = np.random.default_rng(order)
    rows, right = rng.normal(size=(3, order, 3 * order + 3)), rng.normal(size=(3, 2, order))
    matrices = rows @ rows.mT
    matrices[0, order // 2, order // 2] *= -1
    expected = np.linalg.solve(matrices[1:], right[1:].mT).mT

    def solve_twice(matrix, right):
        root, solved = systems.factorise_and_solve(matrix, right, True)
        return root, solved, systems.solve_factorised(root, right, True)

    for dtype in (np.float64, np.float32):
        found = jax.jit(jax.vmap(solve_twice))(matrices.astype(dtype), right.astype(dtype))
        truths = np.linalg.cholesky(matrices[1:]).mT, expected, expected
        for result, truth in zip(found, truths, strict=True):
            allowed = 64 * np.finfo(dtype).eps * np.abs(truth).max()
            np.testing.assert_allclose(result[1:], truth, rtol=0, atol=allowed)
        assert np.isnan(found[1][0]).all()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(exercise, [0, 2, 4, 6]))
        list(pool.map(exercise_systems, [1, 2, 5, 16, 19, 67, 170, 512]))
    print(ja.backend_info().instruction_set)
