"""The compiled twin of `methods/tasks.py`. `frame.h` reads the arguments in this order."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxalloc._arrays import varying
from jaxalloc._batching import batch_size
from jaxalloc._linalg import matrix_root
from jaxalloc.native import threads, warps
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Aim, Family, ScenarioRule, TargetKind
from jaxalloc.problem.precision import cast
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.problem.results import Counts, Linearised, Multipliers, Optimum, RunRequest, Verdict

Result = tuple[tuple[int, ...], DTypeLike]  # the shape for one problem, and the dtype
Root = Callable[[Array], Array]  # F with F'F = A, for each matrix A

_CONSTRAINTS = ("rows", "limits", "sizes", "equal")
_MOST_INLINE = 1 << 16  # entries in a batch
_INLINE_OPERATIONS = 1000  # XLA runs a program with more than this many on a thread of its own


def solve(problem: Problem, options: Options, grid: str | None = None) -> Optimum:
    """With `grid`, the name of a platform, the batch is solved on a grid of threads there."""
    k, p, real = problem.candidates.k, problem.candidates.p, options.search_dtype(problem)
    objective = problem.objective
    scalars: list[Result] = [((), real), ((), real), ((), np.int32), ((), np.int32)]
    more: list[Result] = [
        ((max(problem.scenarios, 1) * p, problem.dual_shape[-1]), real),
        ((problem.m,), real),
        *[((problem.scenarios if objective.has_kinks else 0,), real)] * 2,
        ((max(problem.scenarios, 1), objective.most_rows), real),
        ((problem.scenarios,), np.int32),
    ]
    size = batch_size(problem)
    results = _for_each(size, [((k,), real), *scalars, *more])
    settings = _settings(problem) | {
        "multiplicative": np.bool_(options.method == "multiplicative"),
        "step_rule": np.bool_(options.stop == "step"),
        "as_score": np.bool_(not problem.is_plain),
        "was_float": np.bool_(options.precise),
    }
    if grid is None:
        if options.method == "multiplicative" or _is_large(problem):
            problem = _in_the_background(problem)
        found = _call("solve", cast(_arguments(problem, _matrix_root), real), results, settings)
    else:
        launch = planner(options).plan(problem, options, size, grid)
        found = _call(
            "solve_on_grid",
            [*cast(_arguments(problem, matrix_root), real), *launch.arguments],
            results + launch.buffers,
            settings | launch.settings,
        )[: len(results)]
    weights, figure, bound, iterations, status, *proof = cast(found, problem.dtype)
    dual, multipliers, emphasis, scores, rows, faults = proof
    return Optimum(
        weights=weights,
        score=problem.score_of(figure) if problem.is_plain else figure,
        value=figure if problem.is_plain else problem.value_of(figure),
        bound=bound,
        iterations=iterations,
        status=status,
        dual=dual.reshape(size, *problem.dual_shape),
        multipliers=multipliers,
        emphasis=emphasis,
        scores=scores,
        row_emphasis=rows if problem.scenarios else rows[:, 0],
        faults=faults,
    )


def planner(options: Options) -> ModuleType:
    """The module that plans this method's launches on a grid."""
    return warps if options.method == "multiplicative" else threads


def evaluate(problem: Problem) -> Verdict:
    k, real = problem.candidates.k, problem.dtype
    if _is_large(problem):
        problem = _in_the_background(problem)
    return Verdict(*_on_problem("evaluate", problem, [((), real), ((k,), real), ((), real)]))


def dependent_columns(problem: Problem) -> Array:
    return _on_problem("dependent_columns", problem, [((problem.candidates.p,), bool)])[0]


def own_transform(problem: Problem, dual: Array) -> Array:
    p = problem.candidates.p
    return _on_problem("own_transform", problem, [((p, p), problem.dtype)], dual)[0]


def respond(optimum: Linearised, pulls: Array) -> Array:
    factors = _factors(optimum.candidates, _matrix_root)
    return _call(
        "respond",
        [factors, optimum.free, optimum.transform, optimum.slope, pulls],
        _for_each(batch_size((optimum, pulls)), [(pulls.shape[1:], pulls.dtype)]),
        {"determinant": np.bool_(optimum.determinant)},
    )[0]


def least_multipliers(problem: Problem, dual: Array, given: Array) -> Multipliers:
    results: list[Result] = [((problem.m,), problem.dtype), ((problem.candidates.k,), bool)]
    dual = dual if problem.scenarios else dual[:, None]
    return Multipliers(*_on_problem("least_multipliers", problem, results, dual, given))


def exchange(problem: Problem, request: RunRequest, starts: int) -> Counts:
    results: list[Result] = [((problem.candidates.k,), np.int32), ((), np.int32)]
    problem = _in_the_background(problem)
    return Counts(*_on_problem("exchange", problem, results, *request, starts=np.int32(starts)))


def _is_large(problem: Problem) -> bool:
    """Whether a call may take long enough for someone to want to interrupt it."""
    each = math.prod(problem.candidates.array.shape[1:])
    each += problem.m * (problem.m + problem.candidates.k)
    return batch_size(problem) * each > _MOST_INLINE


def _in_the_background(problem: Problem) -> Problem:
    """The same problem, after arithmetic that has no effect but to be counted.

    XLA counts no operations for our calls, and runs a program that has very few on the caller's
    own thread. There Python could not raise `KeyboardInterrupt` until the call had ended.
    """
    steps = jnp.arange(-(-_INLINE_OPERATIONS // len(problem.tol)), dtype=problem.dtype)
    tol = (lax.optimization_barrier(problem.tol)[:, None] + steps).min(1)
    return replace(problem, tol=tol)


def _on_problem(
    task: str, problem: Problem, results: list[Result], *more: Array, **settings: np.generic
) -> Sequence[Array]:
    return _call(
        task,
        [*_arguments(problem, _matrix_root), *more],
        _for_each(batch_size((problem, more)), results),
        _settings(problem) | settings,
    )


def _arguments(problem: Problem, root: Root) -> list[ArrayLike | None]:
    candidates, prior, objective = problem.candidates, problem.prior, problem.objective
    target = _target(problem, root)
    constraints, aims = problem.constraints, objective.aims

    def merged(array: Array | None) -> Array | None:
        """With the scenarios end to end."""
        return array if array is None or not problem.scenarios else lax.collapse(array, 1, 3)

    return [
        *(merged(_factors(candidates, root)), candidates.mask),
        *((None, None) if prior is None else (merged(_factors(prior, root)), prior.mask)),
        *(candidates.parameters, merged(target), problem.lower, problem.upper, problem.init),
        *(problem.tol, problem.max_iter),
        *(None if constraints is None else getattr(constraints, name) for name in _CONSTRAINTS),
        None if objective.probabilities is None else objective.shares,
        objective.references,
        objective.doubts,
        np.array([_numbered(aim) for aim in aims], np.int32) if len(aims) > 1 else None,
    ]


def _target(problem: Problem, root: Root) -> Array | None:
    """K, for the aims that have KK' too."""
    target, p = problem.objective.target, problem.candidates.p
    for aim, span in problem.objective.spans():
        if target is None or aim.kind != "matrix":
            continue
        if len(problem.objective.aims) == 1:
            return root(target).mT
        target = target.at[:, span, :, :p].set(root(target[:, span, :, :p]).mT)
    return target


def _numbered(aim: Aim) -> tuple[int, int, int, int]:
    """As `Aim` in cpp/platform/problem.h."""
    kind, family = get_args(TargetKind).index(aim.kind), get_args(Family).index(aim.family)
    return kind, family, aim.columns, aim.scenarios


def _settings(problem: Problem) -> dict[str, np.generic]:
    kind, family, columns, _ = _numbered(problem.objective.aim)
    return {
        "kind": np.int32(kind),
        "family": np.int32(family),
        "columns": np.int32(columns),
        "squared": np.bool_(problem.candidates.squared),
        "squared_prior": np.bool_(problem.prior is not None and problem.prior.squared),
        "was_float": np.bool_(False),
        "scenarios": np.int32(problem.scenarios),
        "rivals": np.int32(problem.objective.rivals),
        "rule": np.int32(("single", *get_args(ScenarioRule)).index(problem.objective.rule)),
    }


def _factors(listed: Information, root: Root) -> Array:
    return root(listed.array) if listed.squared else listed.array


def _matrix_root(matrices: Array) -> Array:
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    (roots,) = _call("matrix_root", [flat], [jax.ShapeDtypeStruct(flat.shape, flat.dtype)], {})
    return roots.reshape(matrices.shape)


def _for_each(size: int, results: list[Result]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((size, *shape), dtype) for shape, dtype in results]


def _call(
    task: str,
    arguments: Sequence[ArrayLike | None],
    results: list[jax.ShapeDtypeStruct],
    settings: dict[str, np.generic],
) -> Sequence[Array]:
    """An empty array stands for an argument that is None."""
    absent = np.zeros((0, 0, 0, 0), np.float32)
    given = [absent if argument is None else argument for argument in arguments]
    return jax.ffi.ffi_call(f"jaxalloc_{task}", results)(*varying(given, given), **settings)
