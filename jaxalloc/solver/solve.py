"""`solve`: the options, their checks, and the jitted entry to the methods."""

import functools
import math
import numbers
from typing import Any

import jax
import numpy as np

from jaxalloc._arrays import as_array, check_entries, numerics, one_of
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.kernels import native
from jaxalloc.solution import Solution
from jaxalloc.solver import interior_point, multiplicative
from jaxalloc.solver.derivative import differentiable_run
from jaxalloc.solver.forms import Options
from jaxalloc.solver.problem import Problem, checked_problem
from jaxalloc.solver.sharding import batch_layout, on_batch

_INT32_MAX = 2**31 - 1


def solve(
    candidates: Any,
    criterion: str | Criterion = "D",
    *,
    method: str = "auto",
    stop: str = "efficiency",
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    mask: Any = None,
    prior: Any = None,
    lower: Any = None,
    upper: Any = None,
    backend: str = "auto",
    record: int | None = None,
) -> Solution:
    """Find weights w >= 0, summing to 1, that optimise a criterion of M = prior + Σ w_l A_l.

    Leading axes of all arrays broadcast, and each problem is solved as if alone. Wrong shapes,
    dtypes and options raise; bad values give that problem a `Status`. `weights` and `value` are
    differentiable in the candidates, `prior`, `lower`, `upper` and the criterion's array.

    Args:
        candidates: regressor rows (..., k, p), or a `Candidates`.
        criterion: "D", "A", "I", or a `Linear`, `Contrast` or `Subset`.
        method: "interior-point", or "multiplicative", the paper's, for D and A without prior or
            bounds. "auto" is the former, unless `stop` is "step".
        stop: "efficiency" stops at efficiency_bound >= 1 - tol. "step" is the paper's rule:
            no weight moved by as much as tol.
        tol: by default 1e-6 in float64 and 1e-4 in float32.
        max_iter: the most updates; by default 10,000, or 100,000 for the multiplicative method.
        init: (..., k) starting weights, of any positive sum.
        mask: (..., k) booleans. A False candidate is ignored, even if it holds NaN.
        prior: (..., p, p) information already in hand, on the scale of one run; or a
            `Candidates`, whose information matrices are summed.
        lower: the least weight, a scalar or (..., k).
        upper: the greatest weight, a scalar or (..., k).
        backend: "auto" uses the compiled CPU kernels where they apply, "native" also insists
            that they are installed, and "xla" never uses them.
        record: keep the start and this many updates in `Solution.path`.
    """
    one_of(method, "method", ("auto", "multiplicative", "interior-point"))
    one_of(stop, "stop", ("efficiency", "step"))
    one_of(backend, "backend", ("auto", "xla", "native"))
    if method == "auto":
        method = "multiplicative" if stop == "step" else "interior-point"
    if record is not None and not (isinstance(record, int) and not isinstance(record, bool)):
        raise TypeError(f"record must be the number of updates to keep, not {record!r}")
    if record is not None and record < 0:
        raise ValueError(f"record must be zero or more, not {record}")
    named = isinstance(criterion, str)
    arrays = arguments(init=init, mask=mask, prior=prior, lower=lower, upper=upper)
    if tol is not None:
        arrays["tol"] = _checked_tol(tol)
    if max_iter is not None:
        arrays["max_iter"] = _checked_max_iter(max_iter)
    candidates = sized(candidates)
    static = (criterion if named else None, batch_layout(candidates), method, stop, backend, record)
    return _solve(static, candidates, None if named else as_criterion(criterion), arrays)


def arguments(**given: Any) -> dict[str, Any]:
    """The arguments that are not None, with lists made arrays so that `jit` sees one leaf."""
    return {
        name: value if isinstance(value, Candidates) else as_array(value, name)
        for name, value in given.items()
        if value is not None
    }


def sized(candidates: Any) -> Any:
    """`candidates` ready for `jit`, refused if too large before they are copied to a device."""
    if isinstance(candidates, (jax.Array, Candidates)):
        return candidates
    rows = as_array(candidates, "candidates")
    check_entries(rows.shape[-2:], "candidates")
    return rows


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _solve(static: Any, candidates: Any, criterion: Any, arrays: dict[str, Any]) -> Solution:
    name, layout, *choices = static
    options = Options(*choices)
    method = multiplicative if options.method == "multiplicative" else interior_point
    problem = checked_problem(
        candidates, criterion if name is None else name, **{"max_iter": method.MAX_ITER, **arrays}
    )
    _check_combination(problem, options)
    finishes = options.method == "interior-point" and "max_iter" not in arrays
    return on_batch(lambda flat: differentiable_run(flat, options, finishes), problem, layout)


def _check_combination(problem: Problem, options: Options) -> None:
    if options.backend == "native":
        native.require()
    if options.method == "interior-point":
        if options.stop == "step":
            raise ValueError(
                'stop="step" is the rule of method="multiplicative"; '
                'the interior-point method takes stop="efficiency"'
            )
        return
    extras = [name for name in ("prior", "lower", "upper") if getattr(problem, name) is not None]
    if not problem.criterion._full_rank:
        extras.append("a criterion other than D and A")
    if extras:
        raise ValueError(
            f"the multiplicative method cannot take {' or '.join(extras)}; "
            'use method="interior-point" with stop="efficiency"'
        )


def _checked_tol(tol: Any) -> Any:
    if not isinstance(tol, numbers.Real):
        return as_array(tol, "tol")
    if not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be zero or a positive number, not {tol}")
    return float(tol)


def _checked_max_iter(max_iter: Any) -> Any:
    if isinstance(max_iter, bool) or not isinstance(max_iter, int | np.integer):
        return as_array(max_iter, "max_iter")
    if max_iter < 0:
        raise ValueError(f"max_iter must be zero or more, not {max_iter}")
    return min(int(max_iter), _INT32_MAX)
