"""The functions that release 0.2.0 wrote the folder `format-1-probes` with. Never change them."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja

CELLS = [{"k": k, "budget": budget} for k in (6, 8) for budget in (1.6, 2)]


def trial(key, k, budget):
    rows = jax.random.normal(key, (2, k, 3))
    return {
        "candidates": ja.average(rows, [1, 3]),
        "criterion": ja.Subset([0, 2]),
        "prior": jnp.eye(3) / 8,
        "upper": 0.6,
        "constraints": [ja.AtMost(np.linspace(1, 3, k), budget)],
        "total": None,
    }


def spending(drawn, solution, k, budget):
    # That release probed this function with a solution that had no prices.
    price = 0.0 if solution.prices is None else solution.prices[0]
    return {"spent": solution.weights @ np.linspace(1, 3, k), "price": price}


def sweep(out, replicates, candidates=trial, measure=spending):
    return ja.study.sweep(
        candidates,
        CELLS,
        replicates,
        measure=measure,
        seed=11,
        out=out,
        weights=True,
        block_size=2,
        traced=["budget"],
    )
