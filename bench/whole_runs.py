"""`exact` against Fedorov exchanges in NumPy and Numba, restarted until it is as good.

For E, `Largest` and worst cases, it is held against enumeration and known designs.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import baselines
from bench.measure import Row, at_most, once, warm
from tests import classic_designs, oracle
from tests.counts import enumeration

SEEDS = 3
ENUMERATED = 500  # problems of each kind
RIVAL_LIMIT = 60  # seconds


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


def to_match():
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


def seconds_to_reach(case, limit):
    """The Numba exchange, from one random start after another."""
    aim = case.rows.T @ case.rows / len(case.rows) if case.criterion == "I" else np.zeros((0, 0))
    rng, start = np.random.default_rng(0), time.perf_counter()
    while time.perf_counter() - start < limit:
        chosen = baselines.fedorov(case.rows, rng.choice(len(case.rows), case.runs), aim)
        if case.reached(case.figure(np.bincount(chosen, minlength=len(case.rows)))):
            break
    return time.perf_counter() - start


def classics():
    seconds_to_reach(classic_designs.classics()["2¹¹ in 12"], 1e-3)  # compiles it
    for name, case in classic_designs.classics().items():
        device = jnp.asarray(case.rows)
        calls = [
            lambda seed=seed: ja.exact(device, case.runs, case.criterion, key=jax.random.key(seed))
            for seed in range(SEEDS)
        ]
        once(calls[0])
        times, found = zip(*map(once, calls), strict=True)
        figure, seconds = (
            np.median([case.figure(one.check().counts) for one in found]),
            np.median(times),
        )
        yield Row(
            name, f"{figure:.5f} in {seconds:.2g} s", f"{case.reach}", bool(case.reached(figure))
        )
        rival = seconds_to_reach(case, min(RIVAL_LIMIT, 5.05 * seconds))
        yield at_most(
            "its whole search, against Numba's time to that figure",
            seconds / rival,
            0.2,
            " or less" if rival > 5 * seconds else "",
        )


def against_enumeration():
    for name, case in enumeration.CASES.items():
        matched = enumeration.matches(case, np.random.default_rng(0), ENUMERATED)
        figure = f"{matched.sum()} of {len(matched)}"
        yield Row(f"{name}: as good as enumeration", figure, "99%", bool(matched.mean() >= 0.99))


def known_minimax_designs():
    """Each figure is the worst over the seeds, and each time is the median."""
    for name, (rows, runs, letter, reach) in enumeration.known_designs().items():
        device = jnp.asarray(rows)

        def searched(criterion):
            calls = [
                lambda seed=seed: ja.exact(device, runs, criterion, key=jax.random.key(seed))
                for seed in range(SEEDS)
            ]
            once(calls[0])
            times, found = zip(*map(once, calls), strict=True)
            return np.median(times), found

        seconds, found = searched(ja.Largest(device) if letter == "G" else "E")
        figures = [enumeration.g_or_e(rows, one.check().counts, letter) for one in found]
        np.testing.assert_allclose([one.value for one in found], figures)
        figure = max(figures) if letter == "G" else min(figures)
        said = f"{figure:.4f} in {seconds:.2g} s; I takes {searched('I')[0]:.2g} s"
        yield Row(name, said, f"{reach:.4g}", enumeration.reaches(figure, letter, reach))


def run():
    yield from to_match()
    yield from classics()
    yield from against_enumeration()
    yield from known_minimax_designs()
    rows = classic_designs.categories(*[5] * 8)
    seconds, found = once(lambda: ja.exact(rows, 400).check())
    yield Row("400 runs from 5⁸", f"{seconds:.1f} s, efficiency ≥ {found.efficiency_bound:.4f}")
