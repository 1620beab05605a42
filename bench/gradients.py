"""The cost of a gradient of a function of the weights, implicit and unrolled."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench.measure import Row, at_most, in_turns, warm


def implicit(rows):
    return jnp.square(ja.solve(rows).weights).sum()


def unrolled(rows, updates):
    def one(x):
        def update(w, _):
            return w * ((x @ jnp.linalg.inv((x.T * w) @ x)) * x).sum(1) / x.shape[1], None

        return jax.lax.scan(update, jnp.full(len(x), 1 / len(x)), length=updates)[0]

    return jnp.square(jax.vmap(one)(rows.reshape(-1, *rows.shape[-2:]))).sum()


def compiled(function, rows):
    """A call that waits for its result, and the megabytes of its temporaries."""
    program = jax.jit(function).lower(rows).compile()
    megabytes = program.memory_analysis().temp_size_in_bytes / 1e6
    return lambda: jax.block_until_ready(program(rows)), megabytes


def under_a_constraint(rng):
    """In the limit, for 200 problems of 200×5. The value's gradient is taken outside `jit`."""
    rows, costs = jnp.asarray(rng.normal(size=(200, 200, 5))), np.linspace(1, 3, 200)

    def solved(limit):
        return ja.solve(rows, constraints=[ja.AtMost(costs, limit)], tol=1e-8)

    def squares(limit):
        return jnp.square(solved(limit).weights).sum()

    of_value, of_weights = jax.grad(lambda b: solved(b).value.sum()), jax.jit(jax.grad(squares))
    np.testing.assert_allclose(of_value(1.5), 5 * solved(1.5).check().prices.sum(), rtol=1e-5)
    difference = (squares(1.5 + 1e-6) - squares(1.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose(of_weights(1.5), difference, rtol=1e-2)
    calls = [lambda f=f: jax.block_until_ready(f(1.5)) for f in (solved, of_value, of_weights)]
    solve, value, weights = in_turns(*calls, rounds=5)
    yield at_most("under a constraint, the value's gradient against the solve", value / solve, 2)
    yield at_most("the same for the weights' gradient", weights / solve, 3)


def run():
    yield from under_a_constraint(np.random.default_rng(0))
    rng = np.random.default_rng(0)
    for name, shape, updates in (
        ("1,024 × 40×15", (1024, 40, 15), 100),
        ("10⁶×10", (10**6, 10), 10),
    ):
        rows, direction = jnp.asarray(rng.normal(size=(2, *shape)))
        gradient, megabytes = compiled(jax.value_and_grad(implicit), rows)
        solve, seconds = in_turns(compiled(implicit, rows)[0], gradient, rounds=30)
        _, slope = gradient()
        ends = [
            jnp.square(ja.solve(rows + h * direction, tol=1e-11).check().weights).sum()
            for h in (1e-7, -1e-7)
        ]
        np.testing.assert_allclose(
            jnp.vdot(slope, direction), (ends[0] - ends[1]) / 2e-7, rtol=1e-3
        )
        yield at_most(
            f"`value_and_grad` against the solve, {name}",
            seconds / solve,
            2,
            f" ({seconds:.3g} s, {megabytes:,.0f} MB)",
        )
        gradient, megabytes = compiled(
            jax.value_and_grad(lambda x, n=updates: unrolled(x, n)), rows
        )
        seconds, (_, rough) = warm(gradient, 1)
        error = jnp.linalg.norm(rough - slope) / jnp.linalg.norm(slope)
        yield Row(
            f"the same through {updates} unrolled updates",
            f"{seconds:.3g} s, {megabytes:,.0f} MB, {error:.0%} wrong",
        )
