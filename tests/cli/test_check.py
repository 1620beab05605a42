"""`check` and `info`. The GPUs, drivers and plugins here are stand-ins."""

import dataclasses
import types

import jax
import jaxlib
import numpy as np
import pytest

import jaxalloc as ja
from jaxalloc.cli import check, machine, main, trials
from jaxalloc.native import grid, library
from tests.helpers import ending_of, needs_posix, python

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a real GPU")
needs_kernels = pytest.mark.skipif(not ja.backend_info().native, reason="there is only one form")

T4 = types.SimpleNamespace(
    platform="gpu", device_kind="Tesla T4", compute_capability="7.5", local_hardware_id=0
)


def plugins(*versions):
    return lambda: [grid.Plugin(f"jax-cuda{cuda}-plugin", own, cuda) for cuda, own in versions]


@pytest.fixture
def quick(monkeypatch):
    """Replaces the trials by two that double their inputs, and returns the forms' own ways to."""
    ways = {"xla": lambda x: 2 * x, "native": lambda x: 2 * x}
    trial = trials.Trial(
        "doubling", "1", "float64", np.ones(3), lambda x, form: ways[form](x), lambda y: y == 2
    )
    monkeypatch.setattr(trials, "trials", lambda *_: [trial, trial])
    return ways


@pytest.fixture
def with_kernel(monkeypatch):
    """A T4 that JAX uses, and a CUDA kernel whose answers to the probes can be changed."""
    said = {"platform": "cuda", "jaxlib": "0.10.2", "architectures": "75", "probe": "cudaSuccess"}
    said |= {"toolkit": 12080, "driver": 12040}
    kernel = types.SimpleNamespace(
        jaxalloc_toolkit_version=lambda: said["toolkit"],
        jaxalloc_driver_version=lambda: said["driver"],
    )
    library.backend_info()
    monkeypatch.setattr(library, "text_of", lambda _, name, *device: said[name])
    monkeypatch.setattr(library, "register", lambda *_: None)
    monkeypatch.setattr(grid, "grid_library", lambda: kernel)
    monkeypatch.setattr(grid, "is_built", lambda: True)
    monkeypatch.setattr(grid, "gpus", lambda: [T4])
    monkeypatch.setattr(machine, "default_device", lambda: T4)
    for name in ("grid_info", "why_not_on_cuda"):
        monkeypatch.setattr(grid, name, getattr(grid, name).__wrapped__)  # without its cache
    return said


def test_every_form_here_passes_in_both_dtypes_by_both_methods(monkeypatch, capsys):
    monkeypatch.setattr(check, "_CPU_PROBLEMS", 4)
    assert main(["check"]) == 0
    out = capsys.readouterr().out
    assert out.count(" yes\n") == 5 + 8 * ja.backend_info().native
    for word in ("float32", "float64", "paper's", "40 x 8", "40 x 30", "quota", "gradient"):
        assert word in out


@needs_kernels
def test_each_trial_notices_one_wrong_answer():
    for trial in trials.trials(8, "native"):
        found = jax.device_get(trial.solve(trial.inputs, "native"))
        assert trial.is_right(found).all()
        one = np.arange(len(trial.is_right(found))) == 2
        if isinstance(found, np.ndarray):
            spoilt = [found * (1 + 0.1 * one[:, None, None])]
        else:
            changes = {
                "value": found.value * (1 + 0.01 * one),
                "weights": np.where(one[:, None], found.weights[:, ::-1], found.weights),
                "status": found.status + one,
                "efficiency_bound": found.efficiency_bound + 0.02 * one,
            }
            spoilt = [dataclasses.replace(found, **{name: changes[name]}) for name in changes]
        for answer in spoilt:
            np.testing.assert_array_equal(trial.is_right(answer), ~one, trial.name)


@needs_kernels
@pytest.mark.parametrize("form", ["xla", "native"])
def test_one_forms_failure_is_reported_and_the_other_still_runs(quick, form, capsys):
    def broken(_):
        raise AttributeError("the plugin has no such thing\nand a long story")

    for way, mark, cause in ((broken, "FAILED", "no such thing\n"), (abs, "NO", "3 wrong of 3")):
        quick[form] = way
        assert main(["check"]) == 1
        out, err = capsys.readouterr()
        assert out.count(mark) == out.count("yes") == 2
        assert err.count(f"the form {form}") == 1
        assert cause in err


@pytest.mark.parametrize(
    ("gpu", "installed", "variables", "cause"),
    [
        (None, [], {}, "lists no GPU"),
        ((550, 7.5), [], {}, 'no CUDA plugin. In jaxalloc\'s folder, run: pip install ".[cuda12]"'),
        ((580, 8.0), [], {}, 'pip install ".[cuda]"'),
        ((580, 7.5), [(12, "0.7.2")], {}, "jax-cuda12-plugin 0.7.2 does not fit jaxlib"),
        ((550, 8.0), [(13, None)], {}, "needs driver 580"),
        ((580, 6.0), [(13, None)], {}, "Uninstall jax-cuda13-plugin"),
        ((580, 8.0), [(12, None), (13, None)], {}, "conflict. Uninstall jax-cuda12-plugin"),
        ((470, 8.0), [(12, None)], {}, "Update it to 525"),
        ((580, 8.0), [(13, None)], {"JAX_PLATFORMS": "cpu"}, "JAX_PLATFORMS=cpu"),
        ((580, 8.0), [(13, None)], {"CUDA_VISIBLE_DEVICES": ""}, "CUDA_VISIBLE_DEVICES"),
        ((580, 8.0), [(13, None)], {}, "JAX could not start CUDA"),
    ],
)
def test_an_unused_gpu_has_its_cause_named(
    quick, gpu, installed, variables, cause, monkeypatch, capsys
):
    versions = [(cuda, own or jaxlib.__version__) for cuda, own in installed]
    monkeypatch.setattr(grid, "plugins", plugins(*versions))
    monkeypatch.setattr(machine, "_gpus", lambda: [machine.Gpu("card", *gpu)] if gpu else [])
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert main(["check", "--gpu"]) == 1
    out, err = capsys.readouterr()
    assert cause in err
    assert out == ""
    for command in ("check", "info"):
        assert main([command]) == 0
        assert (cause in "".join(capsys.readouterr())) == (gpu is not None)


@needs_posix
@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (
            "echo 'Driver/library version mismatch'; exit 18",
            "says: Driver/library version mismatch",
        ),
        ('case $1 in *compute_cap) exit 2;; esac; echo "Tesla T4, 470.57.02"', "Update it to 525"),
        (
            "echo 'A100, 580.1, 8.0'; echo 'Quadro P400, 580.1, 6.1'",
            "the Quadro P400 has 580 and 6.1",
        ),
    ],
)
def test_what_nvidia_smi_says_is_understood(script, cause, tmp_path, monkeypatch, capsys):
    (tmp_path / "nvidia-smi").write_text(f"#!/bin/sh\n{script}\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(grid, "plugins", plugins((13, jaxlib.__version__)))
    assert main(["check", "--gpu"]) == 1
    assert cause in capsys.readouterr().err


@needs_kernels
def test_a_gpu_with_a_kernel_that_fits_passes(quick, with_kernel, capsys):
    assert main(["check", "--gpu"]) == main(["info"]) == 0
    out = capsys.readouterr().out
    assert out.count("yes") == 4
    assert "installed, and used" in out


@needs_kernels
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"toolkit": 13000, "probe": "cudaErrorInsufficientDriver"}, "driver to 580 or later"),
        ({"architectures": "80 90", "probe": "cudaErrorNoKernelImageForDevice"}, "CUDAARCHS=75"),
        ({"probe": "cudaErrorUnsupportedPtxVersion"}, "supports CUDA 12.4, cannot compile it"),
        ({"probe": "cudaErrorDevicesUnavailable"}, "gave cudaErrorDevicesUnavailable"),
        ({"jaxlib": "9.0.1"}, "jaxlib 9.0.1, which is newer than jaxlib"),
        ({"plugin": "0.9.2"}, "newer than jax-cuda12-plugin 0.9.2"),
    ],
)
def test_a_kernel_that_does_not_fit_fails_the_check_and_xla_still_runs(
    quick, with_kernel, changes, cause, monkeypatch, capsys
):
    with_kernel |= changes
    monkeypatch.setattr(grid, "plugins", plugins((12, changes.get("plugin", "0.10.2"))))
    assert main(["check", "--gpu"]) == 1
    out, err = capsys.readouterr()
    assert out.count("yes") == 2
    assert cause in err
    assert main(["info"]) == 0
    assert cause in capsys.readouterr().out.partition("CUDA kernel: unusable")[2]


@needs_posix
def test_a_plugin_that_fails_to_start_is_quoted_without_its_traceback(tmp_path):
    """In a process of its own, with a real nvidia-smi call and a real plugin's layout."""
    smi = tmp_path / "nvidia-smi"
    smi.write_text("#!/bin/sh\necho 'NVIDIA A100-SXM4-40GB, 580.82.07, 8.0'\n")
    smi.chmod(0o755)
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/broken.py").write_text("def initialize(): raise OSError('no cuDNN')")
    (tmp_path / "jax_cuda13_pjrt-1.dist-info").mkdir()
    metadata = f"Name: jax_cuda13_pjrt\nVersion: {jaxlib.__version__}\n"
    (tmp_path / "jax_cuda13_pjrt-1.dist-info/METADATA").write_text(metadata)
    variables = {"PATH": str(tmp_path), "JAX_PLATFORMS": ""}
    process = python("-m", "jaxalloc", "check", "--gpu", env=variables, cwd=tmp_path)
    _, err = ending_of(process)
    assert process.returncode == 1
    assert err == (
        "jaxalloc: error: no GPU was tested.\n  - JAX could not start CUDA, and says: no cuDNN\n"
    )
