"""Call the compiled CPU kernels."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxalloc._arrays import varying
from jaxalloc._batching import batch_size
from jaxalloc.problem import Optimum, Options, Problem
from jaxalloc.solution import Solution, Status


def covers(task: str, inputs: tuple, settings: tuple) -> bool:
    """Whether a kernel handles this task, kind and size of problem."""
    if task != "solve":
        return False
    (problem,), (options,) = inputs, settings
    k, r, p = problem.candidates.array.shape[-3:]
    small = max(k * r * p, p * p) <= 1 << 15
    small &= options.method == "multiplicative" or (k <= 256 and k * r <= 512)
    plain = problem.prior is None and not problem.bounded and not problem.candidates.squared
    return small and plain and problem.goal.full_rank


def solve(problem: Problem, options: Options) -> Optimum:
    size, listed, dtype = batch_size(problem), problem.candidates, problem.dtype
    shapes = [((listed.k,), dtype), *[((), dtype)] * 3, *[((), "int32")] * 2, *[((0,), dtype)] * 2]
    results = [jax.ShapeDtypeStruct((size, *shape), kind) for shape, kind in shapes]
    outputs = jax.ffi.ffi_call(f"jaxalloc_{dtype.name}", results)(
        listed.array,
        listed.present,
        listed.own_p,
        jnp.ones(listed.k, dtype) if problem.init is None else problem.init,
        problem.tol,
        problem.max_iter,
        jnp.ones(size, bool),
        task=np.int32(options.method == "interior-point"),
        trace=np.bool_(not problem.goal.determinant),
        step_rule=np.bool_(options.stop == "step"),
        squared=np.bool_(False),
    )
    weights, value, bound, step, iterations, fault, *_ = varying(tuple(outputs), problem)
    met = step < problem.tol if options.stop == "step" else 1 - bound <= problem.tol
    unmet = jnp.where(iterations >= problem.max_iter, Status.MAX_ITERATIONS, Status.STALLED)
    status = jnp.where(fault != 0, fault, jnp.where(met, 0, unmet)).astype(jnp.int32)
    blank = jnp.where(fault != 0, jnp.nan, 0).astype(dtype)
    solution = Solution(weights + blank[:, None], value + blank, bound + blank, iterations, status)
    return Optimum(solution, jnp.zeros((size, listed.p, 0), dtype))
