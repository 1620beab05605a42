"""What `check` and `info` say of this machine: its devices, and why a GPU or a kernel is unused."""

import functools
import logging.handlers
import os
import re
import subprocess
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jaxlib

from jaxalloc.native import grid, library

_EXTRAS = {12: "cuda12", 13: "cuda"}
_LEAST_ARCHITECTURE_13 = 7.5  # CUDA 13 dropped the older GPUs
_SECONDS_FOR_NVIDIA_SMI = 20


class Gpu(NamedTuple):
    """As nvidia-smi lists it, whether or not JAX can use it."""

    name: str
    driver: int  # its major version
    architecture: float  # NaN if nvidia-smi is too old to say

    @property
    def newest_cuda(self) -> int:
        """Of those that JAX has a plugin for."""
        is_recent = self.architecture >= _LEAST_ARCHITECTURE_13
        return 13 if is_recent and self.driver >= grid.LEAST_DRIVERS[13] else 12


class Missing(NamedTuple):
    """Why the compiled form does not run."""

    reason: str
    is_fault: bool  # the CUDA kernel was built, and so is meant to run


def default_device() -> jax.Device | None:
    """None if JAX cannot start."""
    return _start().device


def expects_gpu() -> bool:
    """Whether there is a GPU, or a plugin for one."""
    return bool(grid.plugins() or _gpus())


def why_no_gpu() -> list[str]:
    """Every cause that can be seen of JAX's not using a GPU, each with its remedy."""
    gpus = _gpus()
    causes = [] if gpus else [_why_none_is_listed()]
    causes += [*_settings_against(), *_plugin_faults(gpus)]
    causes = causes or [_jax_account()]
    if default_device() is None and (platforms := os.environ.get("JAX_PLATFORMS")):
        causes.append(f"JAX_PLATFORMS={platforms} allows no other device. Unset it to use the CPU")
    return causes


def why_not_native(device: jax.Device) -> Missing | None:
    """None if `backend="native"` runs compiled code on this device."""
    if not (info := library.backend_info()).native:
        return Missing(f"there are no compiled kernels: {info.reason}", is_fault=False)
    if device.platform == "cpu":
        return None
    if device not in grid.gpus():
        return Missing("there are kernels only for CPUs and CUDA", is_fault=False)
    if (reason := grid.why_not_on_cuda()) is None:
        return None
    return Missing(f"the CUDA kernel cannot be used: {reason}", is_fault=grid.is_built())


def about_cuda_kernel() -> str:
    """For `info`."""
    platform, reason = grid.grid_info()
    if platform is None:
        return f"{'unusable' if grid.is_built() else 'none'}; {reason}"
    if platform == "cpu":
        return "emulated on the CPU"
    if (fault := grid.driver_fault() or grid.why_not_on_cuda()) is not None:
        return f"unusable; {fault}"
    use = 'used on backend="native"' if grid.gpus() else "unused, since JAX has no GPU"
    return f"installed, and {use}; {grid.built_for()}"


def listed(causes: list[str]) -> str:
    """One to a line."""
    return "".join(f"\n  - {cause}" for cause in causes)


class _Start(NamedTuple):
    device: jax.Device | None
    errors: list[BaseException | None]


@functools.cache
def _start() -> _Start:
    """Start JAX. It logs a plugin's failure with a long traceback, which is kept back."""
    log = logging.handlers.BufferingHandler(capacity=1000)
    logging.getLogger("jax").addHandler(log)
    device, errors = None, []
    try:
        device = jax.local_devices()[0]
    except Exception as error:  # a broken plugin can raise anything
        errors.append(error)
    finally:
        logging.getLogger("jax").removeHandler(log)
    logged = [record.exc_info[1] for record in log.buffer if record.exc_info]
    return _Start(device, [*logged, *errors])


def _nvidia_smi(fields: str) -> tuple[bool, str]:
    """Whether it answered this query, and what it said."""
    query = ["nvidia-smi", f"--query-gpu={fields}", "--format=csv,noheader"]
    try:
        done = subprocess.run(
            query, capture_output=True, errors="replace", timeout=_SECONDS_FOR_NVIDIA_SMI
        )
    except OSError:
        return False, ""
    except subprocess.TimeoutExpired:
        return False, f"nothing in {_SECONDS_FOR_NVIDIA_SMI} s"
    return done.returncode == 0, done.stdout if done.returncode == 0 else done.stdout + done.stderr


def _gpus() -> list[Gpu]:
    answered, text = _nvidia_smi("name,driver_version,compute_cap")
    if not answered:  # an old one does not know the last field
        answered, text = _nvidia_smi("name,driver_version")
    rows = re.findall(r"^(.+?), (\d+)[\d.]*(?:, (\d+\.\d+)|, .*)?$", text, re.MULTILINE)
    return [Gpu(name, int(driver), float(sm or "nan")) for name, driver, sm in rows if answered]


def _why_none_is_listed() -> str:
    answered, text = _nvidia_smi("name")
    if text.strip() and not answered:
        said = " ".join(text.split()).rstrip(".")
        return f"nvidia-smi fails, and says: {said}. After updating a driver, restart"
    return (
        "nvidia-smi is missing, or lists no GPU. Install NVIDIA's driver; on Colab, choose a GPU "
        "under Runtime, Change runtime type"
    )


def _settings_against() -> Iterator[str]:
    platforms = os.environ.get("JAX_PLATFORMS")
    if platforms and platforms.split(",")[0] not in ("cuda", "gpu"):
        yield f"JAX_PLATFORMS={platforms} keeps JAX off the GPU. Unset it"
    if os.environ.get("JAX_PLATFORM_NAME", "gpu") not in ("", "cuda", "gpu"):
        yield "JAX_PLATFORM_NAME keeps JAX off the GPU. Unset it"
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        yield "CUDA_VISIBLE_DEVICES hides every GPU. Unset it"


def _plugin_faults(gpus: list[Gpu]) -> Iterator[str]:
    plugins = grid.plugins()
    newest = min((gpu.newest_cuda for gpu in gpus), default=13)
    installed = sorted({plugin.cuda for plugin in plugins})
    if not plugins:
        yield f"JAX has no CUDA plugin. {_install(newest)}"
    elif len(installed) > 1:
        other = next(cuda for cuda in installed if cuda != newest)
        yield f"JAX's plugins for CUDA {other} and {newest} conflict. {_swap(other, newest)}"
    elif gpus and installed[0] > newest:
        oldest = min(gpus, key=lambda gpu: gpu.newest_cuda)
        yield (
            f"JAX's plugin is for CUDA 13, which needs driver {grid.LEAST_DRIVERS[13]} and "
            f"architecture {_LEAST_ARCHITECTURE_13}, but the {oldest.name} has {oldest.driver} "
            f"and {oldest.architecture}. {_swap(13, 12)}"
        )
    elif stranded := [plugin for plugin in plugins if plugin.version != jaxlib.__version__]:
        yield (
            f"{stranded[0].name} {stranded[0].version} does not fit jaxlib {jaxlib.__version__}, "
            f"as happens when JAX is upgraded without it. {_install(installed[0])}"
        )
    if gpus and gpus[0].driver < (least := grid.LEAST_DRIVERS[12]):
        yield f"the NVIDIA driver is version {gpus[0].driver}. Update it to {least} or later"


def _install(cuda: int) -> str:
    return f'In jaxalloc\'s folder, run: pip install ".[{_EXTRAS.get(cuda, "cuda")}]"'


def _swap(old: int, new: int) -> str:
    return f"Uninstall jax-cuda{old}-plugin and jax-cuda{old}-pjrt. {_install(new)}"


def _jax_account() -> str:
    """For when nothing else explains it."""
    errors = _start().errors
    try:
        jax.devices("cuda")
    except Exception as error:  # as above
        said = " ".join(str([*errors, error][0]).split())
        return f"JAX could not start CUDA, and says: {said}"
    return "JAX prefers another device. Set JAX_PLATFORMS=cuda"
