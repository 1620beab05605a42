"""The whole objective at a design, from its scenarios.

Each has a score and sensitivities, as in `assess`. An emphasis ρ on them, summing to 1, gives the
sensitivities Σ ρ g. No design can then beat Σ ρ score + log(the best response to those). A floor
adds its own sensitivities, times its multiplier, as a linear constraint adds its row.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero
from jaxalloc._batching import part_of
from jaxalloc._linalg import eigh
from jaxalloc.methods.objective.assess import Assessment, assess_weights, curvature
from jaxalloc.methods.prepare.prepared import Models, Prepared
from jaxalloc.methods.prepare.whiten import Basis

T = TypeVar("T")

_HESSIAN_ENTRIES = 1 << 20  # of the scenarios whose Hessians are formed at once


class Combined(NamedTuple):
    """One design, as the scenarios see it. Without scenarios, there is no axis for them.

    For E and `Largest`, `found` and `sensitivities` are those of the sum of the variances.
    """

    found: Assessment
    scores: Array  # (S,) with their relative shifts
    sensitivities: Array  # (S, k)
    score: Array  # of the whole
    rounding: Array  # the relative error that a certificate may have
    trusted: Array  # as in `Assessment`, for every scenario


class Kinks(NamedTuple):
    """What a certificate says about the kinks of an objective that `has_kinks`."""

    emphasis: Array  # (S,) ρ, and then the floors' multipliers; (1,) without scenarios
    row_emphasis: Array | None  # (S, most_rows) likewise, within each scenario; None without rows
    demand: Array  # what the floors take from the best response


class Witness(NamedTuple):
    """A dual H for each scenario. No score exceeds `score` + log(max Σ |F H|² − demand).

    That sum includes the prior.
    """

    sensitivities: Array  # (k,)
    score: Array
    dual: Array  # (p, s) for each scenario
    kinks: Kinks | None


def combined_at(problem: Prepared, weights: Array) -> Combined:
    """Assess the weights in every scenario. The problem's factors are whitened."""

    def in_one(factors: Array, basis: Basis) -> tuple[Assessment, Array, Array]:
        found, sensitivities = assess_weights(factors, basis, weights)
        if basis.family in ("determinant", "trace"):
            return found, sensitivities, found.score
        score, rounding = _worst_score(basis, found)
        trusted = found.trusted & jnp.isfinite(score)
        return found._replace(trusted=trusted, rounding=rounding), sensitivities, score

    found, sensitivities, scores = problem.in_each_scenario(in_one)
    rounding = found.rounding + problem.basis.rounding
    if problem.relative_shifts is None:
        return Combined(found, scores, sensitivities, scores, rounding, found.trusted)
    scores += problem.relative_shifts
    score = problem.objective.combine(scores)
    trusted = found.trusted.all() & jnp.isfinite(score)
    return Combined(found, scores, sensitivities, score, rounding.max(), trusted)


def smooth_witness(problem: Prepared, combined: Combined) -> Witness:
    """The certificate of an objective without kinks, which the design itself determines."""
    dual = combined.found.dual
    if not problem.objective.scenarios:
        return Witness(combined.sensitivities, combined.score, dual, kinks=None)
    emphasis = problem.objective.emphasis(combined.scores)
    dual *= jnp.sqrt(emphasis)[:, None, None]
    return Witness(emphasis @ combined.sensitivities, combined.score, dual, kinks=None)


def smooth_curvature(problem: Prepared, combined: Combined) -> Array:
    """The Hessian of −score, for an objective without kinks.

    For a lone trace without constraints it is that of the variance, relative to its size.
    """
    if problem.objective.scenarios:
        return scenarios_curvature(problem, combined, problem.objective.emphasis(combined.scores))
    total = curvature(problem.factors, problem.basis, combined.found)
    if problem.basis.determinant or problem.constraints is None:
        return total
    return total - jnp.outer(combined.sensitivities, combined.sensitivities)


def scenarios_curvature(problem: Prepared, combined: Combined, emphasis: Array) -> Array:
    """Σ ρ H over the scenarios whose own criterion has no kinks, with H the Hessian of −score.

    For a rival under the rule "mean", H is that of exp(−score), relative to its size.
    """
    total = jnp.zeros((problem.k, problem.k), emphasis.dtype)
    objective = problem.objective
    for models in problem.by_aim():
        if models.aim.has_kinks:
            continue
        found, g, shares = part_of((combined.found, combined.sensitivities, emphasis), models.span)
        total += sum_over_scenarios(models, curvature, found, shares)
        # The curvature of a trace is that of the variance, and already has the outer products.
        is_mean = objective.rule == "mean" and models.span.start < objective.rivals
        if outer := int(is_mean) - int(not models.basis.determinant):
            total += outer * (g.T * shares) @ g
    return total


def sum_over_scenarios(
    models: Models, function: Callable[[Array, Basis, T], Array], more: T, emphasis: Array
) -> Array:
    """Σ emphasis · `function(factors, basis, more)`, for results (k, k) too large to keep."""
    count, k, r, _ = models.factors.shape
    size = min(max(_HESSIAN_ENTRIES // (k * r) ** 2, 1), count)

    def add(step: Array, total: Array) -> Array:
        places = step * size + jnp.arange(size)
        some = jax.tree.map(
            lambda leaf: leaf.take(places, 0, mode="clip"), (models.factors, models.basis, more)
        )
        shares = emphasis.take(places, mode="fill", fill_value=0)
        return total + jnp.tensordot(shares, jax.vmap(function)(*some), 1)

    first = add(jnp.asarray(0), jnp.zeros((k, k), emphasis.dtype))
    return first if size == count else lax.fori_loop(1, -(-count // size), add, first)


def row_shares(found: Assessment) -> Array:
    """Each row's share of the total variance."""
    shares = jnp.square(found.focus).sum(0)
    return jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 2 * nonzero(shares.max()))


def row_scores(found: Assessment) -> Array:
    """Those of the rows of `Largest`. Each allows for the ridge by itself."""
    shares, leaks = row_shares(found), found.ridge * jnp.square(found.dual).sum(0)
    return found.score + leaks.sum() - jnp.log(shares + leaks)


def _worst_score(basis: Basis, found: Assessment) -> tuple[Array, Array]:
    """That of the worst row or direction, and its rounding error."""
    if basis.family == "largest variance":
        sizes = jnp.square(found.dual).sum(0)
        rounding = found.rounding * sizes.max() / sizes.sum() / row_shares(found).max()
        return row_scores(found).min(), rounding
    share = eigh(found.focus @ found.focus.T)[0][-1]
    return found.score - jnp.log(share), found.rounding / share
