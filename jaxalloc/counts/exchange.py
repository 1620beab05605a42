"""`exact`: the best whole-number design that a search from the rounded optimum can find."""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import epsilon, numerics
from jaxalloc._batching import each
from jaxalloc._typing import ArrayLike, CriterionName, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.counts.search import LEAVING, Shortlist, fewest_runs, search
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.methods import interior_point
from jaxalloc.methods.assess import assess
from jaxalloc.methods.blocks import price, whitened_information
from jaxalloc.methods.prepare import Prepared, prepare
from jaxalloc.methods.whiten import Basis, to_value
from jaxalloc.problem import Options, Problem
from jaxalloc.solution import ADVICE, Solution, Status, describe, raise_failures
from jaxalloc.solver import forms
from jaxalloc.solver.door import Admitted, Arguments, admit, admit_arguments, checked_problem
from jaxalloc.solver.sharding import Layout, batch_layout, on_batch
from jaxalloc.solver.solve import check_newton_size

MAX_RUNS = 10**6
_SHORTLIST = 512  # candidates searched, besides those that the runs and the support may need
_LEAST_RUNS_COMPILED = 128  # fewer runs than this share one program
_MOST_SEARCHED = 4096  # candidates, when traced runs leave no way to size a shortlist
_STEP_BUDGET = 2e6  # multiply-adds in one step of all the starts, which sets their number
_FEWEST_STARTS, _MOST_STARTS = 4, 32
_VALUE_NOISE = 16  # the ratio of two values is found to within this many times ε
_RANKING_RIDGE = 1e-4  # lets candidates outside a singular optimum's span be ranked too
_SUPPORT, _FORCED = 2, 4  # ranks for a place on the shortlist, above any squashed sensitivity


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class ExactDesign:
    """The result of `exact`: an immutable pytree of arrays with the batch's leading axes.

    Attributes:
        counts: (..., k) the runs at each candidate; all zero for a failed problem.
        value: the criterion at M = prior + Σ n_l A_l.
        efficiency_bound: a lower bound on the efficiency against the best design, even one with
            fractional runs.
        status: `CONVERGED` if a design was found; `INFEASIBLE` if there are too few runs or the
            bounds cannot be met; otherwise as in `solve`.
        runs_needed: for an `INFEASIBLE` problem, how many runs would do.
        runs_allowed: the most runs that the upper bounds allow, up to 10⁶.
    """

    counts: Array
    value: Array
    efficiency_bound: Array
    status: Array
    runs_needed: Array
    runs_allowed: Array

    @property
    def converged(self) -> Array:
        """True where a design was found."""
        return self.status == int(Status.CONVERGED)

    def check(self) -> Self:
        """Return the design, or raise `SolveError` naming the failures, causes and remedies."""

        def advice(status: Status, index: tuple[int, ...]) -> str:
            return infeasibility(self, index) if status == Status.INFEASIBLE else ADVICE[status]

        raise_failures(self.status, advice)
        return self

    def __repr__(self) -> str:
        return describe(self, "counts", ("value", "efficiency_bound"))


def infeasibility(design: ExactDesign, index: tuple[int, ...]) -> str:
    """Why the problem at this batch index has no design."""
    needed, allowed = int(design.runs_needed[index]), int(design.runs_allowed[index])
    if needed == 0:
        return f"the bounds allow at most {allowed} runs; ask for fewer, or raise the upper bounds"
    if needed > allowed:
        return (
            f"{needed} runs are needed, but the bounds conflict; "
            "keep lower <= upper, or raise upper"
        )
    return (
        f"too few runs: {needed} runs are needed to meet the lower bounds "
        "and estimate the criterion"
    )


def exact(
    candidates: Rows | Candidates,
    runs: ArrayLike,
    criterion: CriterionName | Criterion = "D",
    *,
    prior: Rows | Candidates | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    starts: int | None = None,
) -> ExactDesign:
    """Find whole numbers n_l, summing to `runs`, that optimise a criterion of prior + Σ n_l A_l.

    The search is a heuristic: it is never worse than rounding the optimal weights, and its
    `efficiency_bound` is a proof of how much could be left to gain.

    Args:
        candidates: as in `solve`.
        runs: the number of runs, up to 10⁶.
        criterion: as in `solve`.
        prior: as in `solve`, but the total information in hand, not per run.
        lower: the fewest runs at a candidate, a scalar or (..., k).
        upper: the most; 1 forbids repeats.
        key: seeds the random starts. Without one the result is the same every time.
        mask: as in `solve`.
        starts: how many designs to search from; by default from 4 to 32, fewer for large problems.
    """
    whole = checked_runs(runs, 1, MAX_RUNS)
    if starts is not None and not (isinstance(starts, int) and starts >= 1):
        raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}")
    most = None
    if not isinstance(whole, jax.core.Tracer):
        # Rounded up, so that trying nearby numbers of runs does not compile again.
        most = min(int(np.max(whole, initial=_LEAST_RUNS_COMPILED)), MAX_RUNS)
        most = 1 << (most - 1).bit_length()
    arguments = admit_arguments(mask, prior=prior, lower=lower, upper=upper) | {"runs": whole}
    admitted = admit(candidates)
    static = (most, starts, batch_layout(admitted))
    return _exact(admitted, as_criterion(criterion), arguments, key, *static)


class _Limits(NamedTuple):
    """One problem's bounds, in whole runs."""

    lower: Array  # (k,)
    upper: Array  # (k,)
    least: Array  # their sums
    allowed: Array
    conflict: Array  # some lower bound exceeds its upper bound


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
@numerics
def _exact(
    candidates: Admitted,
    criterion: Criterion,
    arguments: Arguments,
    key: Array | None,
    most: int | None,
    starts: int | None,
    layout: Layout | None,
) -> ExactDesign:
    arguments = arguments | {"max_iter": interior_point.MAX_ITER}
    counted = lax.stop_gradient(checked_problem(candidates, criterion, arguments))
    check_newton_size(counted)
    k, r, p = counted.candidates.array.shape[-3:]
    if most is None and k > _MOST_SEARCHED:
        raise TypeError(
            f"with more than {_MOST_SEARCHED:,} candidates runs must be concrete: "
            "mark it static in jit"
        )
    size = k if most is None else min(k, _SHORTLIST + 2 * most + p * (p + 1) // 2)
    step_cost = size * min(size, LEAVING) * r * r * (p + 8)
    starts = starts or int(np.clip(_STEP_BUDGET // step_cost, _FEWEST_STARTS, _MOST_STARTS))
    key = jax.random.key(0) if key is None else key
    improve = functools.partial(_improve, key=key, size=size, starts=starts)

    def find(counted: Problem) -> ExactDesign:
        problem = _per_run(counted)
        return each(improve, counted, problem, forms.solve(problem, Options()).solution)

    return on_batch(find, counted, layout)


def _per_run(counted: Problem) -> Problem:
    """The flat batch of problems in weights, whose optima no design with these runs can beat."""
    assert counted.runs is not None
    runs, prior = counted.runs.astype(counted.dtype)[:, None], counted.prior
    if prior is not None:
        divisor = runs if prior.squared else runs**0.5
        prior = dataclasses.replace(prior, array=prior.array / divisor[..., None, None])
    return dataclasses.replace(
        counted,
        prior=prior,
        lower=None if counted.lower is None else jnp.ceil(counted.lower) / runs,
        upper=None if counted.upper is None else jnp.floor(counted.upper) / runs,
    )


def _improve(
    counted: Problem, problem: Problem, optimum: Solution, key: Array, size: int, starts: int
) -> ExactDesign:
    """Search for whole runs near one problem's optimal weights."""
    assert counted.runs is not None
    runs, limits, prepared = counted.runs, _limits(counted), prepare(problem)
    status = _status_before_search(optimum, limits, runs)
    solved = status == Status.CONVERGED

    weights = jnp.where(solved, optimum.weights, 0)
    chosen = _most_promising(prepared, weights, size)
    shortlist = _shortlist(prepared, limits, runs, chosen)
    counts, score = search(shortlist, weights[chosen], key, starts, solved)

    too_few = solved & (score == -jnp.inf)
    status = jnp.where(too_few, Status.INFEASIBLE, status).astype(jnp.int32)
    needed = jnp.where(
        too_few, jnp.maximum(fewest_runs(shortlist, too_few), runs + 1), limits.least
    )
    value, bound = _value_and_bound(score, prepared.basis, optimum, runs)
    found = status == Status.CONVERGED
    return ExactDesign(
        counts=jnp.zeros_like(limits.lower).at[chosen].set(jnp.where(found, counts, 0)),
        value=jnp.where(found, value, jnp.nan),
        efficiency_bound=jnp.where(found, bound, jnp.nan),
        status=status,
        runs_needed=jnp.where((status == Status.INFEASIBLE) & (limits.allowed >= runs), needed, 0),
        runs_allowed=jnp.where(limits.conflict, 0, limits.allowed),
    )


def _limits(counted: Problem) -> _Limits:
    def whole(bound: Array | float) -> Array:
        clipped = jnp.clip(bound, 0, MAX_RUNS)
        return jnp.where(counted.candidates.present, clipped, 0).astype(jnp.int32)

    def total(bound: Array, limit: int) -> Array:
        """Summed as floats, which cannot wrap."""
        return jnp.minimum(bound.astype(jnp.float32).sum(), limit).astype(jnp.int32)

    lower = whole(0 if counted.lower is None else jnp.ceil(counted.lower))
    upper = whole(MAX_RUNS if counted.upper is None else jnp.floor(counted.upper))
    return _Limits(lower, upper, total(lower, 2**30), total(upper, MAX_RUNS), (lower > upper).any())


def _status_before_search(optimum: Solution, limits: _Limits, runs: Array) -> Array:
    status = jnp.where(optimum.status < Status.SINGULAR, Status.CONVERGED, optimum.status)
    unmet = limits.conflict | (limits.least > runs) | (limits.allowed < runs)
    status = jnp.where(unmet & (status != Status.INVALID_INPUT), Status.INFEASIBLE, status)
    return jnp.where((runs < 1) | (runs > MAX_RUNS), Status.INVALID_INPUT, status)


def _most_promising(prepared: Prepared, weights: Array, size: int) -> Array:
    """The optimum's support, then the candidates that are the most sensitive there."""
    if size == len(weights):
        return jnp.arange(size)
    basis = prepared.basis
    matrix = basis.prior + whitened_information(prepared.factors, weights, basis.transform)
    found = assess(matrix + _RANKING_RIDGE * jnp.diag(1 - basis.filler), basis)
    sensitivities = price(prepared.factors, basis.transform @ found.dual)
    merit = jnp.where(prepared.upper > 0, sensitivities / (1 + sensitivities), -1)
    merit = jnp.where(
        prepared.lower > 0, _FORCED, jnp.where(weights > 0, _SUPPORT + weights, merit)
    )
    return lax.top_k(merit.astype(jnp.float32), size)[1]


def _shortlist(prepared: Prepared, limits: _Limits, runs: Array, chosen: Array) -> Shortlist:
    listed = dataclasses.replace(
        prepared, factors=prepared.factors[chosen], upper=prepared.upper[chosen]
    )
    return Shortlist(
        factors=listed.whitened() / runs.astype(prepared.factors.dtype) ** 0.5,
        basis=prepared.basis,
        lower=limits.lower[chosen],
        upper=jnp.minimum(limits.upper[chosen], runs),
        runs=runs,
    )


def _value_and_bound(
    score: Array, basis: Basis, optimum: Solution, runs: Array
) -> tuple[Array, Array]:
    """The criterion of all the runs, and their efficiency against the optimal weights."""
    per_run, total = to_value(score, basis), runs.astype(score.dtype)
    if basis.determinant:
        value = per_run + basis.degree * jnp.log(total)
        efficiency = jnp.exp((per_run - optimum.value) / basis.degree)
    else:
        value, efficiency = per_run / total, optimum.value / per_run
    allowance = 1 - _VALUE_NOISE * epsilon(score)
    return value, jnp.minimum(efficiency, 1) * optimum.efficiency_bound * allowance
