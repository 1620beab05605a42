"""What can be asked about a flat batch. `solver/forms.py` describes each task."""

import functools
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxalloc._batching import batch_size, each
from jaxalloc._device import on_cpu
from jaxalloc.methods import interior_point, linearise, multiplicative, working_set
from jaxalloc.methods.driver import conclude, drive, with_path
from jaxalloc.methods.evaluate import judge
from jaxalloc.methods.exchange import find_counts
from jaxalloc.methods.general import multipliers, precision, rounds
from jaxalloc.methods.prepare import Prepared, mean_of, prepare
from jaxalloc.methods.rank import find_dependence
from jaxalloc.methods.whiten import decompose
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

_CPU_ENTRIES, _GPU_ENTRIES = 1 << 24, 1 << 28  # bound the working memory of one pass
_SHARE_AT_ONCE, _LEAST_AT_ONCE = 16, 32  # on a CPU it advances a 16th of the batch, or 32 problems
_GPU_UPDATES = 8  # of the paper's method, between two looks at the masks


def solve(problem: Problem, options: Options) -> Optimum:
    if problem.is_general:
        return each(rounds.solve, problem)
    k, r, p = problem.candidates.array.shape[-3:]
    order = 0 if options.method == "multiplicative" else working_set.newton_size(problem)
    prepared = each(_whitened if order in (0, k) else prepare, problem)
    if options.method == "multiplicative":
        state = each(multiplicative.start, prepared)
        step = functools.partial(multiplicative.advance, stop=options.stop)
    elif order == k:
        state = each(interior_point.start, prepared)
        step = functools.partial(interior_point.advance)
    else:
        state = each(functools.partial(working_set.start, size=order), prepared)
        step = functools.partial(working_set.advance)
    width = _width(batch_size(problem), k * r * p + 4 * order**2)
    updates = _GPU_UPDATES if options.method == "multiplicative" and not on_cpu() else 1
    state = with_path(state, options.record)
    state = drive(functools.partial(each, step), prepared, state, width, updates)
    solution = conclude(state, problem.tol, problem.max_iter, options.stop)
    return Optimum(solution, prepared.basis.transform @ state.progress.dual)


def solve_in_float64(problem: Problem, options: Options) -> Optimum:
    return each(precision.solve_widened, problem)


def evaluate(problem: Problem) -> Verdict:
    return each(judge, problem)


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


def exchange(problem: Problem, quest: Quest, starts: int) -> Counts:
    return each(functools.partial(find_counts, starts=starts), problem, quest)


def _width(size: int, entries_each: int) -> int:
    """How many problems one pass advances. A GPU has the width to carry finished ones along."""
    if not on_cpu():
        return max(_GPU_ENTRIES // entries_each, 1)
    affordable = max(_CPU_ENTRIES // entries_each, 1)
    return min(max(size // _SHARE_AT_ONCE, _LEAST_AT_ONCE), affordable)


def _whitened(problem: Problem) -> Prepared:
    prepared = prepare(problem)
    return replace(prepared, factors=prepared.whitened())
