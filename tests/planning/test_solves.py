"""`design` solves each problem once, and judges other designs by their scores."""

import collections
import importlib

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle

TIMES = np.arange(21.0)
RATES = [0.1, 0.2, 0.5]
DECAY = {"frame": pd.DataFrame({"t": TIMES}), "mean": "a*exp(-k*t)", "theta": {"a": 1}}
DECAY["draws"] = pd.DataFrame({"k": RATES})
LINE = {"frame": pd.DataFrame({"t": TIMES})}


@pytest.fixture
def solves(monkeypatch):
    """How often each function that can solve a problem is called."""
    counts = collections.Counter()

    def count(module, name):
        module = importlib.import_module(f"jaxalloc.planning.{module}")
        function = getattr(module, name)

        def counted(*arguments, **options):
            counts[name] += 1
            return function(*arguments, **options)

        monkeypatch.setattr(module, name, counted)

    count("allocation", "solve")
    count("allocation", "exact")
    count("table_problem", "own_optima_of")
    return counts


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (LINE, {"solve": 1}),
        (LINE | {"runs": 8, "blocks": 2}, {"exact": 1}),
        (DECAY, {"solve": 1, "own_optima_of": 1}),
        (DECAY | {"runs": 7}, {"exact": 1, "own_optima_of": 1}),
        (DECAY | {"runs": 7, "worst_case": True}, {"exact": 1, "own_optima_of": 1}),
    ],
)
def test_no_problem_is_solved_twice(solves, options, expected):
    ja.plot.sensitivity(ja.design(**options))
    assert solves == expected


@pytest.mark.filterwarnings("error")
def test_a_design_with_scenarios_prints_quietly_with_x64_off():
    with jax.enable_x64(False):
        assert "at worst" in repr(ja.design(**DECAY))


def test_whole_runs_for_a_worst_case_have_a_true_value_bound_and_gain():
    scenarios = [np.c_[np.ones(21), -TIMES] * np.exp(-rate * TIMES)[:, None] for rate in RATES]
    # By itself, a scenario is best served by equal weights at 0 and at 1 / rate.
    optima = [np.log((rows[:, 1] ** 2).max() / 4) for rows in scenarios]

    def efficiency(counts):
        values = [oracle.value(rows, counts / counts.sum(), "D") for rows in scenarios]
        return np.exp((np.array(values) - optima) / 2).min()

    weights = cp.Variable(21, nonneg=True)
    values = [cp.log_det(rows.T @ cp.diag(weights) @ rows) for rows in scenarios]
    worst = cp.min(cp.hstack(values) - np.array(optima))
    cp.Problem(cp.Maximize(worst), [cp.sum(weights) == 1]).solve(solver="CLARABEL")

    found = ja.design(**DECAY, runs=7, worst_case=True)
    ours = efficiency(found.table["count"].reindex(range(21), fill_value=0).to_numpy())
    assert found.runs == 7
    assert_allclose(found.value, ours, rtol=1e-6)
    assert_allclose(found.efficiency_bound, ours / efficiency(weights.value), rtol=1e-5)
    assert_allclose(found.gain, ours / efficiency(np.ones(21)), rtol=1e-6)
    assert f"{ours:.1%} at worst" in repr(found)

    capped = ja.design(**DECAY, upper=0.2, worst_case=True)  # equal weights heed no limit
    ours = efficiency(capped.table["weight"].reindex(range(21), fill_value=0).to_numpy())
    assert_allclose(capped.gain, ours / efficiency(np.ones(21)), rtol=1e-6)
