"""The certified method: a primal-dual interior-point search that lands on exact zeros.

Each update takes one Newton step inside the bounds. Near the optimum it also tries a landing: the
weights that are heading for a bound are put exactly on it, and the rest take a Newton step. The
best design seen so far, by its certificate, is the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, select
from jaxalloc.kernels import newton
from jaxalloc.kernels.assess import (
    Assessment,
    assess_weights,
    best_response,
    certificate,
    curvature,
)
from jaxalloc.kernels.whiten import to_value
from jaxalloc.solver.batching import anywhere
from jaxalloc.solver.driver import Progress, State, unstarted
from jaxalloc.solver.prepare import Prepared

MAX_ITER = 10_000
MAX_STEPS = 200  # on one set of candidates
PATIENCE = 40  # updates without progress before giving up
MARGIN = 1e-3  # the search aims this far below tol, which settles the support
NEAR = 1e-2  # the relative gap at which landings begin


class Design(NamedTuple):
    """Weights, with a dual H that bounds the optimum's score by `witness + log(1 + its gap)`."""

    weights: Array
    score: Array
    bound: Array
    gap: Array  # as the bound has it, before the allowance for rounding
    landed: Array  # weights off the support are exactly on their bounds
    dual: Array
    witness: Array


class Origin(NamedTuple):
    """Where the last step began, kept so that an overshoot can be taken back."""

    iterate: newton.Iterate
    score: Array
    target: Array


class Search(NamedTuple):
    """The method's private state."""

    iterate: newton.Iterate
    origin: Origin
    best: Design
    tightest: Design  # the interior iterate with the lowest ceiling on the optimum
    idle: Array  # updates since the search last made progress


def start(problem: Prepared, capped: bool, total: Array | float = 1.0) -> State:
    """A point inside the bounds, near `init` if there is one. The weights sum to `total`."""
    lower, upper, dtype = problem.lower, problem.upper, problem.lower.dtype
    spare = jnp.maximum(total - lower.sum(), 0)
    room = jnp.minimum(upper - lower, spare)
    above = room * (spare / nonzero(room.sum()))
    if problem.init is not None:
        near = fit_total(jnp.clip(problem.init, lower, upper), lower, lower + room, total)
        above = 0.95 * (near - lower) + 0.05 * above
    slacks = jnp.stack([above, upper - lower - above][: 1 + capped])
    active = _active(problem, capped, total)
    weights = jnp.minimum(lower + above, upper)
    if capped:
        weights = jnp.where(upper.sum() <= total * (1 + 32 * epsilon(upper)), upper, weights)
    zero, p = jnp.zeros((), dtype), len(problem.basis.filler)
    columns = p if problem.basis.target is None else problem.basis.target.shape[1]
    dual = jnp.zeros((p, columns), dtype)
    nothing = Design(weights, zero + jnp.nan, zero - 1, zero + jnp.inf, zero > 0, dual, zero)
    iterate = newton.Iterate(jnp.where(active, slacks, 1), jnp.zeros_like(slacks))
    search = Search(
        iterate, Origin(iterate, zero - jnp.inf, zero), nothing, nothing, jnp.zeros((), jnp.int32)
    )
    return State(unstarted(weights, problem.fault), search)


def advance(problem: Prepared, state: State, compiled: bool, total: Array | float = 1.0) -> State:
    """Assess the iterate and, unless that ends the search, make one update.

    The problem's factors are whitened.
    """
    search: Search = state.private
    before, basis, criterion = state.progress, problem.basis, problem.criterion
    capped, first = len(search.iterate.slacks) == 2, before.iterations == 0
    active = _active(problem, capped, total)
    weights = jnp.where(active[0], problem.lower + search.iterate.slacks[0], before.weights)
    inside, found, sensitivities = _judge(problem, weights, capped, total)

    # Gaps are measured against what the movable weights contribute, which a prior may dwarf.
    stake = sensitivities @ (weights - problem.lower)
    floor = 4 * epsilon(weights) * jnp.sqrt((1 - basis.filler).sum())
    aim = jnp.maximum(problem.tol * MARGIN, floor) * stake
    inside = inside._replace(landed=~active.any() | (first & (inside.gap <= aim)))
    best = _better(inside, search.best, problem.tol)
    tighter = found.trusted & ~(_ceiling(inside) >= _ceiling(search.tightest))
    tightest = select(tighter, inside, search.tightest)
    moving = ~inside.landed & (before.iterations < problem.max_iter)

    spread = jnp.where(active, inside.gap / active.sum() / search.iterate.slacks, 0)
    iterate = search.iterate._replace(duals=jnp.where(first, spread, search.iterate.duals))
    hessian = curvature(problem.factors, found, basis, criterion)
    inertia = jnp.where(active[0], iterate.slacks.min(0), 0)
    residual = sensitivities - sensitivities @ inertia / nonzero(inertia.sum())
    step = newton.mehrotra_step(hessian, residual, iterate, active, inside.gap, compiled)
    products = newton.complementarity(iterate)

    # The criterion is far from quadratic when M is nearly singular, so a step can overshoot.
    origin = search.origin
    gain = found.score - origin.score
    gain += origin.target * jnp.log(iterate.slacks / origin.iterate.slacks).sum()
    overshot = ~first & ~(gain > -8 * (floor + found.rounding))
    halfway = jax.tree.map(lambda old, new: (old + new) / 2, origin.iterate, iterate)
    onward = select(
        overshot, (halfway, origin), (step.iterate, Origin(iterate, found.score, step.target))
    )

    def land() -> Design:
        change = newton.landing_step(hessian, residual, iterate, active[0], step.held, compiled)
        design = _land(problem, weights + change, step.held, tightest, total)
        return select(near, _better(design, best, problem.tol), best)

    near = moving & ~overshot & (jnp.minimum(products, inside.gap) < NEAR * stake) & before.live
    best = lax.cond(anywhere(near), land, lambda: best)

    progressed = (inside.gap < 0.9 * search.tightest.gap) | (best.gap < 0.9 * search.best.gap)
    idle = jnp.where(progressed | (products > NEAR * stake), 0, search.idle + ~overshot)
    iterations = before.iterations + moving
    certified = best.landed & (1 - best.bound <= problem.tol)
    ended = (
        ~moving
        | (best.landed & (best.gap <= aim))
        | (idle >= jnp.where(certified, 2, PATIENCE))
        | (iterations >= jnp.minimum(problem.max_iter, MAX_STEPS))
        | (products < floor * stake * 1e-2)
        | ~jnp.isfinite(newton.complementarity(onward[0]))
    )
    progress = Progress(
        best.weights,
        to_value(best.score, basis, criterion),
        best.bound,
        jnp.abs(best.weights - before.weights).max(),
        iterations,
        before.fault,
        ~ended,
    )
    return State(progress, Search(*onward, best, tightest, idle))


def fit_total(weights: Array, lower: Array, upper: Array, total: Array | float) -> Array:
    """Bring the weights' sum to `total`, moving each in proportion to its room."""
    missing = total - weights.sum()
    room = jnp.where(missing > 0, upper - weights, weights - lower)
    return jnp.clip(weights + room * (missing / nonzero(room.sum())), lower, upper)


def _active(problem: Prepared, capped: bool, total: Array | float) -> Array:
    """(sides, k) the bounds of the weights that can move."""
    lower, upper, slack = problem.lower, problem.upper, 32 * epsilon(problem.lower) * total
    loose = (lower.sum() < total - slack) & (upper.sum() > total + slack)
    movable = (upper > lower) & loose & ((upper > lower).sum() > 1)
    return jnp.stack([movable, movable & (upper - lower < total - lower.sum())][: 1 + capped])


def _judge(
    problem: Prepared, weights: Array, capped: bool, total: Array | float
) -> tuple[Design, Assessment, Array]:
    found, sensitivities = assess_weights(
        problem.factors, weights, problem.basis, problem.criterion
    )
    reach = total * best_response(
        sensitivities, problem.lower / total, problem.upper / total, capped
    )
    gap = jnp.where(found.trusted, jnp.maximum(reach - sensitivities @ weights, 0), jnp.inf)
    bound = certificate(gap, found, problem.basis)
    design = Design(weights, found.score, bound, gap, jnp.asarray(False), found.dual, found.score)
    return design, found, sensitivities


def _land(
    problem: Prepared, weights: Array, held: Array, tightest: Design, total: Array | float
) -> Design:
    """Put the `held` weights on their bounds, restore the total and certify the result."""
    lower, upper, capped = problem.lower, problem.upper, len(held) == 2
    weights = jnp.clip(jnp.where(held[0], lower, jnp.where(held[-1], upper, weights)), lower, upper)
    room = jnp.minimum(weights - lower, upper - weights)
    weights = jnp.clip(
        weights + room * ((total - weights.sum()) / nonzero(room.sum())), lower, upper
    )
    design, found, _ = _judge(problem, weights, capped, total)
    if not problem.criterion._full_rank:
        # A singular M has many generalised inverses, and few of them prove anything. The
        # interior iterate's ceiling holds for every design, so it certifies this one too.
        gap = jnp.expm1(jnp.maximum(_ceiling(tightest) - design.score, 0))
        vouched = design._replace(
            bound=certificate(gap, found, problem.basis),
            gap=gap,
            dual=tightest.dual,
            witness=tightest.witness,
        )
        design = select(found.trusted & ~found.regular & (gap < design.gap), vouched, design)
    complete = jnp.abs(weights.sum() - total) <= 32 * epsilon(weights) * total
    return design._replace(landed=complete, bound=jnp.where(complete, design.bound, -1))


def _ceiling(design: Design) -> Array:
    return design.score + jnp.log1p(design.gap)


def _better(new: Design, old: Design, tol: Array) -> Design:
    """A certified landing beats any interior point; otherwise the higher bound wins."""
    new_rank, old_rank = (d.landed & (1 - d.bound <= tol) for d in (new, old))
    higher = (new.bound > old.bound) | ((new.bound == old.bound) & (new.gap < old.gap))
    return select(jnp.where(new_rank == old_rank, higher, new_rank), new, old)
