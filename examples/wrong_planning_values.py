"""How a life test's efficiency falls when its planning values are wrong.

Each replicate draws a true model around the planning values of the adhesive-bond test, finds the
design that would have been best, and compares the planned design with it.

    python examples/wrong_planning_values.py [folder]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja

ARRHENIUS = 11605 / (np.arange(50, 121, 5) + 273.15)
# Measured from the hottest condition, the intercept and the slope can be wrong independently.
ROWS = np.column_stack([np.ones(len(ARRHENIUS)), ARRHENIUS - ARRHENIUS[-1]])
PLANNED = np.array([-16.719185 + 0.726 * ARRHENIUS[-1], 0.726, 1 / 1.667])


def life_test(values):
    return ja.models.weibull(ROWS, values[:2], values[2], censor_time=183)


def true_model(key, error):
    """Each value is off by a lognormal factor with a spread of `error`."""
    return life_test(PLANNED * jnp.exp(error * jax.random.normal(key, (3,))))


def main(folder=None, replicates=2000, errors=(0.02, 0.05, 0.1)):
    aim = ja.models.quantile_contrast(ROWS[0], 0.1, "weibull")
    planned = ja.solve(life_test(PLANNED), aim).check().weights

    def efficiency(truth, best, error):
        return {"efficiency": best.value / ja.evaluate(truth, planned, aim).value}

    cells = [{"error": error} for error in errors]
    summary = ja.study.sweep(
        true_model, cells, replicates, criterion=aim, measure=efficiency, out=folder
    )
    for record in summary.records:
        mean, sd = record["efficiency_mean"], record["efficiency_sd"]
        print(f"values off by about {record['error']:4.0%}: efficiency {mean:.3f} (sd {sd:.3f})")
    return summary


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
