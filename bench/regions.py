"""The search off the grid: its first calls, and the command from a cold start."""

import json
import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxalloc as ja
from bench.first_calls import trivial_compile
from bench.measure import Row, at_most, isolated, once
from tests import robust_cases
from tests.regions import families

CASES = ("sextic", "Emax", "Poisson", "mixture", "discharge", "singular area", "seven factors")
EMAX = ["--mean", "e0 + emax*dose/(ed50 + dose)", "--format", "json"]


def first_call(name):
    """What it takes beyond the model's own first call, in trivial compiles; and all its seconds."""
    case, unit = robust_cases.regions()[name], trivial_compile()
    factors = np.broadcast(case.low, case.high).size
    own = [once(lambda: jax.jit(case.model)(np.ones((k, factors))))[0] for k in (50, 51)]
    jax.clear_caches()
    arguments = (case.model, case.low, case.high, case.criterion)
    seconds, value = once(lambda: ja.locate(*arguments, levels=case.levels).check().value)
    assert np.isclose(value, case.value, rtol=1e-6)
    return (seconds - min(own)) / unit, seconds


def decay(points):
    """First order, solved as an ODE, with the temperature and the time free."""

    def left(point, theta):
        rate = jnp.exp(theta[0] + theta[1] * (1 - 300 / point[0]))
        return odeint(lambda y, _: -rate * y, jnp.array(1.0), jnp.array([0.0, point[1]]))[-1]

    return ja.models.nonlinear(left, points, np.array([-4.0, 8.0]))


def ode_located():
    seconds, found = once(lambda: ja.locate(decay, [300, 1], [340, 120]).check())
    rates = np.exp(-4 + 8 * (1 - 300 / found.points[:, 0]))
    np.testing.assert_allclose(found.points, np.column_stack([[300, 340], 1 / rates]), rtol=1e-3)
    return seconds


def ode_on_grid():
    grid = np.stack(np.meshgrid(np.linspace(300, 340, 21), np.linspace(1, 120, 41)), -1)
    return once(lambda: ja.solve(decay(grid.reshape(-1, 2))).check())[0]


def cold(*flags):
    """The least seconds of three runs of `jaxalloc design`, each with an empty cache; its value."""
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            line = [sys.executable, "-m", "jaxalloc", "design", *EMAX, *flags]
            options = {"env": os.environ | {"XDG_CACHE_HOME": folder}, "capture_output": True}
            seconds, done = once(lambda: subprocess.run(line, check=True, **options))
            times.append(seconds)
    found = json.loads(done.stdout)
    assert found["efficiency_bound"] > 1 - 1e-5
    return min(times)


def least_efficiency(seeds=100):
    efficiencies = []
    for family in families.FAMILIES:
        for curve in (families.drawn(family, seed) for seed in range(seeds)):
            found = ja.locate(lambda x: curve.rows(np.asarray(x)[:, 0]), 0, curve.high).check()
            efficiencies.append(families.efficiency(curve, found.points[:, 0], found.weights))
            assert found.searched_bound <= efficiencies[-1] + 1e-7
    least = min(efficiencies)
    name = f"`locate` against a dense grid, the worst of {len(efficiencies)} seeded curves"
    return Row(name, f"{least:.7%}", "≥ 99.99%", bool(least >= 0.9999))


def run():
    for name in CASES:
        ratio, seconds = isolated("bench.regions", "first_call", name)
        label = f"first call of `locate` beyond the model's own, {name}"
        yield at_most(label, ratio, 5, f" ({seconds:.2f} s in all)", " compiles")
    located, listed = (isolated("bench.regions", name) for name in ("ode_located", "ode_on_grid"))
    yield at_most(
        "the same through an ODE, against a grid", located / listed, 2, f" ({located:.1f} s)"
    )
    local = ["--theta", "e0=0,emax=1,ed50=25"]
    on_grid = cold("--grid", "dose=0:150/201", *local)
    for label, flags, target in (
        ("local `--range`", local, 1.5),
        ("`--range --worst-case`", ["--theta", "e0=0,emax=1,ed50=5:60", "--worst-case"], 2.5),
    ):
        seconds = cold("--range", "dose=0:150", *flags)
        yield at_most(
            f"a cold {label}, against a local `--grid`",
            seconds / on_grid,
            target,
            f" ({seconds:.1f} s)",
        )
    yield least_efficiency()
