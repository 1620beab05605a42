"""Run a method on a flat batch, in its `jax.numpy` form or its native one."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxalloc._arrays import numerics
from jaxalloc.kernels import native
from jaxalloc.solution import Solution
from jaxalloc.solver import interior_point, multiplicative, working_set
from jaxalloc.solver.batching import batch_size, each, folding_vmap
from jaxalloc.solver.driver import Progress, State, conclude, drive, unstarted, with_path
from jaxalloc.solver.prepare import Prepared, prepare
from jaxalloc.solver.problem import Problem

MAX_NEWTON_SIZE = 8192
_ENTRIES_AT_ONCE = 1 << 24  # bounds the working memory of a batch of large problems


class Options(NamedTuple):
    """The static choices of a solve."""

    method: str = "interior-point"
    stop: str = "efficiency"
    backend: str = "auto"
    record: int | None = None


def run(problem: Problem, options: Options) -> Solution:
    """Solve every problem of the batch."""
    return folding_vmap(functools.partial(_run, options=options))(problem)


def newton_size(problem: Problem) -> int:
    """How many candidates the interior-point method handles at once."""
    k, p = problem.candidates.k, problem.candidates.p
    size = working_set.capacity(p, problem.upper is not None)
    size = k if k <= max(3 * size // 2, 128) else size
    if size > MAX_NEWTON_SIZE:
        raise ValueError(
            f"{k:,} candidates with {p} parameters need Newton systems of order {size:,}; the "
            f'limit is {MAX_NEWTON_SIZE:,}. Use fewer of either, or method="multiplicative"'
        )
    return size


def has_native_form(problem: Problem, options: Options) -> bool:
    """Whether a compiled kernel covers this kind and size of problem."""
    plain = problem.prior is None and problem.lower is None and problem.upper is None
    wanted = options.backend != "xla" and options.record is None
    return wanted and plain and native.covers(problem.candidates, problem.criterion, options.method)


@numerics
def _run(problem: Problem, options: Options) -> Solution:
    if batch_size(problem) == 0:
        state = with_path(_blank(problem), options.record)
    elif has_native_form(problem, options):
        state = lax.platform_dependent(
            problem,
            cpu=functools.partial(_run_native, options=options),
            default=functools.partial(_run_xla, options=options),
        )
    else:
        state = _run_xla(problem, options)
    return conclude(state, problem.tol, problem.max_iter, options.stop)


def _blank(problem: Problem) -> State:
    size, candidates = batch_size(problem), problem.candidates
    weights = jnp.zeros((size, candidates.k), candidates.dtype)
    return State(unstarted(weights, jnp.zeros(size, jnp.int32)))


def _run_native(problem: Problem, options: Options) -> State:
    def advance(problem: Problem, state: State) -> State:
        live = state.progress.live
        results = native.advance(
            problem.candidates,
            problem.criterion,
            (problem.init, problem.tol, problem.max_iter, live),
            options.method,
            options.stop,
        )
        return State(Progress._make([*results, jnp.zeros_like(live)]))

    return drive(advance, problem, _blank(problem), batch_size(problem))


def _run_xla(problem: Problem, options: Options) -> State:
    k, r, p = problem.candidates._array.shape[-3:]
    capped, compiled = problem.upper is not None, options.backend != "xla"
    order = 0 if options.method == "multiplicative" else newton_size(problem)
    prepared = each(lambda one: _prepare(one, whiten=order in (0, k)), problem)
    if options.method == "multiplicative":
        state = each(multiplicative.start, prepared)
        step = functools.partial(multiplicative.advance, stop=options.stop)
    elif order == k:
        state = each(lambda one: interior_point.start(one, capped), prepared)
        step = functools.partial(interior_point.advance, compiled=compiled)
    else:
        state = each(lambda one: working_set.start(one, order, capped), prepared)
        step = functools.partial(working_set.advance, capped=capped, compiled=compiled)
    advance = functools.partial(each, step)
    affordable = max(_ENTRIES_AT_ONCE // (k * r * p + 4 * order**2), 1)
    width = min(max(batch_size(problem) // 16, 32), affordable)
    return drive(advance, prepared, with_path(state, options.record), width)._replace(private=None)


def _prepare(problem: Problem, whiten: bool) -> Prepared:
    prepared = prepare(problem)
    return prepared._replace(factors=prepared.whitened()) if whiten else prepared
