"""The choice between the `jax.numpy` form of a task and its compiled twin.

A task is one primitive with a lowering rule for each platform. So only the form that will run is
ever traced, and a caller's `vmap` becomes one call on a longer batch.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import NamedSharding, PartitionSpec

from jaxalloc import _device
from jaxalloc._arrays import numerics, varying, x64_is_on
from jaxalloc._batching import batch_size, fold
from jaxalloc._typing import Backend
from jaxalloc.methods import tasks as definition
from jaxalloc.native import library, scratch
from jaxalloc.native import tasks as twin
from jaxalloc.problem import (
    Counts,
    Linearised,
    Multipliers,
    Optimum,
    Options,
    Problem,
    Quest,
    Verdict,
)
from jaxalloc.solution import Path, Solution

_NEED_FLOAT64 = ("solve_in_float64", "exchange")  # inside, whatever their inputs and results are


def solve(problem: Problem, options: Options) -> Optimum:
    """Solve every problem of a flat batch."""
    k, p, dtype = problem.candidates.k, problem.candidates.p, problem.dtype
    real, whole = _shaped(dtype), _shaped(jnp.int32)
    path, backend = None, options.backend
    if options.record is not None:  # only the definition keeps a record
        path, backend = Path(*[real(options.record + 1)] * 3), "xla"
    results = Optimum(
        Solution(real(k), real(), real(), whole(), whole(), path), real(p, problem.dual_columns)
    )
    if problem.is_general:
        results = results._replace(
            dual=real(max(problem.scenarios, 1), p, problem.dual_columns),
            multipliers=real(problem.m),
            faults=whole(problem.scenarios),
            emphasis=real(problem.parts),
        )
        backend = "xla" if problem.is_minimax else backend
    if options.precise and problem.is_minimax and dtype == jnp.float32:
        return _run("solve_in_float64", (problem,), results, backend, options)
    return _run("solve", (problem,), results, backend, options._replace(precise=False))


def evaluate(problem: Problem, backend: Backend = "auto") -> Verdict:
    """Judge each problem's `init`, normalised."""
    real = _shaped(problem.dtype)
    return _run(
        "evaluate", (problem,), Verdict(real(), real(problem.candidates.k), real()), backend
    )


def dependent_columns(problem: Problem, backend: Backend = "auto") -> Array:
    """(p,) for each problem: the columns that take part in a true dependence."""
    return _run("dependent_columns", (problem,), _shaped(bool)(problem.candidates.p), backend)


def own_transform(problem: Problem, dual: Array, backend: Backend = "auto") -> Array:
    """(p, p) for each problem: T with T'MT = I at its `init`, and TT'K along the `dual`."""
    p = problem.candidates.p
    return _run("own_transform", (problem, dual), _shaped(problem.dtype)(p, p), backend)


def respond(optimum: Linearised, pulls: Array, backend: Backend) -> Array:
    """(n, k) for each problem: the least moves of the free weights that balance n `pulls`."""
    return _run("respond", (optimum, pulls), _shaped(pulls.dtype)(*pulls.shape[1:]), backend)


def least_multipliers(problem: Problem, dual: Array, given: Array, backend: Backend) -> Multipliers:
    """At each problem's optimum `init`, from the `dual` and multipliers that certify it."""
    results = Multipliers(_shaped(problem.dtype)(problem.m), _shaped(bool)(problem.candidates.k))
    return _run("least_multipliers", (problem, dual, given), results, backend)


def exchange(problem: Problem, quest: Quest, starts: int, backend: Backend = "auto") -> Counts:
    """Search for each problem's whole runs, from at least `starts` designs."""
    whole = _shaped(jnp.int32)
    return _run(
        "exchange", (problem, quest), Counts(whole(problem.candidates.k), whole()), backend, starts
    )


class _Call(NamedTuple):
    """All that is static about one use of the primitive."""

    task: str
    settings: tuple[Any, ...]
    backend: Backend
    inputs: Any  # the structure of the arguments
    results: tuple[jax.ShapeDtypeStruct, ...]  # of one problem
    # Lowering may happen later, under other settings.
    x64: bool
    shaped_for: str | None


def _shaped(dtype: jax.typing.DTypeLike) -> Callable[..., Any]:
    return lambda *shape: jax.ShapeDtypeStruct(shape, dtype)


def _run(task: str, inputs: object, results: object, backend: Backend, *settings: Hashable) -> Any:
    leaves, structure = jax.tree.flatten(varying(inputs, inputs))
    shapes, result_structure = jax.tree.flatten(results)
    shaped_for = _device.named_platform()
    x64 = x64_is_on() or task in _NEED_FLOAT64
    call = _Call(task, settings, backend, structure, tuple(shapes), x64, shaped_for)
    return jax.tree.unflatten(result_structure, _task.bind(*leaves, call=call))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
@numerics
def _defined(
    task: str, settings: tuple[Hashable, ...], platform: str, inputs: Sequence[object]
) -> object:
    with _device.traced_for(platform):
        return getattr(definition, task)(*inputs, *settings)


def _apply(*leaves: Array, call: _Call, platform: str) -> list[Array]:
    shaped_for = call.shaped_for or platform
    with jax.enable_x64(call.x64), _device.traced_for(shaped_for):
        if batch_size(leaves) == 0:
            return [jnp.zeros((0, *result.shape), result.dtype) for result in call.results]
        inputs = jax.tree.unflatten(call.inputs, leaves)
        if _wants_grid(call, platform):
            (problem,), (options,) = inputs, call.settings
            if scratch.fits(problem, options):
                return jax.tree.leaves(numerics(twin.solve)(problem, options, platform))
        if platform == "cpu" and call.backend != "xla":
            if call.task == "solve":
                library.warn_if_slow(entries=batch_size(leaves) * math.prod(leaves[0].shape[1:]))
            if library.backend_info().native:
                return jax.tree.leaves(getattr(twin, call.task)(*inputs, *call.settings))
        return jax.tree.leaves(_defined(call.task, call.settings, shaped_for, inputs))


def _wants_grid(call: _Call, platform: str) -> bool:
    """The CUDA kernel has not run on hardware, so it is used only where it is asked for by name."""
    asked = call.backend == "native" if platform == "cuda" else call.backend != "xla"
    return call.task == "solve" and asked and library.grid_info().platform == platform


def _apply_now(*leaves: Array, call: _Call) -> list[Array]:
    """Outside `jit`, as under `jax.disable_jit`."""
    platform = jax.default_backend()
    return _apply(*leaves, call=call, platform="cuda" if platform == "gpu" else platform)


def _lower(context: mlir.LoweringRuleContext, *leaves: Any, call: _Call, platform: str) -> Any:
    """JAX traces some of its own operations only now, so they too need the call's precision."""
    with jax.enable_x64(call.x64):
        rule = mlir.lower_fun(functools.partial(_apply, platform=platform))
        return rule(context, *leaves, call=call)


def _result_types(*leaves: jax.core.ShapedArray, call: _Call) -> list[jax.core.ShapedArray]:
    size = max({leaf.shape[0] for leaf in leaves} - {1}, default=1)
    devices = leaves[0].manual_axis_type  # inside `shard_map`, where the inputs differ
    mesh = jax.sharding.get_abstract_mesh()
    return [
        jax.core.ShapedArray(
            (size, *result.shape),
            result.dtype,
            sharding=NamedSharding(mesh, PartitionSpec(*[None] * (1 + result.ndim))),
            manual_axis_type=devices,
        )
        for result in call.results
    ]


def _batched(
    leaves: Sequence[Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[Array], list[int]]:
    if call.task == "respond" and all(axis is None for axis in axes[:-1]):
        return [_respond_to_more(leaves, axes[-1], call)], [1]
    folded, outer, inner = fold(leaves, axes)
    results = _task.bind(*folded, call=call)
    return [leaf.reshape(outer, inner, *leaf.shape[1:]) for leaf in results], [0] * len(results)


def _respond_to_more(leaves: Sequence[Array], axis: Any, call: _Call) -> Array:
    """The pulls of a Jacobian's many columns share one factorisation."""
    pulls = jnp.moveaxis(leaves[-1], axis, 1)
    size, outer, inner, k = pulls.shape
    results = (jax.ShapeDtypeStruct((outer * inner, k), pulls.dtype),)
    (moves,) = _task.bind(
        *leaves[:-1], pulls.reshape(size, outer * inner, k), call=call._replace(results=results)
    )
    return moves.reshape(len(moves), outer, inner, k)


_task = Primitive("jaxalloc_task")
_task.multiple_results = True
_task.def_impl(_apply_now)
_task.def_abstract_eval(_result_types)
batching.primitive_batchers[_task] = _batched
for _platform in ("cpu", "cuda", None):  # None stands for every other
    _rule = functools.partial(_lower, platform=_platform or "other")
    mlir.register_lowering(_task, _rule, platform=_platform)
