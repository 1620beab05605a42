"""What a new shape costs, in compiles: the first call of a trivial jitted function."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.large import check
from bench.measure import at_most, isolated, once


def _squares(rows, criterion="D", **options):
    return jnp.square(ja.solve(rows, criterion, **options).weights).sum()


def _matrices(rows):
    return ja.from_matrices(np.einsum("li,lj->lij", rows, rows))


POINT = np.linspace(1, 2, 6)
SOLVES = {
    "small": ((20, 6), ja.solve),
    "long": ((10**4, 6), ja.solve),
    "batch": ((64, 300, 6), lambda x: ja.solve(x, "I")),
    "contrast": ((400, 6), lambda x: ja.solve(x, ja.Contrast(POINT))),
    "all options": (
        (500, 6),
        lambda x: ja.solve(x, ja.Subset([1, 2]), prior=np.eye(6), lower=1e-4, upper=0.05),
    ),
    "matrices": ((50, 6), lambda x: ja.solve(_matrices(np.asarray(x)), "A")),
    "the paper's method": ((30, 6), lambda x: ja.solve(x, method="multiplicative")),
    "evaluate": ((600, 6), lambda x: ja.evaluate(x, np.ones(600), "I")),
}
KINKS = {
    "E": ((45, 6), lambda x: ja.solve(x, "E")),
    "Largest": ((250, 6), lambda x: ja.solve(x, ja.Largest(x))),
    "worst case": ((5, 60, 6), lambda x: ja.solve(ja.worst_case(x))),
}
WHOLE_RUNS = {
    "D": ((200, 6), lambda x: ja.exact(x, 12)),
    "I, no repeats": ((300, 6), lambda x: ja.exact(x, 20, "I", upper=1)),
}
GRADIENTS = {
    "value": ((700, 6), jax.jit(jax.grad(lambda x: ja.solve(x).value))),
    "weights": ((40, 6), jax.jit(jax.grad(_squares))),
    "weights, long": ((10**4, 6), jax.jit(jax.grad(_squares))),
    "weights, capped": ((8, 800, 6), jax.jit(jax.grad(lambda x: _squares(x, "I", upper=0.05)))),
}


def _trivial(x):
    return (x / jnp.linalg.norm(x, axis=0)).sum(1)


def trivial_compile():
    """Its seconds."""
    arrays = [jnp.asarray(np.ones((k, 6))) for k in range(100, 106)]
    # The first of these also starts XLA.
    return np.median([once(lambda: jax.jit(_trivial)(x))[0] for x in arrays][1:])


def compiles(name):
    """The first call, less the warm one. Run it in a process of its own."""
    shape, function = (SOLVES | KINKS | WHOLE_RUNS | GRADIENTS)[name]
    rng = np.random.default_rng(0)
    unit = trivial_compile()
    rows = jnp.asarray(rng.normal(size=shape))
    first, result = once(lambda: function(rows))
    second, _ = once(lambda: function(rows))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    if function is ja.solve:
        check(np.asarray(rows), result, "D")
    return (first - second) / unit, first


def run():
    for label, cases, target in (
        ("`solve` or `evaluate`", SOLVES, 3),
        ("E, `Largest` or a worst case", KINKS, 3),
        ("`exact`", WHOLE_RUNS, 5),
        ("a gradient", GRADIENTS, 10),
    ):
        found = {name: isolated("bench.first_calls", "compiles", name) for name in cases}
        worst = max(found, key=found.get)
        ratio, seconds = found[worst]
        note = f" ({seconds:.2f} s; {worst})"
        yield at_most(
            f"first call of {label}, worst of {len(cases)}", ratio, target, note, " compiles"
        )
