"""Reports, against the figures of skpr, dexpy and SAS's PROC OPTEX."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from jaxalloc.cli import main
from tests import oracle

FACTORIAL = pd.DataFrame(itertools.product([80, 90], [1, 2], "uvw"), columns=[*"abc"])


def test_power_in_a_factorial():
    found = ja.report(FACTORIAL, "a + b + c")
    assert_allclose(found.terms.power, [0.8424665, 0.8424665, 0.5165386], atol=1e-7)
    assert_allclose(
        [*found.terms.vif, found.d_efficiency, found.a_efficiency, found.g_efficiency], 1
    )
    assert_allclose(found.terms.standard_error, 12**-0.5)
    assert_allclose(ja.report(FACTORIAL, ".", effect=1.5).terms.power[0], 0.6084638, atol=1e-7)
    assert_allclose(ja.report(FACTORIAL.assign(count=2), ".").terms.power[2], 0.9201544, atol=1e-7)


def test_power_in_a_half_fraction_with_centre_runs():
    half = oracle.grid([-1, 1], 4)
    centres = np.c_[np.zeros((8, 3)), oracle.grid([-1, 1], 2).repeat(2, 0)]
    runs = pd.DataFrame(np.r_[np.c_[half, half.prod(1)], centres], columns=[*"ABCDE"])
    assert_allclose(ja.report(runs, ".").terms.power, [0.9655] * 3 + [0.9961] * 2, atol=5e-5)
    assert_allclose(ja.report(runs, ".^2").terms.power[:5], [0.9367] * 3 + [0.9891] * 2, atol=5e-5)


def test_the_efficiencies_of_a_balanced_incomplete_block_design():
    runs = pd.DataFrame(
        [(f"t{(b + n) % 7}", f"b{b}") for b in range(7) for n in (0, 1, 3)],
        columns=["treatment", "block"],
    )
    found = ja.report(runs, "treatment + block")
    assert_allclose(
        [found.d_efficiency, found.a_efficiency, found.g_efficiency],
        [0.890483, 0.791304, 0.827170],
        atol=1e-6,
    )
    assert found.terms.most_correlated.tolist() == ["block", "treatment"]


def test_vif_is_that_of_a_regression_on_the_other_terms(rng):
    runs = pd.DataFrame(rng.normal(size=(15, 3)) @ np.triu(np.ones((3, 3))), columns=[*"abc"])
    assert_allclose(ja.report(runs, ".").terms.vif, np.diag(np.linalg.inv(runs.corr())))


def test_a_design_that_cannot_fit_the_model_is_explained():
    runs = pd.DataFrame({"a": [0, 1, 0, 1, 2], "b": [0, 2, 0, 2, 4], "c": [0, 0, 1, 1, 0]})
    with pytest.raises(ValueError, match="cannot tell apart the terms a, b"):
        ja.report(runs, "a + b + c")
    with pytest.raises(ValueError, match="5 different settings, and the model has 8"):
        ja.report(runs, "a * b * c")


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    grid = ["--grid", "a=0,5,10", "b=1,2,3", "--model", "a + b"]
    pd.DataFrame({"a": [0, 5, 0, 5], "b": [1, 1, 3, 3]}).to_csv("runs.csv", index=False)
    assert main(["report", "runs.csv", *grid, "--format", "json", "--plot", "report.png"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_allclose([found["d_efficiency"], found["efficiency_bound"]], 0.25 ** (1 / 3))
    assert (found["residual_df"], [term["name"] for term in found["terms"]]) == (1, ["a", "b"])
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    assert main(["design", *grid, "--runs", "2:12:5", "--format", "json"]) == 0
    too_few, seven, twelve = json.loads(capsys.readouterr().out)
    assert (too_few["value"], twelve["residual_df"]) == (None, 9)
    assert seven["least_power"] < twelve["least_power"]
