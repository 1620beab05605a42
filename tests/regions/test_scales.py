"""The search off the grid finds features of any width, and claims no more than it has."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
from tests.regions import families


@pytest.mark.parametrize("family", families.FAMILIES, ids=lambda family: family.__name__)
def test_seeded_curves_reach_the_optimum_of_a_dense_grid(family):
    for seed in range(12):
        curve = families.drawn(family, seed)
        found = ja.locate(lambda x, rows=curve.rows: rows(np.asarray(x)[:, 0]), 0, curve.high)
        efficiency = families.efficiency(curve, found.check().points[:, 0], found.weights)
        assert efficiency >= max(0.9999, found.searched_bound - 1e-7), seed
        assert len(found.points) == curve.rows(np.ones(1)).size, seed


@pytest.mark.parametrize("scale", [1e-6, 1e-3, 0.1])
def test_the_command_finds_a_rise_of_any_width_and_prints_the_digits_that_matter(scale):
    """The optimum is where the logit is ±1.5434."""
    theta = {"middle": 371.23456, "width": 1000 * scale}
    mean = "expit((x - middle)/width)"
    bounded = f"1e-9 + (1 - 2e-9)*{mean}"  # a chance of exactly 0 or 1 has no variance to divide by
    found = ja.design(None, mean=bounded, theta=theta, family="binomial", ranges={"x": (0, 1000)})
    logits = (found.table.x.to_numpy() - theta["middle"]) / theta["width"]
    assert_allclose(logits, [-1.5434, 1.5434], atol=2e-4)
    assert (found.table.x == found.table.x.round(6 - round(np.log10(theta["width"])))).all()


def test_a_steep_logistic_mean_may_be_typed_with_exp():
    theta = {"m": 371.2, "w": 1e-3}
    found = ja.design(None, mean="1/(1 + exp(-(x - m)/w))", theta=theta, ranges={"x": (0, 1000)})
    logits = (found.table.x.to_numpy() - 371.2) / 1e-3
    assert_allclose(logits * np.tanh(logits / 2), 0.5, rtol=2e-3)  # where z·(σ(1 − σ))² peaks


def test_a_peak_under_a_support_point_is_climbed():
    def rows(t):
        fast, slow = jnp.exp(-6.9 * t), jnp.exp(-0.022 * t)
        return jnp.stack([fast, t * fast, slow, t * slow], 1)

    found = ja.locate(lambda x: rows(x[:, 0]), 0, 720).check()
    for moved in 1 + 1e-3 * np.vstack([np.eye(4), -np.eye(4)]):
        at = np.asarray(rows(found.points[:, 0] * moved))
        assert oracle.value(at, found.weights, "D") <= found.value + 1e-9


def test_two_factors_that_each_span_decades():
    """For a product of decays the optimum is 0, and one time constant along each axis."""

    def rows(x):
        return jnp.exp(-x @ np.array([1e3, 2e-2]))[:, None] * jnp.column_stack(
            [jnp.ones(len(x)), x]
        )

    found = ja.locate(rows, 0, [500, 1e7]).check()
    assert_allclose(found.points, [[0, 0], [0, 50], [1e-3, 0]], rtol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_ridge_is_seen_wherever_it_crosses_an_edge_of_five_factors(seed):
    """A logistic model's optimum lies on the edges, so the equivalence theorem is tried there."""
    beta = np.random.default_rng(seed).normal(size=6) * 2.5

    def rows(x):
        terms = np.column_stack([np.ones(len(x)), x])
        tail = np.exp(-np.abs(terms @ beta) / 2)
        return terms * (tail / (1 + tail**2))[:, None]

    found = ja.locate(rows, np.full(5, -50), 50).check()
    corners = np.array(list(itertools.product([-50.0, 50], repeat=4))).repeat(4001, axis=0)
    along = np.resize(np.linspace(-50, 50, 4001), len(corners))
    edges = rows(np.vstack([np.insert(corners, axis, along, axis=1) for axis in range(5)]))
    own = rows(found.points)
    assert (edges @ np.linalg.inv(own.T * found.weights @ own) * edges).sum(1).max() <= 6 + 1e-4


@pytest.mark.parametrize("criterion", ["D", ja.Contrast([0, 1.0, 0]), "E"], ids=["D", "c", "E"])
def test_the_bound_holds_against_every_point_that_the_model_saw(criterion):
    seen = []

    def rows(x):
        seen.append(np.asarray(x)[:, 0])
        return np.column_stack([np.ones(len(x)), np.sin(9 * seen[-1]), np.exp(-30 * seen[-1])])

    found = ja.locate(rows, 0, 2, criterion).check()
    assert {len(batch) for batch in seen} == {64}
    best = ja.solve(rows(np.unique(np.concatenate(seen))[:, None]), criterion, tol=1e-9)
    efficiency = {"D": np.exp((found.value - best.value) / 3), "E": found.value / best.value}
    assert found.searched_bound <= efficiency.get(criterion, best.value / found.value) + 1e-12
