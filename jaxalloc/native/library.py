"""Find and register the compiled kernels."""

import atexit
import ctypes
import functools
import importlib.metadata
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib

from jaxalloc import _interrupts

_INTERFACE = 9  # equal to kInterface in cpp/platform/frame.h; both change with the calls' arguments
_TASKS = (
    "solve",
    "evaluate",
    "dependent_columns",
    "own_transform",
    "respond",
    "least_multipliers",
    "exchange",
    "matrix_root",
)
REMEDY = (
    "Install jaxalloc again on this machine, with JAXALLOC_KERNELS=host in the environment and "
    "pip's --force-reinstall --no-deps --no-cache-dir: that builds them, or says why it cannot"
)
_LARGE_BATCH = 10**6  # entries, from which the spare kernels' slowness is felt
_told: set[str] = set()
# The kernels keep only its address, so it has to last as long as they do.
_CTRL_C_RAISES = ctypes.CFUNCTYPE(ctypes.c_bool)(_interrupts.raises_keyboard_interrupt)


class BackendInfo(NamedTuple):
    """Which form of the solver runs on a CPU.

    Attributes:
        native: whether the compiled kernels are installed.
        instruction_set: "avx512", "avx2" or "baseline"; None without them.
        reason: why they are missing; None if they are not.
    """

    native: bool
    instruction_set: str | None
    reason: str | None


class Unusable(Exception):
    """Why a library cannot be used."""


@functools.cache
def backend_info() -> BackendInfo:
    """Whether the compiled CPU kernels are installed, and which instruction set they use."""
    try:
        library = _cpu_library()
        register(library, _TASKS, "cpu")
    except Unusable as reason:
        return BackendInfo(False, None, str(reason))
    library.jaxalloc_on_interrupt_ask(_CTRL_C_RAISES)
    atexit.register(library.jaxalloc_on_interrupt_ask, None)
    return BackendInfo(True, text_of(library, "instruction_set"), None)


def require() -> None:
    """Raise unless the kernels are installed."""
    if not backend_info().native:
        raise RuntimeError(
            f'backend="native" is not available: {backend_info().reason}. {REMEDY}. '
            'Or use backend="auto"'
        )


def runs_on_spare() -> bool:
    """Whether the kernels were built for a better processor, and run their slow spare code."""
    if not backend_info().native or os.environ.get("JAXALLOC_ISA"):  # the user chose the set
        return False
    return bool(_cpu_library().jaxalloc_runs_on_spare())


def warn_if_slow(entries: int) -> None:
    """Say, once in a process, that a solve of this size is about to miss the fast kernels."""
    if not backend_info().native:
        message = (
            f"jaxalloc has no compiled kernels: {backend_info().reason}. So each new shape takes "
            "seconds to compile, and batches run many times slower"
        )
    elif runs_on_spare() and entries >= _LARGE_BATCH:
        message = "jaxalloc's kernels were built for another processor, and are slow on this one"
    else:
        return
    warn_once(f"{message}. {REMEDY}")


def warn_once(message: str) -> None:
    """Unless this process has said the same before."""
    if message not in _told:
        _told.add(message)
        warnings.warn(message, stacklevel=3)


def source_digest() -> str:
    """Of the C++ that the CPU kernels were built from, as `cpp/CMakeLists.txt` computes it."""
    return text_of(_cpu_library(), "sources")


@functools.cache
def _cpu_library() -> ctypes.CDLL:
    return load("kernels", "the kernels were left out when it was installed")


def find(name: str) -> Path | None:
    """The library of this name, if it was built."""
    file = f"jaxalloc/native/libjaxalloc_{name}.so"
    places = [Path(__file__).parents[2] / file]
    # Run from a checkout, the source folder hides the installed one, which holds the library.
    for distribution in importlib.metadata.distributions(name="jaxalloc"):
        places.append(Path(str(distribution.locate_file(file))))
    return next((place for place in places if place.exists()), None)


def load(name: str, if_missing: str) -> ctypes.CDLL:
    """Raises `Unusable` if it is missing, broken or out of date."""
    found = find(name)
    if found is None:
        raise Unusable(if_missing)
    try:
        library = ctypes.CDLL(str(found))
    except OSError as error:
        raise Unusable(f"the kernels could not be loaded ({error})") from error
    if library.jaxalloc_interface() != _INTERFACE:
        raise Unusable("the kernels were built from another version of jaxalloc")
    return library


def register(library: ctypes.CDLL, tasks: Sequence[str], platform: str) -> None:
    """Make its handlers known to XLA."""
    try:  # XLA refuses a handler built for a version of its interface that it does not support
        for name in (f"jaxalloc_{task}" for task in tasks):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform=platform)
    except RuntimeError as error:
        raise Unusable(f"the kernels do not fit jaxlib {jaxlib.__version__} ({error})") from error


def text_of(library: ctypes.CDLL, name: str, *arguments: int) -> str:
    """What one of its functions returns."""
    function = library[f"jaxalloc_{name}"]
    function.restype = ctypes.c_char_p
    return function(*arguments).decode()
