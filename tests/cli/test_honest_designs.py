"""`design` hands out what it says it does, for what its owner meant, or says why it cannot."""

import itertools
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxalloc as ja
from tests import oracle

BLENDS = 'design --grid u=0:1:0.25 v=0:1:0.25 w=0:1:0.25 --model "(u + v + w)^2 - 1" '
DECAY = 'design --grid t=0:20:1 --mean "a*exp(-k*t)" '
ARMS = "design --grid arm=placebo,low,high "


def hill_rows(conc, mid):
    share = mid / (mid + conc)
    bend = share * (1 - share)
    logs = np.log(np.where(conc > 0, conc / mid, 1))
    return np.column_stack([1 - share, share, 100 * bend / mid, -100 * bend * logs])


@pytest.mark.parametrize(("low", "high", "mid"), [(0, 1e4, 2), (0.001, 100, 0.05), (0, 1e3, 0.01)])
def test_close_points_on_a_wide_range_stay_apart(low, high, mid):
    mean = "low + (high - low)/(1 + (conc/mid)^slope)"
    theta = {"low": 0, "high": 100, "mid": mid, "slope": 1}
    found = ja.design(None, mean=mean, theta=theta, ranges={"conc": (low, high)}, runs=12)

    def value(conc, counts=3):
        return oracle.value(hill_rows(np.array(conc), mid), np.ones(len(conc)) * counts, "D")

    start = np.log([mid / 3, 3 * mid])
    best = -optimize.minimize(lambda logs: -value([low, *np.exp(logs), high]), start).fun
    assert_allclose(found.value, value(found.table.conc, found.table["count"]), atol=1e-7)
    assert 0.9999 < found.efficiency_bound < np.exp((found.value - best) / 4) + 1e-6


@pytest.mark.parametrize(
    ("line", "centre"),
    [
        (BLENDS + '--where "u + v + w == 1" --runs 10', [1 / 3] * 3),
        ('design --grid u=0:1:0.5 v=0:1:0.5 --where "u + v <= 0.9" --runs 6', [0.25] * 2),
        ('design --grid u=0:4:1 v=0:4:1 --where "u + v < 4 or u*v == 0" --runs 6', [7 / 6] * 2),
        (
            'design --grid u=0,0.5,1 v=0,0.5,1 w=0,0.5,1 --where u+v+w==1 --model "u + v" --runs 6',
            [1 / 3] * 3,
        ),
    ],
)
def test_centre_runs_meet_the_filter(jaxalloc, line, centre):
    table = jaxalloc.result(f"{line} --center-runs 2")["design"]
    central = np.isclose(table.iloc[:, :-1], centre).all(1)
    assert table["count"][central].tolist() == [2]


def test_the_centre_of_a_listed_mixture_is_a_blend_and_a_hole_is_refused(jaxalloc):
    blends = pd.DataFrame([[8, 1, 1], [1, 8, 1], [6, 1, 3], [1, 6, 3]], columns=[*"uvw"])
    table = ja.design(blends, "u + v + w - 1", runs=6, centre_runs=2).table
    assert table.loc["centre 1"].tolist() == [4, 4, 2, 2]
    line = 'design --grid u=-1:1:1 v=-1:1:1 --where "u^2 + v^2 >= 1" --runs 6 --centre-runs 1'
    assert "the centre (u = 0, v = 0) does not meet the filter" in jaxalloc.refusal(line)


def test_earlier_runs_keep_their_blocks(jaxalloc):
    earlier = pd.DataFrame(oracle.grid([-1, 1], 3), columns=[*"abc"])
    earlier.insert(0, "block", np.where(earlier.a == earlier.b, 1, 2))
    earlier.to_csv("done.csv", index=False)
    line = 'design --grid a=-1,1 b=-1,1 c=-1,1 --model "a*b + c" --existing done.csv --runs 4'

    def value(new):
        runs = pd.concat([earlier, new.assign(block=3)])
        rows = np.c_[runs.a, runs.b, runs.c, runs.a * runs.b, pd.get_dummies(runs.block)]
        return oracle.value(rows, np.ones(12), "Subset", range(4))

    choices = itertools.combinations_with_replacement(range(8), 4)
    best = max(value(earlier.iloc[list(choice)]) for choice in choices)
    for more in ("--blocks 1", ""):
        found = jaxalloc.result(f"{line} {more} --run-sheet")
        assert found["design"].block.tolist() == [3] * 4
        assert_allclose([found["value"], value(found["design"])], best)
        assert "puts them in 2 blocks" in found["said"]


@pytest.mark.parametrize(("letter", "runs"), [("G", 14), ("E", 12)])
def test_whole_runs_for_g_and_e_are_no_worse_than_those_for_d_a_and_i(letter, runs):
    frame = pd.DataFrame(oracle.grid([-1, 0, 1], 3), columns=[*"abc"])
    rows = oracle.quadratic(frame.to_numpy())

    def loss(design):
        counts = design.table["count"].reindex(frame.index, fill_value=0).to_numpy()
        inverse = np.linalg.inv(rows.T * counts @ rows)
        variances = (rows @ inverse * rows).sum(1)
        return variances.max() if letter == "G" else np.linalg.eigvalsh(inverse)[-1]

    found, *others = (
        ja.design(frame, "quadratic(a, b, c)", runs=runs, criterion=name) for name in f"{letter}DAI"
    )
    assert_allclose(found.value, loss(found) ** (1 if letter == "G" else -1))
    assert loss(found) <= min(map(loss, others)) * (1 + 1e-9)
    # With fractional runs, the largest variance can be p / runs, and the least eigenvalue runs / 5.
    least_loss = (10 if letter == "G" else 5) / runs
    assert_allclose(found.efficiency_bound, least_loss / loss(found), rtol=2e-6)
    assert loss(found) <= (0.8 if letter == "G" else 1 / 1.394) * (1 + 1e-9)


@pytest.mark.parametrize("hint", [[], ["sep=,"]])
def test_a_samplers_own_file_gives_draws(jaxalloc, hint):
    rows = ["-3,0.9,1.1,0.20", "-2,0.8,0.9,0.25", "-4,0.9,1.0,0.30"]
    comments = ["-90,0.1,7.0,3.0", "# Adaptation terminated", "# 0.5, 0.1, 0.2, 0.3"]
    lines = ["# model = m", "#   num_samples = 3", "lp__,accept_stat__,a,k", *comments, *rows, "#"]
    Path("chain.csv").write_text("\n".join([*hint, *lines, "#  Elapsed Time: 0.1 seconds", ""]))
    found = jaxalloc.result(DECAY + "--draws chain.csv")
    assert (found["scenarios"]["count"], found["design"].t.tolist()) == (3, [0, 4])
    assert "k has both a planning value" in jaxalloc.refusal(
        DECAY + "--draws chain.csv --theta k=1"
    )


def test_a_comma_in_a_number_is_not_silently_a_list(jaxalloc):
    assert "Write 1500, or '1, 500'" in jaxalloc.refusal(ARMS + "--runs 1,500")
    found = jaxalloc.result(ARMS + "--runs 3,000 --upper 1,000")
    assert found["design"]["count"].tolist() == [1000] * 3


def test_probabilities_are_found_whatever_their_case(jaxalloc):
    Path("draws.csv").write_text("k,Probability\n0.25,1\n0.1,0\n")
    assert jaxalloc.result(DECAY + "--draws draws.csv --theta a=1")["design"].t.tolist() == [0, 4]


def test_a_trailing_minus_is_not_taken_for_a_unit(jaxalloc):
    Path("ledger.csv").write_text("x\n1.5-\n2.5-\n3.5-\n")
    assert "1.5-" in jaxalloc.refusal('design ledger.csv --model "I(x**2)"')


def test_the_coefficients_of_brms_are_taken_and_not_its_centred_intercept(jaxalloc):
    draws = pd.DataFrame({"b_Intercept": [-3.1, -2.8], "b_dose": [0.044, 0.041], "b_armv": [1, 0]})
    draws.assign(Intercept=0.3, lp__=-20).to_csv("fit.csv", index=False)
    draws.set_axis(["Intercept", "dose", "arm[v]"], axis=1).to_csv("plain.csv", index=False)
    line = "design --grid dose=0:150:15 arm=u,v --family binomial --draws "
    found, plain = (jaxalloc.result(line + name) for name in ("fit.csv", "plain.csv"))
    assert found["value"] == plain["value"]
    assert "dose has both" in jaxalloc.refusal(line + "fit.csv --beta dose=0.045")
    draws.drop(columns="b_dose").to_csv("fit.csv", index=False)
    assert "the draws have no column for dose" in jaxalloc.refusal(line + "fit.csv")


def test_a_draw_of_probability_zero_is_no_scenario():
    draws = pd.DataFrame({"k": [0.1, 5], "probability": [1, 0]})
    frame = pd.DataFrame({"t": np.arange(21)})
    found = ja.design(frame, mean="a*exp(-k*t)", theta={"a": 1}, draws=draws)
    assert found.table.t.tolist() == [0, 10]
    assert "100.0% at worst" in repr(found)


def test_earlier_runs_in_other_units_draw_a_warning(jaxalloc):
    line = 'design --grid heat=150,175,200 --model "heat + heat^2" --existing done.csv --runs 4'
    Path("done.csv").write_text("heat\n-1\n0\n1\n")
    assert "heat is -1 to 1 there, and 150 to 200" in jaxalloc.result(line)["said"]
    Path("done.csv").write_text("heat\n140\n175\n210\n")
    assert "warning" not in jaxalloc.result(line)["said"]


@pytest.mark.parametrize(
    ("flags", "counts"),
    [
        ('--runs 60 --quota "arm>=placebo:0.5"', [30, 15, 15]),
        ("--runs 60 --quota arm=placebo:70%", [42, 9, 9]),
        ('--runs 100 --quota "arm<=placebo:0.29"', [29, 35, 36]),
        ('--runs 10 --quota "arm>=placebo:0.35"', [4, 3, 3]),
        ("--runs 60 --contrast arm[low]=1 --lower 0.1", [6, 27, 27]),
        ("--runs 60 --contrast arm[low]=1 --upper 40%", [12, 24, 24]),
        ("--runs 2,000 --quota arm=placebo:1,000,low:400", [1000, 400, 600]),
    ],
)
def test_shares_are_shares_of_the_runs(jaxalloc, flags, counts):
    placebo, *others = jaxalloc.result(ARMS + flags)["design"]["count"]
    assert [placebo, *sorted(others)] == counts


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (ARMS + "--runs 9 --quota arm=placebo:0.5", "is 4.5 runs, which is not a whole number"),
        (ARMS + "--runs 10 --quota arm=equal", "0.3333 of the 10 runs"),
        (ARMS + "--runs 2", "3 runs are needed to estimate the model$"),
        (ARMS + "--runs 4 --blocks 4", "6 runs are needed to estimate the model and the blocks'"),
        (ARMS + "--runs 4 --lower 2", "--lower adds up, in whole runs, to 6"),
        (ARMS + "--runs 4 --no-repeats", "at most 3 runs, not 4"),
        (ARMS + "--centre_run 1", "Did you mean --centre-runs"),
        ("design --range x=0:1 --lower 0.001", "a range has no end of them"),
        (DECAY + "--theta a=1,k=1,pi=3.1416", "pi need not be"),
        (
            'design --grid T=300:400:10 --mean "A*exp(-Ea/(R*T))" --theta A=1,Ea=5000,R=8.314',
            "Ea, R are linearly dependent.*type its number into the mean",
        ),
        ('design --grid arm=u,v --mean "a + b*arm" --theta a=1,b=1', r"\(arm == 'v'\)"),
    ],
)
def test_a_refusal_names_its_cause(jaxalloc, line, message):
    assert re.search(message, jaxalloc.refusal(line))


@pytest.mark.parametrize(
    "options",
    [
        {"blocks": 2},
        {"centre_runs": 1},
        {"average_over": "region"},
        {"theta": {"a": 1}},
        {"budget": {"x": 3}},
        {"runs": 2, "lower": 1},
        {"runs": 4, "quota": {"x": {0: 4}}},
        {"ranges": {"z": (0, 1)}, "lower": 0.1},
    ],
)
def test_python_callers_are_told_of_no_flags(options):
    with pytest.raises(ValueError, match=r"^((?!--|starts).)*$"):
        ja.design(pd.DataFrame({"x": [0, 1, 2]}), **options)


def test_parts_in_single_precision_draw_the_warning_about_rounding(jaxalloc, rng):
    blends = rng.dirichlet([2, 2, 2], 9).astype(np.float32).astype(float)
    pd.DataFrame(blends, columns=[*"uvw"]).to_csv("parts.csv", index=False, float_format="%.15g")
    for command in ("design parts.csv --runs 6", "report parts.csv"):
        assert "end the model with - 1" in jaxalloc.result(f"{command} --model u+v+w")["said"]


def test_a_mean_knows_pi_and_the_usual_spellings(jaxalloc):
    line = 'design --grid hour=0:23:1 --mean "y = m + h*cos(2*pi*hour/24 + lag)" '
    found = jaxalloc.result(line + "--theta m=1,h=0.5,lag=1")
    assert found["parameters"] == ["m", "h", "lag"]
    assert_allclose(found["value"], np.log(0.25**2))  # that of evenly spaced times

    frame = pd.DataFrame({"x": np.tile([1.0, 2, 3, 5], 2), "arm": np.repeat(["u", "v"], 4)})
    mean = "a*ln(x) + b*max(x - 2, 0) + c*pnorm(x - 2) + d*(arm == 'v')"
    found = ja.design(frame, mean=mean, theta=dict.fromkeys("abcd", 1), runs=9)
    x, arm, counts = found.table.to_numpy().T
    x = x.astype(float)
    rows = np.c_[np.log(x), np.maximum(x - 2, 0), stats.norm.cdf(x - 2), arm == "v"]
    assert_allclose(found.value, oracle.value(rows, counts, "D"))


def test_flags_take_what_people_type(jaxalloc):
    Path("sites.csv").write_text("site,metal,cost\nN,Ni,100\nN,Pd,300\nS,Ni,100\nS,Pd,300\n")
    line = (
        "design --model site+metal --runs auto --budget cost=2,000 --quota site=equal metal=equal"
    )
    table = jaxalloc.result(f"{line} sites.csv")["design"]
    assert table.groupby("metal")["count"].sum().tolist() == [5, 5]
    _, out, _ = jaxalloc(ARMS + "--runs 6,9,15 --format csv")
    assert [row.split(",")[0] for row in out.split()] == ["runs", "6", "9", "15"]


def many(*shape):
    return np.broadcast_to(np.ones(()), shape)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ja.design(
            pd.DataFrame({"x": many(10**5)}),
            mean="a*x/(b + x)",
            draws=pd.DataFrame(many(10**5, 2), columns=[*"ab"]),
        ),
        lambda: ja.design(
            pd.DataFrame({"x": np.arange(10**5)}),
            family="poisson",
            draws=pd.DataFrame(many(10**5, 2), columns=["Intercept", "x"]),
        ),
        lambda: ja.design(
            pd.DataFrame({"x": np.arange(10**5)}), blocks=200, runs=800, centre_runs=200
        ),
        lambda: ja.models.glm(many(10**5, 2), many(10**5, 2), "poisson"),
        lambda: ja.models.nonlinear(lambda x, t: t[0] * x, many(10**5), many(10**5, 2)),
        lambda: ja.models.normal(many(10**5, 2), many(10**5)),
        lambda: ja.models.weibull(many(10**5, 2), [1, 1], many(10**5), 5.0),
        lambda: ja.report(pd.DataFrame({"x": np.arange(10**5), "block": np.arange(10**5)}), "x"),
    ],
)
def test_a_product_of_sizes_is_refused_before_it_is_allocated(call):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="the limit"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()
