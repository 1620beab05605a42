"""Primal-dual Newton steps for weights between bounds that sum to a fixed total.

The optimality conditions are g + z − y = ν, with z·(w − lower) = 0 and y·(upper − w) = 0. A step
solves their linearisation with those two products held at a small target instead of at zero.
Arrays of shape (sides, k) have a row for the lower bounds and, with caps, one for the upper.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero, select
from jaxalloc._linalg import factorise_and_solve, solve_factorised

STEP_FRACTION = 0.99  # of the way to the nearest bound
VANISHING = 0.6  # a slack that the predictor shrinks below this share is heading for zero
CENTRING = 0.01  # the products' sum is kept above this share of the true gap
ASTRAY = 100  # an iterate whose gap is this many times the products' sum has left the path
LEAST_CLIMB = 0.25  # a corrected step must keep this share of the uncorrected one's slope
DAMPING = 8  # a Hessian of order k is factorised to within this many times ε√k of its diagonal


class Iterate(NamedTuple):
    """A point strictly inside the bounds. Entries that cannot move have slack 1 and dual 0."""

    slacks: Array  # (sides, k) w − lower, upper − w
    duals: Array  # (sides, k) z, y


class Step(NamedTuple):
    """The next iterate, and what the predictor says about the optimum's active bounds."""

    iterate: Iterate
    held: Array  # (sides, k)
    target: Array  # for each product; the step raises score + target · Σ log slacks


def mehrotra_step(
    hessian: Array, residual: Array, iterate: Iterate, active: Array, gap: Array
) -> Step:
    """One predictor-corrector step.

    `residual` is the sensitivities less any common level; `active` (sides, k) marks the bounds
    that exist on weights that can move.
    """
    slacks, duals = iterate
    sign, count = signs(slacks), active.sum().astype(slacks.dtype)
    root, (unit, pull) = _solve(hessian, iterate, active[0], residual)

    def direction(pull: Array, targets: Array) -> Iterate:
        change = sign * (pull - unit * (pull.sum() / unit.sum())) * active
        return Iterate(change, ((targets - duals * change) / slacks - duals) * active)

    def lengths(change: Iterate, fraction: float) -> Array:
        """How far the slacks may go, and how far the duals."""
        shrinkage = (-jnp.stack(change) / nonzero(jnp.stack(iterate))).max((1, 2))
        return fraction / jnp.maximum(shrinkage, fraction)

    def moved(change: Iterate, primal: Array, dual: Array) -> Iterate:
        return Iterate(slacks + primal * change.slacks, duals + dual * change.duals)

    predictor = direction(pull, jnp.zeros_like(slacks))
    reach = lengths(predictor, 1)
    now, hoped = complementarity(iterate), complementarity(moved(predictor, *reach))
    target = jnp.maximum(now * (hoped / now) ** 3, jnp.minimum(CENTRING * gap, now)) / count
    # A predictor that is blocked early says little about the curvature, so its term is scaled.
    plain, second = target * active, -predictor.slacks * predictor.duals * reach.min()
    pushes = (sign * jnp.stack([plain, second]) / slacks).sum(1)
    centring, correction = solve_factorised(root, pushes.T).T
    safe = direction(pull + centring, plain)
    bold = direction(pull + centring + correction, plain + second)
    # Only the uncorrected step is sure to climb the barrier function.
    slope = residual + pushes[0]
    climbs = slope @ bold.slacks[0] > slope @ safe.slacks[0] * LEAST_CLIMB
    change = select(climbs & (gap < ASTRAY * now), bold, safe)
    held = active & (slacks + predictor.slacks < VANISHING * slacks)
    return Step(moved(change, *lengths(change, STEP_FRACTION)), held, target)


def landing_step(
    hessian: Array, residual: Array, iterate: Iterate, movable: Array, held: Array
) -> Array:
    """The Newton change in the weights (k,) that puts the `held` ones exactly on their bounds."""
    free = movable & ~held.any(0)
    forced = -(signs(iterate.slacks) * iterate.slacks * held).sum(0)
    _, (unit, pull) = _solve(hessian, iterate, free, residual - hessian @ forced)
    return forced + pull - unit * ((pull.sum() + forced.sum()) / nonzero(unit.sum()))


def complementarity(iterate: Iterate) -> Array:
    """The sum of the products of slacks and duals: the gap, if the iterate is on its path."""
    return (iterate.slacks * iterate.duals).sum()


def signs(slacks: Array) -> Array:
    """(sides, 1) how each slack changes with its weight."""
    return jnp.array([[1], [-1]], slacks.dtype)[: len(slacks)]


def _solve(hessian: Array, iterate: Iterate, free: Array, right: Array) -> tuple[Array, Array]:
    """The factor of the Newton system on the free weights, and its solutions for 1 and `right`."""
    barrier = (iterate.duals / iterate.slacks).sum(0)
    # Ties make the Hessian singular, so its diagonal is raised past its own rounding error.
    damping = DAMPING * len(free) ** 0.5 * epsilon(hessian) * jnp.diag(hessian)
    system = jnp.where(free[:, None] & free, hessian, 0)
    system += jnp.diag(jnp.where(free, barrier + damping, 1))
    root, solved = factorise_and_solve(system.T, (jnp.stack([free, right]) * free).T)
    return root, solved.T
