"""The equivalence theorem: how much better than a design the optimum can be.

The *gap* is how fast the best feasible move raises the score. By concavity, the design's efficiency
is at least 1 / (1 + gap).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import select
from jaxalloc.methods.objective.combine import Combined, Kinks, Witness
from jaxalloc.methods.prepare.constraints import LIMIT_ROUNDING
from jaxalloc.methods.prepare.prepared import Prepared


class Duals(NamedTuple):
    """The dual variables of a certificate, in whitened coordinates."""

    matrix: Array  # (p, s) H, for each scenario
    multipliers: Array | None  # (m,) of the constraints
    kinks: Kinks | None


class Certified(NamedTuple):
    """Weights, with duals under which no score exceeds `dual_score` + log(the best response)."""

    weights: Array
    score: Array  # −inf unless the weights estimate the criterion, clear of rounding error
    scores: Array | None  # (S,) as in `Combined`, if the objective has scenarios and kinks
    excess: Array | None  # the penalty for the constraints and floors that they break
    rounding: Array  # the relative error that the bound has to allow for
    gap: Array
    bound: Array
    landed: Array  # the weights off the support are exactly on their bounds
    duals: Duals
    dual_score: Array

    @property
    def merit(self) -> Array:
        """The score less the penalty."""
        return self.score if self.excess is None else self.score - self.excess

    @property
    def ceiling(self) -> Array:
        """No design has a higher merit."""
        ceiling = self.score + jnp.log1p(self.gap)
        if self.excess is None:
            return ceiling
        return jnp.where(self.excess > 0, self.merit + self.gap, ceiling)


def certified(
    problem: Prepared,
    weights: Array,
    combined: Combined,
    witness: Witness,
    multipliers: Array | None = None,
) -> Certified:
    """The weights, with the certificate that this witness and these multipliers give."""
    sensitivities, constraints = witness.sensitivities, problem.constraints
    design = uncertified(problem, weights, combined)
    unspent = jnp.zeros_like(design.score) if design.excess is None else design.excess
    rounding = combined.rounding
    if constraints is not None and multipliers is not None:
        sensitivities -= multipliers @ constraints.rows
        unspent -= multipliers @ constraints.balances(weights)
        unspent += LIMIT_ROUNDING * constraints.rounding(weights, multipliers)
    if problem.floors is not None and witness.kinks is not None:
        floors_worth = problem.floors.of(witness.kinks.emphasis).sum()
        unspent += floors_worth - witness.kinks.demand
        rounding *= 1 + floors_worth
    gap = best_response(sensitivities, problem) - sensitivities @ weights
    gap = jnp.maximum(gap + unspent, 0)
    if witness.kinks is not None:  # the witness's own score is above the design's
        gap = jnp.expm1(jnp.maximum(witness.score - combined.score + jnp.log1p(gap), 0))
    gap = jnp.where(combined.trusted & (gap >= 0), gap, jnp.inf)
    return design._replace(
        rounding=rounding,
        gap=gap,
        bound=bound_from(gap, rounding),
        duals=Duals(witness.dual, multipliers, witness.kinks),
        dual_score=witness.score,
    )


def uncertified(problem: Prepared, weights: Array, combined: Combined) -> Certified:
    """The weights, with their scores and the penalty that they incur, but with no bound."""
    excesses = []
    if problem.constraints is not None:
        excesses.append(problem.constraints.excess(weights))
    if problem.floors is not None:
        excesses.append(problem.floors.excess(combined.scores))
    blank = blank_design(problem, weights)
    return blank._replace(
        score=jnp.where(combined.trusted, combined.score, -jnp.inf),
        scores=None if blank.scores is None else combined.scores,
        excess=jnp.stack(excesses).sum() if excesses else None,
        rounding=combined.rounding,
        bound=jnp.zeros_like(blank.bound),
    )


def blank_design(problem: Prepared, weights: Array) -> Certified:
    """Weights that have not been assessed. Any others are better."""
    zero, objective = jnp.zeros_like(problem.total), problem.objective
    has_scores = objective.scenarios and objective.has_kinks
    return Certified(
        weights=weights,
        score=zero + jnp.nan,
        scores=jnp.zeros_like(problem.basis.degree) if has_scores else None,
        excess=zero if problem.is_penalised else None,
        rounding=zero,
        gap=zero + jnp.inf,
        bound=zero - 1,
        landed=zero > 0,
        duals=_blank_duals(problem),
        dual_score=zero,
    )


def vouched(design: Certified, by: Certified, allowed: Array | bool = True) -> Certified:
    """The design with the other's certificate, which holds for every design, if that is sharper."""
    gap = jnp.expm1(jnp.maximum(by.ceiling - design.merit, 0))
    bound = bound_from(gap, jnp.maximum(design.rounding, by.rounding))
    # Near a singular M, a lower ceiling may come with an allowance that costs more than it gains.
    sharper = allowed & (gap < design.gap) & (bound >= design.bound)
    own = (design.gap, design.bound, design.duals, design.dual_score)
    gap, bound, duals, dual_score = select(sharper, (gap, bound, by.duals, by.dual_score), own)
    return design._replace(gap=gap, bound=bound, duals=duals, dual_score=dual_score)


def _blank_duals(problem: Prepared) -> Duals:
    constraints, objective, dtype = problem.constraints, problem.objective, problem.total.dtype
    *leading, p = problem.basis.transform.shape[:-1]
    kinks = None
    if objective.has_kinks:
        count = max(objective.scenarios, 1)
        rows = jnp.zeros((count, objective.most_rows), dtype) if objective.most_rows else None
        kinks = Kinks(jnp.zeros(count, dtype), row_emphasis=rows, demand=jnp.zeros((), dtype))
    return Duals(
        matrix=jnp.zeros((*leading, p, objective.dual_columns(p)), dtype),
        multipliers=None if constraints is None else jnp.zeros_like(constraints.limits),
        kinks=kinks,
    )


def bound_from(gap: Array, rounding: Array) -> Array:
    """The efficiency bound 1 / (1 + gap), less the allowance for rounding errors."""
    bound = (1 - rounding) / (1 + gap)
    return jnp.where(bound > 0, bound, 0)


def best_response(sensitivities: Array, problem: Prepared) -> Array:
    """The largest g·v over weights v within the problem's bounds that have its total."""
    lower, upper = problem.lower, problem.upper
    spare = jnp.maximum(problem.total - lower.sum(), 0)
    if not problem.capped:
        best = jnp.where(upper > 0, sensitivities, jnp.finfo(lower.dtype).min).max()
        return sensitivities @ lower + spare * best
    return sensitivities @ (lower + greedy_fill(sensitivities, upper - lower, spare))


def greedy_fill(priority: Array, room: Array, amount: Array) -> Array:
    """Pour `amount` into the candidates in order of `priority`, each up to its `room`."""
    order = jnp.argsort(-priority)
    sizes = jnp.minimum(room, amount)[order]
    poured = jnp.clip(amount - (jnp.cumsum(sizes) - sizes), 0, sizes)
    return jnp.zeros_like(poured).at[order].set(poured, unique_indices=True)
