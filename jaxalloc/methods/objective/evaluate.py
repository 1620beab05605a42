"""Judge a given design, without solving."""

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, select, varying
from jaxalloc._linalg import compressed, eigh, factorise_and_solve
from jaxalloc.methods.objective.assess import NULL_EIGENVALUE, Assessment, assess
from jaxalloc.methods.objective.certificate import best_response, bound_from
from jaxalloc.methods.prepare.passes import information, squared_norms
from jaxalloc.methods.prepare.prepared import prepare_scenario
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Verdict
from jaxalloc.solution import Status

BOUND_SLACK = 1 / 8  # in units of √ε: a weight may pass its bound by this share, as typed ones do
MOST_REWEIGHTINGS = 300


def evaluate_one(problem: Problem) -> Verdict:
    """The verdict on `problem.init`, for a plain problem."""
    assert problem.init is not None
    mask = problem.candidates.present
    prepared = prepare_scenario(problem, also_usable=problem.init > 0)
    basis, weights = prepared.basis, prepared.init
    assert weights is not None
    factors = jnp.where(mask[:, None, None], prepared.factors, 0) @ basis.transform
    matrix = basis.prior + information(factors, weights)
    found = assess(matrix, basis)
    found = found._replace(dual=compressed(found.dual))  # `Largest` may have very many rows
    sensitivities = squared_norms(factors, found.dual)
    if not basis.full_rank:
        unused = (prepared.upper > 0) & (weights == 0)
        sensitivities = _sharpened(factors, matrix, found, sensitivities, unused)

    reach = best_response(sensitivities, prepared)
    slack = BOUND_SLACK * epsilon(weights) ** 0.5 * weights
    within = ((weights + slack >= prepared.lower) & (weights - slack <= prepared.upper)).all()
    estimates = found.trusted & prepared.estimable
    gap = jnp.maximum(reach - sensitivities @ weights, 0)
    verdict = Verdict(
        value=problem.value_of(jnp.where(estimates, found.score + prepared.shift, -jnp.inf)),
        sensitivities=jnp.where(estimates, sensitivities, jnp.nan),
        efficiency_bound=jnp.where(
            within & estimates, bound_from(gap, found.rounding + basis.rounding), 0
        ),
    )
    unknown = Verdict(*[jnp.full((), jnp.nan, weights.dtype)] * 3)
    return select(prepared.fault == Status.INVALID_INPUT, unknown, verdict)


def _sharpened(
    factors: Array, matrix: Array, found: Assessment, sensitivities: Array, unused: Array
) -> Array:
    """The sensitivities under a generalised inverse that keeps the largest of them low.

    Adding to the dual anything in the null space of M leaves the bound true. Lawson's reweighted
    least squares looks for the addition that minimises the largest sensitivity.
    """
    spectrum, vectors = eigh(matrix)
    null = jnp.where(spectrum <= NULL_EIGENVALUE * epsilon(matrix) * jnp.trace(matrix), vectors, 0)
    level = jnp.where(unused, 0, sensitivities).max()

    def largest(values: Array) -> Array:
        return jnp.where(unused, values, 0).max()

    def reweigh(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, emphasis, best = carry
        seen = null.T @ information(factors, emphasis / nonzero(emphasis.sum()))
        system = seen @ null + epsilon(matrix) ** 0.75 * jnp.eye(len(matrix), dtype=matrix.dtype)
        addition = null @ factorise_and_solve(system, seen @ found.dual)[1]
        latest = squared_norms(factors, found.dual - addition)
        emphasis *= latest / nonzero(largest(latest))
        best = jnp.where(largest(latest) < largest(best), latest, best)
        return count + 1, emphasis / nonzero(emphasis.max()), best

    def improvable(carry: tuple[Array, Array, Array]) -> Array:
        count, _, best = carry
        singular = found.trusted & (null != 0).any()
        return singular & (count < MOST_REWEIGHTINGS) & (largest(best) > level)

    start = (jnp.zeros((), jnp.int32), unused.astype(matrix.dtype), sensitivities)
    return lax.while_loop(improvable, reweigh, varying(start, matrix))[2]
