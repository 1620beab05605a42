"""Designs from the literature, and inputs that break other tools. One batch for each criterion."""

import numpy as np
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms, boyd_rows, multi_response_factors, powers
from tests.oracle import grid, quadratic


def solved(cases, criterion):
    """Each case is (candidates, value or None, {position: weight} or None)."""
    found = ja.solve(ja.stack([case[0] for case in cases]), criterion).check()
    for (_, value, support), ours, weights in zip(
        cases, found.value, np.asarray(found.weights), strict=True
    ):
        if value is not None:
            assert_allclose(ours, value, rtol=2e-7)
        if support is not None:
            assert sorted(np.flatnonzero(weights)) == sorted(support)
            assert_allclose(
                weights[list(support)],
                list(support.values()),
                atol=2e-5 if len(support) != 6 else 6e-4,
            )
    return found


def test_d_optimal_designs():
    t = np.arange(51) / 10
    raw = np.array([(a, b) for a in (0, 27.5, 55) for b in (0.006, 0.008, 0.010)])
    face = dict(enumerate([0.145791, 0.080161] * 2 + [0.096193] + [0.080161, 0.145791] * 2))
    solved(
        [
            (boyd_rows(), 2 * np.log(3.18198052), {0: 0.5, 9: 0.5}),
            (
                powers(np.r_[np.linspace(-1, 1, 201), -0.447, 0.447], 3),
                -5.2746014,
                dict.fromkeys([0, 200, 201, 202], 0.25),
            ),
            (quadratic(grid([-1, 0, 1], 3)), 10 * np.log(0.47447821), None),
            (quadratic(grid(range(-2, 3), 3)), 10 * np.log(3.7958257), None),
            (
                powers(np.arange(101, 201) / 100, 2),
                -6.1288807,
                {0: 0.333325, 49: 0.166675, 50: 0.166675, 99: 0.333325},
            ),
            (quadratic(raw), None, face),
            (quadratic(grid([-1, 0, 1], 2) * [2e4, 5e-4] + [1e5, 1e-3]), None, face),
            (np.exp(-np.outer(t, [1, 1.000001])), None, {0: 0.5, 10: 0.5}),
        ],
        "D",
    )


def test_a_optimal_designs():
    found = solved(
        [
            (np.column_stack([np.ones(4), grid([-1, 1], 2)]), 3, dict.fromkeys(range(4), 0.25)),
            (boyd_rows(), 0.84952792, {0: 0.296607, 9: 0.377964, 19: 0.325428}),
            (
                powers(np.linspace(-1, 1, 101), 3),
                37.525376,
                {0: 0.149654, 27: 0.350346, 73: 0.350346, 100: 0.149654},
            ),
            (powers([-1, 0, 1], 2), 8, {0: 0.25, 1: 0.5, 2: 0.25}),
        ],
        "A",
    )
    assert found.iterations[0] == 0


def test_a_wide_grid_is_not_singular():
    assert_allclose(
        ja.solve(quadratic(grid(range(-5, 6), 3)), "A").check().value, 1.9740322, rtol=2e-7
    )


def test_multi_response_designs():
    candidates = ja.from_factors(multi_response_factors())
    solved(
        [
            (
                candidates,
                8.0299110,
                dict(enumerate([0.227, 0.0338, 0.0165, 0.0544, 0.318, 0.351], 2)),
            )
        ],
        "D",
    )
    solved(
        [(candidates, 1.1577489, dict(enumerate([0.249, 0.142, 0.0851, 0.121, 0.132, 0.270], 2)))],
        "A",
    )


def test_i_optimal_quadratic_in_three_factors():
    assert_allclose(
        ja.solve(quadratic(grid(range(-2, 3), 3)), "I").check().value, 7.5666652, rtol=2e-7
    )


def test_c_optimal_designs_including_singular_ones():
    dose = np.array([0, 18.75, 150])

    def emax(top):
        rows = np.column_stack([np.ones(3), dose / (25 + dose), -top * dose / (25 + dose) ** 2])
        return rows, [0, -5 / (top - 0.2) ** 2, 0.2 / (top - 0.2), 0, 0]

    dependent = np.array([[1, -1, -1], [1, 1, -1]])
    cases = [
        (ja.from_factors(multi_response_factors()), [1, 2, 3, 4, 5]),
        emax(2 / 3),
        emax(7 / 15),
        (dependent, [0, 1, 0, 0, 0]),
        (dependent, [1, 0, 0, 0, 0]),
        (dependent, [0, 0, 0, 0, 0]),
    ]
    candidates, c = ja.stack([case[0] for case in cases]), ja.Contrast([case[1] for case in cases])
    found = ja.solve(candidates, c)
    assert list(found.status) == [0, 0, 0, 0, ja.Status.SINGULAR, ja.Status.INVALID_INPUT]
    assert_allclose(found.value[:4], [5.3666157, 19400.510, 107666.02, 1], rtol=2e-7)
    assert_allclose(found.weights[0], [0, 0, 0, 0, 0.128, 0, 0.872, 0], atol=6e-4)
    assert_allclose(
        found.weights[1:4, :3], [[0.442308, 0.5, 0.057692], [0.5, 0.5, 0], [0.5, 0.5, 0]], atol=1e-6
    )
    assert found.weights[2, 2] == 0
    assert_allclose(ja.evaluate(candidates, found.weights, c).efficiency_bound[:4], 1, atol=1e-6)


@both_forms
def test_dependent_columns_are_singular_and_named(backend):
    rows = [[1, -1, -1], [1, 1, -1]]
    assert ja.solve(rows).status == ja.Status.SINGULAR
    assert list(ja.dependent_columns(rows, backend=backend)) == [True, False, True]
