"""Batches as people have them: with a contrast, a prior or bounds, and on grids of hundreds."""

import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.large import check, sensitivities
from bench.measure import at_most, side_by_side
from tests import oracle


def uniform(count, k, p):
    return np.random.default_rng([k, p]).uniform(-1, 1, (count, k, p))


def dose_response(count, k):
    """The gradients of sigmoid Emax curves, each with its own ED50 and slope."""
    rng, dose = np.random.default_rng(k), np.linspace(0.01, 200, k)
    ed50, slope = rng.uniform(10, 100, (count, 1)), rng.uniform(1, 4, (count, 1))
    effect = 1 / (1 + (ed50 / dose) ** slope)
    bend = effect * (1 - effect)
    return np.stack([effect**0, effect, -bend * slope / ed50, bend * np.log(dose / ed50)], -1)


GRIDS = {
    "1,024 dose-response problems, 201×4": (lambda: dose_response(1024, 201), 5),
    "1,024 dose-response problems, 1,001×4": (lambda: dose_response(1024, 1001), 2),
    "256 × 500×10": (lambda: uniform(256, 500, 10), 12),
}


def options():
    rows = uniform(1024, 40, 8)
    device, prior, point = jnp.asarray(rows), np.eye(8) / 10, np.linspace(1, 2, 8)
    cases = {
        "I": ("I", {}, ("I",), 2),
        "a prior": ("D", {"prior": prior}, ("D",), 2),
        "`Contrast`": (ja.Contrast(point), {}, ("Contrast", point), 2.5),
        "`Subset`": (ja.Subset([0, 1, 2]), {}, ("Subset", [0, 1, 2]), 2.5),
        "`upper`": ("D", {"upper": 0.06}, ("D",), 2.5),
    }
    for label, (criterion, more, aim, target) in cases.items():
        weights = np.asarray(ja.solve(device, criterion, **more).check().weights)
        assert min(map(lambda x, w: oracle.bound(x, w, *aim, **more), rows, weights)) >= 1 - 1e-6
        plain, seconds = side_by_side(
            lambda: ja.solve(device), lambda: ja.solve(device, criterion, **more)
        )
        note = f" ({seconds * 1e3:.1f} ms)"
        yield at_most(f"1,024 × 40×8 with {label}, against plain D", seconds / plain, target, note)


def grids():
    for label, (draw, target) in GRIDS.items():
        rows = draw()
        device = jnp.asarray(rows)
        solution = ja.solve(device)
        check(rows, solution, "D")
        weights = np.asarray(solution.weights)
        seconds, one = side_by_side(
            lambda: ja.solve(device), lambda: sensitivities(rows, weights, "D")
        )
        yield at_most(label, seconds / one, target, f" ({seconds * 1e3:.1f} ms)", " passes")


def run():
    yield from options()
    yield from grids()
