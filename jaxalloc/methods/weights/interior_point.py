"""The certified method: a primal-dual interior-point search that lands on exact zeros.

Each update takes one Newton step inside the bounds. Near the optimum it also tries a landing: the
weights that are heading for a bound are put exactly on it, and the rest take a Newton step. The
best design seen so far, by its certificate, is the answer.

Constraints add elastic variables to the iterate, and an objective with kinks a point of its cones.
Whether a problem has them is known when it is traced, so one without them pays nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero, select
from jaxalloc._batching import if_needed
from jaxalloc.methods.objective.certificate import (
    Certified,
    Duals,
    blank_design,
    certified,
    uncertified,
    vouched,
)
from jaxalloc.methods.objective.combine import (
    Combined,
    Witness,
    combined_at,
    smooth_curvature,
    smooth_witness,
)
from jaxalloc.methods.objective.cones import Cones, Elimination, blank_point
from jaxalloc.methods.prepare.constraints import LIMIT_ROUNDING
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.weights import newton
from jaxalloc.methods.weights.bounds import (
    TOTAL_NOISE,
    active_bounds,
    has_total,
    inner_point,
    on_bounds,
)
from jaxalloc.methods.weights.driver import Progress, State, unstarted
from jaxalloc.methods.weights.newton import Iterate

MOST_STEPS = 200  # on one set of candidates
PATIENCE = 40  # updates without progress before giving up
CERTIFIED_PATIENCE = 2  # the same, once tol is met
MARGIN = 1e-3  # the search goes on to this share of tol, which settles the support
NEAR = 1e-2  # the relative gap at which landings begin
PROGRESS = 0.9  # a gap has to fall to this share of the last for the search to count as moving
VISIBLE_GAP = 4  # a gap below this many times ε√p cannot be told from zero
SCORE_NOISE = 8  # a step that loses more than this many times the rounding has overshot
EXHAUSTED = 1e-2  # products below this share of the visible gap leave nothing to gain
WARY_CENTRING = 0.2  # with cones, the share of the products that is kept after an overshoot


class Origin(NamedTuple):
    """Where the last step began, kept so that an overshoot can be taken back."""

    iterate: Iterate
    merit: Array  # as in `Measured`
    barrier: Array
    target: Array  # of that step, for each product


class Search(NamedTuple):
    """The method's private state."""

    iterate: Iterate
    origin: Origin
    best: Certified
    tightest: Certified  # the interior iterate with the lowest ceiling on the optimum
    idle: Array  # updates since the search last made progress
    overshot: Array  # as the last update found


class Measured(NamedTuple):
    """What one update learns at its iterate."""

    iterate: Iterate  # with the duals that the first update gives it, and its cone point seated
    active: Array  # (sides, n) the bounds of the variables that can move
    inside: Certified
    combined: Combined
    witness: Witness
    cones: Cones | None
    merit: Array  # the score, or with cones the merit of their levels
    barrier: Array  # that of the cones
    duality_gap: Array  # what the products would add up to, if the iterate were on its path
    # What the movable weights contribute to g·w. A prior may dwarf it, so it scales the gaps.
    gap_scale: Array
    least_gap: Array  # the least relative gap that rounding lets one see
    target_gap: Array  # at which the search is over


def start(problem: Prepared) -> State[Search]:
    """The search, before its first update."""
    weights, slacks = inner_point(problem)
    duals = jnp.zeros_like(slacks)
    zero = jnp.zeros_like(problem.total)
    if problem.constraints is not None:
        active = _active(problem)
        elastic, elastic_duals = problem.constraints.start(weights, active[0, : problem.k].sum())
        slacks = jnp.where(active, jnp.hstack([slacks, jnp.tile(elastic, (len(slacks), 1))]), 1)
        duals = jnp.zeros_like(slacks).at[0, problem.k :].set(elastic_duals)
    iterate = Iterate(slacks, duals, blank_point(problem))
    nothing = blank_design(problem, weights)
    search = Search(
        iterate=iterate,
        origin=Origin(iterate, merit=zero - jnp.inf, barrier=zero, target=zero),
        best=nothing,
        tightest=nothing,
        idle=jnp.zeros((), jnp.int32),
        overshot=zero > 0,
    )
    return State(unstarted(weights, problem), search)


def advance(problem: Prepared, state: State[Search]) -> State[Search]:
    """Measure the iterate and, unless that ends the search, make one update.

    The problem's factors are whitened.
    """
    before = state.progress
    first = before.iterations == 0
    now = _measure(problem, state, first)
    search = _remember(problem, state.private, now)
    moving = ~now.inside.landed & (before.iterations < problem.max_iter)

    system = _system(problem, now)
    products, gap = now.iterate.products, now.duality_gap
    if now.cones is not None:  # a step that overshot would do so again, unless this one centres
        gap = jnp.maximum(gap, search.overshot * WARY_CENTRING / newton.CENTRING * products)
    step = newton.mehrotra_step(system, gap)
    overshot = ~first & _overshot(problem, search.origin, now, system)

    def land() -> Certified:
        landing = _landing(problem, now, system, step.held, search.tightest)
        return _better(problem, landing, search.best)

    near = jnp.minimum(products, now.inside.gap) < NEAR * now.gap_scale
    best = if_needed(near & moving & ~overshot & before.live, land, search.best)
    search = _move(search._replace(best=best), now, step, overshot)
    search = _count_idle(search, state.private, now, products, overshot)

    iterations = before.iterations + moving
    ended = ~moving | _finished(problem, search, now, products, iterations)
    return State(report(before, best)._replace(iterations=iterations, live=~ended), search)


def report(before: Progress, best: Certified) -> Progress:
    """The progress, with this as its design."""
    return before._replace(
        weights=best.weights,
        score=best.score,
        bound=best.bound,
        step=jnp.abs(best.weights - before.weights).max(),
        scores=best.scores,
        duals=None if before.duals is None else best.duals,
    )


def _active(problem: Prepared) -> Array:
    """An elastic variable has a lower bound only."""
    active = active_bounds(problem)
    if problem.constraints is None:
        return active
    elastic = jnp.zeros((len(active), len(problem.constraints.costs)), bool).at[0].set(True)
    return jnp.hstack([active, elastic])


def _measure(problem: Prepared, state: State[Search], first: Array) -> Measured:
    iterate, constraints, k = state.private.iterate, problem.constraints, problem.k
    active = _active(problem)
    movable = active[0, :k]
    weights = jnp.where(movable, problem.lower + iterate.slacks[0, :k], state.progress.weights)
    if problem.capped:
        weights = jnp.minimum(weights, problem.upper)
    combined = combined_at(problem, weights)
    if iterate.cone is None:
        cones, witness = None, smooth_witness(problem, combined)
        merit, barrier = combined.score, jnp.zeros_like(combined.score)
    else:
        cones = Cones(problem, weights, combined)
        # Where the bounds leave one design there is no search, so its first duals must be sharp.
        sharp = MARGIN * problem.tol / iterate.cone.order
        depth = jnp.where(movable.any(), 1, jnp.maximum(sharp, SCORE_NOISE * combined.rounding))
        point = cones.seated(select(first, cones.start(depth), iterate.cone))
        iterate = iterate._replace(cone=point)
        witness = cones.witness(point)
        merit, barrier = cones.merit(point), cones.barrier(point)
    multipliers = None
    if constraints is not None:
        multipliers = constraints.multipliers(iterate.duals[0, k:], weights, movable.any())
    inside = certified(problem, weights, combined, witness, multipliers)

    gap_scale = witness.sensitivities @ (weights - problem.lower)
    least_gap = VISIBLE_GAP * epsilon(weights) * jnp.sqrt(problem.basis.rank)
    if problem.floors is not None and witness.kinks is not None:
        gap_scale /= witness.kinks.emphasis.sum()
        least_gap *= witness.kinks.emphasis.sum()
    relative_target = jnp.maximum(problem.tol * MARGIN, least_gap)
    if inside.excess is not None:
        gap_scale += _is_given_up(problem, inside.duals) * inside.excess
    target_gap = relative_target * gap_scale
    if constraints is not None and multipliers is not None:
        target_gap += 2 * LIMIT_ROUNDING * constraints.rounding(weights, multipliers)
    if problem.floors is not None and witness.kinks is not None and inside.excess is not None:
        # Floors that have been given up need only show how their penalty should change.
        target_gap += problem.floors.is_given_up(witness.kinks.emphasis) * MARGIN * inside.excess
    optimal_at_once = first & (inside.gap <= target_gap)

    duality_gap = inside.gap
    if cones is not None:  # the certificate has the exponential of the witness's lead
        lead = witness.score - combined.score
        duality_gap = jnp.expm1(jnp.log1p(inside.gap) - lead) + lead

    # The first iterate gets duals that spread its gap evenly over the weights' bounds.
    gap = jnp.where(combined.trusted, jnp.minimum(duality_gap, 1 / epsilon(weights)), jnp.inf)
    spread = gap / active.sum() / iterate.slacks
    unset = first & active & (iterate.duals == 0)
    return Measured(
        iterate=iterate._replace(duals=jnp.where(unset, spread, iterate.duals)),
        active=active,
        inside=inside._replace(landed=~movable.any() | optimal_at_once),
        combined=combined,
        witness=witness,
        cones=cones,
        merit=merit,
        barrier=barrier,
        duality_gap=duality_gap,
        gap_scale=gap_scale,
        least_gap=least_gap,
        target_gap=target_gap,
    )


def _is_given_up(problem: Prepared, duals: Duals) -> Array:
    """Whether some constraint or floor costs less to break than to meet."""
    given_up = jnp.asarray(False)
    if problem.constraints is not None and duals.multipliers is not None:
        given_up |= problem.constraints.is_given_up(duals.multipliers)
    if problem.floors is not None and duals.kinks is not None:
        given_up |= problem.floors.is_given_up(duals.kinks.emphasis)
    return given_up


def _remember(problem: Prepared, search: Search, now: Measured) -> Search:
    """Keep the iterate if it has the lowest ceiling so far, or is the best design."""
    inside, best = now.inside, search.best
    allowance = 0 if now.cones is None else inside.rounding - search.tightest.rounding
    tighter = now.combined.trusted & ~(inside.ceiling + allowance >= search.tightest.ceiling)
    tightest = select(tighter, inside, search.tightest)
    if problem.needs_multipliers:  # the best multipliers need not come with the best weights
        inside, best = vouched(inside, tightest), vouched(best, tightest)
    return search._replace(best=_better(problem, inside, best), tightest=tightest)


def _system(problem: Prepared, now: Measured) -> newton.System:
    iterate, constraints, k = now.iterate, problem.constraints, problem.k
    weights, multipliers = now.inside.weights, now.inside.duals.multipliers
    reduced = now.witness.sensitivities
    if constraints is not None and multipliers is not None:
        reduced -= multipliers @ constraints.rows
    # Taking the total's multiplier out changes no step, and keeps the digits that matter.
    inertia = jnp.where(now.active[0], iterate.slacks.min(0), 0)[:k]
    residual = reduced - reduced @ inertia / nonzero(inertia.sum())
    if now.cones is None or iterate.cone is None:
        cone = None
        hessian = smooth_curvature(problem, now.combined)
    else:
        cone = Elimination(now.cones, iterate.cone)
        hessian = cone.hessian
        residual += cone.gradient - now.witness.sensitivities
    misses = weights.sum() - problem.total
    if constraints is not None and multipliers is not None:
        elastic_costs = constraints.costs + jnp.concatenate([multipliers, -multipliers])
        residual = jnp.concatenate([residual, -elastic_costs])
        spare, excess = jnp.split(iterate.slacks[0, k:], 2)
        misses = jnp.append(constraints.balances(weights) + spare - excess, misses)
    return newton.System(
        iterate=iterate,
        active=now.active,
        hessian=hessian,
        residual=residual,
        rows=None if constraints is None else constraints.rows,
        misses=misses,
        cone=cone,
    )


def _overshot(problem: Prepared, origin: Origin, now: Measured, system: newton.System) -> Array:
    """Whether the last step lowered the barrier function, as it can when M is nearly singular."""
    iterate, constraints = now.iterate, problem.constraints
    multipliers = now.inside.duals.multipliers
    gain = now.merit - origin.merit
    if now.cones is not None:
        gain += origin.target * (now.barrier - origin.barrier)
    gain += origin.target * jnp.log(iterate.slacks / origin.iterate.slacks).sum()
    if not problem.needs_multipliers:
        noise = now.least_gap + now.combined.found.rounding.max()
    else:
        noise = now.least_gap * (1 + jnp.abs(now.merit)) + now.inside.rounding
        gain = jnp.where(now.combined.trusted, gain, -jnp.inf)
    if constraints is not None and multipliers is not None:
        spent = iterate.slacks[0, problem.k :] @ constraints.costs
        gain += origin.iterate.slacks[0, problem.k :] @ constraints.costs - spent
        noise += now.least_gap * spent + constraints.rounding(now.inside.weights, multipliers)
        noise += jnp.append(jnp.abs(multipliers), 1) @ jnp.abs(system.misses)
    return ~(gain > -SCORE_NOISE * noise)


def _landing(
    problem: Prepared, now: Measured, system: newton.System, held: Array, tightest: Certified
) -> Certified:
    """The design that a Newton step reaches if the `held` weights go onto their bounds."""
    weights = on_bounds(problem, now.inside.weights + newton.landing_step(system, held), held)
    combined = combined_at(problem, weights)
    landed = has_total(problem, weights)
    if problem.needs_multipliers:
        design = uncertified(problem, weights, combined)
        if design.excess is not None:
            landed &= (design.excess == 0) | _is_given_up(problem, now.inside.duals)
        design = design._replace(score=jnp.where(landed, design.score, -jnp.inf))
        design = vouched(design, tightest)
    else:
        design = certified(problem, weights, combined, smooth_witness(problem, combined))
        if not problem.basis.full_rank:
            # A singular M has many generalised inverses, and few of them prove anything.
            design = vouched(design, tightest, allowed=~combined.found.regular.all())
    return design._replace(landed=landed, bound=jnp.where(landed, design.bound, -1))


def _move(search: Search, now: Measured, step: newton.Step, overshot: Array) -> Search:
    """Take the step or, after an overshoot, go halfway back."""
    halfway = jax.tree.map(lambda old, new: (old + new) / 2, search.origin.iterate, search.iterate)
    here = Origin(now.iterate, now.merit, now.barrier, step.target)
    return search._replace(
        iterate=select(overshot, halfway, step.iterate),
        origin=select(overshot, search.origin, here),
        overshot=overshot,
    )


def _count_idle(
    search: Search, earlier: Search, now: Measured, products: Array, overshot: Array
) -> Search:
    progressed = now.inside.gap < PROGRESS * earlier.tightest.gap
    progressed |= search.best.gap < PROGRESS * earlier.best.gap
    far = products > NEAR * now.gap_scale
    return search._replace(idle=jnp.where(progressed | far, 0, search.idle + ~overshot))


def _finished(
    problem: Prepared, search: Search, now: Measured, products: Array, iterations: Array
) -> Array:
    best = search.best
    on_target = best.landed & (best.gap <= now.target_gap)
    stuck = search.idle >= jnp.where(_meets(best, problem.tol), CERTIFIED_PATIENCE, PATIENCE)
    out_of_updates = iterations >= jnp.minimum(problem.max_iter, MOST_STEPS)
    visible = (
        now.least_gap if now.cones is None else jnp.maximum(now.least_gap, now.inside.rounding)
    )
    out_of_precision = products < visible * now.gap_scale * EXHAUSTED
    broken_down = ~jnp.isfinite(search.iterate.products)
    return on_target | stuck | out_of_updates | out_of_precision | broken_down


def _meets(design: Certified, tol: Array) -> Array:
    return design.landed & (1 - design.bound <= tol)


def _better(problem: Prepared, new: Certified, old: Certified) -> Certified:
    """A landing that meets `tol` beats any interior point; otherwise the higher bound wins."""
    new_meets, old_meets = _meets(new, problem.tol), _meets(old, problem.tol)
    higher = (new.bound > old.bound) | ((new.bound == old.bound) & (new.gap < old.gap))
    if problem.objective.has_kinks:
        # Under one certificate only scores differ, and those hardly feel an error in the weights.
        # A cone's last steps are the least exact, so a gain must exceed the rounding of the total.
        higher &= ~old_meets | (new.bound > old.bound + 2 * TOTAL_NOISE * epsilon(old.bound))
    return select(jnp.where(new_meets == old_meets, higher, new_meets), new, old)
