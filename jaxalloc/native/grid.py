"""Find and register the optional CUDA kernel, and say why it cannot run if it cannot."""

import ctypes
import functools
import importlib.metadata
import re
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jaxlib

from jaxalloc._device import on_cpu
from jaxalloc._typing import Backend
from jaxalloc.native import library

_REBUILD = "install jaxalloc again with JAXALLOC_CUDA=1 and pip's --force-reinstall --no-deps"
LEAST_DRIVERS = {12: 525, 13: 580}  # for each major version of CUDA, from its release notes
_LEAST_ARCHITECTURE = 70  # from which the lanes of a warp can wait for each other
_PLUGIN = re.compile(r"jax-cuda(\d+)-(plugin|pjrt)")


class GridInfo(NamedTuple):
    """Where the solver can run on a grid of threads."""

    platform: str | None  # "cuda"; "cpu" for the emulation, which is for tests; None for nowhere
    reason: str | None  # why nowhere


class Plugin(NamedTuple):
    """One of the two packages that give JAX its CUDA devices."""

    name: str
    version: str
    cuda: int  # the major version that it is for


@functools.cache
def grid_info() -> GridInfo:
    """Whether the kernel is installed, and fits JAX. It asks nothing of the driver."""
    try:
        platform = library.text_of(grid_library(), "platform")
        _check_jaxlib(library.text_of(grid_library(), "jaxlib"), platform)
        name = "CUDA" if platform == "cuda" else platform
        library.register(grid_library(), ["solve_on_grid"], name)
    except library.Unusable as reason:
        return GridInfo(None, str(reason))
    return GridInfo(platform, None)


@functools.cache
def grid_library() -> ctypes.CDLL:
    return library.load("grid", f"it was not built. To build it, {_REBUILD}")


def is_built() -> bool:
    """Whether the library is there, usable or not."""
    return library.find("grid") is not None


def plugins() -> list[Plugin]:
    """Those that are installed."""
    found: dict[str, Plugin] = {}
    for package in importlib.metadata.distributions():
        name = (package.name or "").replace("_", "-")
        if match := _PLUGIN.fullmatch(name):
            found.setdefault(name, Plugin(name, package.version, int(match[1])))
    return sorted(found.values())


def gpus() -> list[jax.Device]:
    """This process's CUDA devices."""
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


@functools.cache
def why_not_on_cuda() -> str | None:
    """What keeps the kernel from this process's GPUs, if anything. With none, it only compiles."""
    if grid_info().platform != "cuda":
        return grid_info().reason or "it was built as an emulation, for the CPU"
    for device in gpus():
        with ThreadPoolExecutor(1) as own_thread:  # probing changes its thread's current device
            probe = functools.partial(library.text_of, grid_library(), "probe")
            error = own_thread.submit(probe, device.local_hardware_id).result()
        if error != "cudaSuccess":
            return driver_fault() or _device_fault(error, device)
    return None


def driver_fault() -> str | None:
    """The kernel holds its own CUDA runtime, whichever of JAX's plugins is installed."""
    toolkit, driver = _versions()
    if driver.major == 0:
        return "there is no NVIDIA driver"
    if driver.major >= toolkit.major:
        return None
    least = LEAST_DRIVERS.get(toolkit.major)
    return (
        f"it was built with CUDA {toolkit}, and the NVIDIA driver supports only {driver}. Update "
        f"the driver{f' to {least} or later' if least else ''}, or put the nvcc of CUDA "
        f"{driver.major} on the PATH and {_REBUILD}"
    )


def built_for() -> str:
    """The kernel's CUDA version and architectures."""
    architectures = library.text_of(grid_library(), "architectures").split()
    return f"built with CUDA {_versions()[0]} for CUDAARCHS={';'.join(architectures)}"


def is_compiled(backend: Backend) -> bool:
    """Whether `backend` means compiled code on the default device, for a small plain problem."""
    if on_cpu():
        return backend != "xla" and library.backend_info().native
    return backend == "native" and why_not_on_cuda() is None


class _Version(NamedTuple):
    major: int
    minor: int

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}"


def _versions() -> tuple[_Version, _Version]:
    """The CUDA that the kernel was built with, and the newest that the driver supports."""
    numbers = grid_library().jaxalloc_toolkit_version(), grid_library().jaxalloc_driver_version()
    toolkit, driver = (_Version(number // 1000, number % 1000 // 10) for number in numbers)
    return toolkit, driver


def _device_fault(error: str, device: jax.Device) -> str:
    architecture = device.compute_capability.replace(".", "")
    gpu = f"the {device.device_kind}, whose architecture is {architecture}"
    if int(architecture) < _LEAST_ARCHITECTURE:
        return f"it needs architecture {_LEAST_ARCHITECTURE} or later, and cannot run on {gpu}"
    remedy = f"Set CUDAARCHS={architecture}, and {_REBUILD}"
    if error in ("cudaErrorNoKernelImageForDevice", "cudaErrorInvalidDeviceFunction"):
        return f"it was {built_for()}, which leaves out {gpu}. {remedy}"
    if error in ("cudaErrorUnsupportedPtxVersion", "cudaErrorJitCompilerNotFound"):
        return (
            f"it was {built_for()}, and the driver, which supports CUDA {_versions()[1]}, cannot "
            f"compile it for {gpu}. {remedy}"
        )
    return f"loading it on {gpu} gave {error}"


def _check_jaxlib(built_with: str, platform: str) -> None:
    """A plugin that is older than the handler's headers takes the handler, and then ignores it."""
    packages = [("jaxlib", jaxlib.__version__)]
    if platform == "cuda":
        packages += [(plugin.name, plugin.version) for plugin in plugins()]
    for name, version in packages:
        if _release(version) < _release(built_with):
            raise library.Unusable(
                f"it was built against jaxlib {built_with}, which is newer than {name} {version}. "
                f"Upgrade JAX and its plugin together, or {_REBUILD}"
            )


def _release(version: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", version)[:3]]
