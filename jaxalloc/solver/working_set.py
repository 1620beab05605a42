"""Many candidates: solve on a small set of them, price all the rest, exchange and repeat.

Weights outside the set stay where they are, and their information joins the prior. So each round
can only improve the design, and a support larger than the set costs rounds, not correctness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero, select, varying
from jaxalloc.kernels.assess import best_response, greedy_fill
from jaxalloc.kernels.blocks import price, whitened_information
from jaxalloc.solver import interior_point
from jaxalloc.solver.batching import if_needed
from jaxalloc.solver.driver import Progress, State, unstarted
from jaxalloc.solver.prepare import Prepared

PATIENCE = 8  # rounds without progress before giving up
FAR = 0.9  # a round that follows a bound below this is solved roughly
ROUGH = 0.1  # the tolerance of such a round


class Pool(NamedTuple):
    """The method's private state."""

    members: Array  # (m,) positions of the candidates in the set; k marks an empty place
    weights: Array  # (k,) the latest design
    score: Array
    idle: Array


def capacity(p: int, capped: bool) -> int:
    """The size of the set: the largest support an optimum needs, and room for newcomers.

    Supports stay far below p(p+1)/2 when p is large, so there the size grows only linearly.
    """
    return min(p * (p + 1) // 2, 20 * p) + max(4 * p, 192 if capped else 48)


def start(problem: Prepared, size: int, capped: bool) -> State:
    """A feasible design that estimates the criterion, and the first set."""
    lower, upper, k = problem.lower, problem.upper, len(problem.lower)
    others = size - len(problem.basis.filler)
    if problem.init is None:
        merit = _price(problem, jnp.diag(1 - problem.basis.filler))
        newcomers = _block_leaders(jnp.where(upper > lower, merit, -jnp.inf), others)
    else:
        merit, newcomers = problem.init, lax.top_k(problem.init, others)[1]
    spanning = _spanning(problem, newcomers)
    spare = jnp.maximum(1 - lower.sum(), 0)
    above = jnp.zeros_like(lower).at[spanning].set(spare / len(spanning))
    if capped:
        above = jnp.minimum(above / 2, upper - lower)
        above += greedy_fill(merit, upper - lower - above, spare - above.sum())
    else:
        above = jnp.where(upper > 0, above, 0)
        above *= spare / nonzero(above.sum())
    weights = jnp.minimum(lower + above, upper)
    if capped:
        newcomers = _exchanges(problem, weights, merit, others, capped)
    members = _distinct(jnp.concatenate([spanning, newcomers]), k)
    progress = unstarted(weights, problem.fault)
    pool = Pool(members, weights, progress.value - jnp.inf, progress.iterations)
    return State(progress._replace(bound=progress.bound - 1), pool)


def advance(problem: Prepared, state: State, capped: bool) -> State:
    """One round."""
    pool: Pool = state.private
    before, basis, members = state.progress, problem.basis, pool.members

    outside = pool.weights.at[members].set(0, mode="drop")
    frozen = if_needed(
        (outside > 0).any(),
        lambda: whitened_information(problem.factors, outside, basis.transform),
        jnp.zeros_like(basis.prior),
    )
    # While the set is still far from the optimum's support, a rough answer shows what it lacks.
    rough = (before.bound < FAR) & (pool.idle == 0) & (problem.tol < ROUGH)
    small = problem._replace(
        factors=_at(problem.factors, members),
        basis=basis._replace(prior=basis.prior + frozen),
        lower=_at(problem.lower, members),
        upper=_at(problem.upper, members),
        init=None,
        tol=jnp.where(rough, ROUGH, problem.tol),
        max_iter=problem.max_iter - before.iterations,
        fault=jnp.where(before.live, 0, -1).astype(jnp.int32),
    )
    small = small._replace(factors=small.whitened())
    total = jnp.where((outside > 0).any(), _at(pool.weights, members).sum(), 1)
    solved = lax.while_loop(
        lambda inner: inner.progress.live,
        lambda inner: interior_point.advance(small, inner, total),
        varying(interior_point.start(small, capped, total), small),
    )
    best: interior_point.Design = solved.private.best
    weights = outside.at[members].set(best.weights, mode="drop")

    sensitivities = _price(problem, best.dual)
    reach = best_response(sensitivities, problem.lower, problem.upper, capped)
    reach += (best.dual * (basis.prior @ best.dual)).sum()
    gap = jnp.maximum(reach * jnp.exp(best.witness - best.score) - 1, best.gap)
    bound = jnp.nan_to_num(best.bound * (1 + best.gap) / (1 + gap))

    latest = Progress(
        weights,
        solved.progress.value,
        bound,
        jnp.abs(weights - before.weights).max(),
        before.iterations,
        before.fault,
        before.live,
    )
    idle = jnp.where(
        (bound > before.bound) | (best.score > pool.score + best.gap), 0, pool.idle + 1
    )
    iterations = before.iterations + solved.progress.iterations
    ended = (
        (~rough & ((1 - bound <= problem.tol) | (gap <= best.gap)))
        | (idle >= PATIENCE)
        | (iterations >= problem.max_iter)
    )
    progress = select(bound > before.bound, latest, before)
    following = if_needed(
        ~ended, lambda: _refresh(problem, members, weights, sensitivities, capped), members
    )
    pool = Pool(following, weights, jnp.fmax(best.score, pool.score), idle)
    return State(progress._replace(iterations=iterations, live=~ended), pool)


def _at(array: Array, positions: Array) -> Array:
    return array.at[positions].get(mode="fill", fill_value=0)


def _price(problem: Prepared, dual: Array) -> Array:
    prices = price(problem.factors, problem.basis.transform @ dual)
    return jnp.where(problem.upper > 0, prices, 0)


def _spanning(problem: Prepared, shortlist: Array) -> Array:
    """p candidates that span them all: each reaches far in a direction that the others miss.

    The rest are searched only when none on the `shortlist` reaches as far as the average one.
    """
    transform, p = problem.basis.transform, len(problem.basis.filler)
    listed = problem._replace(
        factors=_at(problem.factors, shortlist), upper=_at(problem.upper, shortlist)
    )

    def furthest(among: Prepared, direction: Array) -> tuple[Array, Array]:
        reach = jnp.where(among.upper > 0, _price(among, direction[:, None]), -1)
        place = _argmax(reach, 0)
        return place, reach[place]

    def choose(missed: Array, _: None) -> tuple[Array, Array]:
        direction = missed[:, jnp.argmax(jnp.diag(missed))]
        place, reach = furthest(listed, direction)
        chosen, reach = if_needed(
            ~(reach > direction @ direction),
            lambda: furthest(problem, direction),
            (shortlist[place], reach),
        )
        rows = problem.factors[chosen] @ transform
        gained = missed @ (rows.T @ (rows @ direction))
        # Where only the prior reaches, the direction itself is what has been dealt with.
        gained = jnp.where(reach > 0, gained, direction)
        gained /= nonzero(jnp.linalg.norm(gained))
        return missed - jnp.outer(gained, gained), chosen

    return lax.scan(choose, jnp.diag(1 - problem.basis.filler), length=p)[1]


def _refresh(
    problem: Prepared, members: Array, weights: Array, sensitivities: Array, capped: bool
) -> Array:
    """The next set: the free weights first, then newcomers, then the most promising of the rest."""
    size, k = len(members), len(weights)
    newcomers = _exchanges(problem, weights, sensitivities, size // 2, capped, members)
    both = jnp.concatenate([members, newcomers])
    w, lower, upper, g = (
        _at(array, both) for array in (weights, problem.lower, problem.upper, sensitivities)
    )
    room = jnp.minimum(w - lower, upper - w)
    level = g @ room / nonzero(room.sum())
    level = jnp.where(room.sum() > 0, level, jnp.where(w > lower, g, jnp.inf).min())
    violation = jnp.where(w > lower, level - g, g - level) / nonzero(level)
    priority = jnp.where(room > 0, 2 + room, jnp.tanh(violation))
    # Some newcomers always enter, even when free weights could fill the whole set.
    leading = (jnp.arange(len(both)) >= size) & (jnp.arange(len(both)) < size + size // 8)
    priority = jnp.where(leading & ((violation > 0) | (room > 0)), 4, priority)
    return both[lax.top_k(jnp.where(both < k, priority, -jnp.inf), size)[1]]


def _exchanges(
    problem: Prepared,
    weights: Array,
    merit: Array,
    count: int,
    capped: bool,
    members: Array | None = None,
) -> Array:
    """Outsiders that should gain weight, alternating with some that should lose it."""

    def leaders(eligible: Array, sign: int, count: int) -> Array:
        return _block_leaders(jnp.where(eligible, sign * merit, -jnp.inf), count)

    rising, falling = weights < problem.upper, weights > problem.lower
    if members is not None:
        rising, falling = (flags.at[members].set(False, mode="drop") for flags in (rising, falling))
    giving = count // (2 if capped else 8)
    gain = leaders(rising, 1, count - giving)
    nobody = jnp.full(giving, len(weights), jnp.int32)
    lose = if_needed(falling.any(), lambda: leaders(falling, -1, giving), nobody)
    mixed = jnp.stack([gain[:giving], lose], 1).ravel()
    return _distinct(jnp.concatenate([mixed, gain[giving:]]), len(weights))


def _block_leaders(values: Array, count: int) -> Array:
    """Positions of `count` large values, the largest first, from different parts of the array.

    On a fine grid the largest values are all neighbours, which would waste the set; so each block
    of neighbours offers only its best. Interleaved blocks add those that a sorted file bunches up.
    """
    k = len(values)
    length = -(-k // count)
    padded = jnp.pad(values, (0, count * length - k), constant_values=-jnp.inf)
    blocks = jnp.arange(count)
    runs = _argmax(padded.reshape(count, length), 1) + blocks * length
    combs = _argmax(padded.reshape(length, count), 0) * count + blocks
    combs = combs[lax.top_k(padded[combs], count // 4)[1]]
    offered = _distinct(jnp.concatenate([runs, combs]), k)
    best, order = lax.top_k(values.at[offered].get(mode="fill", fill_value=-jnp.inf), count)
    return jnp.where(best > -jnp.inf, offered[order], k).astype(jnp.int32)


def _argmax(values: Array, axis: int) -> Array:
    """Two plain reductions, which XLA vectorises for a CPU. It does not vectorise `argmax`."""
    places = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    best = values == values.max(axis, keepdims=True)
    return jnp.where(best, places, values.shape[axis] - 1).min(axis)


def _distinct(positions: Array, k: int) -> Array:
    """`positions` with each repeat replaced by k."""
    repeated = jnp.tril(positions[:, None] == positions, -1).any(1)
    return jnp.where(repeated, k, positions).astype(jnp.int32)
