"""The multiplicative algorithms of Gao, Chan, Ng and Lu, for the D and A criteria."""

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import select
from jaxalloc.methods.objective.assess import assess_weights
from jaxalloc.methods.objective.certificate import bound_from
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.weights.driver import State, rule_met, unstarted
from jaxalloc.solution import Status

MAX_ITER = 100_000
AT_ROUNDING = 0.25  # a gap below this share of the allowance for rounding is not worth closing


def update_d(weights: Array, sensitivities: Array) -> Array:
    """The paper's D update. The sensitivities are tr(A_l M⁻¹) / p."""
    return weights * sensitivities


def update_a(weights: Array, sensitivities: Array, p: Array) -> Array:
    """The paper's A update. The sensitivities are tr(M⁻¹ A_l M⁻¹) / tr M⁻¹."""
    return weights * (sensitivities + (p - 1)) / p


def start(problem: Prepared) -> State[Array]:
    """The state before the first assessment. Its private part is the weights to assess next."""
    usable = (problem.upper > 0).astype(problem.factors.dtype)
    weights = usable / usable.sum() if problem.init is None else problem.init
    progress = unstarted(weights, problem)
    return State(progress._replace(iterations=progress.iterations - 1), weights)


def advance(problem: Prepared, state: State[Array], stop: str) -> State[Array]:
    """Assess the pending weights, accept them and compute their update. Factors are whitened."""
    basis, before, weights = problem.basis, state.progress, state.private
    found, sensitivities = assess_weights(problem.factors, basis, weights)
    mean = sensitivities @ weights
    gap = sensitivities.max() - mean
    first = before.iterations < 0
    rounding = found.rounding + basis.rounding
    progress = before._replace(
        weights=weights,
        score=found.score,
        bound=bound_from(jnp.maximum(gap, 0), rounding),
        step=jnp.where(first, jnp.inf, jnp.abs(weights - before.weights).max()),
        iterations=before.iterations + 1,
    )
    ended = rule_met(progress, problem.tol, stop) | (progress.iterations >= problem.max_iter)
    if stop == "efficiency":  # no update can improve a certificate that is down to rounding
        ended |= (gap <= rounding * AT_ROUNDING) | (progress.step == 0)
    broken = before._replace(
        fault=jnp.where(first, Status.SINGULAR, before.fault).astype(jnp.int32),
        live=jnp.asarray(False),
    )
    # The mean is 1 but for rounding, which with a lopsided design would take the sum away from 1.
    sensitivities /= mean
    if basis.determinant:
        pending = update_d(weights, sensitivities)
    else:
        pending = update_a(weights, sensitivities, basis.rank)
    return State(select(found.trusted, progress._replace(live=~ended), broken), pending)
