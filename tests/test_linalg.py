import re

import jax
import numpy as np

import jaxalloc as ja


def test_no_batched_lapack_call_reaches_a_cpu():
    """Two of those at once deadlock jaxlib on a machine with two cores."""

    def everything(factors):
        matrices = ja.from_matrices(factors.mT @ factors)
        options = {
            "criterion": ja.Subset([0, 1]),
            "prior": matrices.matrices[:, 0],
            "backend": "xla",
        }
        weights = ja.solve(matrices, **options).weights
        counts = ja.exact(matrices, 5, **options).counts
        limited = ja.solve(
            matrices, "E", constraints=[ja.AtMost(np.arange(6), 2)], backend="xla"
        ).weights
        return ja.evaluate(matrices, weights + counts + limited, **options).value.sum()

    traced = jax.jit(jax.grad(everything)).trace(np.ones((4, 6, 2, 3)))
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "custom_call @jaxalloc" not in text
    assert set(re.findall(r'@lapack_.*num_batch_dims = "(\d)"', text)) == {"0"}
