import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from jaxalloc.criteria import Criterion


class Weighted(Criterion):
    """The variances, each times the square of its entry in an array."""

    _axes = 1

    def __init__(self, scales):
        self._array = scales

    def _target(self, space):
        return jnp.diag(self._array)


def test_a_new_criterion_needs_only_its_target():
    value, slope = jax.jit(jax.value_and_grad(lambda s: ja.solve(np.eye(2), Weighted(s)).value))(
        jnp.array([1.0, 3.0])
    )
    assert_allclose([value, *slope], [16, 8, 8], rtol=1e-8)  # the optimum is (s₁ + s₂)²


@pytest.mark.parametrize(
    ("make", "argument"),
    [
        (ja.Subset, []),
        (ja.Subset, [1, 1]),
        (ja.Subset, [-1]),
        (ja.Subset, [0.5]),
        (ja.Subset, 1),
        (ja.Linear, np.ones(3)),
        (ja.Contrast, 1),
    ],
)
def test_malformed_criteria_raise(make, argument):
    with pytest.raises((TypeError, ValueError), match="must"):
        make(argument)
