"""A result does not depend on how it is called. The robustness run has the whole table."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench.ways_to_call import KINDS, TWO_DEVICES, WAYS
from tests.helpers import output_of, python

# Every kind and every way, in both forms and both dtypes. The kinds that compile for seconds
# appear once each.
TABLE = {
    "plain": [("shard_map", "auto", "float64"), ("max_iter", "auto", "float32")],
    "bounds": [("explicit mesh", "auto", "float64"), ("scan", "auto", "float32")],
    "total": [("max_iter", "auto", "float64"), ("explicit mesh", "auto", "float32")],
    "constraints": [("shard_map", "auto", "float64"), ("max_iter", "auto", "float64")],
    "free total": [("explicit mesh", "auto", "float64"), ("jit", "xla", "float32")],
    "average": [("shard_map", "auto", "float32"), ("eager", "auto", "float64")],
    "worst case": [("jit", "auto", "float32")],
    "E": [("scan", "xla", "float64")],
    "Largest": [("vmap", "xla", "float64")],
    "list of criteria": [("vmap", "auto", "float32")],
    "floors": [("max_iter", "auto", "float64")],
    "many free weights": [("shard_map", "auto", "float64")],
}
PROGRAM = """
import json, sys, jax
jax.config.update("jax_enable_x64", True)
from bench.ways_to_call import disagreements
print("\\n".join(disagreements(json.loads(sys.argv[1]))))
"""


def test_the_table_has_every_kind_and_every_way():
    assert TABLE.keys() == KINDS.keys()
    assert {way for row in TABLE.values() for way, _, _ in row} == WAYS.keys()


@pytest.mark.parametrize("kind", TABLE)
def test_values_and_derivatives_agree_with_central_differences(kind):
    cases = json.dumps([(kind, *case) for case in TABLE[kind]])
    assert output_of(python("-c", PROGRAM, cases, env=TWO_DEVICES)).strip() == ""


def test_the_first_use_empties_no_cache():
    program = """
import jax, numpy as np, jaxalloc as ja
unrelated = jax.jit(lambda x: print("unrelated") or x)
solve = jax.jit(lambda x: print("solve") or ja.solve(x).value)
for _ in range(2):
    unrelated(1.0), solve(np.eye(3)), ja.exact, ja.locate, ja.models, ja.study
"""
    assert output_of(python("-c", program)).split() == ["unrelated", "solve"]


@pytest.mark.parametrize("n", [8, 20])
def test_scenarios_are_the_same_when_traced(n):
    def uniform(top):
        return ja.models.uniform([0, 1, 5, 2], [0, 1, top, 3], n=n)

    def gaussian(variance):
        return ja.models.gaussian([0, 1, 5, 2], [0, variance, 0, 0], n=n)

    for function in (uniform, gaussian):
        expected = function(100.0)
        constant = jax.jit(lambda f=function: f(100.0))()
        mapped = jax.tree.map(lambda leaf: leaf[1], jax.vmap(function)(jnp.array([5, 100.0])))
        for found in (constant, jax.jit(function)(100.0), mapped):
            assert_allclose(found[0], expected[0], rtol=1e-13)
            assert_allclose(found[1], expected[1], rtol=1e-13)


@pytest.mark.parametrize("covariance", [[[0, 0.5], [0.5, 1]], [[1, 0.5], [0, 1]]])
def test_an_impossible_covariance_is_refused_or_nan_when_traced(covariance):
    with pytest.raises(ValueError, match="symmetric and positive definite"):
        ja.models.gaussian([0, 0], covariance)
    values, _ = jax.jit(ja.models.gaussian)(np.zeros(2), np.array(covariance))
    assert np.isnan(values).any(1).all()


def test_the_gradient_of_a_uniform_mean_is_that_of_the_integral():
    def mean_log(top):
        values, probabilities = ja.models.uniform([0, 1, 5], [0, 1, top], n=24)
        return probabilities @ jnp.log(values[:, 2])

    slope = (np.log(100) + 1) / 95 - (100 * np.log(100) - 5 * np.log(5)) / 95**2
    assert_allclose(jax.grad(mean_log)(100.0), slope, rtol=1e-8)
