"""Where the optimum is not unique, tied candidates share the weight."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms

SLOPE = ja.Subset([1])

# Too many candidates to solve on all at once, and few enough that all may tie.
SHAPE = (9, 7, 3)
LEVELS = np.linspace(-1, 1, 9), np.linspace(-1, 1, 7), np.arange(3)
A, B, CATALYST = (axis.ravel() for axis in np.meshgrid(*LEVELS, indexing="ij"))
ROWS = np.column_stack([A**0, A, B, CATALYST == 1, CATALYST == 2, A * A, B * B, A * B])
COST = 1 + abs(A) + abs(B)
# The first working set depends on the order of the list, so each test tries many.
ORDERS = np.random.default_rng(0).permuted(np.tile(np.arange(len(ROWS)), (40, 1)), axis=1)

# Each is rows · w <= limits. All have three rows, so that they share a compiled program.
LIMITS = {
    "slack": (np.tile(COST, (3, 1)), [4, 5, 6]),
    "budget": (np.tile(COST, (3, 1)), [2, 5, 6]),
    "quotas": (np.eye(3)[CATALYST].T, [1 / 3, 1 / 3, 1 / 3]),
    "no corners": (np.tile(abs(A * B) == 1, (3, 1)).astype(float), [0, 1, 1]),
}


def at_most(rows, limits):
    return [ja.AtMost(rows[:, ORDERS].swapaxes(0, 1), np.array(limits, float))]


def weights_on_grid(found):
    weights = np.take_along_axis(np.asarray(found.check().weights), ORDERS.argsort(axis=1), axis=1)
    return weights.reshape(-1, *SHAPE)


def assert_symmetric(found):
    weights = weights_on_grid(found)
    for mirrored in (weights[:, ::-1], weights[:, :, ::-1], np.roll(weights, 1, axis=3)):
        assert_allclose(mirrored, weights, atol=1e-5)


@both_forms
def test_a_symmetric_grid_gets_a_symmetric_design(backend):
    assert_symmetric(ja.solve(ROWS[ORDERS], SLOPE, backend=backend))


@pytest.mark.parametrize(
    ("criterion", "backend"), [("D", "auto"), ("I", "auto"), (SLOPE, "auto"), ("D", "xla")]
)
def test_symmetric_constraints_give_a_symmetric_design(criterion, backend):
    for limits in LIMITS.values():
        constraints = at_most(*limits)
        assert_symmetric(
            ja.solve(ROWS[ORDERS], criterion, constraints=constraints, backend=backend)
        )


@pytest.mark.parametrize(
    ("criterion", "backend"), [("D", "auto"), ("I", "auto"), (SLOPE, "auto"), (SLOPE, "xla")]
)
def test_an_average_of_mirrored_scenarios_gives_a_symmetric_design(criterion, backend):
    scenarios = np.stack([ROWS * np.exp(slope * A)[:, None] for slope in (-0.25, 0.25)])
    candidates = ja.average(scenarios[:, ORDERS].swapaxes(0, 1))
    assert_symmetric(ja.solve(candidates, criterion, backend=backend))


@both_forms
def test_repeated_rows_get_equal_shares_under_a_budget(backend):
    rows = np.column_stack([A**0, A, B, A * A * B, A * B * B, A * A, B * B, A * B])
    constraints = at_most(np.tile(2 + A + B / 3, (3, 1)), [1.7, 5, 6])
    weights = weights_on_grid(ja.solve(rows[ORDERS], constraints=constraints, backend=backend))
    assert_allclose(np.roll(weights, 1, axis=3), weights, atol=1e-5)  # the rows ignore the catalyst
