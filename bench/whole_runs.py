"""`exact` against a vectorised NumPy Fedorov exchange, restarted until it is as good."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.measure import at_most, warm
from tests import oracle

SEEDS = 5


def fedorov(rows, runs, rng):
    """log det M after the best exchange has been made until none helps, from a random start."""
    chosen, p = rng.choice(len(rows), runs, replace=False), rows.shape[1]
    while True:
        matrix = rows[chosen].T @ rows[chosen] + 1e-10 * np.eye(p)
        solved = rows @ np.linalg.inv(matrix)
        variance = np.einsum("kp,kp->k", solved, rows)
        ratio = rows[chosen] @ solved.T
        ratio *= ratio
        ratio += np.outer(1 - variance[chosen], 1 + variance)
        out, into = np.unravel_index(ratio.argmax(), ratio.shape)
        if ratio[out, into] < 1 + 1e-8:
            return np.linalg.slogdet(matrix)[1]
        chosen[out] = into


def seconds_to_match(rows, runs, value, rng, limit):
    start = time.perf_counter()
    while fedorov(rows, runs, rng) < value - 1e-7 and time.perf_counter() - start < limit:
        pass
    return time.perf_counter() - start


def run():
    rng = np.random.default_rng(0)
    problems = {
        "30 runs, quadratic on 3⁵": (oracle.quadratic(oracle.grid([-1, 0, 1], 5)), 30),
        "100 runs from 10⁵×10": (rng.normal(size=(10**5, 10)), 100),
    }
    for name, (rows, runs) in problems.items():
        device, ours, theirs, bounds = jnp.asarray(rows), 0, 0, []
        for seed in range(SEEDS):
            seconds, found = warm(lambda: ja.exact(device, runs, key=jax.random.key(seed)), 2)
            counts = np.asarray(found.check().counts)
            assert counts.sum() == runs
            np.testing.assert_allclose(found.value, np.linalg.slogdet((rows.T * counts) @ rows)[1])
            ours, theirs = (
                ours + seconds,
                theirs + seconds_to_match(rows, runs, found.value, rng, 10),
            )
            bounds.append(float(found.efficiency_bound))
        note = f" ({ours / SEEDS:.2f} s, efficiency ≥ {min(bounds):.4f})"
        yield at_most(f"{name}, against Fedorov exchange", ours / theirs, 0.5, note)
