"""`solve`: the options, their checks, and the jitted entry to the methods."""

import functools
import math
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import numerics
from jaxalloc._batching import each
from jaxalloc._inputs import as_floats, as_whole, one_of
from jaxalloc._typing import ArrayLike, Backend, CriterionName, Method, Rows, Stop
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import AnyConstraint, as_listed
from jaxalloc.criteria import Criteria, Criterion, as_criterion
from jaxalloc.methods.weights import multiplicative, working_set
from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import MAX_NEWTON_SIZE, Options, Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Solution
from jaxalloc.solver.arguments import (
    Admitted,
    Arguments,
    admit,
    admit_arguments,
    admit_limits,
    awaited,
    check_backend,
)
from jaxalloc.solver.derivative.rule import with_optimums_derivatives
from jaxalloc.solver.references import measured_optimum
from jaxalloc.solver.sharding import Layout, batch_layout, laid_out, on_batch
from jaxalloc.solver.standardise import Standard, standardise

_METHODS, _STOPS = get_args(Method), get_args(Stop)


def solve(
    candidates: Rows | Candidates | Scenarios,
    criterion: Criteria = "D",
    *,
    method: Method = "auto",
    stop: Stop = "efficiency",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike | None = None,
    init: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    prior: Rows | Candidates | Scenarios | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constraints: Iterable[AnyConstraint] | None = None,
    total: ArrayLike | None = 1.0,
    backend: Backend = "auto",
    record: int | None = None,
) -> Solution:
    """Find weights w >= 0, summing to 1, that optimise a criterion of M = prior + Σ w_l A_l.

    Leading axes of all arrays broadcast, and each problem is solved as if alone. Wrong shapes,
    dtypes and options raise; bad values give that problem a `Status`. `weights`, `value`, `prices`
    and `least_favourable` are differentiable, to any order, in the candidates, `prior`, the limits
    and the criterion's array.

    Args:
        candidates: regressor rows (..., k, p), a `Candidates`, an `average` or a `worst_case`.
        criterion: "D", "A", "I", "E", or a `Linear`, `Contrast`, `Subset`, `Determinant` or
            `Largest`. With scenarios, also a list that has one for each.
        method: "interior-point", or "multiplicative", the paper's, for D and A without prior or
            bounds. "auto" is the former, unless `stop` is "step".
        stop: "efficiency" stops at efficiency_bound >= 1 - tol. "step" is the paper's rule:
            no weight moved by as much as tol, as a share of the total.
        tol: by default 1e-6 in float64 and 1e-4 in float32; there 1e-2 for "E", `Largest`,
            a worst case and floors.
        max_iter: the most updates; by default 10,000, or 100,000 for the multiplicative method.
        init: (..., k) starting weights, of any positive sum.
        mask: (..., k) booleans. A False candidate is ignored, even if it holds NaN.
        prior: (..., p, p) information already in hand, on the scale of one run; or a
            `Candidates`, whose information matrices are summed.
        lower: the least weight, a scalar or (..., k).
        upper: the greatest weight, a scalar or (..., k).
        constraints: a list of `AtMost`, `AtLeast` and `Exactly`, with up to 2,000 rows in all;
            and of up to 32 `Floor`.
        total: the weights' sum; None if only the constraints and bounds limit it.
        backend: "auto" uses the compiled kernels on a CPU. "native" insists that they are
            installed, on a GPU uses the optional CUDA kernel, and warns where it can use neither.
            "xla" uses neither.
        record: keep the start and this many updates in `Solution.path`.
    """
    options = _checked_options(method, stop, backend, record)
    arguments = admit_arguments(mask, init=init, prior=prior, lower=lower, upper=upper)
    arguments |= admit_limits(constraints, total)
    if tol is not None:
        arguments["tol"] = _checked_tol(tol)
    if max_iter is not None:
        arguments["max_iter"] = _checked_max_iter(max_iter)
    admitted = admit(candidates)
    # A letter is quicker to dispatch as a static argument than as a pytree.
    inputs: tuple[Admitted, Criterion | None, Arguments]
    if isinstance(criterion, str):
        letter, inputs = criterion, (admitted, None, arguments)
    else:
        letter, inputs = None, (admitted, as_criterion(criterion), arguments)
    return awaited(_solve((options, batch_layout(*inputs), letter), *inputs))


def check_newton_size(problem: Problem) -> None:
    """Raise if the interior-point method would need too large a system."""
    if (size := working_set.newton_size(problem)) > MAX_NEWTON_SIZE:
        raise ValueError(
            f"{problem.candidates.k:,} candidates with {problem.candidates.p} parameters need "
            f"Newton systems of order {size:,}; the limit is {MAX_NEWTON_SIZE:,}. "
            'Use fewer of either, or method="multiplicative"'
        )


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _solve(
    static: tuple[Options, Layout | None, CriterionName | None],
    candidates: Admitted,
    criterion: Criterion | None,
    arguments: Arguments,
) -> Solution:
    options, layout, letter = static
    defaults = {"max_iter": multiplicative.MAX_ITER} if options.method == "multiplicative" else {}
    named = letter if criterion is None else criterion
    assert named is not None
    problem = laid_out(layout, candidates, named, defaults | arguments)
    _check_combination(problem, options)
    finishes = options.method == "interior-point" and "max_iter" not in arguments
    # In float32 these criteria stop too far from the optimum to be differentiated there.
    finishes &= not (problem.objective.has_kinks and problem.dtype == np.float32)
    run = _solve_batch if finishes else functools.partial(with_optimums_derivatives, _solve_batch)
    found = on_batch(lambda flat: run(flat, options), problem, layout)
    return replace(found, prices=as_listed(found.prices, arguments.get("constraints")))


def _solve_batch(problem: Problem, options: Options) -> Solution:
    return each(functools.partial(_solve_one, options=options), problem)


def _solve_one(problem: Problem, options: Options) -> Solution:
    standard = standardise(problem, options)
    return solution_of(problem, standard, measured_optimum(standard.problem, options).optimum)


def solution_of(problem: Problem, standard: Standard, found: Optimum) -> Solution:
    """The optimum of the problem's `standard` form, in the caller's terms."""
    objective, shift = problem.objective, standard.shift
    found = standard.failed_if_unbounded(problem, found)

    def unless_failed(array: Array, blank: float = jnp.nan) -> Array:
        return jnp.where(found.has_design, array, blank)

    weights, value, path = found.weights, found.value, found.path
    if not problem.sums_to_one:  # NaN is cleared first, or it would reach the total's gradient
        weights = unless_failed(standard.weights(problem, unless_failed(weights, 0)))
        value = unless_failed(problem.value_of(unless_failed(found.score, 0) + shift))
    if path is not None:
        values = problem.value_of(path.value + lax.stop_gradient(shift))
        path = jax.tree.map(unless_failed, replace(path, value=values))
    return Solution(
        weights=weights,
        value=value,
        efficiency_bound=found.bound,
        iterations=found.iterations,
        status=found.status,
        path=path,
        prices=standard.prices(found) if problem.m or objective.floors else None,
        least_favourable=jax.tree.map(unless_failed, _least_favourable(objective, found)),
        scenario_status=None if objective.rule == "single" else found.faults[: objective.rivals],
    )


def _least_favourable(objective: Objective, found: Optimum) -> Array | None:
    """The prior over a worst case's scenarios, or over the rows of `Largest`."""
    if objective.is_worst_case:
        return found.emphasis[: objective.rivals]
    if objective.rule != "single" or objective.aim.family != "largest variance":
        return None
    return (
        found.row_emphasis[0, : objective.aim.columns] if objective.floors else found.row_emphasis
    )


def _checked_options(method: Method, stop: Stop, backend: Backend, record: int | None) -> Options:
    one_of(method, "method", _METHODS)
    one_of(stop, "stop", _STOPS)
    check_backend(backend)
    if method == "auto":
        method = "multiplicative" if stop == "step" else "interior-point"
    if record is not None and (not isinstance(record, int) or isinstance(record, bool)):
        raise TypeError(f"record must be the number of updates to keep, not {record!r}")
    if record is not None and record < 0:
        raise ValueError(f"record must be zero or more, not {record}")
    return Options(method=method, stop=stop, backend=backend, record=record)


def _check_combination(problem: Problem, options: Options) -> None:
    if options.method == "interior-point":
        if options.stop == "step":
            raise ValueError(
                'stop="step" is the rule of method="multiplicative"; '
                'the interior-point method takes stop="efficiency"'
            )
        check_newton_size(problem)
        return
    names = ("prior", "lower", "upper", "constraints")
    extras = [name for name in names if getattr(problem, name) is not None]
    if problem.free_total:
        extras.append("a free total")
    if problem.scenarios:
        extras.append("floors" if problem.objective.floors else "scenarios")
    if not problem.objective.full_rank or problem.objective.aim.has_kinks:
        extras.append("a criterion other than D and A")
    if extras:
        raise ValueError(
            f"the multiplicative method cannot take {' or '.join(extras)}; "
            'use method="interior-point" with stop="efficiency"'
        )


def _checked_tol(tol: ArrayLike) -> Admitted | float:
    if not isinstance(tol, numbers.Real):
        return as_floats(tol, "tol")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be zero or a positive number, not {tol}")
    return float(tol)


def _checked_max_iter(max_iter: ArrayLike) -> Admitted:
    if isinstance(max_iter, int | np.integer) and max_iter < 0:
        raise ValueError(f"max_iter must be zero or more, not {max_iter}")
    return as_whole(max_iter, "max_iter")
