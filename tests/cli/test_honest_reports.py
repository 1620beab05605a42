"""`report` judges the experiment that was run."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxalloc as ja
from tests import oracle

CUBE = pd.DataFrame(oracle.grid([-1, 1], 3), columns=[*"abc"]).astype(int)
SQUARE = [[-1, -1], [1, -1], [-1, 1], [1, 1]]


def power(noncentrality, residual_df):
    return stats.ncf.sf(stats.f.isf(0.05, 1, residual_df), 1, residual_df, noncentrality)


def test_a_term_that_is_confounded_with_blocks_is_named(jaxalloc):
    CUBE.assign(block=1 + (CUBE.a == CUBE.b)).to_csv("runs.csv", index=False)
    line = 'report runs.csv --model "a*b + c"'
    assert "a:b is confounded with the blocks in 'block'" in jaxalloc.refusal(line)
    assert jaxalloc.result(f"{line} --blocks none")["residual_df"] == 3
    found = jaxalloc.result("report runs.csv")
    assert (found["blocks"], found["residual_df"]) == ({"block": 2}, 3)
    assert list(found["factors"]) == ["a", "b", "c"]


def test_blocks_from_any_columns_are_those_of_least_squares(jaxalloc, rng):
    runs = pd.DataFrame({"x": rng.choice([-1, 0, 1], 24), "day": np.arange(24) // 4})
    runs = runs.assign(week=runs.day // 3, oven=rng.choice(["u", "v"], 24))
    runs.to_csv("runs.csv", index=False)
    found = jaxalloc.result("report runs.csv --blocks week,day,oven")
    rows = np.c_[runs.x, pd.get_dummies(runs.day), runs.oven == "u"].astype(float)
    assert found["residual_df"] == 24 - 8
    assert_allclose(found["terms"].standard_error, np.linalg.inv(rows.T @ rows)[0, 0] ** 0.5)
    assert ja.report(runs, "x", blocks="day").residual_df == 24 - 7
    with pytest.raises(ValueError, match="day is both in the model and in blocks="):
        ja.report(runs, "x + C(day)", blocks="day")


def test_a_worksheets_labels_are_left_out_and_its_response_is_doubted(jaxalloc, rng):
    settings = np.array([*SQUARE, [0, 0], [0, 0]] * 2)
    sheet = pd.DataFrame(
        {
            "StdOrder": rng.permutation(12) + 1,
            "RunOrder": np.arange(12) + 1,
            "CenterPt": np.abs(settings[:, 0]),
            "Blocks": np.repeat([1, 2], 6),
            "Time": 30 + 5 * settings[:, 0],
            "Heat": 200 + 20 * settings[:, 1],
            "Gloss": np.nan,
        }
    )
    sheet.to_csv("sheet.csv", index=False)
    found = jaxalloc.result("report sheet.csv")
    assert found["factors"] == {"Time": [25, 35], "Heat": [180, 220]}
    assert_allclose(found["terms"].power, power(8, 8))
    assert "left out: StdOrder, RunOrder, CenterPt, Gloss" in found["said"]
    sheet.assign(Gloss=rng.normal(size=12).round(2)).to_csv("sheet.csv", index=False)
    said = jaxalloc.result("report sheet.csv")["said"]
    assert "'Gloss' looks like a response" in said
    assert "--model" in said


@pytest.mark.parametrize("total", [1, 100])
def test_a_bounded_mixture_is_judged_in_pseudo_components(total):
    pseudo = np.array([[9, 1, 0], [0, 10, 0], [10, 0, 0], [8, 0, 2], [0, 8, 2], [5, 4, 1]]) / 10
    runs = pd.DataFrame((np.array([0.3, 0.15, 0.05]) + 0.5 * pseudo) * total, columns=[*"uvw"])
    found = ja.report(runs, "u + v + w - 1")
    variances = np.diag(np.linalg.inv(pseudo.T @ pseudo))
    assert_allclose(found.terms.standard_error, variances**0.5)
    assert_allclose(found.terms.vif, variances * np.square(pseudo).sum(0))
    assert_allclose(found.factors["w"], np.array([0.05, 0.55]) * total)
    both = pd.concat([runs.assign(heat=150), runs.assign(heat=190)])
    assert_allclose(ja.report(both, ". - 1").terms.standard_error[:3], (variances / 2) ** 0.5)


def test_a_report_says_what_each_factor_was_coded_by(jaxalloc):
    star = [[-1.5, 0], [1.5, 0], [0, -1.5], [0, 1.5]]
    pd.DataFrame([*SQUARE, *star, *[[0, 0]] * 3], columns=[*"uv"]).to_csv("runs.csv", index=False)
    line = 'report runs.csv --model "quadratic(u, v)"'
    _, out, _ = jaxalloc(line)
    assert "Factors:      u (-1.5 to 1.5); v (-1.5 to 1.5)" in out
    assert "give them with --grid" in out
    found = jaxalloc.result(f"{line} --grid u=-1,0,1 v=-1,0,1")
    assert found["factors"] == {"u": [-1, 1], "v": [-1, 1]}
    assert_allclose(found["terms"].power[0], power(8.5, 5))
    assert "warning" not in found["said"]


@pytest.mark.parametrize(
    "text",
    [
        "Rep..,p,q\n2,-1,-1\n1,1,-1\n1,-1,1\n1,1,1\n1,0,0\n",
        "p q\n-1 -1\n-1 -1\n 1 -1\n-1  1\n 1  1\n 0  0\n",
        '"p" "q"\n"1" -1 -1\n"2" -1 -1\n"3" 1 -1\n"4" -1 1\n"5" 1 1\n"6" 0 0\n',
        "p q\n1 -1 -1\n2 -1 -1\n3 1 -1\n4 -1 1\n5 1 1\n6 0 0\n",
        "# p q\n-1 -1\n-1 -1\n1 -1\n-1 1\n1 1\n0 0\n",
        "p,q\n-,-\n-,-\n+,-\n-,+\n+,+\n0,0\n",
        ",,Factor 1,Factor 2,Response 1\nStd,Run,A:p,B:q,Gloss\n,,deg C,min,GU\n"
        "1,2,6,1,3\n2,6,6,1,1\n3,1,8,1,4\n4,5,6,3,1\n5,3,8,3,5\n6,4,7,2,9\n",
        "FACTOR 1,FACTOR 2,RESPONSE 1\n\nA:p,B:q,Gloss\n\ndeg C,min,GU\n"
        "6,1,3\n6,1,1\n8,1,4\n6,3,1\n8,3,5\n7,2,9\n",
    ],
)
@pytest.mark.parametrize("model", ["p + q", "."])
def test_other_programs_files_give_the_same_report(jaxalloc, text, model):
    Path("runs.txt").write_text(text)
    found = jaxalloc.result(f'report runs.txt --model "{model}"')
    rows = np.c_[np.ones(6), [[-1, -1], *SQUARE, [0, 0]]]
    assert found["runs"] == 6
    assert_allclose(found["terms"].standard_error, np.diag(np.linalg.inv(rows.T @ rows))[1:] ** 0.5)


def test_words_that_may_be_columns_draw_a_warning_that_names_the_flag(jaxalloc):
    Path("runs.txt").write_text("metal heat\nNi 1\nNi 2\nPd 1\nPd 2\n")
    assert "--delimiter space" in jaxalloc("report runs.txt")[2]
    assert list(jaxalloc.result("report runs.txt --delimiter space")["factors"]) == [
        "heat",
        "metal",
    ]
    Path("runs.txt").write_text("Dose given\n5 mg\n10 mg\n20 mg\n")
    assert "warning" not in jaxalloc.result("report runs.txt")["said"]


@pytest.mark.parametrize("name", ["Std", "Run", "build type"])
@pytest.mark.parametrize("flags", ["", "--candidates runs.csv"])
def test_a_factor_with_the_name_of_a_label_stays_a_factor(jaxalloc, name, flags):
    (CUBE[["a", "b"]] + 2).set_axis([name, "pH"], axis=1).to_csv("runs.csv", index=False)
    assert len(jaxalloc.result(f"report runs.csv {flags}")["terms"]) == 2


def test_labels_that_are_left_out_are_named_beside_candidates_too(jaxalloc):
    patterns = ["".join("+" if level > 0 else "-" for level in row) for row in CUBE.to_numpy()]
    CUBE.assign(Run=range(8, 0, -1), Pattern=patterns).to_csv("runs.csv", index=False)
    found = jaxalloc.result("report runs.csv --candidates runs.csv")
    assert found["terms"].name.tolist() == [*"abc"]
    assert any("left out: Run, Pattern" in note for note in found["notes"])


def test_a_count_is_a_factor_if_the_model_names_it():
    runs = pd.DataFrame({"Count": [20, 40, 20, 40], "twist": [1, 1, 2, 2]})
    assert ja.report(runs, "Count + twist").runs == 4


def test_numbers_of_runs_that_are_not_used_are_mentioned():
    found = ja.report(CUBE.assign(run=range(1, 9), count=3), "a + b")
    assert found.runs == 8
    assert any("rename it to design_count" in note for note in found.notes)
    with pytest.raises(ValueError, match="holds shares"):
        ja.report(CUBE.assign(Proportion=0.125), "a + b")


def test_blocks_count_even_if_the_candidates_have_the_column():
    runs = CUBE.assign(Blocks=CUBE.a * CUBE.b * CUBE.c)
    with pytest.raises(ValueError, match="confounded"):
        ja.report(runs, "a*b*c", candidates=runs)


def test_candidates_that_are_unlike_the_runs_draw_a_warning():
    with pytest.warns(UserWarning, match="coded or other units"):
        ja.report(CUBE, "a + b", candidates=(CUBE + 1) * 5)
    blends = pd.DataFrame(np.eye(3)[[0, 1, 2, 0]], columns=[*"abc"])
    with pytest.warns(UserWarning, match="list only blends"):
        ja.report(blends, "a + b + c - 1", candidates=(CUBE + 1) / 2)


@pytest.mark.parametrize(
    ("text", "runs", "factors"),
    [
        ("# of coats,finish\none,matt\ntwo,matt\none,gloss\ntwo,gloss\n", 4, 2),
        ("# vials\nvial,temp\n# 1,10\n# 1,20\nspare,15\nspare,25\n", 4, 2),
        ("Dose per day\n1 x 100\n2 x 100\n1 x 200\n", 3, 1),
    ],
)
def test_text_is_taken_for_neither_comments_nor_columns(jaxalloc, text, runs, factors):
    Path("runs.csv").write_text(text)
    found = jaxalloc.result("report runs.csv")
    assert (found["runs"], len(found["terms"])) == (runs, factors)


def test_a_report_at_planning_values_is_in_the_users_units(jaxalloc):
    life = "--model load --family loglogistic --beta -1,2 --sigma 0.5"
    jaxalloc.result(f"design --grid load=0,5,10 {life} --runs 24 --output runs.csv")
    found = jaxalloc.result(f"report runs.csv {life} --plot report.png")
    assert found["assumptions"] == "family = loglogistic, sigma = 0.5"
    variances = [3 / 12, 3 / 12 * 2 / 100, 9 / (3 + np.pi**2) / 24]
    assert_allclose(found["terms"].standard_error, 0.5 * np.sqrt(variances))
    assert "asymptotic" in found["said"]


def test_sizes_are_compared_by_each_parameters_precision(jaxalloc):
    mean = "--mean 'base + top*exp(-rate*t)' --theta base=0,top=2,rate=0.5 --sigma 0.4"
    command = f"design --grid t=0:20:1 {mean} --runs 2,12,48"
    status, out, said = jaxalloc(f"{command} --format csv")
    sizes = pd.read_csv(io.StringIO(out), index_col="runs")
    assert (status, "asymptotic" in said) == (0, True)
    assert sizes.loc[2].isna().all()
    assert_allclose(sizes["standard_error[top]"][1:], 0.4 * np.sqrt([2 / 4, 2 / 16]), rtol=1e-3)
    assert_allclose(sizes["least_power"], sizes["power[rate]"])
    assert "relative standard error" in jaxalloc(command)[1]


def test_sizes_say_what_their_figures_leave_out(jaxalloc):
    trial = "design --grid dose=0:10:1 arm=old,new --runs 40,80"
    rows = json.loads(jaxalloc(f"{trial} --family binomial --beta -3,0.6,-2:2 --format json")[1])
    assert rows[0]["least_power"] == rows[0]["power[arm[old]]"]
    subset = jaxalloc(f"{trial} --family binomial --beta -3,0.6,1 --subset dose")[1]
    assert "there is no report" in subset and "coded units" not in subset
    assert "do not use the planning values" in jaxalloc(f"{trial} --beta 1,0.1,0.1")[1]
    assert "level between 0 and 1" in jaxalloc.refusal(f"{trial} --level 2")
