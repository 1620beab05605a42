import importlib.metadata
import re
import shutil

import pytest

import jaxalloc as ja
from docs import outputs
from jaxalloc.cli import main
from tests.helpers import ROOT, output_of, python

PUBLIC = {
    "": "AtLeast AtMost Candidates Contrast Design Determinant Evaluation ExactDesign Exactly "
    "Floor Largest Linear Solution SolveError Status Subset apportion average backend_info "
    "dependent_columns design evaluate exact from_factors from_matrices locate models plot report "
    "solve stack study worst_case",
    "models": "birnbaum_saunders choice gaussian glm likelihood loglogistic lognormal mixed "
    "nonlinear normal ordinal quantile_contrast uniform weibull",
    "plot": "convergence design report sensitivity study",
    "study": "Config Summary load run sweep",
}
FLAGS = {
    "design": "alpha average-over beta blocks budget censor-time centre-runs coded contrast "
    "criterion decimal delimiter draws drop-rows effect encoding existing family format grid "
    "header-row help level link lower mean model no-repeats output plot predict-at quantile quota "
    "range run-sheet runs seed sheet sigma subset theta thousands upper where worst-case",
    "report": "alpha beta blocks candidates censor-time decimal delimiter draws drop-rows effect "
    "encoding family format grid header-row help level link mean model plot sheet sigma theta "
    "thousands worst-case",
    "study": "backend bind block-size coordinator dtype format help method num-processes out plot "
    "process-id replicates seed slurm time-cells weights",
    "summary": "format help plot",
    "check": "gpu help",
    "info": "help",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these(name):
    module = getattr(ja, name) if name else ja
    assert module.__all__ == PUBLIC[name].split()
    assert all(getattr(module, public).__doc__ for public in module.__all__)


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags_are_these(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    listed = re.findall(r"^  (?:-h, )?--([a-z-]+)", capsys.readouterr().out, re.MULTILINE)
    assert sorted(listed) == FLAGS[command].split()


def test_the_version_is_the_same_everywhere():
    assert ja.__version__ == importlib.metadata.version("jaxalloc")
    assert f"version: {ja.__version__}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_importing_changes_no_setting_and_loads_no_extra():
    code = (
        "import sys, jax; before = dict(jax.config.values); from jaxalloc import *; "
        "assert before.items() <= jax.config.values.items(); "
        "print(*{'pandas', 'formulaic', 'pyarrow', 'matplotlib'} & set(sys.modules))"
    )
    assert output_of(python("-c", code)).strip() == ""


def figures_of(text):
    number = r"-?\d+\.?\d*"
    return re.sub(number, " ", text).split(), [float(found) for found in re.findall(number, text)]


@pytest.mark.parametrize("page", outputs.PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run_and_print_what_it_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    text = page.read_text(encoding="utf-8")
    words, numbers = figures_of(outputs.rerun(text))
    assert words == figures_of(text)[0], "run: python -m docs.outputs"
    assert numbers == pytest.approx(figures_of(text)[1], rel=2e-3, abs=2e-3)  # other processors


def test_the_api_reference_is_up_to_date():
    from docs.make_api import page

    assert (ROOT / "docs/api.md").read_text(encoding="utf-8") == page(), (
        "run: python -m docs.make_api"
    )
