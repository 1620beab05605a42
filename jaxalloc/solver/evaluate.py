"""Questions about a given design or set of candidates, answered without solving."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, numerics, select, varying
from jaxalloc._linalg import eigh, factorise_and_solve
from jaxalloc.candidates import factors_of, present
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.kernels.assess import Assessment, assess, best_response, certificate
from jaxalloc.kernels.blocks import information, price
from jaxalloc.kernels.whiten import to_value
from jaxalloc.solution import Status
from jaxalloc.solver.batching import each
from jaxalloc.solver.derivative import value_at
from jaxalloc.solver.prepare import identity_of, mean_spectrum, prepare, prior_root
from jaxalloc.solver.problem import Problem, checked_problem
from jaxalloc.solver.sharding import Layout, batch_layout, on_batch
from jaxalloc.solver.smooth import summed
from jaxalloc.solver.solve import arguments, sized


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
    candidates: Any,
    weights: Any,
    criterion: str | Criterion = "D",
    *,
    mask: Any = None,
    prior: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Evaluation:
    """The value, information, sensitivities and efficiency bound of any design.

    `weights` (..., k) are normalised, so run counts will do; the other arguments are as in
    `solve`. Invalid values give NaN. `value` and `information` are differentiable. For a design
    with singular information the bound is true but may be less sharp than the one `solve` finds.
    """
    arrays = arguments(weights=weights, mask=mask, prior=prior, lower=lower, upper=upper)
    candidates = sized(candidates)
    return _evaluate(batch_layout(candidates), candidates, as_criterion(criterion), arrays)


def dependent_columns(candidates: Any, *, mask: Any = None, prior: Any = None) -> Array:
    """(..., p) True for each parameter that no design on these candidates can estimate.

    These are the columns that take part in a linear dependence, and the cause of `SINGULAR`.
    """
    return _dependent_columns(sized(candidates), arguments(mask=mask, prior=prior))


@functools.partial(jax.jit, static_argnums=0)
@numerics
def _evaluate(
    layout: Layout | None, candidates: Any, criterion: Criterion, arrays: dict[str, Any]
) -> Evaluation:
    others = {name: array for name, array in arrays.items() if name != "weights"}
    problem = checked_problem(
        candidates, criterion, init=arrays["weights"], init_name="weights", **others
    )
    return on_batch(functools.partial(each, _evaluate_one), problem, layout)


def _evaluate_one(problem: Problem) -> Evaluation:
    mask, fixed = present(problem.candidates), lax.stop_gradient(problem)
    assert problem.init is not None
    weights = jnp.where(mask, problem.init, 0)
    weights /= nonzero(weights.sum())
    shares = lax.stop_gradient(weights)
    prepared = prepare(fixed, also_usable=shares > 0)
    basis, criterion = prepared.basis, prepared.criterion
    factors = jnp.where(mask[:, None, None], prepared.factors, 0) @ basis.transform
    whitened = basis.prior + information(factors, shares)
    found = assess(whitened, basis, criterion)
    sensitivities = price(factors, found.dual)
    if not criterion._full_rank:
        open_to_weight = (prepared.upper > 0) & (shares == 0)
        sensitivities = _sharpened(factors, whitened, found, sensitivities, open_to_weight)

    reach = best_response(sensitivities, prepared.lower, prepared.upper, problem.upper is not None)
    slack = epsilon(shares) ** 0.5 / 8 * shares
    within = ((shares + slack >= prepared.lower) & (shares - slack <= prepared.upper)).all()
    estimates = found.trusted & basis.estimable
    bound = certificate(reach - sensitivities @ shares, found, basis)
    bound = jnp.where(within & estimates, bound, 0)

    invalid = prepared.fault == Status.INVALID_INPUT
    value = to_value(found.score, basis, criterion)
    value = value_at(problem, weights, value, estimates & ~invalid)
    value = jnp.where(estimates, value, -jnp.inf if criterion._determinant else jnp.inf)
    matrix = summed(problem.candidates, weights)
    if problem.prior is not None:
        own = identity_of(problem.candidates)
        matrix += own @ summed(problem.prior, jnp.ones(problem.prior.k, weights.dtype)) @ own
    result = Evaluation(value, matrix, jnp.where(estimates, sensitivities, jnp.nan), bound)
    return select(invalid, jax.tree.map(lambda _: jnp.nan, result), result)


def _sharpened(
    factors: Array, matrix: Array, found: Assessment, sensitivities: Array, unused: Array
) -> Array:
    """The sensitivities under a generalised inverse that keeps the largest of them low.

    Adding to the dual anything in the null space of M leaves the bound true. Lawson's reweighted
    least squares looks for the addition that minimises the largest sensitivity.
    """
    spectrum, vectors = eigh(matrix)
    null = jnp.where(spectrum <= 16 * epsilon(matrix) * jnp.trace(matrix), vectors, 0)
    level = jnp.where(unused, 0, sensitivities).max()

    def largest(values: Array) -> Array:
        return jnp.where(unused, values, 0).max()

    def reweigh(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, emphasis, best = carry
        seen = null.T @ information(factors, emphasis / nonzero(emphasis.sum()))
        system = seen @ null + epsilon(matrix) ** 0.75 * jnp.eye(len(matrix), dtype=matrix.dtype)
        latest = price(
            factors, found.dual - null @ factorise_and_solve(system, seen @ found.dual)[1]
        )
        emphasis *= latest / nonzero(largest(latest))
        return (
            count + 1,
            emphasis / nonzero(emphasis.max()),
            jnp.where(largest(latest) < largest(best), latest, best),
        )

    def improvable(carry: tuple[Array, Array, Array]) -> Array:
        return found.trusted & (null != 0).any() & (carry[0] < 300) & (largest(carry[2]) > level)

    start = (jnp.zeros((), jnp.int32), unused.astype(matrix.dtype), sensitivities)
    return lax.while_loop(improvable, reweigh, varying(start, matrix))[2]


@jax.jit
@numerics
def _dependent_columns(candidates: Any, arrays: dict[str, Any]) -> Array:
    def find(problem: Problem) -> Array:
        one = problem.candidates
        spectrum = mean_spectrum(one, factors_of(one), present(one), prior_root(problem))
        outside = jnp.linalg.norm(jnp.where(spectrum.kept, 0, spectrum.vectors), axis=1)
        noise = jnp.clip(64 * epsilon(outside) * spectrum.condition, epsilon(outside) ** 0.5, 1e-2)
        return (outside > noise) & spectrum.finite & (jnp.diag(identity_of(one)) > 0)

    problem = checked_problem(candidates, "D", **arrays)
    return on_batch(functools.partial(each, find), lax.stop_gradient(problem), None)
