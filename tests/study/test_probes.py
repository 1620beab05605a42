"""A folder knows a user's functions by what they compute."""

import errno
import json
import shutil
import tempfile
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxalloc as ja
from jaxalloc.cli import main
from jaxalloc.criteria import as_criterion, stored_form
from tests.helpers import ROOT
from tests.study import stored_programs


def draw(key, k, scale=1.0):
    return jax.random.normal(key, (k, 2)) * jax.numpy.array([1e9, scale])


def heavy(rows, solution, k, above=0.1):
    return {"heavy": (solution.weights > above).sum()}


def sweep(folder, replicates, candidates=draw, measure=heavy):
    return ja.study.sweep(candidates, [{"k": 6}], replicates, measure=measure, out=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_edited_function_is_refused_and_the_folder_is_untouched(tmp_path):
    sweep(tmp_path, 3, partial(draw, scale=1), partial(heavy, above=0.1))
    before = contents(tmp_path)
    for name, scale, above in (
        ("candidates", 10, 0.1),
        ("candidates", 1.001, 0.1),
        ("measure", 1, 0.2),
    ):
        with pytest.raises(ValueError, match=f"different program: {name} gave other"):
            sweep(tmp_path, 6, partial(draw, scale=scale), partial(heavy, above=above))
    assert contents(tmp_path) == before


def test_a_function_that_is_renamed_or_rounds_differently_resumes(tmp_path):
    sweep(tmp_path, 3)
    resumed = sweep(tmp_path, 6, lambda key, k: draw(key, k) * (1 + 1e-13))
    assert resumed.records[0]["replicates"] == 6


def test_a_folder_without_probes_resumes_by_name_and_gains_them(tmp_path):
    sweep(tmp_path, 3)
    manifest = json.loads((tmp_path / "_manifest.json").read_text())
    del manifest["probes"]
    (tmp_path / "_manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(ValueError, match="candidates is 'draw' there"):
        sweep(tmp_path, 6, partial(draw))
    assert sweep(tmp_path, 6).records[0]["replicates"] == 6
    assert "probes" in json.loads((tmp_path / "_manifest.json").read_text())


def test_criteria_keep_their_stored_names():
    criteria = ["D", "A", "I", ja.Linear([[1]]), ja.Contrast([1]), ja.Subset([0])]
    names = [stored_form(as_criterion(criterion))[0] for criterion in criteria]
    assert names == ["D", "A", "Integrated", "Linear", "Contrast", "Subset"]


def test_a_folder_that_cannot_be_written_gets_a_plain_message(tmp_path, monkeypatch, capsys):
    def refuse(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)  # permissions do not bind root
    assert main(["study", "--out", str(tmp_path)]) == 2
    message = f"{tmp_path}: cannot write a sweep here (Permission denied); choose a writable folder"
    assert capsys.readouterr().err == f"jaxalloc: error: {message}\n"


def test_a_folder_of_release_0_2_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/study/format-1-probes", tmp_path / "stored")
    parts = {name: content for name, content in contents(folder).items() if "part" in name}
    assert [record["replicates"] for record in ja.study.load(folder).records] == [4] * 4
    with pytest.raises(ValueError, match="different program: candidates"):
        stored_programs.sweep(
            folder, 6, lambda key, **cell: stored_programs.trial(key, **cell) | {"upper": 0.5}
        )
    stored_programs.sweep(folder, 6)
    assert parts.items() <= contents(folder).items()
    stored_programs.sweep(tmp_path / "fresh", 6)
    resumed, fresh = (
        pd.read_parquet(tmp_path / name).drop(columns="iterations") for name in ("stored", "fresh")
    )
    pd.testing.assert_frame_equal(resumed, fresh, atol=1e-5)


COSTS = np.linspace(1, 3, 6)
SQUARES = np.array([np.eye(2), [[2, 1], [1, 2]]] * 3)


def problem(key, rows=ja.average, probabilities=(1, 2), **changes):
    scenarios = jax.random.normal(key, (2, 6, 2))
    wrapped = rows(scenarios, probabilities) if probabilities else rows(scenarios)
    return {"candidates": wrapped, "constraints": [ja.AtMost(COSTS, 1.5)]} | changes


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"constraints": [ja.AtLeast(COSTS, 1.5)]}),
        ({}, {"total": None}),
        ({}, {"probabilities": (1, 3)}),
        ({}, {"rows": partial(ja.average, log=False)}),
        ({"criterion": ja.Subset([0])}, {"criterion": ja.Subset([0, 1])}),
        (
            {"candidates": ja.average([1e6 * SQUARES[0], SQUARES[1]]), "constraints": []},
            {"candidates": ja.average([1e6 * SQUARES[0], 3 * SQUARES[1]]), "constraints": []},
        ),
        ({"lower": 0.1}, {"prior": None, "total": 0.1}),
        ({"candidates": ja.from_factors(SQUARES)}, {"candidates": ja.from_matrices(SQUARES)}),
        ({"prior": ja.from_factors(SQUARES)}, {"prior": ja.from_matrices(SQUARES)}),
        ({"upper": np.array([np.inf, *[1] * 5])}, {"upper": np.array([np.nan, *[1] * 5])}),
    ],
)
def test_every_part_of_a_problem_counts(tmp_path, before, after):
    ja.study.sweep(partial(problem, **before), [{}], 2, out=tmp_path)
    stored = contents(tmp_path)
    with pytest.raises(ValueError, match="different program: candidates"):
        ja.study.sweep(partial(problem, **after), [{}], 2, out=tmp_path)
    assert contents(tmp_path) == stored


def test_the_form_of_a_shared_prior_counts(tmp_path):
    ja.study.sweep(problem, [{}], 2, out=tmp_path, prior=ja.from_factors(SQUARES))
    with pytest.raises(ValueError, match="different"):
        ja.study.sweep(problem, [{}], 2, out=tmp_path, prior=ja.from_matrices(SQUARES))


def test_a_stored_sweeps_measure_sees_the_whole_solution(tmp_path):
    def measure(drawn, solution, power=1):
        return {"price": solution.prices[0] ** power, "failed": solution.scenario_status.max()}

    stored = ja.study.sweep(problem, [{}], 2, measure=measure, out=tmp_path)
    assert stored.records == ja.study.sweep(problem, [{}], 2, measure=measure).records
    with pytest.raises(ValueError, match="different program: measure"):
        ja.study.sweep(problem, [{}], 2, measure=partial(measure, power=2), out=tmp_path)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda s: s.converged, lambda s: s.status < 3),
        (lambda s: s.iterations > 3, lambda s: s.iterations > 6),
    ],
)
def test_a_measure_of_how_a_solve_ended_counts(tmp_path, before, after):
    sweep(tmp_path, 2, measure=lambda _, solution, k: {"m": before(solution)})
    with pytest.raises(ValueError, match="different program: measure"):
        sweep(tmp_path, 2, measure=lambda _, solution, k: {"m": after(solution)})
