"""One problem with many candidates, in passes: the time NumPy takes to check one design."""

import time

import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.measure import Row, at_most, isolated, once, peak_megabytes, warm
from tests import oracle


def surface():
    a, b = (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 501), np.linspace(0, 1, 501)))
    return np.column_stack([np.ones_like(a), a, a * a, b, a * b])


def exponentials():
    x = 3 * np.arange(1, 10_001) / 10_000
    return np.column_stack([np.exp(-x), x * np.exp(-x), np.exp(-2 * x), x * np.exp(-2 * x)])


def normal(k, p):
    return lambda: np.random.default_rng(0).normal(size=(k, p))


PROBLEMS = {
    "surface, 251,001×5": surface,
    "normal, 10⁶×10": normal(10**6, 10),
    "normal, 10⁵×20": normal(10**5, 20),
    "heavy-tailed, 10⁵×20": lambda: np.random.default_rng(0).standard_t(3, (10**5, 20)),
    "quadratic, 11⁴×15": lambda: oracle.quadratic(oracle.grid(np.linspace(-1, 1, 11), 4)),
    "exponentials, 10⁴×4": exponentials,
    "normal, 10⁷×10": normal(10**7, 10),
    "normal, 10⁴×50": normal(10**4, 50),
    "normal, 10⁴×100": normal(10**4, 100),
    "normal, 10⁵×10": normal(10**5, 10),
}
PASSES = dict(zip(PROBLEMS, [5, 5, 12, 12, 35], strict=False))


def sensitivities(rows, weights, criterion):
    """One pass."""
    inverse = np.linalg.inv((rows.T * weights) @ rows)
    solved = rows @ inverse
    if criterion == "D":
        return np.einsum("kp,kp->k", solved, rows) / len(inverse)
    return np.einsum("kp,kp->k", solved, solved) / np.trace(inverse)


def check(rows, solution, criterion, upper=None):
    g = sensitivities(rows, np.asarray(solution.check().weights), criterion)
    assert 1 / oracle.most(g, 0, upper or 1) >= 1 - 1e-6


def passes(name, criterion):
    rows = PROBLEMS[name]()
    device = jnp.asarray(rows)
    solution = ja.solve(device, criterion)
    check(rows, solution, criterion)
    weights = np.asarray(solution.weights)

    def rested(function):
        time.sleep(0.2)  # the other way's BLAS threads spin for a while after their work
        return warm(function, 5)[0]

    ways = (lambda: ja.solve(device, criterion), lambda: sensitivities(rows, weights, criterion))
    seconds, one = np.min([[rested(way) for way in ways] for _ in range(3)], 0)
    return seconds / one, seconds


def cost(name, criterion, upper=None):
    """First-call seconds, warm seconds and peak megabytes. Run it in a process of its own."""
    rows = jnp.asarray(PROBLEMS[name]())
    first, solution = once(lambda: ja.solve(rows, criterion, upper=upper))
    second, _ = once(lambda: ja.solve(rows, criterion, upper=upper))
    peak = peak_megabytes()
    check(np.asarray(rows), solution, criterion, upper)
    return first, second, peak


def run():
    for name, target in PASSES.items():
        (d, d_seconds), (a, a_seconds) = passes(name, "D"), passes(name, "A")
        result = f"D {d:.1f} passes ({d_seconds:.3f} s), A {a:.1f} ({a_seconds:.3f} s)"
        yield Row(name, result, f"≤ {target} passes", max(d, a) <= target)
    costs = {}
    names = [
        "exponentials, 10⁴×4",
        "normal, 10⁶×10",
        "normal, 10⁷×10",
        "normal, 10⁴×50",
        "normal, 10⁴×100",
    ]
    for name, upper in [*((name, None) for name in names), ("normal, 10⁵×10", 1e-3)]:
        first, second, peak = costs[name] = isolated("bench.large", "cost", name, "D", upper)
        label = f"{name}, D{f', `upper={upper}`' if upper else ''}"
        yield Row(label, f"{second:.3g} s warm, {first:.3g} s first call, {peak:,.0f} MB peak")
    small, large = costs["normal, 10⁶×10"], costs["normal, 10⁷×10"]
    yield at_most("time, 10⁷ rows against 10⁶", large[1] / small[1], 10)
    yield at_most("peak memory, 10⁷ rows against 10⁶", large[2] / small[2], 10)
    yield at_most("first call at 10⁶×10, compilation included", small[0], 2, unit=" s")
