"""Find, register and call the compiled CPU kernels."""

import ctypes
import functools
import importlib.metadata
import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxalloc._arrays import varying
from jaxalloc.candidates import Candidates, factors_of, parameter_count, present
from jaxalloc.criteria import A, Criterion, D

_LIBRARY = "jaxalloc/kernels/libjaxalloc_kernels.so"
_INTERFACE = 2  # equal to kInterface in cpp/binding.cc; both change with the calls' arguments
_TASKS = {"multiplicative": 0, "interior-point": 1, "linearise": 2}

# A SIMD register of problems has to stay in the cache. Past these sizes BLAS on one is faster.
_MAX_ENTRIES = 1 << 15
_MAX_NEWTON_CANDIDATES = 256
_MAX_NEWTON_ROWS = 512
_MAX_SYSTEM_ORDER = 512  # past this, LAPACK gains from its threads

Controls = tuple[Array | None, Array, Array, Array]
"""init, tol, max_iter, and which problems are live."""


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
    for kernel, dtype in itertools.product(
        ("jaxalloc", "jaxalloc_systems"), ("float32", "float64")
    ):
        name = f"{kernel}_{dtype}"
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
    library.jaxalloc_instruction_set.restype = ctypes.c_char_p
    return BackendInfo(True, library.jaxalloc_instruction_set().decode(), None)


def require() -> None:
    """Raise unless the kernels are installed."""
    if not backend_info().native:
        raise RuntimeError(
            f'backend="native" is not available: {backend_info().reason}. '
            'Install GCC or Clang and reinstall jaxalloc, or use backend="auto"'
        )


def covers(candidates: Candidates, criterion: Criterion, method: str) -> bool:
    """Whether an installed kernel handles this criterion and size."""
    k, r, p = candidates._array.shape[-3:]
    small = k * r * p <= _MAX_ENTRIES and p * p <= _MAX_ENTRIES
    if method != "multiplicative":
        small &= k <= _MAX_NEWTON_CANDIDATES and k * r <= _MAX_NEWTON_ROWS
    return small and isinstance(criterion, D | A) and backend_info().native


def advance(
    candidates: Candidates,
    criterion: Criterion,
    controls: Controls,
    method: str,
    stop: str,
) -> tuple[Array, ...]:
    """Update each live problem until it stops.

    Every array has a leading axis of the batch's size or of 1.
    Returns the weights, value, bound, last step, iterations and fault code.
    """
    return _call(method, candidates, criterion, controls, stop == "step")[:6]


def linearise(
    candidates: Candidates, criterion: Criterion, weights: Array, live: Array
) -> tuple[Array, Array, Array]:
    """At optimal `weights`: T with T'MT = I, `linearise.response`, and whether both were found."""
    controls = (weights, jnp.zeros(1, weights.dtype), jnp.zeros(1, jnp.int32), live)
    *_, fault, transform, response = _call("linearise", candidates, criterion, controls, False)
    return transform, response, fault == 0


def covers_system(order: int) -> bool:
    """Whether an installed kernel handles a positive definite system of this order."""
    return order <= _MAX_SYSTEM_ORDER and backend_info().native


def solve_system(matrix: Array, right: Array, factorise: bool) -> tuple[Array, Array]:
    """As `systems.factorise_and_solve`. Unless `factorise`, takes a root and returns none."""
    shapes = (matrix.shape if factorise else (0,), right.shape)
    results = [jax.ShapeDtypeStruct(shape, right.dtype) for shape in shapes]
    name = f"jaxalloc_systems_{right.dtype.name}"
    root, solved = jax.ffi.ffi_call(name, results, vmap_method="broadcast_all")(matrix, right)
    return varying((root, solved), (matrix, right))


def _call(
    task: str, candidates: Candidates, criterion: Criterion, controls: Controls, step_rule: bool
) -> tuple[Array, ...]:
    init, tol, max_iter, live = controls
    k, p, dtype = candidates.k, candidates.p, candidates.dtype

    def result(*shape: int, dtype: DTypeLike = dtype) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((len(live), *shape), dtype)

    matrices = [result(p, p), result(k, k)] if task == "linearise" else [result(0)] * 2
    results = [result(k), *[result()] * 3, *[result(dtype=jnp.int32)] * 2, *matrices]
    outputs = jax.ffi.ffi_call(f"jaxalloc_{dtype.name}", results)(
        factors_of(candidates),
        present(candidates),
        parameter_count(candidates),
        jnp.ones(k, dtype) if init is None else init,
        tol,
        max_iter,
        live,
        task=np.int32(_TASKS[task]),
        trace=np.bool_(isinstance(criterion, A)),
        step_rule=np.bool_(step_rule),
        squared=np.bool_(candidates._squared),
    )
    return varying(tuple(outputs), live)
