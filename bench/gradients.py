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


def run():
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
