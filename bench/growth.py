"""Time against the number of candidates. `python -m bench.growth FILE` draws the curves."""

import sys

import jax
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


def curve(p, batch):
    sizes = SIZES[p < SIZES]
    return sizes, np.array([seconds_per_problem(k, p, batch) for k in sizes])


def run():
    for p, batch in CURVES:
        sizes, seconds = curve(p, batch)
        falls = seconds[:-1] / seconds[1:]
        label = f"p = {p}, {batch} at a time: the steepest fall in time as k grows by a third"
        yield at_most(label, falls.max(), 1.25, f" (at k = {sizes[falls.argmax()]:,})")


def draw(path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for p, batch in CURVES:
        sizes, seconds = curve(p, batch)
        label = f"p = {p}, " + (f"in a batch of {batch}" if batch > 1 else "one problem")
        style = "o-" if batch > 1 else "o--"
        axes.loglog(sizes, seconds * 1e3, style, ms=3, c="C0" if p == 4 else "C1", label=label)
    axes.set(xlabel="candidates, k", ylabel="milliseconds a problem")
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    draw(sys.argv[1])
