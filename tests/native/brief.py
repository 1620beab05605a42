"""Each kind of compiled solve in one program, which an emulator gets through in a few minutes."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle

LINE = np.linspace(-1, 1, 21)


@jax.jit
def answers(small, large, line):
    native = {"backend": "native"}
    return {
        "D": ja.solve(small, **native),
        "A": ja.solve(small.astype("float32"), "A", **native),
        "paper": ja.solve(small, stop="step", tol=1e-4, **native),
        "large": ja.solve(large, "I", **native),
        "quota": ja.solve(line, constraints=[ja.AtMost(LINE > 0, 0.2)], **native),
        "runs": ja.exact(line, 6, **native),
    }


def check():
    rng = np.random.default_rng(0)
    small, large = rng.normal(size=(19, 23, 5)), rng.normal(size=(3000, 11))
    found = jax.device_get(answers(small, large, np.column_stack([np.ones(21), LINE])))
    for index, rows in enumerate(small):
        for name, tol in (("D", 1e-6), ("A", 1e-4)):
            weights = found[name].weights[index].astype(float)
            recomputed = oracle.bound(rows, weights / weights.sum(), name)
            assert recomputed >= found[name].efficiency_bound[index] >= 1 - tol
        weights, updates = oracle.paper(rows, "D")
        assert found["paper"].iterations[index] == updates
        assert_allclose(found["paper"].weights[index], weights, atol=1e-9)
    assert oracle.bound(large, found["large"].weights, "I") >= 1 - 1e-6
    assert_allclose(found["quota"].value, np.log(0.65), atol=1e-6)
    assert found["runs"].counts[[0, -1]].tolist() == [3, 3]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    check()
    print(ja.backend_info().instruction_set)
