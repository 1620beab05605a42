"""The centre of a region and the average over it are those of the region that was asked for."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

FIVE = "--range a=0:1 b=0:1 c=0:1 d=0:1 e=0:1 --model a+b+c+d+e "


@pytest.mark.parametrize("rate", [0.1, 1, 20])
def test_the_mean_variance_of_a_fast_decay_on_a_long_range_is_its_integral(jaxalloc, rate):
    found = jaxalloc.result(
        f'design --range t=0:1000 --mean "a*exp(-k*t)" --theta a=1,k={rate} --criterion I'
    )
    t, weights = found["design"].t.to_numpy(), found["design"].weight.to_numpy()
    rows = np.c_[np.ones(len(t)), t] * np.exp(-rate * t)[:, None]
    s = 2 * rate
    moments = np.array([[1 / s, 1 / s**2], [1 / s**2, 2 / s**3]]) / 1000
    expected = np.trace(np.linalg.solve(rows.T * weights @ rows, moments))
    assert_allclose(found["value"], expected, rtol=1e-5)
    assert not any("stand for the region" in note for note in found["notes"])


def test_a_narrow_peak_is_averaged_in_one_factor_and_draws_a_note_in_two(jaxalloc):
    peak = '--mean "a*exp(-(t-m)^2){}" --theta a=1,m=500.3 --criterion I --range t=0:1000'
    found = jaxalloc.result(f"design {peak.format('')}")
    offsets, weights = found["design"].t.to_numpy() - 500.3, found["design"].weight.to_numpy()
    rows = np.c_[np.ones(len(offsets)), 2 * offsets] * np.exp(-(offsets**2))[:, None]
    moments = np.eye(2) * (np.pi / 2) ** 0.5 / 1000
    expected = np.trace(np.linalg.solve(rows.T * weights @ rows, moments))
    assert_allclose(found["value"], expected, rtol=1e-6)
    found = jaxalloc.result(f"design {peak.format('*(1 + u)')} u=0:1")
    assert any("stand for the region" in note for note in found["notes"])


@pytest.mark.parametrize("source", ["filter", "file"])
def test_a_listed_mixture_is_averaged_over_its_simplex(jaxalloc, source):
    flags = '--grid a=0:1:0.1 b=0:1:0.1 c=0:1:0.1 --where "a+b+c==1"'
    if source == "file":
        blends = [parts for parts in itertools.product(range(11), repeat=3) if sum(parts) == 10]
        (pd.DataFrame(blends, columns=[*"abc"]) / 10).to_csv(flags := "blends.csv", index=False)
    found = jaxalloc.result(f"design {flags} --model a+b --criterion I --average-over region")
    assert_allclose(found["value"], 3 * 3 / 6)  # at the corners M = I / 3, and a² has the mean 1/6


def test_a_filtered_region_reaches_the_filter(jaxalloc):
    found = jaxalloc.result(
        'design --range x=0:1 y=0:1 z=0:1 --model "x + I(x**2) + y + z" --where "x<=0.15" '
        "--criterion I"
    )
    design = found["design"]
    rows = np.c_[np.ones(len(design)), design.x, design.x**2, design.y, design.z]
    covariance = np.linalg.inv(rows.T * design.weight.to_numpy() @ rows)
    corners = list(itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=2))  # Gauss's

    def variance(x):
        return np.mean([f @ covariance @ f for f in (np.r_[1, x, x * x, c] for c in corners)])

    assert_allclose(found["value"], integrate.quad(variance, 0, 0.15)[0] / 0.15, rtol=0.01)


@pytest.mark.parametrize(
    ("flags", "centre"),
    [
        (FIVE + '--where "a<=0.9"', [0.45, 0.5, 0.5, 0.5, 0.5]),
        ('--range x=0:1 y=0:1 z=0:1 --model x+y+z --where "x>=0.2"', [0.6, 0.5, 0.5]),
        ('--range x=0:100000 --model x --where "x<=700"', [350]),
    ],
)
def test_the_centre_of_a_filtered_range_is_midway_to_the_filter(jaxalloc, flags, centre):
    design = jaxalloc.result(f"design {flags} --runs 10 --centre-runs 2")["design"]
    central = np.isclose(design.iloc[:, : len(centre)], centre).all(1)
    assert design["count"][central].sum() == 2


@pytest.mark.parametrize("model", ["a+b+c", "a+b"])
def test_the_centre_is_a_blend_when_the_model_leaves_parts_out(jaxalloc, model):
    blends = [parts for parts in itertools.product([0, 0.5, 1], repeat=4) if sum(parts) == 1]
    pd.DataFrame(blends, columns=[*"abcd"]).to_csv("blends.csv", index=False)
    found = jaxalloc.result(f"design blends.csv --model {model} --runs 10 --centre-runs 2")
    assert found["design"].iloc[-1].tolist() == [0.25, 0.25, 0.25, 0.25, 2]


@pytest.mark.parametrize(
    ("low", "high", "middle"),
    [
        ("10%", "30%", "20%"),
        ("$1.50", "$2", "$1.75"),
        ("5 mg", "10 mg", "7.5 mg"),
        ("2025-03-01", "2025-03-11", "2025-03-06"),
        ("08:00", "11:00", "09:30"),
    ],
)
def test_an_added_centre_is_written_in_its_columns_units(jaxalloc, low, high, middle):
    Path("levels.csv").write_text(f"x\n{low}\n{high}\n")
    assert jaxalloc("design levels.csv --runs 6 --centre-runs 2 --output runs.csv")[0] == 0
    assert set(pd.read_csv("runs.csv").x) == {low, high, middle}
    found = jaxalloc.result("report runs.csv --model x")
    assert_allclose(found["terms"].standard_error, [0.5])


def test_a_lower_bound_is_not_for_a_centre_that_is_added(jaxalloc):
    found = jaxalloc.result("design --grid t=100,200 p=1,3 --runs 9 --centre-runs 1 --lower 2")
    assert found["design"]["count"].tolist() == [2, 2, 2, 2, 1]


def test_an_early_peak_is_found_and_too_many_ranges_are_refused(jaxalloc):
    found = jaxalloc.result('design --range t=0:100000 --mean "a*exp(-k*t)" --theta a=1,k=10')
    assert found["design"].t.tolist() == [0, 0.1]
    many = " ".join(f"x{n}=0:1" for n in range(20))
    assert "not as ranges" in jaxalloc.refusal(f"design --range {many}")
