"""The compiled twin of `methods/tasks.py`. `cpp/binding.cc` reads the arguments in this order."""

from collections.abc import Sequence
from typing import get_args

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxalloc._arrays import varying
from jaxalloc._batching import batch_size
from jaxalloc.problem import (
    Counts,
    GoalKind,
    Information,
    Linearised,
    Optimum,
    Options,
    Problem,
    Quest,
    Verdict,
)
from jaxalloc.solution import Solution

Result = tuple[tuple[int, ...], DTypeLike]  # the shape for one problem, and the dtype


def solve(problem: Problem, options: Options) -> Optimum:
    k, p, real = problem.candidates.k, problem.candidates.p, problem.dtype
    scalars: list[Result] = [((), real), ((), real), ((), np.int32), ((), np.int32)]
    copies, columns = max(problem.scenarios, 1), problem.dual_columns
    more: list[Result] = [
        ((copies * p, columns), real),
        ((problem.m,), real),
        ((problem.scenarios,), np.int32),
    ]
    weights, value, bound, iterations, status, dual, multipliers, faults = _on_problem(
        "solve",
        problem,
        [((k,), real), *scalars, *more],
        multiplicative=np.bool_(options.method == "multiplicative"),
        step_rule=np.bool_(options.stop == "step"),
        as_score=np.bool_(problem.is_general),
    )
    solution = Solution(weights, value, bound, iterations, status)
    if not problem.is_general:
        return Optimum(solution, dual)
    duals = dual.reshape(len(dual), copies, p, columns)
    return Optimum(solution, duals, multipliers, faults, multipliers[:, :0])


def evaluate(problem: Problem) -> Verdict:
    k, real = problem.candidates.k, problem.dtype
    return Verdict(*_on_problem("evaluate", problem, [((), real), ((k,), real), ((), real)]))


def dependent_columns(problem: Problem) -> Array:
    return _on_problem("dependent_columns", problem, [((problem.candidates.p,), bool)])[0]


def own_transform(problem: Problem, dual: Array) -> Array:
    p = problem.candidates.p
    return _on_problem("own_transform", problem, [((p, p), problem.dtype)], dual)[0]


def respond(optimum: Linearised, pulls: Array) -> Array:
    return _call(
        "respond",
        batch_size((optimum, pulls)),
        [_factors(optimum.candidates), optimum.free, optimum.transform, optimum.slope, pulls],
        [(pulls.shape[1:], pulls.dtype)],
        determinant=np.bool_(optimum.determinant),
    )[0]


def exchange(problem: Problem, quest: Quest, starts: int) -> Counts:
    results: list[Result] = [((problem.candidates.k,), np.int32), ((), np.int32)]
    return Counts(*_on_problem("exchange", problem, results, *quest, starts=np.int32(starts)))


def _on_problem(
    task: str, problem: Problem, results: list[Result], *more: Array, **settings: np.generic
) -> Sequence[Array]:
    candidates, prior, goal = problem.candidates, problem.prior, problem.goal
    target = goal.target
    if target is not None and goal.kind == "matrix":
        target = _matrix_root(target)
    rules, blend = problem.constraints, problem.blend

    def merged(array: Array | None) -> Array | None:
        """With the scenarios end to end."""
        return array if array is None or blend is None else lax.collapse(array, 1, 3)

    arguments = [
        *(merged(_factors(candidates)), candidates.mask),
        *((None, None) if prior is None else (merged(_factors(prior)), prior.mask)),
        *(candidates.parameters, merged(target), problem.lower, problem.upper, problem.init),
        *(problem.tol, problem.max_iter),
        *((None,) * 4 if rules is None else (rules.rows, rules.limits, rules.sizes, rules.equal)),
        *(None if blend is None else blend.probabilities, *more),
    ]
    return _call(
        task,
        batch_size((problem, more)),
        arguments,
        results,
        goal=np.int32(get_args(GoalKind).index(goal.kind)),
        determinant=np.bool_(goal.determinant),
        squared=np.bool_(candidates.squared),
        squared_prior=np.bool_(prior is not None and prior.squared),
        scenarios=np.int32(problem.scenarios),
        logarithmic=np.bool_(blend is None or blend.rule == "log"),
        **settings,
    )


def _factors(listed: Information) -> Array:
    return _matrix_root(listed.array) if listed.squared else listed.array


def _matrix_root(matrices: Array) -> Array:
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    (roots,) = _call("matrix_root", len(flat), [flat], [(flat.shape[1:], flat.dtype)])
    return roots.reshape(matrices.shape)


def _call(
    task: str,
    size: int,
    arguments: Sequence[ArrayLike | None],
    results: list[Result],
    **settings: np.generic,
) -> Sequence[Array]:
    """An empty array stands for an argument that is None."""
    absent = np.zeros((0, 0, 0, 0), np.float32)
    given = [absent if argument is None else argument for argument in arguments]
    shapes = [jax.ShapeDtypeStruct((size, *shape), dtype) for shape, dtype in results]
    return jax.ffi.ffi_call(f"jaxalloc_{task}", shapes)(*varying(given, given), **settings)
