"""Where the optimum is not unique, spread the weight over all the candidates that tie.

A working set holds only some of them, so its design is lopsided. The objective sees candidate l
only through A_l H, for the dual H. So any weights on the tied candidates are optimal if they keep
Σ w_l A_l H, the binding constraints and the total. The shortest such weights are symmetric for a
symmetric list, and equal for repeated rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, varying
from jaxalloc._linalg import factorise_and_solve
from jaxalloc.methods.objective.assess import pair_curvature
from jaxalloc.methods.objective.certificate import Duals
from jaxalloc.methods.objective.combine import sum_over_scenarios
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.prepare.whiten import Basis
from jaxalloc.methods.weights.interior_point import VISIBLE_GAP
from jaxalloc.methods.weights.selection import entries_at, level_of_free, restricted_to

MOST_TIES = 256  # up to this many tied candidates all share the weight
TIE_WIDTH = 100  # a tie is a sensitivity within this many gaps of the level
_ALIKE = 1000  # leverages that differ by less than this many ε are equal
_TIE_RIDGE_POWER = 0.4  # of ε. A smaller ridge would let rounding errors break the symmetry.
_REFINEMENTS = 6  # of a projection, to make up for that ridge


class _Projection(NamedTuple):
    shares: Array  # the tied candidates' weights
    free: Array  # False for those that have reached a bound
    binding: Array  # (m,) the constraints that have been reached
    rounds_left: Array


def tied_at(problem: Prepared, weights: Array, sensitivities: Array, gap: Array) -> Array:
    """(k,) the candidates that could share the weight; none if they are too many."""
    lower, upper = problem.lower, problem.upper
    level = level_of_free(weights, lower, upper, sensitivities)
    width = TIE_WIDTH * (gap + VISIBLE_GAP * epsilon(weights)) * level
    distances = jnp.abs(sensitivities - level)
    free = (weights > lower) & (weights < upper)
    width += jnp.where(free, distances, 0).max()  # a small weight may be further from the level
    tied = (distances <= width) & (upper > lower)
    return tied & (tied.sum() <= MOST_TIES)


def may_be_lopsided(small: Prepared, weights: Array, tied: Array) -> Array:
    """A cheap test: some tie has no weight in the whitened set, or two are alike but unequal."""
    leverages = small.summed(lambda factors, _: jnp.square(factors).sum((1, 2)))
    free = (weights > small.lower) & (weights < small.upper)
    alike = jnp.abs(leverages - leverages[:, None]) < _ALIKE * epsilon(weights) * leverages
    unequal = jnp.abs(weights - weights[:, None]) > epsilon(weights) ** _TIE_RIDGE_POWER * weights
    return (tied.sum() > free.sum()) | (tied.any() & (alike & unequal & free[:, None]).any())


def shared(problem: Prepared, weights: Array, tied: Array, duals: Duals) -> Array:
    """The shortest weights that are as good as these, and differ only on the `tied` candidates."""
    places = lax.top_k(tied.astype(jnp.float32), min(MOST_TIES, problem.k))[1]
    places = jnp.where(tied[places], places, problem.k)
    among = restricted_to(problem, places).whitened()
    optimal = entries_at(weights, places)
    gram = _gram(among, duals.matrix)
    gram = gram / nonzero(gram.max()) + 1  # the 1 is for the total
    ridge = epsilon(weights) ** _TIE_RIDGE_POWER
    constraints, binding = problem.constraints, jnp.zeros(0, bool)
    if constraints is not None and duals.multipliers is not None:
        binding = constraints.equal | (duals.multipliers > -constraints.balances(weights))
        constraints = constraints.on(places, weights.at[places].set(0, mode="drop"))

    def project(state: _Projection) -> _Projection:
        """On the equations. A bound or a constraint that this breaks is held from then on."""
        matrix, misses = gram, gram @ (optimal - state.shares)
        if constraints is not None:
            scales = state.binding / nonzero(jnp.abs(constraints.rows).max(1))
            rows = constraints.rows * scales[:, None]
            matrix += rows.T @ rows
            misses -= (constraints.balances(state.shares) * scales) @ rows
        matrix = matrix * jnp.outer(state.free, state.free) + jnp.diag(ridge * jnp.diag(matrix))
        shares = state.shares + factorise_and_solve(matrix, (misses * state.free)[:, None])[1][:, 0]
        speck = ridge * shares.max()
        low, high = shares - among.lower < speck, among.upper - shares < speck
        binding = state.binding
        if constraints is not None:
            binding |= constraints.balances(shares) > 0
        changed = (state.free & (low | high)).any() | (binding != state.binding).any()
        return _Projection(
            shares=jnp.where(low, among.lower, jnp.where(high, among.upper, shares)),
            free=state.free & ~low & ~high,
            binding=binding,
            rounds_left=jnp.where(changed, _REFINEMENTS, state.rounds_left - 1),
        )

    rounds = jnp.where(tied.any(), _REFINEMENTS, 0)
    first = _Projection(among.lower, free=places < problem.k, binding=binding, rounds_left=rounds)
    last = lax.while_loop(lambda state: state.rounds_left > 0, project, varying(first, gram))
    return weights.at[places].set(last.shares, mode="drop")


def _gram(among: Prepared, dual: Array) -> Array:
    """The inner products of the A_l H, over all scenarios, up to a factor."""
    if not among.objective.scenarios:
        return pair_curvature(among.factors, dual, 0)

    def of_one(factors: Array, _: Basis, dual: Array) -> Array:
        return pair_curvature(factors, dual, 0)

    grams = [
        sum_over_scenarios(models, of_one, dual[models.span], jnp.ones_like(models.basis.degree))
        for models in among.by_aim()
    ]
    return jnp.stack(grams).sum(0)
