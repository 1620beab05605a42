"""The choice between the `jax.numpy` form of a task and its compiled twin.

A task is one primitive with a lowering rule for each platform. So only the form that will run is
ever traced, and a caller's `vmap` becomes one call on a longer batch.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar, cast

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
from jaxalloc.native import grid, launch, library
from jaxalloc.native import tasks as twin
from jaxalloc.problem.precision import for_float64
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.problem.results import Counts, Linearised, Multipliers, Optimum, RunRequest, Verdict
from jaxalloc.solution import Path

Results = TypeVar("Results")

_OTHER_TASKS = {  # what each does for the user
    "evaluate": "evaluate designs",
    "dependent_columns": "find dependent columns",
    "own_transform": "find derivatives",
    "respond": "find derivatives",
    "least_multipliers": "find the constraints' prices",
    "exchange": "search for whole runs",
}


def solve(problem: Problem, options: Options) -> Optimum:
    """Solve every problem of a flat batch in standard form."""
    real, whole = _shaped(problem.dtype), _shaped(jnp.int32)
    objective = problem.objective
    path = None if options.record is None else Path(*[real(options.record + 1)] * 3)
    results = Optimum(
        weights=real(problem.candidates.k),
        score=real(),
        value=real(),
        bound=real(),
        iterations=whole(),
        status=whole(),
        dual=real(*problem.dual_shape),
        multipliers=real(problem.m),
        emphasis=real(problem.scenarios if objective.has_kinks else 0),
        scores=real(problem.scenarios if objective.has_kinks else 0),
        row_emphasis=real(*problem.dual_shape[:-2], objective.most_rows),
        faults=whole(problem.scenarios),
        path=path,
    )
    backend = options.backend
    if path is not None:
        _say_if_insisted(backend, "the compiled kernels record no path")
        backend = "xla"
    problem = for_float64(problem) if options.precise else problem
    return _run("solve", (problem,), results, backend, options, x64=options.precise)


def evaluate(problem: Problem, backend: Backend) -> Verdict:
    """Judge each problem's `init`, normalised."""
    real = _shaped(problem.dtype)
    return _run(
        "evaluate", (problem,), Verdict(real(), real(problem.candidates.k), real()), backend
    )


def dependent_columns(problem: Problem, backend: Backend) -> Array:
    """(p,) for each problem: the columns that take part in a true dependence."""
    return _run("dependent_columns", (problem,), _shaped(bool)(problem.candidates.p), backend)


def own_transform(problem: Problem, dual: Array, backend: Backend) -> Array:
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


def exchange(problem: Problem, request: RunRequest, starts: int, backend: Backend) -> Counts:
    """Search for each problem's whole runs, from at least `starts` designs."""
    whole = _shaped(jnp.int32)
    results = Counts(counts=whole(problem.candidates.k), needed=whole())
    return _run("exchange", (problem, request), results, backend, starts, x64=True)


class _Call(NamedTuple):
    """All that is static about one use of the primitive."""

    task: str
    settings: tuple[Hashable, ...]
    backend: Backend
    inputs: jax.tree_util.PyTreeDef  # of the arguments
    results: tuple[jax.ShapeDtypeStruct, ...]  # of one problem
    # Lowering may happen later, under other settings.
    x64: bool
    shaped_for: str | None


def _shaped(dtype: jax.typing.DTypeLike) -> Callable[..., Array]:
    """Makes stand-ins for results of this dtype, from their shapes."""
    return lambda *shape: cast(Array, jax.ShapeDtypeStruct(shape, dtype))


def _run(
    task: str,
    inputs: object,
    results: Results,
    backend: Backend,
    *settings: Hashable,
    x64: bool = False,
) -> Results:
    """`x64` says that the task needs float64 inside, whatever its inputs and results are."""
    leaves, structure = jax.tree.flatten(varying(inputs, inputs))
    shapes, result_structure = jax.tree.flatten(results)
    call = _Call(
        task=task,
        settings=settings,
        backend=backend,
        inputs=structure,
        results=tuple(shapes),
        x64=x64 or x64_is_on(),
        shaped_for=_device.named_platform(),
    )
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
        if platform == "cpu":
            on_grid = call.backend != "xla" and grid.grid_info().platform == "cpu"  # an emulation
            on_grid = on_grid and _why_not_on_a_grid(call, inputs) is None
        else:
            on_grid = _runs_on_gpu(call, inputs, platform)
        if on_grid:
            options = cast(Options, call.settings[0])
            return jax.tree.leaves(numerics(twin.solve)(inputs[0], options, platform))
        if platform == "cpu" and call.backend != "xla":
            if call.task == "solve":
                library.warn_if_slow(entries=batch_size(leaves) * math.prod(leaves[0].shape[1:]))
            if library.backend_info().native:
                return jax.tree.leaves(getattr(twin, call.task)(*inputs, *call.settings))
        return jax.tree.leaves(_defined(call.task, call.settings, shaped_for, inputs))


def _runs_on_gpu(call: _Call, inputs: Sequence[object], platform: str) -> bool:
    """The CUDA kernel has not run on hardware, so it is used only where it is asked for by name."""
    if call.backend != "native":
        return False
    reason: str | None
    if platform != "cuda":
        reason = "there are kernels only for CPUs and CUDA"
    elif (fault := grid.why_not_on_cuda()) is not None:
        reason = f"the CUDA kernel cannot be used: {fault}"
    else:
        reason = _why_not_on_a_grid(call, inputs)
    if reason is not None:
        _say_if_insisted(call.backend, reason)
    return reason is None


def _why_not_on_a_grid(call: _Call, inputs: Sequence[object]) -> str | None:
    if call.task != "solve":
        return f"the CUDA kernel only solves, and does not {_OTHER_TASKS[call.task]}"
    problem, options = cast(Problem, inputs[0]), cast(Options, call.settings[0])
    needed = twin.planner(options).bytes_each(problem, options)
    if needed <= launch.MOST_BYTES_EACH:
        return None
    return (
        f"a problem of {problem.candidates.k:,} candidates and {problem.candidates.p} parameters "
        f"needs {math.ceil(needed / 1024):,} KiB of working memory, and the CUDA kernel has "
        f"{launch.MOST_BYTES_EACH // 1024:,} for each"
    )


def _say_if_insisted(backend: Backend, reason: str) -> None:
    if backend == "native":
        library.warn_once(
            f'backend="native" runs the jax.numpy form here, since {reason}. '
            'backend="auto" does the same without this warning'
        )


def _apply_now(*leaves: Array, call: _Call) -> list[Array]:
    """Outside `jit`, as under `jax.disable_jit`."""
    platform = jax.default_backend()
    return _apply(*leaves, call=call, platform="cuda" if platform == "gpu" else platform)


def _lower(
    context: mlir.LoweringRuleContext, *leaves: mlir.ir.Value, call: _Call, platform: str
) -> Sequence[mlir.ir.Value]:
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
        return [_respond_to_more(leaves, cast(int, axes[-1]), call)], [1]
    folded, outer, inner = fold(leaves, axes)
    results = _task.bind(*folded, call=call)
    return [leaf.reshape(outer, inner, *leaf.shape[1:]) for leaf in results], [0] * len(results)


def _respond_to_more(leaves: Sequence[Array], axis: int, call: _Call) -> Array:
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
