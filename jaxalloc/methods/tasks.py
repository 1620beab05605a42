"""What can be asked about a flat batch. `solver/dispatch.py` describes each task."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxalloc._batching import batch_size, each
from jaxalloc._device import on_cpu
from jaxalloc.methods.objective import linearise
from jaxalloc.methods.objective.evaluate import evaluate_one
from jaxalloc.methods.prepare.prepared import Prepared, mean_of, prepare
from jaxalloc.methods.prepare.rank import find_dependence
from jaxalloc.methods.prepare.whiten import decompose
from jaxalloc.methods.runs.search import find_counts
from jaxalloc.methods.weights import (
    driver,
    interior_point,
    multiplicative,
    multipliers,
    precision,
    working_set,
)
from jaxalloc.methods.weights.driver import State
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.problem.results import Counts, Linearised, Multipliers, Optimum, RunRequest, Verdict

_CPU_ENTRIES, _GPU_ENTRIES = 1 << 24, 1 << 28  # bound the working memory of one pass
_SHARE_AT_ONCE, _LEAST_AT_ONCE = 16, 32  # on a CPU it advances a 16th of the batch, or 32 problems
_GPU_UPDATES = 8  # of the paper's method, between two looks at the masks


def solve(problem: Problem, options: Options) -> Optimum:
    """Choose the method, and drive it to the end."""
    k, r, p = problem.candidates.array.shape[-3:]
    order = 0 if options.method == "multiplicative" else working_set.newton_size(problem)
    in_rounds = order > 0 and (order < k or problem.m > 0 or problem.objective.floors > 0)
    start, advance = _method(options, order, in_rounds)

    def begin(problem: Problem) -> tuple[Prepared, State]:
        prepared = precision.widened(prepare(problem)) if options.precise else prepare(problem)
        if not in_rounds:  # a round whitens its own members
            prepared = prepared.whitened()
        return prepared, start(prepared)

    def end(problem: Problem, prepared: Prepared, state: State) -> Optimum:
        found = driver.conclude(problem, prepared, state, options.stop)
        return precision.narrowed(found, problem) if options.precise else found

    prepared, state = each(begin, problem)
    width = _width(batch_size(problem), max(problem.scenarios, 1) * k * r * p + 4 * order**2)
    updates = _GPU_UPDATES if options.method == "multiplicative" and not on_cpu() else 1
    state = driver.drive(advance, prepared, driver.with_path(state, options.record), width, updates)
    return each(end, problem, prepared, state)


def evaluate(problem: Problem) -> Verdict:
    return each(evaluate_one, problem)


def dependent_columns(problem: Problem) -> Array:
    def find(problem: Problem) -> Array:
        mean = mean_of(problem, problem.candidates.present)
        spectrum = decompose(mean)
        dependence = find_dependence(mean, spectrum)
        real = jnp.diag(problem.candidates.identity) > 0
        return dependence.columns & dependence.proven & spectrum.finite & real

    return each(find, problem)


def own_transform(problem: Problem, dual: Array) -> Array:
    return each(linearise.own_transform, problem, dual)


def respond(optimum: Linearised, pulls: Array) -> Array:
    return each(linearise.respond, optimum, pulls)


def least_multipliers(problem: Problem, dual: Array, given: Array) -> Multipliers:
    return each(multipliers.least_multipliers, problem, dual, given)


def exchange(problem: Problem, request: RunRequest, starts: int) -> Counts:
    return each(functools.partial(find_counts, starts=starts), problem, request)


def _method(
    options: Options, order: int, in_rounds: bool
) -> tuple[Callable[[Prepared], State], Callable[[Prepared, State], State]]:
    """How it starts, and how it advances."""
    if options.method == "multiplicative":
        return multiplicative.start, functools.partial(multiplicative.advance, stop=options.stop)
    if in_rounds:
        return functools.partial(working_set.start, size=order), working_set.advance
    return interior_point.start, interior_point.advance


def _width(size: int, entries_each: int) -> int:
    """How many problems one pass advances. A GPU has the width to carry finished ones along."""
    if not on_cpu():
        return max(_GPU_ENTRIES // entries_each, 1)
    affordable = max(_CPU_ENTRIES // entries_each, 1)
    return min(max(size // _SHARE_AT_ONCE, _LEAST_AT_ONCE), affordable)
