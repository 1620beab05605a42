"""Time against the number of candidates."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.batches import uniform
from bench.large import check
from bench.measure import at_most, once

RATIO = 10**0.125
SIZES = np.round(10 * RATIO ** np.arange(33)).astype(int)
CURVES = [(p, batch) for p in (4, 15) for batch in (1, 32)]
DRAWS = 8  # of a single problem, since its number of rounds is a matter of luck


def seconds_per_problem(k, p, batch):
    drawn = uniform(batch, k, p)[None] if batch > 1 else uniform(DRAWS, k, p)
    times = []
    for rows in drawn:
        device = jnp.asarray(rows)
        check(rows, ja.solve(device), "D")
        times.append(min(once(lambda: ja.solve(device))[0] for _ in range(7)))
    return np.mean(times) / batch


@functools.cache
def curve(p, batch):
    sizes = SIZES[p < SIZES]
    return sizes, np.array([seconds_per_problem(k, p, batch) for k in sizes])


def run():
    for p, batch in CURVES:
        sizes, seconds = curve(p, batch)
        falls = seconds[:-1] / seconds[1:]
        label = f"p = {p}, {batch} at a time: the steepest fall in time as k grows by a third"
        yield at_most(label, falls.max(), 1.25, f" (at k = {sizes[falls.argmax()]:,})")
