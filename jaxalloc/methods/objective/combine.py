"""The whole objective at a design, from its parts: the scenarios, or the rows of `Largest`.

Each part has a score and sensitivities, as in `assess`. An emphasis ρ on the parts, summing to 1,
gives the sensitivities Σ ρ g. No design can then beat Σ ρ score + log(the best response to those).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero
from jaxalloc._linalg import eigh, qr_triangle
from jaxalloc.methods.objective.assess import Assessment, assess_weights, curvature, pair_curvature
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.prepare.whiten import Basis

T = TypeVar("T")

_HESSIAN_ENTRIES = 1 << 20  # of the scenarios whose Hessians are formed at once


class Combined(NamedTuple):
    """One design, as the parts see it. With a single part, there is no axis for them."""

    found: Assessment  # of each scenario
    scores: Array  # (parts,)
    sensitivities: Array  # (parts, k)
    score: Array  # of the whole
    rounding: Array  # the relative error that a certificate may have
    trusted: Array  # as in `Assessment`, for every scenario


class Witness(NamedTuple):
    """A dual H for each scenario: no score exceeds `score` + log max Σ |F H|², prior included."""

    sensitivities: Array  # (k,)
    score: Array
    dual: Array  # (p, s) for each scenario
    emphasis: Array | None  # (parts,); None for a single part, and for E


def combined_at(problem: Prepared, weights: Array) -> Combined:
    """Assess the weights in every scenario. The problem's factors are whitened."""
    found, sensitivities = problem.in_each_scenario(
        lambda factors, basis: assess_weights(factors, basis, weights)
    )
    rule = problem.objective.rule
    score = scores = found.score
    rounding, trusted = found.rounding, found.trusted
    if rule == "largest variance":
        variances = _variances(found)
        sizes = jnp.square(found.dual).sum(0)
        scores -= jnp.log(variances)
        sensitivities = (jnp.square(problem.factors @ found.dual).sum(1) / variances).T
        score = problem.objective.combine(scores)
        rounding *= sizes.max() / sizes.sum() / variances.max()
    elif rule == "least eigenvalue":
        largest = eigh(found.focus @ found.focus.T)[0][-1]
        score -= jnp.log(largest)
        rounding /= largest
    rounding += problem.basis.rounding
    if problem.relative_shifts is not None:
        scores += problem.relative_shifts
        score = problem.objective.combine(scores)
        rounding, trusted = rounding.max(), trusted.all()
    if rule != "single":
        trusted &= jnp.isfinite(score)
    return Combined(found, scores, sensitivities, score, rounding, trusted)


def smooth_witness(problem: Prepared, combined: Combined) -> Witness:
    """The certificate of a single part or an average, which the design itself determines."""
    if problem.objective.rule == "single":
        return Witness(combined.sensitivities, combined.score, combined.found.dual, emphasis=None)
    emphasis = problem.objective.emphasis(combined.scores)
    return witness_of(problem, combined, emphasis)._replace(score=combined.score)


def witness_of(problem: Prepared, combined: Combined, emphasis: Array) -> Witness:
    """The certificate that an emphasis on the parts gives."""
    found = combined.found
    if problem.objective.rule == "largest variance":
        dual = _compressed(found.dual * jnp.sqrt(emphasis / _variances(found)))
    else:
        dual = found.dual * jnp.sqrt(emphasis)[:, None, None]
    return Witness(emphasis @ combined.sensitivities, emphasis @ combined.scores, dual, emphasis)


def combined_curvature(problem: Prepared, combined: Combined, emphasis: Array | None) -> Array:
    """Σ ρ H, with H the Hessian of a part's −score.

    For the rule "mean", and for a lone trace without constraints, H is that of the variance,
    relative to its size.
    """
    found, rule = combined.found, problem.objective.rule
    if emphasis is None:
        total = curvature(problem.factors, problem.basis, found)
        if problem.basis.determinant or problem.constraints is None:
            return total
        return total - jnp.outer(combined.sensitivities, combined.sensitivities)
    if rule == "largest variance":
        focus = _compressed(found.focus * jnp.sqrt(emphasis / _variances(found)))
        total = pair_curvature(problem.factors @ found.inverse_root.T, focus, 0)
    else:
        total = sum_over_scenarios(problem, curvature, found, emphasis)
    # The curvature of a trace is that of the variance, and already has the outer products.
    outer = int(rule == "mean") - int(not problem.basis.determinant)
    if not outer:
        return total
    return total + outer * (combined.sensitivities.T * emphasis) @ combined.sensitivities


def sum_over_scenarios(
    problem: Prepared, function: Callable[[Array, Basis, T], Array], more: T, emphasis: Array
) -> Array:
    """Σ emphasis · `function(factors, basis, more)`, for results (k, k) too large to keep."""
    count, k, r, _ = problem.factors.shape
    size = min(max(_HESSIAN_ENTRIES // (k * r) ** 2, 1), count)

    def add(step: Array, total: Array) -> Array:
        places = step * size + jnp.arange(size)
        some = jax.tree.map(
            lambda leaf: leaf.take(places, 0, mode="clip"), (problem.factors, problem.basis, more)
        )
        shares = emphasis.take(places, mode="fill", fill_value=0)
        return total + jnp.tensordot(shares, jax.vmap(function)(*some), 1)

    first = add(jnp.asarray(0), jnp.zeros((k, k), emphasis.dtype))
    return first if size == count else lax.fori_loop(1, -(-count // size), add, first)


def _variances(found: Assessment) -> Array:
    """Each row's share of the total variance."""
    shares = jnp.square(found.focus).sum(0)
    return jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 2 * nonzero(shares.max()))


def _compressed(matrix: Array) -> Array:
    """At most p columns with the same product with their transpose."""
    return matrix if matrix.shape[1] <= len(matrix) else qr_triangle(matrix.T).T
