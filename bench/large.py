"""One problem with many candidates, in passes: the time NumPy takes to check one design."""

import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import baselines
from bench.measure import (
    Row,
    at_most,
    isolated,
    once,
    peak_megabytes,
    resident_megabytes,
    side_by_side,
    warm,
)
from tests import oracle


def surface():
    a, b = (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 501), np.linspace(0, 1, 501)))
    return np.column_stack([np.ones_like(a), a, a * a, b, a * b])


def normal(k, p):
    return lambda: np.random.default_rng(0).normal(size=(k, p))


PROBLEMS = {
    "surface, 251,001×5": surface,
    "normal, 10⁶×10": normal(10**6, 10),
    "normal, 10⁵×20": normal(10**5, 20),
    "heavy-tailed, 10⁵×20": lambda: np.random.default_rng(0).standard_t(3, (10**5, 20)),
    "quadratic, 11⁴×15": lambda: oracle.quadratic(oracle.grid(np.linspace(-1, 1, 11), 4)),
    "normal, 10⁷×10": normal(10**7, 10),
    "normal, 10⁴×50": normal(10**4, 50),
    "normal, 10⁴×100": normal(10**4, 100),
}
PASSES = dict(zip(PROBLEMS, [2, 1, 3, 12, 8], strict=False))


def covariates(kind):
    """10⁵ rows with an intercept and nine more columns, of which 1,000 are to be chosen."""
    rng, k = np.random.default_rng(0), 10**5
    if kind == "a fine grid":
        return oracle.quadratic(oracle.grid(np.linspace(-1, 1, 47), 3))[:k]
    drawn = rng.integers(0, 2, (k, 9)) if kind == "binary covariates" else rng.normal(size=(k, 9))
    return np.column_stack([np.ones(k), drawn])


def sensitivities(rows, weights, criterion):
    """One pass, over one problem or a batch."""
    inverse = np.linalg.inv((rows.mT * weights[..., None, :]) @ rows)
    solved = rows @ inverse
    if criterion == "D":
        return np.einsum("...p,...p->...", solved, rows) / rows.shape[-1]
    return np.einsum("...p,...p->...", solved, solved) / np.linalg.trace(inverse)[..., None]


def check(rows, solution, criterion, upper=None):
    g = sensitivities(rows, np.asarray(solution.check().weights), criterion)
    assert 1 / (g.max() if upper is None else oracle.most(g, 0, upper)) >= 1 - 1e-6


def passes(name, criterion):
    rows = PROBLEMS[name]()
    device = jnp.asarray(rows)
    solution = ja.solve(device, criterion)
    check(rows, solution, criterion)
    weights = np.asarray(solution.weights)
    seconds, one = side_by_side(
        lambda: ja.solve(device, criterion), lambda: sensitivities(rows, weights, criterion)
    )
    return seconds / one, seconds


def many_parameters():
    for name in ("normal, 10⁴×50", "normal, 10⁴×100"):
        rows = PROBLEMS[name]()
        device = jnp.asarray(rows)
        seconds, solution = warm(lambda: ja.solve(device))
        check(rows, solution, "D")
        rival, weights = warm(lambda: baselines.rank_one_steps(rows, 1e-6), 2)
        assert sensitivities(rows, weights, "D").max() <= 1 + 1.01e-6
        label = f"{name}, against Wolfe and Atwood's steps in Numba"
        yield at_most(label, seconds / rival, 1, f" ({seconds:.3g} s)")


def subsamples():
    seconds = {}
    for kind in ("Gaussian", "binary covariates", "a fine grid"):
        rows = covariates(kind)
        device = jnp.asarray(rows)
        seconds[kind], solution = warm(lambda: ja.solve(device, upper=1e-3), 5)
        check(rows, solution, "D", 1e-3)
    plain = seconds.pop("Gaussian")
    for kind, taken in seconds.items():
        label = f"1,000 of 10⁵ rows with {kind}, against Gaussian ones"
        yield at_most(label, taken / plain, 3, f" ({taken:.3g} s)")


def cost(name):
    """First-call seconds, warm seconds and added megabytes. Run it in a process of its own."""
    rows = PROBLEMS[name]()
    device = jnp.asarray(rows).block_until_ready()
    before = resident_megabytes()
    first, solution = once(lambda: ja.solve(device))
    added = peak_megabytes() - before
    second, _ = once(lambda: ja.solve(device))
    check(rows, solution, "D")
    return first, second, added


def run():
    for name, target in PASSES.items():
        (d, d_seconds), (a, a_seconds) = passes(name, "D"), passes(name, "A")
        result = f"D {d:.1f} passes ({d_seconds:.3f} s), A {a:.1f} ({a_seconds:.3f} s)"
        yield Row(name, result, f"≤ {target} passes", max(d, a) <= target)
    yield from many_parameters()
    yield from subsamples()
    costs = {}
    for name in ("normal, 10⁶×10", "normal, 10⁷×10"):
        first, second, _ = costs[name] = isolated("bench.large", "cost", name)
        yield Row(name, f"{second:.3g} s warm, {first:.3g} s first call")
    small, large = costs.values()
    yield at_most("time, 10⁷ rows against 10⁶", large[1] / small[1], 10)
    yield at_most("memory beyond the input, at 10⁷×10, against the input", large[2] / 763, 2)
