"""Constraints and the E criterion, against plain D and against Clarabel's own time."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.batches import uniform
from bench.measure import at_least, at_most, side_by_side, warm

SIZES = [(40, 8, 1024), (10**3, 10, 16), (10**4, 10, 1)]  # k, p, and how many are solved at once


def budgets(count, k):
    """Three costs for each candidate, and limits that bind."""
    costs = np.random.default_rng(k).uniform(0.5, 1.5, (count, 3, k))
    return jnp.asarray(costs), 0.93


def clarabel(rows, costs=None, limit=None):
    """Its own seconds and the value: of D under the constraints, or else of E."""
    k, p = rows.shape
    w = cp.Variable(k, nonneg=True)
    matrix = cp.reshape(np.einsum("li,lj->ijl", rows, rows).reshape(-1, k) @ w, (p, p), order="C")
    if costs is None:
        problem = cp.Problem(cp.Maximize(cp.lambda_min(matrix)), [cp.sum(w) == 1])
    else:
        problem = cp.Problem(cp.Maximize(cp.log_det(matrix)), [cp.sum(w) == 1, costs @ w <= limit])
    value = problem.solve(solver="CLARABEL")
    return problem.solver_stats.solve_time, value


def run():
    rows, limits = jnp.asarray(uniform(1024, 40, 8)), [ja.AtMost(*budgets(1024, 40))]
    assert ja.solve(rows, constraints=limits).converged.all()
    plain, seconds = side_by_side(
        lambda: ja.solve(rows), lambda: ja.solve(rows, constraints=limits)
    )
    yield at_most("1,024 × 40×8 with three constraints, against plain D", seconds / plain, 3)
    for k, p, count in SIZES:
        rows, (costs, limit) = jnp.asarray(uniform(count, k, p)), budgets(count, k)
        seconds, found = warm(lambda: ja.solve(rows, constraints=[ja.AtMost(costs, limit)]))
        rival, value = clarabel(np.asarray(rows[0]), np.asarray(costs[0]), limit)
        np.testing.assert_allclose(found.check().value[0], value, atol=1e-4)
        label = f"{count:,} × {k:,}×{p} with three constraints, against Clarabel"
        yield at_least(
            label, rival * count / seconds, 100, f" ({seconds / count * 1e3:.2g} ms each)"
        )
        first = rows[0]
        seconds, found = warm(lambda: ja.solve(first, "E"), 20)
        rival, value = clarabel(np.asarray(rows[0]))
        np.testing.assert_allclose(found.check().value, value, rtol=1e-5)
        yield at_least(
            f"E at {k:,}×{p}, against Clarabel", rival / seconds, 10, f" ({seconds * 1e3:.2g} ms)"
        )
