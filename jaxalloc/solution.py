"""What the solver returns: weights, their certificate and a status for each problem."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxalloc._arrays import x64_is_on
from jaxalloc._text import some_of
from jaxalloc._typing import Index


class Status(enum.IntEnum):
    """How a problem ended. From SINGULAR on, it has NaN weights."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    STALLED = 2
    SINGULAR = 3
    INVALID_INPUT = 4
    INFEASIBLE = 5
    UNBOUNDED = 6
    OUT_OF_MEMORY = 7


ADVICE = {
    Status.MAX_ITERATIONS: (
        "max_iter updates did not meet the stopping rule. The bound is valid, and so are the "
        "weights, unless it is 0 and there are constraints. Raise max_iter or loosen tol; in place "
        'of the multiplicative method, use method="interior-point"'
    ),
    Status.STALLED: (
        "precision ran out before tol was met. The weights and their bound are valid; loosen tol, "
        "centre nearly dependent columns, or use float64 (JAX_ENABLE_X64=1). With floors, a bound "
        "of 0 means that they could be neither met nor refuted; lower them"
    ),
    Status.SINGULAR: (
        "the candidates, or those that init or the limits allow, cannot estimate the criterion at "
        "this precision, or that of a Floor. For raw powers and other nearly dependent columns, "
        "centre the variables first, or use float64 (JAX_ENABLE_X64=1). ja.dependent_columns names "
        "any columns that are truly dependent; those need more candidates, a prior or a smaller "
        "model"
    ),
    Status.INVALID_INPUT: (
        "an input holds NaN or infinity, a matrix is asymmetric or indefinite, the criterion or "
        "init is all zero, a Determinant's rows are dependent, total is not positive, a "
        "probability is negative, a Floor's efficiency is not from 0 to below 1, init or lower is "
        "negative, or mask leaves no candidate. Or, in a model: a parameter is impossible, the "
        "mean overflows, an error variance is 0 or lost in rounding, a likelihood's outcomes "
        "miss probability or do not follow its log density, or odeint's derivative is unstable "
        "(use diffrax or fixed steps). Correct the values, or mask the candidates that are not "
        "finite; against overflow, use smaller units or float64"
    ),
    Status.INFEASIBLE: (
        "no weights within the bounds sum to 1, or to your total. Keep lower <= upper and "
        "sum(lower) <= 1 <= sum(upper)"
    ),
    Status.UNBOUNDED: (
        "with total=None nothing limits some weights. Give every candidate a cost under AtMost, "
        "or an upper bound, or give a total"
    ),
    Status.OUT_OF_MEMORY: (
        "the search outgrew the memory that the CUDA kernel has for one problem. Solve it with "
        'backend="xla", or on the CPU'
    ),
}

_NARROWED = (
    "JAX's x64 mode is off, so any float64 input was narrowed to float32. To keep its digits, set "
    'JAX_ENABLE_X64=1 or call jax.config.update("jax_enable_x64", True).'
)
_PRECISION_MAY_MATTER = (
    Status.MAX_ITERATIONS,
    Status.STALLED,
    Status.SINGULAR,
    Status.INVALID_INPUT,
)
_PROBLEMS_LISTED, _CANDIDATES_LISTED = 8, 12


class Batched(Protocol):
    """The result of a batch: a pytree, whose `value` has just the batch's axes."""

    @property
    def value(self) -> Array: ...


Result = TypeVar("Result", bound=Batched)


class SolveError(RuntimeError):
    """Raised by `check()` when a problem did not converge."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Path:
    """A run's progress. Entry h of the last axis follows update h; NaN once the run has ended.

    Attributes:
        value: the criterion's value.
        step: the largest change in a weight; NaN for entry 0, the start.
        efficiency_bound: the certificate.
    """

    value: Array
    step: Array
    efficiency_bound: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of `solve`: an immutable pytree of arrays with the batch's leading axes.

    Attributes:
        weights: (..., k) the share of the runs for each candidate.
        value: the criterion at these weights.
        efficiency_bound: a lower bound on their efficiency against the best feasible design.
        iterations: the number of updates made.
        status: a `Status` code.
        path: None unless `record` was given. Its `value`, `step` and `efficiency_bound` have an
            entry for the start and for each update, and are NaN once the run has ended.
        prices: None without constraints. (..., m) the gain in log efficiency for one more unit of
            each limit, or of a floor's efficiency, in order. For `INFEASIBLE`, those
            in conflict are not zero.
        least_favourable: for a worst case or `Largest`, (..., S) the prior over the scenarios, or
            the rows, under which this design is also the best on average.
        scenario_status: with scenarios, (..., S) a `Status` code that is not 0 for those that
            failed the problem.
    """

    weights: Array
    value: Array
    efficiency_bound: Array
    iterations: Array
    status: Array
    path: Path | None = None
    prices: Array | None = None
    least_favourable: Array | None = None
    scenario_status: Array | None = None

    @property
    def converged(self) -> Array:
        """True where the chosen stopping rule was met."""
        return self.status == int(Status.CONVERGED)

    def check(self) -> Self:
        """Return the solution, or raise `SolveError` naming the failures, causes and remedies."""
        raise_failures(
            self.status, lambda status, at: explain(status, at, self.prices, self.scenario_status)
        )
        return self

    def __getitem__(self, index: Index) -> Self:
        return indexed(self, index)

    def __repr__(self) -> str:
        return describe(self, "weights", ("value", "efficiency_bound", "iterations"))


def indexed(result: Result, index: Index) -> Result:
    """The results of some of the batch's problems."""
    places, own = np.arange(result.value.size).reshape(result.value.shape), result.value.ndim
    concrete = not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(index))
    chosen = (places if concrete else jax.numpy.asarray(places))[index]  # type: ignore[index]
    return jax.tree.map(lambda leaf: leaf.reshape(places.size, *leaf.shape[own:])[chosen], result)


def explain(
    status: Status, index: tuple[int, ...], prices: Array | None, scenarios: Array | None
) -> str:
    """The cause and remedy of one problem's status, naming its constraints or scenarios."""
    if status == Status.INFEASIBLE and prices is not None:
        conflict = np.flatnonzero(np.nan_to_num(np.asarray(prices)[index]))
        if len(conflict):
            return (
                f"no weights meet {_listing('constraint', conflict)} (rows counted from 0), "
                "within the bounds and the total. Relax one of these"
            )
    if scenarios is not None:
        failed = np.flatnonzero(np.asarray(scenarios)[index] == status)
        if len(failed):
            return f"in {_listing('scenario', failed)} (counted from 0), {ADVICE[status]}"
    return ADVICE[status]


def _listing(noun: str, numbers: np.ndarray) -> str:
    names = some_of([str(number) for number in numbers], _CANDIDATES_LISTED)
    return f"{noun}s {names}" if len(numbers) > 1 else f"{noun} {names}"


def raise_failures(codes: Array, advise: Callable[[Status, tuple[int, ...]], str]) -> None:
    """Raise `SolveError` unless all converged; `advise` explains a status at a batch index."""
    if isinstance(codes, jax.core.Tracer):
        raise TypeError("check() runs on the host: call it outside jit and vmap, or use .converged")
    status = np.asarray(codes)
    lines = []
    for code in np.unique(status[status != Status.CONVERGED]):
        found = [tuple(map(int, index)) for index in np.argwhere(status == code)]
        where = _naming(found) if status.ndim else ""
        lines.append(f"{Status(code).name}{where}: {advise(Status(code), found[0])}.")
    if not lines:
        return
    if status.ndim:
        lines.insert(0, f"{np.count_nonzero(status)} of {status.size} problems did not converge.")
    if not x64_is_on() and np.isin(status, _PRECISION_MAY_MATTER).any():
        lines.append(_NARROWED)
    raise SolveError("\n".join(lines))


def _naming(indices: list[tuple[int, ...]]) -> str:
    shown = indices[:_PROBLEMS_LISTED]
    names = ", ".join(str(index[0] if len(index) == 1 else index) for index in shown)
    if len(indices) > len(shown):
        names += f" and {len(indices) - len(shown)} more"
    return f" at problems {names}" if len(indices) > 1 else f" at problem {names}"


def describe(result: object, design: str, scalars: tuple[str, ...]) -> str:
    """A short account of a result: its support if it is one problem, else a tally."""
    name = type(result).__name__
    fields = {field: getattr(result, field) for field in (design, *scalars, "status")}
    if not all(_is_concrete(array) for array in fields.values()):
        return f"{name}({', '.join(f'{field}={array!r}' for field, array in fields.items())})"
    status, amounts = np.asarray(fields["status"]), np.asarray(fields[design])
    if status.ndim:
        codes, counts = np.unique(status, return_counts=True)
        tally = ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True))
        return f"{name}(batch_shape={status.shape}, k={amounts.shape[-1]}: {tally})"
    support = np.flatnonzero(amounts > 0)
    shown = [f"{index}: {amounts[index]:.6g}" for index in support[:_CANDIDATES_LISTED]]
    if len(support) > len(shown):
        shown.append(f"... {len(support) - len(shown)} more")
    figures = ", ".join(f"{field}={float(fields[field]):.9g}" for field in scalars)
    return f"{name}({Status(int(status)).name}, {figures}, {design}={{{', '.join(shown)}}})"


def _is_concrete(array: object) -> bool:
    if not isinstance(array, jax.Array | np.ndarray | np.generic):
        return False
    return array.dtype != jax.dtypes.float0 and not isinstance(array, jax.core.Tracer)
