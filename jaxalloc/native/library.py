"""Find, register and call the compiled CPU kernels."""

import ctypes
import functools
import importlib.metadata
from pathlib import Path
from typing import NamedTuple

import jax
import jaxlib

_LIBRARY = "jaxalloc/native/libjaxalloc_kernels.so"
_INTERFACE = 4  # equal to kInterface in cpp/binding.cc; both change with the calls' arguments
_TASKS = (
    "solve",
    "evaluate",
    "dependent_columns",
    "own_transform",
    "respond",
    "exchange",
    "matrix_root",
)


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


@functools.cache
def backend_info() -> BackendInfo:
    """Whether the compiled CPU kernels are installed, and which instruction set they use."""
    places = [Path(__file__).parents[2] / _LIBRARY]
    # Run from a checkout, the source folder hides the installed one, which holds the library.
    for distribution in importlib.metadata.distributions(name="jaxalloc"):
        places.append(Path(str(distribution.locate_file(_LIBRARY))))
    found = next((place for place in places if place.exists()), None)
    if found is None:
        return BackendInfo(False, None, "jaxalloc was installed without a working C++17 compiler")
    try:
        library = ctypes.CDLL(str(found))
    except OSError as error:
        return BackendInfo(False, None, f"the kernels could not be loaded ({error})")
    if library.jaxalloc_interface() != _INTERFACE:
        return BackendInfo(False, None, "the kernels were built from another version of jaxalloc")
    try:  # XLA refuses a handler built for a version of its interface that it does not support
        for name in (f"jaxalloc_{task}" for task in _TASKS):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    except RuntimeError as error:
        reason = f"the kernels do not fit jaxlib {jaxlib.__version__} ({error})"
        return BackendInfo(False, None, reason)
    library.jaxalloc_instruction_set.restype = ctypes.c_char_p
    return BackendInfo(True, library.jaxalloc_instruction_set().decode(), None)


def require() -> None:
    """Raise unless the kernels are installed."""
    if not backend_info().native:
        raise RuntimeError(
            f'backend="native" is not available: {backend_info().reason}. '
            "Install GCC or Clang and reinstall jaxalloc (with pip's --no-build-isolation, it is "
            'built against the jaxlib in use), or use backend="auto"'
        )
