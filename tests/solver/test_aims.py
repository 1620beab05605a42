"""Lists of criteria, and floors on efficiency."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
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


def test_a_maximin_design_for_a_e_and_one_coefficient():
    x, u = np.tile(np.linspace(-1, 1, 201), 2), np.repeat([0, 1], 201)
    rows = np.column_stack([np.ones(402), u, x, u * x, x**2])
    criteria = ["A", "E", ja.Contrast(np.eye(5)[3])]
    found = ja.solve(ja.worst_case([rows] * 3), criteria).check()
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


@both_forms
def test_an_aim_without_a_share_demands_nothing(backend):
    """The optimum for the slope cannot estimate the quadratic at all."""
    broken = np.full((21, 3), np.nan)
    shares = np.array([[1, 0, 0], [1, 1, 0]])
    aims = ja.average([powers(LINE, 1), powers(LINE, 2), broken], shares)
    found = ja.solve(aims, [ja.Contrast([0, 1]), "E", "D"], backend=backend).check()
    assert_allclose(found.weights[0, ::10], [0.5, 0, 0.5], atol=1e-9)
    assert_allclose(found.value[0], 0, atol=1e-9)
    inner = np.linspace(0.01, 0.99, 10_001)  # the weight at 0
    least = (2 - inner - np.sqrt(inner**2 + 4 * (1 - inner) ** 2)) / 2
    assert_allclose(found.value[1], np.log((1 - inner) * least).max() / 2, atol=1e-7)


def test_the_price_of_a_floor_has_its_place_and_is_the_slope_of_the_score():
    def solved(efficiency):
        floors = [ja.Floor(powers(LINE, 1), "D", level) for level in (efficiency, 0.1)]
        limits = [floors[0], ja.AtLeast([LINE == 0, LINE > 2], [0, -1]), floors[1]]
        return ja.solve(powers(LINE, 3), "A", constraints=limits, tol=1e-9)

    found = solved(0.9 + np.array([-1e-5, 0, 1e-5])).check()
    slope = -np.log(found.value[2] / found.value[0]) / 2e-5
    assert_allclose(found.prices[1], [slope, 0, 0, 0], rtol=1e-4)


def test_a_design_below_a_floor_has_no_bound():
    weights = np.isin(LINE, [-1, 0, 1]) * 1.0  # for the line it is √(2/3) efficient
    floor = ja.Floor(powers(LINE, 1), "D", np.array([0.81, 0.82]))
    judged = ja.evaluate(powers(LINE, 2), weights, constraints=[floor])
    assert_allclose(judged.efficiency_bound, [1, 0], atol=1e-6)
    assert_allclose(judged.efficiencies, [[1, (2 / 3) ** 0.5]] * 2, rtol=1e-8)


def test_a_floor_in_float32_with_a_larger_model_given_as_matrices():
    cubic = ja.from_matrices(oracle.as_matrices(powers(LINE, 3)))
    line = powers(LINE, 1).astype(np.float32)
    floors = [ja.Floor(cubic, "D", 0.5)]
    narrow, wide = (ja.solve(x, constraints=floors).check() for x in (line, line.astype(float)))
    assert narrow.weights.dtype == np.float32
    assert np.exp((narrow.value - wide.value) / 2) >= narrow.efficiency_bound > 0.999
    assert ja.evaluate(cubic, narrow.weights).value >= ja.solve(cubic).value + 4 * np.log(0.5)
    assert ja.evaluate(line, narrow.weights, constraints=floors).information.shape == (2, 2)


def test_bad_floors_fail_only_their_own_problem():
    rows = np.stack([powers(LINE, 1)] * 4)
    rows[1, :, 1] = 0

    def solved(rows, efficiency):
        return ja.solve(powers(LINE, 2), constraints=[ja.Floor(rows, "D", efficiency)])

    found = jax.vmap(solved)(rows, np.array([0, 0.9, 1, np.nan]))
    expected = ["CONVERGED", "SINGULAR", "INVALID_INPUT", "INVALID_INPUT"]
    assert [ja.Status(code).name for code in found.status] == expected
    with pytest.raises(ja.SolveError, match="or that of a Floor"):
        found[1].check()


@pytest.mark.parametrize(("limit", "total"), [(2, 1), (10, None)])
def test_a_budgets_price_allows_for_the_floors_that_rise_with_it(limit, total):
    limits = limit + np.array([-1e-4, 0, 1e-4])
    constraints = [ja.AtMost(3 + 2 * LINE, limits), ja.Floor(powers(LINE, 1), "D", 0.9)]
    found = ja.solve(powers(LINE, 2), ja.Contrast([0, 0, 1]), constraints=constraints, total=total)
    slope = -np.log(found.check().value[2] / found.value[0]) / 2e-4
    assert_allclose(found.prices[1, 0], slope, rtol=1e-3)


@both_forms
def test_one_floor_is_never_infeasible_though_float32_may_not_meet_it(rng, backend):
    rows = rng.normal(size=(32, 20, 5)).astype(np.float32)
    floor = ja.Floor(rows, "D", np.array([[0.9], [0.999999]]))
    found = ja.solve(rows, "A", constraints=[floor], backend=backend)
    assert found.converged[0].all()
    assert (found.status[1] == ja.Status.STALLED).all()
    assert (found.efficiency_bound[1] == 0).all()


def test_too_few_updates_never_refute_a_floor(rng):
    rows, costs = rng.normal(size=(40, 30, 4)), rng.uniform(1, 3, 30)
    limits = [ja.AtMost(costs, 1.3), ja.Floor(rows, "E", 0.99)]
    found = ja.solve(rows, constraints=limits, max_iter=np.arange(0, 60, 2)[:, None])
    assert set(np.unique(found.status)) == {ja.Status.CONVERGED, ja.Status.MAX_ITERATIONS}


def test_a_designs_value_does_not_depend_on_floors_that_conflict():
    rivals, weights = ja.worst_case([powers(LINE, 1), powers(LINE, 2)]), np.ones(21)
    floors = [ja.Floor(powers(LINE, 1), "D", 0.99), ja.Floor(powers(LINE, 2), "D", 0.99)]
    judged = ja.evaluate(rivals, weights, constraints=floors)
    assert_allclose(judged.value, ja.evaluate(rivals, weights).value, rtol=1e-8)
    assert judged.efficiency_bound == 0


def test_a_masked_row_has_no_gradient_beside_a_floor_given_as_matrices():
    rows, mask = np.where(LINE[:, None] == 0.5, np.nan, powers(LINE, 2)), LINE != 0.5
    floor = ja.Floor(ja.from_matrices(oracle.as_matrices(powers(LINE, 1))), "D", 0.9)
    slope = jax.grad(lambda x: ja.solve(x, mask=mask, constraints=[floor]).value)(rows)
    assert not mask.all()
    assert_allclose(np.vdot(slope, np.nan_to_num(rows)), 6)  # log det M is 6 log(the rows' scale)


TWO = [powers(LINE, 1), powers(LINE, 2)]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ja.Floor(TWO[0], "D", 1), "below 1"),
        (lambda: ja.Floor(TWO[0], "D", [0.5, 90]), "write 90% as 0.9"),
        (lambda: ja.Floor(ja.average(TWO), "D", 0.5), "each scenario a Floor"),
        (lambda: ja.Floor(TWO[0], ["D", "A"], 0.5), "one criterion"),
        (lambda: ja.solve(TWO[0], constraints=[ja.Floor(TWO[1][1:], "D", 0.5)]), "same 21"),
        (lambda: ja.solve(TWO[0], constraints=[ja.Floor(TWO[1], "D", 0.5)] * 33), "limit is 32"),
        (
            lambda: ja.solve(TWO[0], prior=np.eye(2), constraints=[ja.Floor(TWO[1], "D", 0.5)]),
            "needs its own",
        ),
        (lambda: ja.solve(TWO[0], stop="step", constraints=[ja.Floor(TWO[1], "D", 0.5)]), "floors"),
        (lambda: ja.solve(TWO[0], ["D", "A"]), "ja.average"),
        (lambda: ja.solve(ja.average(TWO), ["D"] * 3), "3 criteria for 2"),
        (lambda: ja.solve(ja.average(TWO), ["D", ja.Contrast([0, 1])]), "3 parameters"),
        (lambda: ja.solve(ja.average(TWO), [ja.Subset([2]), "D"]), "out of range"),
        (lambda: ja.solve(ja.average(TWO, log=False), "E"), "log=True"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
