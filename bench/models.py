"""From a model to its certified design: population models, choices, and a user's mean."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

import jaxalloc as ja
from bench.first_calls import trivial_compile
from bench.measure import Row, at_most, isolated, once
from tests import published_models

KEYS = 16
BEST_DB_ERROR, IDEFIX_DB_ERROR = 1.1293395, 1.133646


def tolmetin(solver):
    """The first call's seconds, and a trivial one's. Run it in a process of its own."""
    integrate = odeint if solver == "odeint" else published_models.runge_kutta
    unit = trivial_compile()
    seconds, found = once(lambda: ja.solve(published_models.tolmetin(integrate)).check())
    np.testing.assert_allclose(30 * np.exp(found.value / 14), 36.091946, rtol=1e-6)
    return seconds, unit


def choices():
    """The first call's seconds; then each key's seconds and DB-error, the default's first."""
    pairs, worths = published_models.paired_comparisons()
    trivial_compile()

    def search(key):
        return ja.exact(ja.average(ja.models.choice(pairs, worths), log=False), 8, key=key).check()

    def db_error(counts):
        differences = pairs[:, 0] - pairs[:, 1]
        weights = counts / (2 + 2 * np.cosh(worths @ differences.T))
        return np.mean(np.linalg.det(differences.T * weights[:, None] @ differences) ** (-1 / 6))

    first, _ = once(lambda: search(None))
    keys = [None, *map(jax.random.key, range(1, KEYS))]
    search(keys[1])
    times, found = zip(*(once(lambda: search(key)) for key in keys), strict=True)
    errors = [db_error(np.asarray(one.counts)) for one in found]
    np.testing.assert_allclose([one.value for one in found], errors)
    return first, times, errors


def compilation():
    def hill(x, t):
        return t[0] + t[1] * x ** t[3] / (t[2] ** t[3] + x ** t[3])

    theta, times = jnp.array([0, 1, 25.0, 2]), []
    for k in range(100, 109):
        doses = jnp.asarray(np.linspace(0, 150, k))
        plain = jax.jit(jax.vmap(jax.jacfwd(hill, 1), (0, None)))
        ours = jax.jit(lambda x, t: ja.models.nonlinear(hill, x, t))
        theirs, rows = once(lambda: plain(doses, theta))
        seconds, model = once(lambda: ours(doses, theta))
        np.testing.assert_allclose(model.matrices, rows[:, :, None] * rows[:, None], atol=1e-12)
        times.append((theirs, seconds))
    plain, ours = np.median(times, 0)
    return at_most("first call of `nonlinear`, against `vmap(jacfwd(mean))`", ours / plain, 2)


def run():
    seconds, unit = isolated("bench.models", "tolmetin", "fixed steps")
    measure = "tolmetin's 900 schedules, from the ODE to the certified design, first call"
    yield at_most(measure, seconds, 5, f" ({seconds / unit:.0f} compiles)", " s")
    seconds, unit = isolated("bench.models", "tolmetin", "odeint")
    yield Row("the same with `odeint`", f"{seconds:.3g} s ({seconds / unit:.0f} compiles)")

    first, times, errors = isolated("bench.models", "choices")
    note = f" (first call {first:.2g} s)"
    yield at_most(f"8 of 351 choice sets, median of {KEYS} keys", np.median(times), 1, note, " s")
    best, beaten = (sum(np.less(errors, bar)) for bar in (BEST_DB_ERROR, IDEFIX_DB_ERROR))
    said = f"{errors[0]:.6f}; of {KEYS} keys, {best} reach the best and {beaten} beat idefix"
    yield Row("its DB-error", said, f"{BEST_DB_ERROR:.6f}", errors[0] < BEST_DB_ERROR)
    yield compilation()
