"""`exact`: the best whole-number design that a search from the rounded optimum can find."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import epsilon, numerics
from jaxalloc.candidates import present
from jaxalloc.counts.rounding import checked_runs
from jaxalloc.counts.search import LEAVING, Shortlist, fewest_runs, search
from jaxalloc.criteria import Criterion, as_criterion, relative_efficiency
from jaxalloc.kernels.assess import assess
from jaxalloc.kernels.blocks import price, whitened_information
from jaxalloc.kernels.whiten import to_value
from jaxalloc.solution import ADVICE, Solution, Status, describe, raise_failures
from jaxalloc.solver import interior_point
from jaxalloc.solver.batching import each
from jaxalloc.solver.forms import Options, run
from jaxalloc.solver.prepare import Prepared, prepare
from jaxalloc.solver.problem import Problem, checked_problem
from jaxalloc.solver.sharding import Layout, batch_layout, on_batch
from jaxalloc.solver.solve import arguments, sized

MAX_RUNS = 10**6
_SHORTLIST = 512  # candidates searched, besides those that the runs and the support may need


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
        raise_failures(self.status, self._advice)
        return self

    def _advice(self, status: Status, index: tuple[int, ...]) -> str:
        if status != Status.INFEASIBLE:
            return ADVICE[status]
        needed, allowed = int(self.runs_needed[index]), int(self.runs_allowed[index])
        if needed == 0:
            return (
                f"the bounds allow at most {allowed} runs; ask for fewer, or raise the upper bounds"
            )
        if needed > allowed:
            return (
                f"{needed} runs are needed, but the bounds conflict; keep lower <= upper, "
                "or raise upper"
            )
        return (
            f"too few runs: {needed} runs are needed to meet the lower bounds and estimate "
            "the criterion"
        )

    def __repr__(self) -> str:
        return describe(self, "counts", ("value", "efficiency_bound"))


def exact(
    candidates: Any,
    runs: Any,
    criterion: str | Criterion = "D",
    *,
    prior: Any = None,
    lower: Any = None,
    upper: Any = None,
    key: Array | None = None,
    mask: Any = None,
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
    runs = checked_runs(runs, 1, MAX_RUNS)
    if starts is not None and not (isinstance(starts, int) and starts >= 1):
        raise ValueError(f"starts must be a whole number of at least 1, not {starts!r}")
    traced = isinstance(runs, jax.core.Tracer)
    # Rounded up, so that trying nearby numbers of runs does not compile again.
    most = None if traced else 1 << (min(int(np.max(runs, initial=128)), MAX_RUNS) - 1).bit_length()
    arrays = arguments(prior=prior, lower=lower, upper=upper, mask=mask)
    candidates = sized(candidates)
    static = (most, starts, batch_layout(candidates))
    return _exact(candidates, runs, as_criterion(criterion), arrays, key, *static)


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
@numerics
def _exact(
    candidates: Any,
    runs: Array,
    criterion: Criterion,
    arrays: dict[str, Any],
    key: Array | None,
    most: int | None,
    starts: int | None,
    layout: Layout | None,
) -> ExactDesign:
    # The runs travel in the place of max_iter, and so broadcast with everything else.
    counted = checked_problem(candidates, criterion, max_iter=runs, **arrays)
    counted = lax.stop_gradient(counted)
    k, r, p = counted.candidates._array.shape[-3:]
    if most is None and k > 4096:
        raise TypeError(
            "with more than 4,096 candidates runs must be concrete: mark it static in jit"
        )
    size = k if most is None else min(k, _SHORTLIST + 2 * most + p * (p + 1) // 2)
    starts = starts or int(np.clip(2e6 // (size * min(size, LEAVING) * r * r * (p + 8)), 4, 32))
    key = jax.random.key(0) if key is None else key

    improve = functools.partial(_improve, key=key, size=size, starts=starts)

    def find(counted: Problem) -> ExactDesign:
        # Candidates that the batch shares stay out of `each`, which would copy them.
        shared: dict[str, Any] = {"candidates": counted.candidates, "criterion": counted.criterion}
        without: dict[str, Any] = dict.fromkeys(shared)
        problem = each(_per_run, counted._replace(**without))._replace(**shared)
        return each(improve, counted, problem, run(problem, Options()))

    return on_batch(find, counted, layout)


def _per_run(counted: Problem) -> Problem:
    """The problem in weights whose optimum no design with these runs can beat."""
    runs, prior = counted.max_iter.astype(counted.tol.dtype), counted.prior
    if prior is not None:
        prior = dataclasses.replace(
            prior, _array=prior._array / (runs if prior._squared else runs**0.5)
        )
    return counted._replace(
        prior=prior,
        lower=None if counted.lower is None else jnp.ceil(counted.lower) / runs,
        upper=None if counted.upper is None else jnp.floor(counted.upper) / runs,
        max_iter=jnp.asarray(interior_point.MAX_ITER, jnp.int32),
    )


def _improve(
    counted: Problem, problem: Problem, optimum: Solution, key: Array, size: int, starts: int
) -> ExactDesign:
    runs, mask, prepared = counted.max_iter, present(counted.candidates), prepare(problem)
    lower, upper = (
        jnp.where(
            mask, jnp.clip(whole(default if bound is None else bound), 0, MAX_RUNS), 0
        ).astype(jnp.int32)
        for bound, default, whole in (
            (counted.lower, 0.0, jnp.ceil),
            (counted.upper, np.inf, jnp.floor),
        )
    )
    least, allowed = (
        jnp.minimum(bound.astype(jnp.float32).sum(), limit).astype(jnp.int32)
        for bound, limit in ((lower, 2**30), (upper, MAX_RUNS))
    )
    status = jnp.where(optimum.status < Status.SINGULAR, Status.CONVERGED, optimum.status)
    conflict = (lower > upper).any()
    unmet = (status != Status.INVALID_INPUT) & (conflict | (least > runs) | (allowed < runs))
    status = jnp.where(
        (runs < 1) | (runs > MAX_RUNS),
        Status.INVALID_INPUT,
        jnp.where(unmet, Status.INFEASIBLE, status),
    )
    solved = status == Status.CONVERGED

    weights = jnp.where(solved, optimum.weights, 0)
    chosen = _most_promising(prepared, weights, size)
    factors = prepared._replace(
        factors=prepared.factors[chosen], upper=prepared.upper[chosen]
    ).whitened()
    basis, criterion, total = prepared.basis, problem.criterion, runs.astype(weights.dtype)
    shortlist = Shortlist(
        factors / total**0.5,
        basis,
        criterion,
        lower[chosen],
        jnp.minimum(upper[chosen], runs),
        runs,
    )
    found, score = search(shortlist, weights[chosen], key, starts, solved)
    too_few = solved & (score == -jnp.inf)
    status = jnp.where(too_few, Status.INFEASIBLE, status).astype(jnp.int32)
    needed = jnp.where(too_few, jnp.maximum(fewest_runs(shortlist, too_few), runs + 1), least)

    good = status == Status.CONVERGED
    per_run = to_value(score, basis, criterion)
    efficiency = relative_efficiency(criterion, per_run, optimum.value, basis.degree)
    bound = jnp.minimum(efficiency, 1) * optimum.efficiency_bound * (1 - 16 * epsilon(weights))
    value = per_run + basis.degree * jnp.log(total) if criterion._determinant else per_run / total
    return ExactDesign(
        jnp.zeros_like(lower).at[chosen].set(jnp.where(good, found, 0)),
        jnp.where(good, value, jnp.nan),
        jnp.where(good, bound, jnp.nan),
        status,
        jnp.where((status == Status.INFEASIBLE) & (allowed >= runs), needed, 0),
        jnp.where(conflict, 0, allowed),
    )


def _most_promising(prepared: Prepared, weights: Array, size: int) -> Array:
    """The optimum's support, then the candidates that are the most sensitive there."""
    if size == len(weights):
        return jnp.arange(size)
    basis = prepared.basis
    matrix = basis.prior + whitened_information(prepared.factors, weights, basis.transform)
    found = assess(matrix + 1e-4 * jnp.diag(1 - basis.filler), basis, prepared.criterion)
    sensitivities = price(prepared.factors, basis.transform @ found.dual)
    merit = jnp.where(prepared.upper > 0, sensitivities / (1 + sensitivities), -1)
    merit = jnp.where(prepared.lower > 0, 4, jnp.where(weights > 0, 2 + weights, merit))
    return lax.top_k(merit.astype(jnp.float32), size)[1]
