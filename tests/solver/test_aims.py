"""Lists of criteria, and floors on efficiency."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.helpers import both_forms, powers

LINE = np.linspace(-1, 1, 21)


def four_parameter_logistic():
    """The example of the R package VNM: its rows, and the gradients of ED50 and of the MED."""
    a, b, c = 1.563, 1.79, -1.79 * np.log(0.00895)
    x = np.arange(-691, 692) / 100
    share = 1 / (1 + np.exp(b * x + c))
    slope = -a * share * (1 - share)
    rows = np.column_stack([share, slope * x, slope, np.ones_like(x)])
    ed50 = [0, c / b**2, -1 / b, 0]
    least_effective = [-1 / (b * (a - 1)), (np.log(a - 1) + c) / b**2, -1 / b, 0]
    return rows, ja.Contrast(ed50), ja.Contrast(least_effective)


def test_a_compound_of_three_aims():
    rows, ed50, least_effective = four_parameter_logistic()
    problem = (ja.average([rows] * 3), ["D", ed50, least_effective])
    found = ja.solve(*problem).check()
    assert_allclose(found.value, -2.640681, atol=1e-6)
    judged = ja.evaluate(problem[0], found.weights, problem[1])
    assert_allclose(judged.efficiencies, [0.85573, 0.81350, 0.75848], atol=2e-5)
    assert_allclose(judged.value, found.value, atol=1e-9)


def test_floors_on_two_of_those_aims():
    rows, ed50, least_effective = four_parameter_logistic()
    floors = [ja.Floor(rows, "D", 0.9), ja.Floor(rows, ed50, 0.5)]
    found = ja.solve(rows, least_effective, constraints=floors).check()
    judged = ja.evaluate(rows, found.weights, least_effective, constraints=floors)
    assert_allclose(judged.efficiencies[:2], [0.770427, 0.9], atol=1e-6)
    assert_allclose(found.prices * -0.9, [1.398, 0], atol=1e-3)
    assert found.prices[1] == 0
    assert judged.efficiency_bound > 1 - 1e-6
    assert judged.information.shape == (4, 4)


def test_floors_that_conflict_are_infeasible_and_named():
    rows, ed50, least_effective = four_parameter_logistic()
    levels = np.array([0.82291, 0.82293])  # the most that both can have is 0.822922
    floors = [ja.Floor(rows, aim, levels) for aim in (ed50, least_effective)]
    found = ja.solve(rows, constraints=[floors[0], ja.AtMost(np.ones(len(rows)), 2), floors[1]])
    assert found.status.tolist() == [ja.Status.CONVERGED, ja.Status.INFEASIBLE]
    with pytest.raises(ja.SolveError, match="constraints 0, 2"):
        found.check()


@both_forms
def test_a_quadratic_that_keeps_the_lines_efficiency(backend):
    """With w at each end, the line's efficiency is √(2w), so w = 0.405."""
    floor = ja.Floor(powers(LINE, 1), "D", 0.9)
    found = ja.solve(powers(LINE, 2), constraints=[floor], backend=backend).check()
    assert_allclose(found.weights[::10], [0.405, 0.19, 0.405], atol=1e-7)
    assert np.count_nonzero(found.weights) == 3
    assert found.weights @ LINE**2 >= 0.81
    assert_allclose(np.exp((found.value - np.log(4 / 27)) / 3), 0.9440807, atol=1e-7)
    assert_allclose(found.prices, -1.508772 / 0.9, rtol=1e-5)


@both_forms
def test_a_maximin_design_for_a_e_and_one_coefficient(backend):
    x, u = np.tile(np.linspace(-1, 1, 201), 2), np.repeat([0, 1], 201)
    rows = np.column_stack([np.ones(402), u, x, u * x, x**2])
    criteria = ["A", "E", ja.Contrast(np.eye(5)[3])]
    found = ja.solve(ja.worst_case([rows] * 3), criteria, backend=backend).check()
    assert_allclose(found.value, 0.770457, atol=1e-6)
    matrix = (rows.T * np.asarray(found.weights)) @ rows
    inverse = np.linalg.inv(matrix)
    own = [20.952525 / np.trace(inverse), np.linalg.eigvalsh(matrix)[0] * 29 / 4, 4 / inverse[3, 3]]
    assert_allclose(min(own), found.value, atol=1e-7)


def test_a_compound_of_d_and_a_mean_variance():
    """Antoine's equation, from the vignette of the R package optedr."""

    def rows_at(x):
        a, b, c = 8.07131, 1730.63, 233.426
        mean = np.log(10) * 10 ** (a - b / (c + x))
        return np.column_stack([mean, -mean / (c + x), mean * b / (c + x) ** 2])

    x = np.arange(10, 1001) / 10
    nodes, widths = np.polynomial.legendre.leggauss(30)
    region = rows_at(80 + 20 * nodes)
    criteria = ["D", ja.Linear((region.T * widths / 2) @ region)]
    shares = np.array([[0.7, 0.3], [0.7516, 0.2484]])
    found = ja.solve(ja.average([rows_at(x)] * 2, shares), criteria).check()
    assert_allclose(found.value[0], 0.34382, atol=1e-5)
    weights = np.asarray(found.weights[1])
    near = np.abs(x[:, None] - [46.5, 82.87, 100]) < 1
    assert_allclose((weights * x) @ near / (weights @ near), [46.5, 82.87, 100], atol=0.05)
