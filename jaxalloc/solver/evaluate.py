"""Questions about a given design or set of candidates, answered without solving."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._batching import each
from jaxalloc._typing import ArrayLike, CriterionName, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.problem import Problem, Verdict
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import indexed
from jaxalloc.solver import forms, smooth
from jaxalloc.solver.derivative import value_at
from jaxalloc.solver.door import (
    Admitted,
    Arguments,
    admit,
    admit_arguments,
    admit_limits,
    awaited,
)
from jaxalloc.solver.general.evaluate import evaluate_general
from jaxalloc.solver.sharding import Layout, batch_layout, laid_out, on_batch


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
        efficiencies: with scenarios, (..., S) the efficiency in each, against its own optimum.
    """

    value: Array
    information: Array
    sensitivities: Array
    efficiency_bound: Array
    efficiencies: Array | None = None

    def __getitem__(self, index: Any) -> Self:
        return indexed(self, index)


def evaluate(
    candidates: Rows | Candidates | Scenarios,
    weights: ArrayLike,
    criterion: CriterionName | Criterion = "D",
    *,
    mask: ArrayLike | None = None,
    prior: Rows | Candidates | Scenarios | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    constraints: Iterable[Constraint] | None = None,
    total: ArrayLike | None = 1.0,
) -> Evaluation:
    """The value, information, sensitivities and efficiency bound of any design.

    `weights` (..., k) are scaled to sum to `total`, so run counts will do; with `total=None` they
    are taken as they are. The other arguments are as in `solve`.
    Invalid values give NaN. `value` and `information` are differentiable. For a design
    with singular information the bound is true but may be less sharp than the one `solve` finds.
    """
    if weights is None:
        raise TypeError("weights must hold real numbers, not None")
    arguments = admit_arguments(mask, weights=weights, prior=prior, lower=lower, upper=upper)
    arguments |= admit_limits(constraints, total)
    inputs = (admit(candidates), as_criterion(criterion), arguments)
    return awaited(_evaluate(batch_layout(*inputs), *inputs))


def dependent_columns(
    candidates: Rows | Candidates,
    *,
    mask: ArrayLike | None = None,
    prior: Rows | Candidates | None = None,
) -> Array:
    """(..., p) True for each parameter that no design on these candidates can estimate.

    These are the columns that take part in a linear dependence, and the cause of `SINGULAR`.
    Columns that only look dependent at this precision, as raw powers of a date do, are not named.
    """
    admitted, arguments = admit(candidates), admit_arguments(mask, prior=prior)
    return _dependent_columns(batch_layout(admitted, None, arguments), admitted, arguments)


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _evaluate(
    layout: Layout | None, candidates: Admitted, criterion: Criterion, arguments: Arguments
) -> Evaluation:
    def evaluate_batch(problem: Problem) -> Evaluation:
        if problem.needs_standard_form:
            return Evaluation(*each(evaluate_general, problem))
        return each(_with_derivatives, problem, forms.evaluate(lax.stop_gradient(problem)))

    return on_batch(evaluate_batch, laid_out(layout, candidates, criterion, arguments), layout)


def _with_derivatives(problem: Problem, verdict: Verdict) -> Evaluation:
    assert problem.init is not None
    weights = problem.init
    if problem.candidates.mask is not None:
        weights = jnp.where(problem.candidates.mask, weights, 0)
    weights /= nonzero(weights.sum())
    return Evaluation(
        value_at(problem, weights, verdict.value),
        jnp.where(jnp.isnan(verdict.value), jnp.nan, smooth.information(problem, weights)),
        verdict.sensitivities,
        verdict.efficiency_bound,
    )


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _dependent_columns(layout: Layout | None, candidates: Admitted, arguments: Arguments) -> Array:
    problem = laid_out(layout, candidates, "D", arguments)
    return on_batch(forms.dependent_columns, lax.stop_gradient(problem), layout)
