"""A sequential dose-response experiment inside one `lax.scan`, simulated many times with `vmap`.

Each stage fits a logistic model to the data so far, allocates the next batch given the information
in hand, and simulates its responses.

    python examples/sequential.py
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja

ROWS = np.column_stack([np.ones(21), np.linspace(-5, 5, 21)])
TRUTH = np.array([3.0, 2.0])
PRECISION = 0.1 * np.eye(2)  # a weak prior, which keeps the first estimates finite
STAGES, BATCH = 6, 30


def information(beta, runs):
    return PRECISION + jnp.tensordot(runs, ja.models.glm(ROWS, beta, "binomial").matrices, 1)


def estimate(runs, successes):
    def newton(_, beta):
        score = ROWS.T @ (successes - runs * jax.nn.sigmoid(ROWS @ beta)) - PRECISION @ beta
        return beta + jnp.linalg.solve(information(beta, runs), score)

    return jax.lax.fori_loop(0, 12, newton, jnp.zeros(2))


def experiment(key):
    """The runs made at each dose, the final estimate, and whether every stage converged."""

    def stage(data, key):
        runs, successes = data
        beta = estimate(runs, successes)
        # Weights describe one run, so the information in hand is divided by the batch's size.
        prior = information(beta, runs) / BATCH
        design = ja.solve(ja.models.glm(ROWS, beta, "binomial"), prior=prior)
        counts = ja.apportion(design.weights, BATCH)
        observed = jax.random.binomial(key, counts, jax.nn.sigmoid(ROWS @ TRUTH))
        return (runs + counts, successes + observed), design.converged

    nothing = jnp.zeros(len(ROWS))
    data, converged = jax.lax.scan(stage, (nothing, nothing), jax.random.split(key, STAGES))
    return data[0], estimate(*data), converged.all()


def main(experiments=200):
    keys = jax.random.split(jax.random.key(0), experiments)
    runs, estimates, converged = jax.jit(jax.vmap(experiment))(keys)
    assert converged.all()
    truth = ja.models.glm(ROWS, TRUTH, "binomial")
    values = ja.evaluate(truth, np.vstack([runs, np.ones(len(ROWS))])).value
    efficiency = np.exp((values - ja.solve(truth).value) / 2)
    print(f"median estimate {np.median(estimates, 0).round(2)}, truth {TRUTH}")
    print(f"D-efficiency: sequential {efficiency[:-1].mean():.2f}, equal {efficiency[-1]:.2f}")
    return efficiency[:-1].mean(), efficiency[-1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
