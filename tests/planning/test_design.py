import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
from tests.helpers import powers

LEVELS = pd.DataFrame({"x": [1, 2, 3, 4]})


def test_numbers_and_categories_give_their_own_designs_and_say_which():
    with jax.enable_x64(False):
        line, groups = ja.design(LEVELS), ja.design(LEVELS, "C(x)")
    assert line.table.x.tolist() == [1, 4]
    assert_allclose([line.value, line.gain], [np.log(2.25), (2.25 / 1.25) ** 0.5], rtol=1e-9)
    assert_allclose(groups.table.weight, 0.25)
    assert "Numbers:    x" in repr(line)
    assert "main effects" in repr(line)
    assert "Categories: x (1, 2, 3, 4)" in repr(groups)
    assert "<table" in groups._repr_html_()


def test_runs_already_made_limits_and_named_parameters():
    frame = LEVELS.assign(most=[None, None, None, 2], count=list("abcd"))
    found = ja.design(
        frame, "x", runs=5, upper="most", existing=pd.DataFrame({"x": [1] * 7}), subset=["x"]
    )
    assert found.table[["x", "design_count"]].to_numpy().tolist() == [[3, 3], [4, 2]]
    assert_allclose(found.value, oracle.value(powers([1, 3, 4], 1), [7, 3, 2], "Subset", [1]))
    assert sorted(found.run_sheet(1).x) == [3, 3, 3, 4, 4]
    assert found.run_sheet(1).equals(found.run_sheet(1))


def test_a_life_test_from_a_table():
    found = ja.design(
        pd.DataFrame({"T": range(50, 121)}),
        "I(11605 / (T + 273.15))",
        family="weibull",
        beta=[-16.719185, 0.726],
        sigma=1 / 1.667,
        censor_time=183,
        predict_at={"T": 50},
        quantile=0.1,
    )
    assert found.table["T"].tolist() == [94, 95, 120]
    assert_allclose(found.table.weight, [0.01621, 0.68878, 0.29501], atol=1e-5)
    assert_allclose(found.value, 43.262511, rtol=2e-7)
    assert_allclose(ja.plot.sensitivity(found).axes[0].lines[0].get_ydata().max(), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "x + I(2*x) + x^2"}, r"the terms x, 2 \* x are linearly dependent"),
        ({"subset": ["X"]}, "Did you mean 'x'"),
        ({"criterion": "A", "contrast": {"x": 1}}, "only one"),
        ({"family": "poisson"}, "beta: one for each of Intercept, x"),
        ({"alpha": 1}, "has no alpha"),
        ({"family": "gamma", "beta": {"Intercept": 3, "x": -1}}, "impossible in row 2"),
        ({"repeats": False}, r"\(runs=\)"),
        ({"where": "x > 9"}, "no candidate"),
        (
            {"model": "C(x)", "predict_at": {"x": 7}},
            "'7', which no candidate has",
        ),
    ],
)
def test_what_prevents_a_design_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ja.design(LEVELS, **options)
