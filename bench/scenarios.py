"""Averages against solving their scenarios one by one, and the published robust designs."""

import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import hard_limits
from bench.batches import dose_response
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
from tests import robust_cases


def logistic(count):
    return robust_cases.logistic(
        np.linspace(-1, 1, 201), ja.models.uniform([-0.3, 6], [0.3, 8], count)[0]
    )


def check(rows, found):
    assert (
        hard_limits.assess(np.asarray(rows), np.asarray(found.check().weights), "D")[1].max()
        <= 1 + 1e-6
    )


def cost(count):
    """Warm seconds and added megabytes. Run it in a process of its own."""
    rows = jnp.asarray(dose_response(count, 201)).block_until_ready()
    before = resident_megabytes()
    seconds, found = warm(lambda: ja.solve(ja.average(rows)))
    added = peak_megabytes() - before
    check(rows, found)
    return seconds, added


def published():
    for name, case in (robust_cases.averages() | robust_cases.worst_cases()).items():
        x = robust_cases.on_a_grid(case)
        candidates = case.model(x if name in robust_cases.worst_cases() else x[:, None])
        yield (
            f"`solve`, {name}",
            lambda: ja.solve(candidates, case.criterion).check().value,
            case.value,
        )
    rivals = robust_cases.rivals()
    yield "`solve`, five rivals", lambda: ja.solve(rivals).check().value, -2.307317
    for name, case in robust_cases.regions().items():
        arguments = (case.model, case.low, case.high, case.criterion)
        yield (
            f"`locate`, {name}",
            lambda: ja.locate(*arguments, levels=case.levels).check().value,
            case.value,
        )


def run():
    for p, rows in ((2, logistic(256)), (4, jnp.asarray(dose_response(256, 201)))):
        check(rows, ja.solve(ja.average(rows)))
        apart, seconds = side_by_side(lambda: ja.solve(rows), lambda: ja.solve(ja.average(rows)))
        yield at_most(
            f"an average of 256 at 201×{p}, against solving each",
            seconds / apart,
            4,
            f" ({seconds * 1e3:.1f} ms)",
        )
    few, many = (isolated("bench.scenarios", "cost", count) for count in (1000, 10**4))
    yield at_most("time, 10⁴ scenarios against 10³", many[0] / few[0], 12, f" ({many[0]:.2f} s)")
    yield Row("added memory at 10³ and 10⁴ scenarios", f"{few[1]:.0f} and {many[1]:.0f} MB")
    for label, call, value in published():
        (first, found), (second, _) = once(call), once(call)
        assert value is None or np.isclose(found, value, rtol=5e-3)  # own optima are on the grid
        yield at_most(label, second, 1, f" (first call {first:.1f} s)", " s")
