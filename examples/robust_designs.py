"""Three designs for a logistic curve whose midpoint is uncertain, side by side.

python examples/robust_designs.py [picture]
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxalloc as ja

DOSES = np.linspace(-1.5, 1.5, 121)
ROWS = np.column_stack([np.ones_like(DOSES), DOSES])
MIDPOINTS = np.linspace(-0.8, 0.8, 33)


def curves(midpoints):
    """The information about each curve P = expit(7 (dose − midpoint))."""
    return ja.models.glm(ROWS, np.stack(np.broadcast_arrays(-7 * midpoints, 7.0), -1), "binomial")


def main(path="robust_designs.png"):
    scenarios = curves(MIDPOINTS)
    designs = {
        "local: midpoint 0": ja.solve(curves(np.array(0.0))),
        "best on average": ja.solve(ja.average(scenarios)),
        "best in the worst case": ja.solve(ja.worst_case(scenarios)),
    }
    figure = Figure((10, 4.6), dpi=100, layout="constrained")
    panels, efficiencies = figure.subplots(2, 3, sharey="row"), {}
    for (name, found), (above, below) in zip(designs.items(), panels.T, strict=True):
        weights = np.asarray(found.check().weights)
        efficiencies[name] = np.asarray(ja.evaluate(ja.average(scenarios), weights).efficiencies)
        above.stem(DOSES[weights > 0], weights[weights > 0], basefmt=" ")
        above.set(title=name, xlabel="dose", xlim=(-1.5, 1.5), ylim=(0, 0.55))
        below.plot(MIDPOINTS, efficiencies[name])
        below.set(xlabel="true midpoint", ylim=(0, 1.05))
        print(
            f"{name:<24} mean {efficiencies[name].mean():.2f}, least {efficiencies[name].min():.2f}"
        )
    panels[0, 0].set_ylabel("share of the runs")
    panels[1, 0].set_ylabel("efficiency")
    figure.savefig(path)
    return efficiencies


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
