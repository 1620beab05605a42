"""Budgets, quotas, blocks, uncertain planning values and ranges, from a table."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
from tests.helpers import pools, powers

SITES = pd.DataFrame(itertools.product([-1, 0, 1], "AB"), columns=["x", "site"]).assign(
    cost=lambda f: 2 + f.x
)
EMAX = {"mean": "e0 + emax*dose/(ed50 + dose)", "ranges": {"dose": (0, 150)}}


def test_a_budget_sets_the_size_and_the_account_shows_it():
    frame = pd.DataFrame(pools(), columns=[*"abc"]).assign(cost=0.2 + 0.8 * np.arange(1, 62))
    found = ja.design(frame, ". - 1", budget={"cost": 1})
    assert_allclose(found.value, -0.3618444, atol=2e-7)
    assert "cost: 1 used of at most 1; it binds" in repr(found)
    whole = ja.design(
        pd.DataFrame({"g": [*"uv"], "n": 1, "c": [1, 2]}),
        "g - 1",
        runs="auto",
        budget=["n=20", "c=23"],
    )
    assert (whole.table["count"].tolist(), whole.runs) == ([11, 6], 17)


@pytest.mark.parametrize(
    ("quota", "runs", "at_a"),
    [
        ("site=A:10,B:20", 30, 10),
        ({"site": "equal"}, 8, 4),
        ("site<=A:2", 9, 2),
        ("site>=A:0.8", None, 0.8),
        ({"site": 3}, "auto", 3),
    ],
)
def test_quotas(quota, runs, at_a):
    table = ja.design(SITES, "x + site", runs=runs, quota=quota).table
    assert_allclose(table[table.site == "A"].iloc[:, -1].sum(), at_a)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"quota": "site=A:10,B:20", "runs": 12},
            "limits on site A, site B cannot be met with 12 runs",
        ),
        ({"quota": "site=a:3"}, "Did you mean 'A'"),
        ({"budget": "x=3"}, "without a limit"),
        ({"quota": "site=equal", "runs": 7}, "is 3.5 runs, which is not a whole"),
        ({"blocks": [3, 3], "runs": 7}, "hold 6 runs"),
        ({"worst_case": True}, "needs a range"),
    ],
)
def test_limits_that_cannot_work_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ja.design(SITES, "x + site", **options)


def test_seven_treatments_in_blocks_of_three_meet_once():
    found = ja.design(pd.DataFrame({"t": [*"abcdefg"]}), runs=21, blocks=7)
    meets = pd.crosstab(found.table.block.to_numpy(), found.table.t.to_numpy()).to_numpy()
    assert (meets.T @ meets == 2 * np.eye(7) + 1).all()
    assert found.run_sheet(3).block.is_monotonic_increasing
    assert found.report().residual_df == 8


def test_two_to_the_seventh_in_four_blocks():
    frame = pd.DataFrame(oracle.grid([-1, 1], 7), columns=[*"abcdefg"])
    found = ja.design(frame, ".^2", blocks=[8] * 4)
    assert np.exp(found.value / 28) / 32 >= 0.8227971 - 1e-7


def test_centre_runs_are_added_and_spread_over_blocks():
    frame = pd.DataFrame(oracle.grid([10, 20], 2), columns=[*"ab"])
    table = ja.design(frame, "a * b", runs=12, blocks=2, centre_runs=4).table
    assert table[(table.a == 15) & (table.b == 15)][["block", "count"]].to_numpy().tolist() == [
        [1, 2],
        [2, 2],
    ]


def test_e_and_g_and_coded_units():
    frame = pd.DataFrame({"x": np.linspace(100, 200, 5), "kind": "u"})
    assert_allclose(ja.design(frame, "x + x^2", criterion="G").value, 3, rtol=1e-6)
    found = ja.design(frame, "x + x^2", criterion="E", coded=True)
    assert_allclose([found.value, *found.table.weight], [0.2, 0.2, 0.6, 0.2], atol=1e-6)
    both = pd.concat([frame, frame.assign(kind="v"), frame.assign(kind="a")])
    found = ja.design(both, "x + x^2 + kind", criterion="A", coded=True)
    assert_allclose(found.table.groupby("kind").weight.sum(), 1 / 3, atol=1e-6)
    assert_allclose(found.value, 8 + 2, rtol=1e-7)


def test_i_over_the_region_wants_four_centre_runs():
    frame = pd.DataFrame(oracle.grid([-1, 0, 1], 2), columns=[*"ab"])
    found = ja.design(frame, "quadratic(a, b)", criterion="I", runs=12, average_over="region")
    assert_allclose(found.value, 0.3027778, atol=1e-7)
    assert found.table.query("a == 0 and b == 0")["count"].tolist() == [4]


def test_a_mean_on_a_range():
    found = ja.design(None, **EMAX, theta={"e0": 0, "emax": 7 / 15, "ed50": 25})
    assert_allclose(found.table.to_numpy(), [[0, 1 / 3], [18.75, 1 / 3], [150, 1 / 3]], atol=2e-3)
    assert_allclose(found.value, -14.95536, atol=1e-5)


def test_two_ranges_give_the_known_points_off_the_grid():
    """For Poisson counts: the best corner, and 2 / slope from it along each axis."""
    ranges = {"x": (0, 10), "y": (0, 10)}
    options = {"family": "poisson", "beta": [0, -0.7, -1.3], "ranges": ranges}
    table = ja.design(None, "x + y", **options).table
    assert_allclose(table[["x", "y"]], [[0, 0], [0, 2 / 1.3], [2 / 0.7, 0]], atol=2e-3)
    assert_allclose(table.weight, 1 / 3, atol=1e-6)


def test_a_filter_moves_the_end_of_a_range():
    found = ja.design(None, "x + x^2", ranges={"x": (0, 1)}, where="x <= 0.6173")
    assert_allclose(found.table.x, [0, 0.6173 / 2, 0.6173], atol=2e-4)
    assert found.table.x.max() <= 0.6173


def test_ranges_and_draws_give_averages_and_worst_cases():
    options = {"mean": "expit(b*(x - mu))", "family": "binomial", "ranges": {"x": (-1, 1)}}
    found = ja.design(None, theta={"mu": (-0.3, 0.3), "b": (6, 8)}, **options)
    assert_allclose(found.table.x, [-0.308249, 0, 0.308249], atol=2e-4)
    assert_allclose(found.value, -3.378646 / 2, atol=1e-6)
    assert "on average" in repr(found)
    draws = pd.DataFrame({"b": np.geomspace(100, 2000, 41)})
    worst = ja.design(
        None,
        mean="a*x/(b + x)",
        theta={"a": 1},
        draws=draws,
        worst_case=True,
        ranges={"x": (0, 2000)},
    )
    assert_allclose(worst.table.x, [109.362, 634.784, 2000], rtol=2e-3)
    assert_allclose(worst.value, 0.7924718, atol=1e-3)


def test_a_range_in_beta_is_the_average_of_the_library():
    x = np.arange(11.0)
    found = ja.design(pd.DataFrame({"x": x}), family="binomial", beta=[-3, (0.4, 1)], runs=20)
    values, shares = ja.models.uniform([-3, 0.4], [-3, 1], 32)
    same = ja.exact(ja.average(ja.models.glm(powers(x, 1), values, "binomial"), shares), 20)
    assert_allclose(found.value, same.value)
