"""Move sampling times by gradient descent until they reach a continuous optimum.

The model is the compartmental one of Atkinson, Chaloner, Herzberg and Juritz (1993), whose
D-optimal design puts a third of the runs at each of 0.2288, 1.3886 and 18.417 hours.

    python examples/move_points.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import optax
from matplotlib.figure import Figure

import jaxalloc as ja

THETA = (4.298, 0.05884, 21.8)
STEPS = 400


def concentration(time, theta):
    absorption, elimination, scale = theta
    return scale * (jnp.exp(-elimination * time) - jnp.exp(-absorption * time))


def best_design(log_times):
    return ja.solve(ja.models.nonlinear(concentration, jnp.exp(log_times), THETA))


@jax.jit
def descend(log_times):
    """The times and the optimal design at every step."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, STEPS))

    def loss(log_times):
        design = best_design(log_times)
        return -design.value, design

    def step(carry, _):
        log_times, state = carry
        slope, design = jax.grad(loss, has_aux=True)(log_times)
        change, state = optimiser.update(slope, state)
        return (log_times + change, state), (jnp.exp(log_times), design)

    return jax.lax.scan(step, (log_times, optimiser.init(log_times)), length=STEPS)[1]


def main(picture="move_points.png"):
    times, designs = descend(jnp.log(jnp.array([1.0, 5.0, 40.0])))
    designs.check()
    print(f"times {times[-1].round(4)}, log det {designs.value[-1]:.7f}")

    figure = Figure((8, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(times)
    left.hlines([0.2288, 1.3886, 18.417], 0, STEPS, "grey", "dotted", label="published optimum")
    left.set(xlabel="step", ylabel="sampling time (hours)")
    left.legend(loc="center right", bbox_to_anchor=(1, 0.6))
    right.plot(designs.value, color="black")
    right.set(xlabel="step", ylabel="log det M at the best weights")
    figure.savefig(picture)
    return times[-1], designs.value[-1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
