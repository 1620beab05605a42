"""Every kind of model, in every function that takes one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja

X = np.linspace(-2, 2, 9)[:, None]
VALUES = np.array([[0.3, 1], [-0.5, 1.6]])


def rows(x):
    return jnp.concatenate([jnp.ones_like(x), x], -1)


def growth(x, theta, eta):
    return (theta[0] + eta[0]) * jnp.exp(theta[1] * jnp.append(x, 0) / 4)


def trial(y, x, theta):
    return jax.nn.log_sigmoid((2 * y - 1) * (theta[0] + theta[1] * x[0]))


MODELS = {
    "mixed": lambda x, t: ja.models.mixed(growth, x, t, [0.3], 0.2),
    "likelihood": lambda x, t: ja.models.likelihood(trial, x, t, outcomes=[0, 1]),
    "choice": lambda x, t: ja.models.choice(jnp.stack([rows(x), 0 * rows(x)], -2), t),
    "ordinal": lambda x, t: ja.models.ordinal(x, t[..., 1:], t[..., :1] + jnp.arange(2)),
    "inspected": lambda x, t: ja.models.loglogistic(rows(x), t, 0.7, inspections=[1, 2]),
    "counts": lambda x, t: ja.models.glm(rows(x), t, "negative_binomial", size=2),
}


@pytest.mark.parametrize("name", MODELS)
def test_in_scenarios_whole_runs_ranges_and_sweeps(name):
    model = jax.jit(MODELS[name])
    both = model(X, VALUES)
    matrices, p = np.asarray(both.matrices), both.p

    def scores(weights):
        return np.linalg.slogdet(np.tensordot(matrices, weights, (1, 0)))[1] / p

    own = ja.solve(both).check().value / p
    mean, worst = (ja.solve(rule(both)).check() for rule in (ja.average, ja.worst_case))
    assert_allclose(mean.value, scores(mean.weights).mean())
    assert_allclose(worst.value, np.exp(scores(worst.weights) - own).min(), rtol=1e-5)
    runs = ja.exact(ja.average(both), 6).check()
    assert_allclose(runs.value, scores(runs.counts).mean())

    anywhere = ja.locate(lambda x: model(x, VALUES[0]), [-2], [2]).check()
    assert own[0] - 1e-6 <= anywhere.value / p < own[0] + 0.02

    def narrow(key):
        return model(jnp.float32(X), jnp.float32(VALUES[1]))

    swept = ja.study.sweep(narrow, [{}], 2).records
    assert_allclose(swept[0]["value_mean"] / p, own[1], atol=1e-3)


@pytest.mark.parametrize("name", ["mixed", "likelihood"])
def test_under_shard_map_with_the_points_shared(name):
    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))

    def matrices(values):
        return MODELS[name](X, values).matrices

    sharded = jax.shard_map(matrices, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))
    assert_allclose(jax.jit(sharded)(VALUES), matrices(VALUES), atol=1e-12)
