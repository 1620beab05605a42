"""Questions about a given design, or about a list of candidates."""

import dataclasses
import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, numerics
from jaxalloc._batching import each
from jaxalloc._typing import ArrayLike, Backend, Index, Rows
from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.constraints import AnyConstraint
from jaxalloc.criteria import Criteria, Criterion, as_criterion
from jaxalloc.methods.objective.evaluate import BOUND_SLACK
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.scenarios import Scenarios, candidates_of
from jaxalloc.solution import indexed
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
from jaxalloc.solver.derivative.local import information
from jaxalloc.solver.judge import combined_score, for_shares, scenario_scores, verdict_on
from jaxalloc.solver.references import measured_optimum, own_optima
from jaxalloc.solver.sharding import Layout, batch_layout, laid_out, on_batch
from jaxalloc.solver.standardise import cleaned, standardise


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`: an immutable pytree of arrays with the batch's leading axes.

    Attributes:
        value: the criterion; −inf or inf if the design cannot estimate it.
        information: (..., p, p) M, prior included; with scenarios, (..., S, p, p).
        sensitivities: (..., k) the gradient of the log efficiency in the weights. Without prior
            or bounds, a design is optimal when none exceeds 1.
        efficiency_bound: a lower bound on the efficiency; 0 for weights outside the limits.
        efficiencies: with scenarios or floors, (..., S) the efficiency against its own optimum
            in each scenario, or for the one criterion; and then for each floor.
    """

    value: Array
    information: Array
    sensitivities: Array
    efficiency_bound: Array
    efficiencies: Array | None = None

    def __getitem__(self, index: Index) -> Self:
        return indexed(self, index)


def evaluate(
    candidates: Rows | Candidates | Scenarios,
    weights: ArrayLike,
    criterion: Criteria = "D",
    *,
    mask: ArrayLike | None = None,
    prior: Rows | Candidates | Scenarios | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constraints: Iterable[AnyConstraint] | None = None,
    total: ArrayLike | None = 1.0,
    backend: Backend = "auto",
) -> Evaluation:
    """The value, information, sensitivities and efficiency bound of any design.

    `weights` (..., k) are scaled to sum to `total`, so run counts will do; with `total=None` they
    are taken as they are. The other arguments are as in `solve`.
    Invalid values give NaN. `value` and `information` are differentiable. For a design
    with singular information the bound is true but may be less sharp than the one `solve` finds.
    """
    if weights is None:
        raise TypeError("weights must hold real numbers, not None")
    check_backend(backend)
    arguments = admit_arguments(mask, weights=weights, prior=prior, lower=lower, upper=upper)
    arguments |= admit_limits(constraints, total)
    inputs = (admit(candidates), as_criterion(criterion), arguments)
    return awaited(_evaluate(batch_layout(*inputs), backend, *inputs))


def dependent_columns(
    candidates: Rows | Candidates,
    *,
    mask: ArrayLike | None = None,
    prior: Rows | Candidates | None = None,
    backend: Backend = "auto",
) -> Array:
    """(..., p) True for each parameter that no design on these candidates can estimate.

    These are the columns that take part in a linear dependence, and the cause of `SINGULAR`.
    Columns that only look dependent at this precision, as raw powers of a date do, are not named.
    The arguments are as in `solve`.
    """
    check_backend(backend)
    admitted = admit(candidates)
    arguments = admit_arguments(mask, prior=prior)
    return _dependent_columns(batch_layout(admitted, None, arguments), backend, admitted, arguments)


@functools.partial(jax.jit, static_argnums=(0, 1))
@numerics
def _evaluate(
    layout: Layout | None,
    backend: Backend,
    candidates: Admitted,
    criterion: Criterion,
    arguments: Arguments,
) -> Evaluation:
    problem = laid_out(layout, candidates, criterion, arguments)
    one = functools.partial(_evaluate_one, backend=backend)
    found = on_batch(functools.partial(each, one), problem, layout)
    listed = (
        candidates_of(candidates)
        if isinstance(candidates, Scenarios)
        else as_candidates(candidates)
    )
    # The matrices are padded if a floor's model has more parameters.
    return replace(found, information=found.information[..., : listed.p, : listed.p])


def _evaluate_one(problem: Problem, backend: Backend) -> Evaluation:
    """One problem's `init`."""
    given, valid = cleaned(problem)
    assert given.init is not None
    weights = jnp.where(given.candidates.present, given.init, 0)
    held = nonzero(weights.sum())
    shares = weights / held
    if given.is_plain and given.sums_to_one:  # the design itself gives its certificate
        value, sensitivities, bound = verdict_on(given, shares, backend)
        matrix = jnp.where(jnp.isnan(value), jnp.nan, information(given, shares))
        return Evaluation(value, matrix, sensitivities, efficiency_bound=bound)

    total = jnp.ones_like(held) if given.total is None else given.total
    total = held if given.free_total else total
    scores, sensitivities = scenario_scores(given, shares, total, backend)
    scores = jnp.where(valid, scores, jnp.nan)
    best = _best_of(problem, Options(backend=backend))
    objective = given.objective
    if objective.rule == "standardised":
        objective = replace(objective, references=best.own_scores)
    efficiencies = None
    if best.own_scores is not None:
        efficiencies = objective.efficiency(scores, best.own_scores)
    feasible = _is_feasible(given, shares * total, efficiencies)
    score, sensitivities = combined_score(objective, scores, sensitivities)
    bound = objective.efficiency_bound(score, best.score, best.bound)
    bound = jnp.where(feasible & (best.bound > 0), bound, 0)
    matrices = total * for_shares(given, total).in_each_scenario(
        lambda one: information(one, shares)
    )
    matrices = matrices[0] if objective.rule == "single" else matrices[: objective.rivals]
    return Evaluation(
        value=given.value_of(score),
        information=jnp.where(jnp.isnan(score), jnp.nan, matrices),
        sensitivities=lax.stop_gradient(sensitivities / total),
        efficiency_bound=lax.stop_gradient(jnp.where(jnp.isnan(score), jnp.nan, bound)),
        efficiencies=lax.stop_gradient(efficiencies),
    )


class _Best(NamedTuple):
    """The optimum that a design is compared with, on the caller's scale."""

    score: Array
    bound: Array  # 0 if there is no optimum
    own_scores: Array | None  # (S,) of each scenario's own optimum


def _best_of(problem: Problem, options: Options) -> _Best:
    """Multipliers and a least favourable prior take a solve to find, so the bound does too."""
    standard = standardise(replace(problem, init=None), options)
    small, objective = standard.problem, problem.objective
    is_standardised = objective.rule == "standardised"
    # Only a standardised value depends on the own optima, and needs their derivatives.
    small = small if is_standardised else lax.stop_gradient(small)
    _, found, of_rivals, of_floors = measured_optimum(small, options)
    own_scores = None
    if problem.scenarios:
        if of_rivals is None:
            of_rivals = own_optima(small, options, end=objective.rivals)
        own_scores = jnp.concatenate([own.scores for own in (of_rivals, of_floors) if own])
        own_scores = jnp.where(standard.unbounded, jnp.nan, own_scores + standard.own_shifts)
    score, bound = lax.stop_gradient((found.score + standard.shift, found.bound))
    bound = jnp.where(found.has_design & ~standard.unbounded, bound, 0)
    return _Best(score=score, bound=bound, own_scores=own_scores)


def _is_feasible(problem: Problem, weights: Array, efficiencies: Array | None) -> Array:
    """To within the digits that a person would type."""
    share, constraints = BOUND_SLACK * epsilon(weights) ** 0.5, problem.constraints
    lower = 0 if problem.lower is None else problem.lower
    upper = jnp.inf if problem.upper is None else problem.upper
    within = (weights * (1 + share) >= lower) & (weights * (1 - share) <= upper)
    feasible = (within | ~problem.candidates.present).all()
    if (floors := problem.objective.efficiencies) is not None and efficiencies is not None:
        feasible &= (efficiencies[-len(floors) :] * (1 + share) >= floors).all()
    if constraints is None:
        return feasible
    misses = constraints.misses(constraints.balances(weights))
    return feasible & (misses <= share * (jnp.abs(constraints.rows) @ weights)).all()


@functools.partial(jax.jit, static_argnums=(0, 1))
@numerics
def _dependent_columns(
    layout: Layout | None, backend: Backend, candidates: Admitted, arguments: Arguments
) -> Array:
    problem = lax.stop_gradient(laid_out(layout, candidates, "D", arguments))
    return on_batch(functools.partial(dispatch.dependent_columns, backend=backend), problem, layout)
