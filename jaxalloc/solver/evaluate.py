"""Questions about a given design or set of candidates, answered without solving."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, numerics
from jaxalloc._batching import each
from jaxalloc._typing import ArrayLike, CriterionName, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.problem import Problem, Verdict
from jaxalloc.solver import forms
from jaxalloc.solver.derivative import value_at
from jaxalloc.solver.door import Admitted, Arguments, admit, admit_arguments, checked_problem
from jaxalloc.solver.sharding import Layout, batch_layout, on_batch
from jaxalloc.solver.smooth import summed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`: an immutable pytree of arrays with the batch's leading axes.

    Attributes:
        value: the criterion; −inf or inf if the design cannot estimate it.
        information: (..., p, p) M, prior included.
        sensitivities: (..., k) the gradient of the log efficiency in the weights. Without prior
            or bounds, a design is optimal when none exceeds 1.
        efficiency_bound: the equivalence theorem's bound; 0 for weights outside the bounds.
    """

    value: Array
    information: Array
    sensitivities: Array
    efficiency_bound: Array


def evaluate(
    candidates: Rows | Candidates,
    weights: ArrayLike,
    criterion: CriterionName | Criterion = "D",
    *,
    mask: ArrayLike | None = None,
    prior: Rows | Candidates | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
) -> Evaluation:
    """The value, information, sensitivities and efficiency bound of any design.

    `weights` (..., k) are normalised, so run counts will do; the other arguments are as in
    `solve`. Invalid values give NaN. `value` and `information` are differentiable. For a design
    with singular information the bound is true but may be less sharp than the one `solve` finds.
    """
    if weights is None:
        raise TypeError("weights must hold real numbers, not None")
    arguments = admit_arguments(mask, weights=weights, prior=prior, lower=lower, upper=upper)
    admitted = admit(candidates)
    return _evaluate(batch_layout(admitted), admitted, as_criterion(criterion), arguments)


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
    return _dependent_columns(admit(candidates), admit_arguments(mask, prior=prior))


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _evaluate(
    layout: Layout | None, candidates: Admitted, criterion: Criterion, arguments: Arguments
) -> Evaluation:
    def evaluate_batch(problem: Problem) -> Evaluation:
        return each(_with_derivatives, problem, forms.evaluate(lax.stop_gradient(problem)))

    return on_batch(evaluate_batch, checked_problem(candidates, criterion, arguments), layout)


def _with_derivatives(problem: Problem, verdict: Verdict) -> Evaluation:
    assert problem.init is not None
    weights = problem.init
    if problem.candidates.mask is not None:
        weights = jnp.where(problem.candidates.mask, weights, 0)
    weights /= nonzero(weights.sum())
    matrix = summed(problem.candidates, weights)
    if problem.prior is not None:
        own = jnp.diag(problem.candidates.identity)
        matrix += (
            summed(problem.prior, jnp.ones(problem.prior.k, problem.dtype)) * own * own[:, None]
        )
    return Evaluation(
        value_at(problem, weights, verdict.value),
        jnp.where(jnp.isnan(verdict.value), jnp.nan, matrix),
        verdict.sensitivities,
        verdict.efficiency_bound,
    )


@jax.jit
@numerics
def _dependent_columns(candidates: Admitted, arguments: Arguments) -> Array:
    problem = checked_problem(candidates, "D", arguments)
    return on_batch(forms.dependent_columns, lax.stop_gradient(problem), None)
