"""The cells of `examples/colab.ipynb`, on a CPU. pip is a stand-in that says how it was called."""

import json
import re

import jax
import pytest

from tests.helpers import ROOT, needs_posix

NOTEBOOK = json.loads((ROOT / "examples/colab.ipynb").read_text("utf-8"))
CODE = {cell["id"]: "".join(cell["source"]) for cell in NOTEBOOK["cells"] if "outputs" in cell}


@pytest.fixture
def run_cells(tmp_path, monkeypatch, capsys):
    """Runs the named cells after the settings, with some changed, and returns what they print."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (tmp_path / "pip.py").write_text(
        "import os, sys; print(os.environ['JAXALLOC_CUDA'], *sys.argv)"
    )

    def run(names, **settings):
        variables = {}
        exec(CODE["settings"], variables)
        variables |= {"SOURCE": str(ROOT)} | settings
        for name in names:
            exec(CODE[name], variables)
        return capsys.readouterr().out

    return run


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a real GPU")
def test_without_a_gpu_it_says_so_and_times_only_the_cpu(run_cells):
    assert list(CODE) == ["settings", "install", "check", "study"]
    out = run_cells(list(CODE)[1:], REPLICATES=2)
    assert "no GPU was tested" in out
    assert "The GPU did NOT pass." in out
    assert out.count("not run: JAX has no GPU") == 2
    (updates,) = re.findall(r"problems a second, of ([\d.]+) updates", out)
    assert 50 < float(updates) < 150  # the paper's tables range from 10 to 300


@needs_posix
@pytest.mark.parametrize(
    ("plugin", "architecture", "extra", "builds"),
    [(12, 7.5, "cuda12", 1), (13, 12.0, "cuda", 1), (12, 6.0, "cuda12", 0)],
)
def test_it_installs_the_extra_for_the_plugin_that_is_there_and_builds_the_kernel_if_it_can(
    run_cells, plugin, architecture, extra, builds, tmp_path, monkeypatch
):
    (tmp_path / f"jax_cuda{plugin}_plugin").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    for tool in ("nvcc", "nvidia-smi"):
        (tmp_path / tool).write_text(f"#!/bin/sh\necho {architecture}\n")
        (tmp_path / tool).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert re.fullmatch(
        rf"{builds} \S+ install --quiet {re.escape(str(ROOT))}\[{extra}]\n", run_cells(["install"])
    )


@needs_posix
def test_a_source_that_is_nowhere_is_named(run_cells):
    with pytest.raises(ValueError, match="'nowhere', which is neither"):
        run_cells(["install"], SOURCE="nowhere")
