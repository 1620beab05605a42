"""E, G and floors, against the smooth criteria on the same candidates."""

import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import hard_kinks
from bench.batches import uniform
from bench.measure import Row, at_most, in_turns
from tests import oracle


def least_eigenvalues(rows, weights):
    return np.linalg.eigvalsh((rows.mT * np.asarray(weights)[..., None, :]) @ rows)[..., 0]


def check_batch(rows, found):
    """Each value is that of its weights, and within 1e-6 of a ceiling that is recomputed."""
    np.testing.assert_allclose(least_eigenvalues(rows, found.check().weights), found.value)
    ceilings = hard_kinks.own_optimum(hard_kinks.Aim(None, "E", rows), {})[1]
    assert (np.log(np.asarray(found.value)) >= ceilings - 1e-6).all()


def run():
    rows = uniform(1024, 36, 7)
    batch = jnp.asarray(rows)
    floor = [ja.Floor(batch, "D", 0.99)]
    check_batch(rows, ja.solve(batch, "E"))
    floored = ja.solve(batch, "A", constraints=floor).check()
    gaps = ja.evaluate(batch, floored.weights).value - ja.solve(batch).value
    assert (np.exp(gaps / 7) >= 0.99).all()
    d, e, with_floor = in_turns(
        lambda: ja.solve(batch),
        lambda: ja.solve(batch, "E"),
        lambda: ja.solve(batch, "A", constraints=floor),
        rounds=7,
    )
    yield at_most("1,024 × 36×7 under E, against D", e / d, 8, f" ({e * 1e3:.0f} ms)")
    yield Row("the same under A with a floor on D", f"{with_floor / d:.3g}×")

    cube = jnp.asarray(oracle.quadratic(oracle.grid(np.linspace(-1, 1, 11), 3)))
    largest = ja.Largest(cube)
    # Galil and Kiefer's eigenvalue is 1/5, and the least largest variance is always p.
    np.testing.assert_allclose(ja.solve(cube, "E").check().value, 0.2, rtol=1e-6)
    np.testing.assert_allclose(ja.solve(cube, largest).check().value, 10, rtol=1e-6)
    i, e, g = in_turns(*(lambda c=c: ja.solve(cube, c) for c in ("I", "E", largest)), rounds=30)
    for name, seconds in (("E", e), ("G", g)):
        note = f" ({seconds * 1e3:.1f} ms)"
        yield at_most(f"{name} for a quadratic on 11³, against I", seconds / i, 10, note)
