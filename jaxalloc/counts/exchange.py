"""`exact`: the best whole-number design that a search from the rounded optimum can find."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, numerics
from jaxalloc._batching import as_batch, each
from jaxalloc._typing import ArrayLike, Backend, Index, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint, as_listed
from jaxalloc.counts.ledger import in_runs
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.criteria import Criteria, Criterion, as_criterion
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.problem.results import Optimum, RunRequest
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Status, describe, explain, indexed, raise_failures
from jaxalloc.solver import dispatch
from jaxalloc.solver.arguments import (
    Admitted,
    Arguments,
    admit,
    admit_arguments,
    admit_limits,
    awaited,
    check_backend,
)
from jaxalloc.solver.judge import scenario_scores
from jaxalloc.solver.optimum import without_impossible_scenarios
from jaxalloc.solver.references import measured_optimum
from jaxalloc.solver.sharding import Layout, batch_layout, laid_out, on_batch
from jaxalloc.solver.solve import check_newton_size
from jaxalloc.solver.standardise import cleaned, standardise
from jaxalloc.solver.totals import reach_of

MAX_RUNS = 10**6
_VALUE_NOISE = 16  # the ratio of two values is found to within this many times ε
_NOT_FOUND = -1  # as `runs_needed`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class ExactDesign:
    """The result of `exact`: an immutable pytree of arrays with the batch's leading axes.

    Attributes:
        counts: (..., k) the runs at each candidate; all zero for a failed problem.
        value: the criterion at M = prior + Σ n_l A_l.
        efficiency_bound: a lower bound on the efficiency against the best design, even one with
            fractional runs.
        status: `CONVERGED` if a design was found; `INFEASIBLE` if there are too few runs, the
            limits cannot be met, or the search found no counts that meet them; else as in `solve`.
        runs_needed: for an `INFEASIBLE` problem, how many runs would do; −1 if the search
            found no counts that meet the constraints, though some may exist.
        runs_allowed: the most runs that the upper bounds allow, up to 10⁶.
        prices: as in `Solution`, for the optimum with fractional runs.
        scenario_status: as in `Solution`.
    """

    counts: Array
    value: Array
    efficiency_bound: Array
    status: Array
    runs_needed: Array
    runs_allowed: Array
    prices: Array | None = None
    scenario_status: Array | None = None

    @property
    def converged(self) -> Array:
        """True where a design was found."""
        return self.status == int(Status.CONVERGED)

    def check(self) -> Self:
        """Return the design, or raise `SolveError` naming the failures, causes and remedies."""
        raise_failures(self.status, functools.partial(_advice_for, self))
        return self

    def __getitem__(self, index: Index) -> Self:
        return indexed(self, index)

    def __repr__(self) -> str:
        return describe(self, "counts", ("value", "efficiency_bound"))


def _advice_for(design: ExactDesign, status: Status, index: tuple[int, ...]) -> str:
    """Why the problem at this batch index has no design."""
    needed, allowed = int(design.runs_needed[index]), int(design.runs_allowed[index])
    if status == Status.UNBOUNDED:
        return (
            f"the limits allow more than {MAX_RUNS:,} runs; give every candidate a cost, or "
            "give the runs"
        )
    if needed == _NOT_FOUND:
        return (
            "the search found no whole runs that meet the constraints and estimate the criterion, "
            "though some may exist. Relax an equality, change the runs, or raise starts"
        )
    in_conflict = design.prices is not None and np.nan_to_num(design.prices[index]).any()
    if status != Status.INFEASIBLE or in_conflict:
        return explain(status, index, design.prices, design.scenario_status)
    if needed == 0:
        return f"the bounds allow at most {allowed} runs; ask for fewer, or raise the upper bounds"
    if needed > allowed:
        return (
            f"{needed} runs are needed, but the bounds conflict; "
            "keep lower <= upper, or raise upper"
        )
    return f"too few runs: {needed} runs are needed to estimate the criterion, within any bounds"


def exact(
    candidates: Rows | Candidates | Scenarios,
    runs: ArrayLike | None,
    criterion: Criteria = "D",
    *,
    prior: Rows | Candidates | Scenarios | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    key: Array | None = None,
    mask: ArrayLike | None = None,
    starts: int | None = None,
    constraints: Iterable[Constraint] | None = None,
    backend: Backend = "auto",
) -> ExactDesign:
    """Find whole numbers n_l, summing to `runs`, that optimise a criterion of prior + Σ n_l A_l.

    The search is a heuristic: it is never worse than rounding the optimal weights, and its
    `efficiency_bound` is a proof of how much could be left to gain.

    Args:
        candidates: as in `solve`. A standardised `worst_case` is measured against each
            scenario's own optimum with fractional runs.
        runs: the number of runs, up to 10⁶; None if only the constraints and bounds limit it.
        criterion: as in `solve`.
        prior: as in `solve`, but the total information in hand, not per run.
        lower: the fewest runs at a candidate, a scalar or (..., k).
        upper: the most; 1 forbids repeats.
        key: seeds the random starts. Without one the result is the same every time.
        mask: as in `solve`.
        starts: search from at least this many designs, unless one meets the bound. By default the
            effort is in proportion to what is left to gain.
        constraints: as in `solve`, with limits in runs, but no `Floor`. The counts always meet
            them.
        backend: as in `solve`.
    """
    if starts is not None and not (isinstance(starts, int) and 1 <= starts < 2**31):
        raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}")
    check_backend(backend)
    arguments = admit_arguments(mask, prior=prior, lower=lower, upper=upper)
    arguments |= admit_limits(constraints, total=1)
    if runs is not None:
        arguments["runs"] = checked_runs(runs, 1, MAX_RUNS)
    inputs = (admit(candidates), as_criterion(criterion), arguments)
    return awaited(_exact((starts or 1, backend, batch_layout(*inputs)), *inputs, key))


class _Limits(NamedTuple):
    """One problem's bounds, in whole runs."""

    lower: Array  # (k,)
    upper: Array  # (k,)
    least: Array  # their sums
    allowed: Array
    conflict: Array  # some lower bound exceeds its upper bound


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _exact(
    static: tuple[int, Backend, Layout | None],
    candidates: Admitted,
    criterion: Criterion,
    arguments: Arguments,
    key: Array | None,
) -> ExactDesign:
    starts, backend, layout = static
    counted = lax.stop_gradient(laid_out(layout, candidates, criterion, arguments))
    if counted.objective.floors:
        raise ValueError(
            "exact cannot take a Floor. Round the weights of solve with apportion, and check the "
            "floor with evaluate; or make its aim a scenario of an average or a worst_case"
        )
    check_newton_size(counted)
    seed = np.zeros(2, np.int32) if key is None else jax.random.key_data(key)[-2:].astype(jnp.int32)
    find = functools.partial(
        _find, seed=jnp.asarray(seed), starts=starts, options=Options(backend=backend)
    )
    found = on_batch(functools.partial(each, find), counted, layout)
    return replace(found, prices=as_listed(found.prices, arguments.get("constraints")))


def _find(counted: Problem, seed: Array, starts: int, options: Options) -> ExactDesign:
    """One problem: the optimal weights, whole runs near them, and their value."""
    k, limits = counted.candidates.k, _limits(counted)
    problem = replace(
        counted,
        lower=None if counted.lower is None else jnp.ceil(counted.lower),
        upper=None if counted.upper is None else jnp.floor(counted.upper),
        runs=None,
        free_total=counted.runs is None,
    )
    given = cleaned(problem)[0]
    if counted.runs is not None:
        runs = total = counted.runs
    else:  # more than the limits allow; above MAX_RUNS if they allow too many
        reach = reach_of(given, options)
        runs = (jnp.nan_to_num(reach.most).clip(0, MAX_RUNS) + 1).astype(jnp.int32)
        total = jnp.where(runs > MAX_RUNS, reach.probe, runs)
    standard = standardise(replace(problem, total=total.astype(counted.dtype)), options)
    measured, found, _, _ = measured_optimum(standard.problem, options)
    found = standard._replace(unbounded=runs > MAX_RUNS).failed_if_unbounded(problem, found)
    status = _status_before_search(found.status, limits, runs, problem.free_total)

    lower, upper = limits.lower, limits.upper
    if problem.free_total:  # the idle candidate takes the runs that are not made
        lower, upper = jnp.append(lower, jnp.zeros_like(runs)), jnp.append(upper, runs)
    constraints, allowances = in_runs(given, len(lower))
    small = replace(
        without_impossible_scenarios(measured),
        init=found.weights,
        constraints=constraints,
    )
    ceiling = jnp.where(status == Status.CONVERGED, _ceiling(measured, found), jnp.nan)
    request = RunRequest(runs, lower, upper, key=seed, ceiling=ceiling, allowances=allowances)
    searched = dispatch.exchange(as_batch(small), as_batch(request), starts, options.backend)
    counts, needed = searched.counts[0, :k], searched.needed[0]

    if given.objective.rule == "standardised":
        assert measured.objective.references is not None
        objective = replace(
            given.objective, references=measured.objective.references + standard.own_shifts
        )
        given = replace(given, objective=objective)
    score = _score(given, counts, options.backend)
    lost = (status == Status.CONVERGED) & ~(score > -jnp.inf)
    explained = (needed > 0) & (not problem.m and not problem.free_total)
    needed = jnp.where(lost, jnp.where(explained, needed, _NOT_FOUND), limits.least)
    status = jnp.where(lost, Status.INFEASIBLE, status).astype(jnp.int32)
    good = status == Status.CONVERGED
    enough = problem.free_total | (limits.allowed >= runs)
    efficiency = problem.objective.efficiency(score - standard.shift, found.score)
    rounding = _VALUE_NOISE * epsilon(score) * (1 + jnp.abs(score))
    bound = jnp.minimum(efficiency, 1) * found.bound * (1 - rounding)
    return ExactDesign(
        counts=jnp.where(good, counts, 0),
        value=jnp.where(good, problem.value_of(score), jnp.nan),
        efficiency_bound=jnp.where(good, bound, jnp.nan),
        status=status,
        runs_needed=jnp.where((status == Status.INFEASIBLE) & enough, needed, 0),
        runs_allowed=jnp.where(limits.conflict, 0, limits.allowed),
        prices=standard.prices(found) if problem.m else None,
        scenario_status=found.faults if problem.scenarios else None,
    )


def _ceiling(problem: Problem, found: Optimum) -> Array:
    """The score at which a search may stop."""
    if problem.objective.has_kinks and problem.dtype == jnp.float32:
        # Such an optimum is so rough that whole runs may well beat it.
        return found.score - jnp.log(jnp.maximum(found.bound, 1 - problem.tol))
    return found.score


def _score(problem: Problem, counts: Array, backend: Backend) -> Array:
    total = nonzero(counts.sum().astype(problem.dtype))
    scores = scenario_scores(problem, counts.astype(total.dtype) / total, total, backend)[0]
    return problem.objective.combine(scores)


def _limits(counted: Problem) -> _Limits:
    def whole(bound: Array | float) -> Array:
        clipped = jnp.clip(bound, 0, MAX_RUNS)
        return jnp.where(counted.candidates.present, clipped, 0).astype(jnp.int32)

    def total(bound: Array, limit: int) -> Array:
        """Summed as floats, which cannot wrap."""
        return jnp.minimum(bound.astype(jnp.float32).sum(), limit).astype(jnp.int32)

    lower = whole(0 if counted.lower is None else jnp.ceil(counted.lower))
    upper = whole(MAX_RUNS if counted.upper is None else jnp.floor(counted.upper))
    return _Limits(
        lower=lower,
        upper=upper,
        least=total(lower, 2**30),
        allowed=total(upper, MAX_RUNS),
        conflict=(lower > upper).any(),
    )


def _status_before_search(solved: Array, limits: _Limits, runs: Array, free: bool) -> Array:
    status = jnp.where(solved < Status.SINGULAR, Status.CONVERGED, solved)
    unmet = limits.conflict | (limits.least > runs) | ((limits.allowed < runs) & (not free))
    status = jnp.where(unmet & (status != Status.INVALID_INPUT), Status.INFEASIBLE, status)
    if free:
        return jnp.where(limits.least > MAX_RUNS, solved, status)
    return jnp.where((runs < 1) | (runs > MAX_RUNS), Status.INVALID_INPUT, status)
