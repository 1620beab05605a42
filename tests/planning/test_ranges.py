"""`design` on ranges: regions, limits, and the points of whole runs."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxalloc as ja
from jaxalloc.formulas import filters
from jaxalloc.tables import grid
from tests import oracle

SQUARE = {"x": (-1, 1), "y": (-1, 1)}
BLEND = {"oil": (0.1, 0.6), "wax": (0.15, 0.7), "water": (0.05, 0.33)}


def test_a_bounded_mixture_is_a_region():
    model = "(oil + wax + water)^2 - 1"
    found = ja.design(None, model, ranges=BLEND, where="oil + wax + water == 1", runs=12)
    parts = found.table[list(BLEND)].to_numpy()
    assert_allclose(parts.sum(1), 1, atol=1e-14)
    assert (parts == parts.round(7)).all()
    steps = grid.read_factors(["oil=0.1:0.6:0.002", "wax=0.15:0.7:0.002", "water=0.05:0.33:0.002"])
    listed = filters.grid_where(steps, "oil + wax + water == 1")
    assert found.value >= ja.design(listed, model, runs=12).value - 1e-9
    assert found.efficiency_bound <= np.exp((found.value - ja.design(listed, model).value) / 6) / 12


def test_eight_parts_in_steps_of_five_percent_are_listed_without_their_product():
    factors = grid.read_factors([f"x{n}=0:1:0.05" for n in range(8)])
    total = " + ".join(factors)
    frame = filters.grid_where(factors, f"{total} == 1 and x0*x1 <= 0.25")
    assert len(frame) == math.comb(27, 7)
    assert_allclose(frame.sum(axis=1), 1)
    assert frame.index[[0, -1]].tolist() == [21, 20 * 21**7 + 1]


@pytest.mark.parametrize(
    "where", ["2*(a - b/4) + c <= d + 0.3 < 1", "a + b + c + d == 2 and g == 'u' and a*b > 0.1"]
)
def test_pruning_a_grid_keeps_the_rows_that_the_filter_does(where):
    factors = grid.read_factors([*(f"{name}=0:1:0.05" for name in "abcd"), "g=u,v"])
    whole = grid.build_grid(factors)
    met = filters.rows_where(filters.Columns(whole, "all"), where)
    pd.testing.assert_frame_equal(filters.grid_where(factors, where), whole[met])


def test_six_runs_for_a_quadratic_are_box_and_drapers():
    """Technometrics 13 (1971): three corners, (−a, −a), (1, 3a) and (3a, 1)."""
    a = (4 - 13**0.5) / 3
    published = np.array([(-1, -1), (1, -1), (-1, 1), (-a, -a), (1, 3 * a), (3 * a, 1)])
    found = ja.design(None, "quadratic(x, y)", ranges=SQUARE, runs=6)
    assert_allclose(
        found.value, oracle.value(oracle.quadratic(published), np.ones(6), "D"), atol=2e-6
    )


@pytest.mark.parametrize("criterion", ["A", "G"])
def test_no_small_move_improves_whole_runs(criterion):
    found = ja.design(None, "poly(x, 3)", ranges={"x": (0, 1)}, runs=5, criterion=criterion)
    x, counts = found.table.x.to_numpy(), found.table["count"].to_numpy()
    dense = np.vander(np.linspace(0, 1, 2001), 4)

    def loss(at):
        rows = np.vander(at.clip(0, 1), 4)
        covariance = np.linalg.inv(rows.T * counts @ rows)
        return (
            np.trace(covariance) if criterion == "A" else (dense @ covariance * dense).sum(1).max()
        )

    assert_allclose(found.value, loss(x), rtol=1e-5)
    assert optimize.minimize(loss, x, method="Nelder-Mead").fun >= found.value * (1 - 1e-4)


def test_the_search_follows_a_curved_filter():
    """On any ellipse a quadratic has 1/6 at the centre, and the rest on the rim."""
    found = ja.design(None, "quadratic(x, y)", ranges=SQUARE, where="(x/0.83)^2 + (y/0.57)^2 <= 1")
    assert_allclose(found.value, -8.248545 + 8 * np.log(0.83 * 0.57), atol=1e-5)
    assert found.efficiency_bound > 1 - 1e-6


def test_a_strict_limit_is_kept_in_print_and_cuts_nothing_off():
    found = ja.design(None, "x", ranges={"x": (1e6, 1e6 + 1)}, where="x < 1000000.7", runs=2)
    assert 1000000.69999 < float(repr(found).split()[-2]) < 1000000.7
    saturation = {"mean": "v*x/(k + x)", "theta": {"v": 1, "k": 0.01}, "where": "x > 0"}
    found = ja.design(None, ranges={"x": (0, 1e6)}, **saturation)
    assert_allclose(found.table.x[:1], 0.01, rtol=1e-4)


def test_points_of_whole_runs_that_meet_are_one():
    found = ja.design(None, "x + x^2", ranges={"x": (1, 10)}, runs="auto", budget={"x": 40})
    assert len(found.table) == 3


def test_a_mixture_with_an_intercept_is_told_so():
    with pytest.raises(ValueError, match="for a mixture, end the model with - 1"):
        ja.design(None, "a + b + c", ranges=dict.fromkeys("abc", (0, 1)), where="a + b + c == 1")


@pytest.mark.parametrize("runs", [None, 10])
def test_a_budget_for_the_range_itself(runs):
    budget = {"dose": 20 * (runs or 1) + 1.234}
    options = {"mean": "e*dose/(h + dose)", "theta": {"e": 1, "h": 25}, "budget": budget}
    options |= {"quota": "arm=1"} if runs is None else {"runs": runs}
    arm = pd.DataFrame({"arm": ["one"]})
    found = ja.design(arm, ranges={"dose": (0, 150)}, **options)
    listed = ja.design(
        arm.merge(pd.DataFrame({"dose": np.linspace(0, 150, 3001)}), "cross"), **options
    )
    assert -1e-7 <= found.value - listed.value < 1e-2
    assert found.table.dose @ found.table.iloc[:, -1] <= budget["dose"] * (1 + 1e-12)


def test_earlier_runs_move_the_points():
    made = pd.DataFrame({"x": [0.0, 0.0, 0.3, 1.0]})
    found = ja.design(None, "x + x^2", ranges={"x": (0, 1)}, existing=made, runs=2)
    dense = pd.DataFrame({"x": np.linspace(0, 1, 10001)})
    assert_allclose(
        found.value, ja.design(dense, "x + x^2", existing=made, runs=2).value, atol=1e-6
    )


def test_a_quota_on_a_range_and_an_equality_that_is_not_linear_are_refused():
    with pytest.raises(ValueError, match="'x' is a range"):
        ja.design(None, "x", ranges=SQUARE, quota="x=1", runs=4)
    with pytest.raises(ValueError, match=r"cannot follow this equality.*in x, y"):
        ja.design(None, "x + y", ranges=SQUARE, where="x^2 + y^2 == 0.777")
