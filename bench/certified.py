"""The certified solver on batches at the paper's sizes, and on one small problem."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import baselines
from bench.measure import Row, at_least, at_most, in_turns, warm
from tests import oracle

SIZES = [(10, 4), (40, 4), (20, 8), (40, 15), (40, 30)]


def clarabel(rows, criterion):
    """The solver's own seconds, without CVXPY's time to build the problem, and the weights."""
    k, p = rows.shape
    w = cp.Variable(k, nonneg=True)
    if criterion == "D":
        problem = cp.Problem(cp.Maximize(cp.log_det(rows.T @ cp.diag(w) @ rows)), [cp.sum(w) == 1])
    else:  # the second-order cone form, which is far faster than the semidefinite one
        H, t = cp.Variable((k, p)), cp.Variable(k)
        cones = cp.SOC(t + w, cp.hstack([2 * H, (t - w)[:, None]]), axis=1)
        problem = cp.Problem(
            cp.Minimize(cp.sum(t)), [np.eye(p) == rows.T @ H, cp.sum(w) == 1, cones]
        )
    problem.solve(solver="CLARABEL")
    return problem.solver_stats.solve_time, w.value


def run():
    ours = portable = loose = 0
    ratios = []
    for k, p in SIZES:
        rows = np.random.default_rng([k, p]).uniform(-1, 1, (1024, k, p))
        device = jnp.asarray(rows)
        for criterion in "DA":
            seconds, found = warm(lambda: ja.solve(device, criterion), 5)
            slower, same = warm(lambda: ja.solve(device, criterion, backend="xla"), 1)
            np.testing.assert_allclose(same.check().value, found.value, rtol=1e-6)
            weights = np.asarray(found.check().weights)
            assert min(map(oracle.bound, rows, weights, [criterion] * 1024)) >= 1 - 1e-6
            ours, portable = ours + seconds, portable + slower
            loose += warm(lambda: baselines.numba_all_cores(rows, criterion))[0]
            rivals = [clarabel(one, criterion) for one in rows[:3]]
            np.testing.assert_allclose([w for _, w in rivals], weights[:3], atol=2e-3)
            ratios.append(np.mean([t for t, _ in rivals]) / (seconds / 1024))
    yield at_most(
        "Certified batches against Numba's uncertified answers", ours / loose, 1, f" ({ours:.2f} s)"
    )
    yield Row('the same with `backend="xla"`', f"{portable / loose:.3g}×")
    yield at_least("per problem against Clarabel, least of the 10 cells", min(ratios), 100)

    empty = jax.jit(lambda x: x)
    for k, p in ((10, 4), (20, 8)):
        rows = np.random.default_rng(0).uniform(-1, 1, (k, p))
        device = jnp.asarray(rows)
        one, loop, nothing = in_turns(
            lambda: ja.solve(device).weights.block_until_ready(),
            lambda: baselines.numba_loop(rows[None], False),
            lambda: empty(device).block_until_ready(),
            rounds=100,
            number=200,
        )
        assert oracle.bound(rows, ja.solve(device).weights, "D") >= 1 - 1e-6
        label = f"one {k}×{p} problem against Numba plus two empty jitted calls"
        yield at_most(label, one / (loop + 2 * nothing), 1, f" ({one * 1e6:.0f} µs)")
