"""Primal-dual Newton steps for weights between bounds, under a total and any constraints.

The optimality conditions are g + z − y = ν, with z·(w − lower) = 0 and y·(upper − w) = 0. A step
solves their linearisation with those two products held at a small target instead of at zero.
The n variables are the k weights, and then the 2m elastic variables of the constraints.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero, select
from jaxalloc._linalg import factorise_and_solve, solve_factorised
from jaxalloc.methods.objective.cones import Elimination, Point, Targets

STEP_FRACTION = 0.99  # of the way to the nearest bound
VANISHING = 0.6  # a slack that the predictor shrinks below this share is heading for zero
CENTRING = 0.01  # the products' sum is kept above this share of the true gap
ASTRAY = 100  # an iterate whose gap is this many times the products' sum has left the path
LEAST_CLIMB = 0.25  # a corrected step must keep this share of the uncorrected one's slope
DAMPING = 8  # a Hessian of order k is factorised to within this many times ε√k of its diagonal
# Cones need their iterates nearer the central path. And their Hessians grow as the gap closes, so
# that the usual damping would hide the difference between two candidates that are nearly equal.
SHORT_STEP_FRACTION = 0.9  # for a step that is blocked at once
CONE_DAMPING = 1
SCHUR_RIDGE = 8  # times ε√m of the diagonal, since quotas repeat the row of the total


class Iterate(NamedTuple):
    """A point strictly inside, or a change in one. What cannot move has slack 1 and dual 0."""

    slacks: Array  # (sides, n) w − lower, upper − w
    duals: Array  # (sides, n) z, y
    cone: Point | None

    @property
    def products(self) -> Array:
        """The sum of the products of slacks and duals: the gap, if the iterate is on its path."""
        products = (self.slacks * self.duals).sum()
        if self.cone is not None:
            products += self.cone.products
        return products


class System(NamedTuple):
    """The Newton system at an iterate."""

    iterate: Iterate
    active: Array  # (sides, n) the bounds of the variables that can move
    hessian: Array  # (k, k)
    residual: Array  # (n,) the score's gradient, less the multipliers' charges and a common level
    rows: Array | None  # (m, k) of the constraints
    misses: Array  # (m + 1,) by how much their equations, and the total, are off; () without any
    cone: Elimination | None


class Step(NamedTuple):
    """The next iterate, and what the predictor says about the optimum's active bounds."""

    iterate: Iterate
    held: Array  # (sides, k)
    target: Array  # for each product; the step raises score + target · Σ log slacks


class _Factorised(NamedTuple):
    """The system, factorised on some of the weights."""

    move: Array  # (n,) what balances the first pull, if the equations are left out
    solve: Callable[[Array], Array]  # the same for each row of further pulls
    restore: Callable[[Array], Array]  # adds what makes a move meet the equations


def mehrotra_step(system: System, gap: Array) -> Step:
    """One predictor-corrector step."""
    iterate, active, cone = system.iterate, system.active, system.cone
    slacks, duals, k = iterate.slacks, iterate.duals, len(system.hessian)
    sign = _signs(slacks)
    factorised = _factorise(system, active[0, :k], system.residual)

    def direction(move: Array, targets: Array, cone_targets: Targets | None) -> Iterate:
        move = factorised.restore(move)
        change = sign * move * active
        return Iterate(
            slacks=change,
            duals=((targets - duals * change) / slacks - duals) * active,
            cone=None
            if cone is None or cone_targets is None
            else cone.change(move[:k], cone_targets),
        )

    no_targets = None if cone is None else cone.no_targets()
    predictor = direction(factorised.move, jnp.zeros_like(slacks), no_targets)
    shrinkages = _shrinkages(system, predictor)
    reaches = 1 / jnp.maximum(shrinkages, 1)
    hoped = _moved(iterate, predictor, reaches)
    now = iterate.products
    target = now * (hoped.products / now) ** (3 if cone is None else 2)
    target = jnp.maximum(target, jnp.minimum(CENTRING * gap, now))
    count = active.sum().astype(slacks.dtype)
    target /= count if iterate.cone is None else count + iterate.cone.order

    # The safe step aims every product at the target, and the bold one allows for the predictor's
    # second-order term. A predictor that is blocked early says little, so that term is scaled.
    # But cones block most predictors, and do better with the whole term.
    reach = reaches.min() if cone is None else 1
    centring = target * active
    correction = -predictor.slacks * predictor.duals * reach
    pushes = (sign * jnp.stack([centring, correction]) / slacks).sum(1)
    slope = system.residual + pushes[0]
    safe_targets = bold_targets = None
    if cone is not None and predictor.cone is not None:
        safe_targets = cone.targets(target, predictor.cone, 0)
        bold_targets = cone.targets(target, predictor.cone, reach)
        second_order = cone.targets(jnp.zeros_like(target), predictor.cone, reach)
        more = jnp.stack([cone.push(safe_targets), cone.push(second_order)])
        pushes = pushes.at[:, :k].add(more)
        slope = slope.at[:k].add(-cone.gradient)  # `cone.climb` has the objective's share
    centring_move, correction_move = factorised.solve(pushes)
    safe_move = factorised.move + centring_move
    safe = direction(safe_move, centring, safe_targets)
    bold = direction(safe_move + correction_move, centring + correction, bold_targets)

    def climb(change: Iterate) -> Array:
        rise = slope @ change.slacks[0]
        if cone is None or change.cone is None:
            return rise
        return rise + cone.climb(change.slacks[0, :k], change.cone, target)

    # Only the safe step is sure to climb the barrier function.
    climbs = climb(bold) > LEAST_CLIMB * climb(safe)
    change = select(climbs & (gap < ASTRAY * now), bold, safe)
    held = active & (slacks + predictor.slacks < VANISHING * slacks)
    return Step(_moved(iterate, change, _lengths(system, change)), held[:, :k], target)


def landing_step(system: System, held: Array) -> Array:
    """The Newton change in the weights (k,) that puts the `held` ones exactly on their bounds."""
    k = len(system.hessian)
    slacks = system.iterate.slacks[:, :k]
    forced = -(_signs(slacks) * slacks * held).sum(0)
    pull = system.residual - _padded(system.hessian @ forced, system)
    factorised = _factorise(system, system.active[0, :k] & ~held.any(0), pull)
    return factorised.restore(factorised.move + _padded(forced, system))[:k]


def _shrinkages(system: System, change: Iterate) -> Array:
    """(2,) the inverses of the longest steps that keep the slacks, and the duals, inside."""
    iterate = system.iterate
    shrinkages = (-jnp.stack(change[:2]) / nonzero(jnp.stack(iterate[:2]))).max((1, 2))
    if system.cone is not None and change.cone is not None:
        return jnp.maximum(shrinkages, system.cone.shrinkages(change.cone))
    return shrinkages if system.rows is None else jnp.full(2, shrinkages.max())


def _lengths(system: System, change: Iterate) -> Array:
    """(2,) those of a step that stops short of the nearest bounds."""
    shrinkages = _shrinkages(system, change)
    fraction: Array | float = STEP_FRACTION
    if system.cone is not None:
        reach = 1 / jnp.maximum(shrinkages.max(), 1)
        fraction = SHORT_STEP_FRACTION + (STEP_FRACTION - SHORT_STEP_FRACTION) * reach
    return fraction / jnp.maximum(shrinkages, fraction)


def _moved(iterate: Iterate, change: Iterate, lengths: Array) -> Iterate:
    """After a step with one length for the slacks and levels, and one for the duals."""

    def moved(path: jax.tree_util.KeyPath, at: Array, by: Array) -> Array:
        return at + lengths[int(path[-1].name == "duals")] * by

    return jax.tree.map_with_path(moved, iterate, change)


def _factorise(system: System, free: Array, pull: Array) -> _Factorised:
    """On the `free` weights (k,), and the elastic variables, whose own system is diagonal."""
    hessian, k = system.hessian, len(free)
    barrier = (system.iterate.duals / system.iterate.slacks).sum(0)
    # Ties make the Hessian singular, so its diagonal is raised past its own rounding error.
    damping = (
        (DAMPING if system.cone is None else CONE_DAMPING)
        * k**0.5
        * epsilon(hessian)
        * jnp.abs(jnp.diag(hessian))
    )
    matrix = jnp.where(free[:, None] & free, hessian, 0)
    matrix += jnp.diag(jnp.where(free, barrier[:k] + damping, 1))
    ones = jnp.ones((1, k), hessian.dtype)
    equations = ones if system.rows is None else jnp.vstack([system.rows, ones])
    root, solved = factorise_and_solve(matrix.T, (jnp.vstack([pull[:k], equations]) * free).T)

    def with_elastic(moves: Array, pulls: Array) -> Array:
        return moves if system.rows is None else jnp.hstack([moves, pulls[..., k:] / barrier[k:]])

    def solve(pulls: Array) -> Array:
        return with_elastic(solve_factorised(root, (pulls[:, :k] * free).T).T, pulls)

    move = with_elastic(solved[:, 0], pull)
    if system.rows is None:
        unit = solved[:, 1]
        share = unit / nonzero(unit.sum())
        return _Factorised(move, solve, lambda move: move - share * (move.sum() + system.misses))
    links = jnp.eye(len(equations), len(system.rows), dtype=hessian.dtype)
    equations = jnp.hstack([equations, links, -links])
    responses = with_elastic(solved[:, 1:].T, equations)
    return _Factorised(move, solve, _restorer(equations, responses, system.misses))


def _restorer(equations: Array, responses: Array, misses: Array) -> Callable[[Array], Array]:
    """By the Schur complement of the `equations` (m + 1, n), given the moves that balance each."""
    schur = equations @ responses.T
    ridge = SCHUR_RIDGE * epsilon(schur) * (len(schur) - 1) ** 0.5
    diagonal = nonzero(jnp.diag(schur) * (1 + ridge))
    schur = jnp.fill_diagonal((schur + schur.T) / 2, diagonal, inplace=False)
    root = factorise_and_solve(schur, diagonal[:, None])[0]

    def restore(move: Array) -> Array:
        for _ in range(2):  # the second round makes up for the ridge
            move -= solve_factorised(root, (equations @ move + misses)[:, None])[:, 0] @ responses
        return move

    return restore


def _padded(vector: Array, system: System) -> Array:
    """A vector over the weights, with zeros for the elastic variables."""
    return vector if system.rows is None else jnp.pad(vector, (0, 2 * len(system.rows)))


def _signs(slacks: Array) -> Array:
    """(sides, 1) how each slack changes with its weight."""
    return jnp.array([[1], [-1]], slacks.dtype)[: len(slacks)]
