"""Polynomials in raw dates, checked in 120 digits on the user's own columns."""

import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja

TIMES = {"unix": 1.7e9 + np.arange(0, 301, 10), "julian": 2460700.5 + np.arange(31)}
CRITERIA = {
    "D": {},
    "A": {"criterion": "A"},
    "I": {"criterion": "I"},
    "Ds": {"subset": ["t", "t^3"]},
    "c": {"contrast": {"t^2": 1}},
}


@pytest.mark.parametrize("name", CRITERIA)
@pytest.mark.parametrize("scale", TIMES)
def test_the_value_and_the_bound_are_true_of_the_raw_model(scale, name):
    found = ja.design(pd.DataFrame({"t": TIMES[scale]}), "poly(t, 3)", **CRITERIA[name])
    with mpmath.workdps(120):
        X = mpmath.matrix([[mpmath.mpf(t) ** n for n in range(4)] for t in TIMES[scale]])
        weights = found.table.weight.reindex(range(31), fill_value=0)
        inverse, whole = mpmath.inverse(X.T * mpmath.diag(weights.tolist()) * X), mpmath.eye(4)
        K = {"I": X.T / 31**0.5, "c": whole[:, 2], "Ds": mpmath.matrix(np.eye(4)[:, 1::2])}
        K = K.get(name, whole)
        covariance, seen = K.T * inverse * K, X * inverse * K
        if name in ("D", "Ds"):
            value, metric = -mpmath.log(mpmath.det(covariance)), covariance**-1 / K.cols
        else:
            value = sum(covariance[j, j] for j in range(K.cols))
            metric = 1 / value
        largest = max((seen[row, :] * metric * seen[row, :].T)[0] for row in range(31))
    assert_allclose(found.value, float(value), rtol=1e-9)
    assert 1 / largest >= found.efficiency_bound - 1e-9 > 1 - 2e-6


def test_planning_values_runs_already_made_and_predictions_pass_through():
    def plan(origin):
        frame = pd.DataFrame({"t": origin + np.arange(21.0), "kind": [*"uvw"] * 7})
        return ja.design(
            frame,
            "t * kind + t^2",
            runs=12,
            existing=frame[:3],
            predict_at={"t": origin + 25, "kind": "v"},
            family="poisson",
            beta=[-origin / 8, 1 / 8, 0, 0, 0, 0, 0],
        )

    assert_allclose(plan(2**31).value, plan(0).value, rtol=1e-8)
