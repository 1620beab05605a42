"""Choose the members of the working set. A set is an array of positions; k marks an empty place."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero
from jaxalloc._batching import if_needed
from jaxalloc.methods import interior_point
from jaxalloc.methods.assess import assess_weights
from jaxalloc.methods.blocks import price
from jaxalloc.methods.prepare import Prepared

# Ranks for a place in the next set. Below them come the others' violations, squashed into (−1, 1).
FREE, ANCHOR, LEADING = 2, 3, 4


def entries_at(array: Array, positions: Array) -> Array:
    """The entries at `positions`; zero for an empty place."""
    return array.at[positions].get(mode="fill", fill_value=0)


def prices(problem: Prepared, dual: Array) -> Array:
    """The sensitivities under `dual`; zero for candidates that can have no weight."""
    return jnp.where(problem.upper > 0, price(problem.factors, problem.basis.transform @ dual), 0)


def spanning(problem: Prepared, shortlist: Array) -> Array:
    """p candidates that span them all: each reaches far in a direction that the others miss.

    The rest are searched only when none on the `shortlist` reaches as far as the average one.
    """
    transform, p = problem.basis.transform, len(problem.basis.filler)
    listed = replace(
        problem,
        factors=entries_at(problem.factors, shortlist),
        upper=entries_at(problem.upper, shortlist),
    )

    def furthest(among: Prepared, direction: Array) -> tuple[Array, Array]:
        reach = jnp.where(among.upper > 0, prices(among, direction[:, None]), -1)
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


def anchors(small: Prepared, search: interior_point.Search, stuck: Array) -> Array:
    """Places in the set that must stay, though they may have no weight.

    At a singular optimum it is candidates without weight that pin the dual down, and a search that
    drops them goes round in circles. As in Vaidya's cutting-plane method, those that matter have
    a high leverage at an interior iterate.
    """
    if small.basis.full_rank:
        return jnp.zeros(0, jnp.int32)
    interior, landed = search.tightest.weights, search.best.weights
    found, _ = assess_weights(small.factors, interior, small.basis)
    variances = price(small.factors, found.inverse_root.T)
    slack = jnp.minimum(interior - small.lower, small.upper - interior)
    # Many tied candidates with weight can crowd them out.
    slack = jnp.where(stuck & (landed > small.lower) & (landed < small.upper), 0, slack)
    return lax.top_k(jnp.nan_to_num(slack * variances), len(interior) // 2)[1]


def refresh(
    problem: Prepared,
    members: Array,
    weights: Array,
    sensitivities: Array,
    staying: Array,
) -> Array:
    """The next set: the places `staying`, the free weights, then the most promising others."""
    size, k = len(members), len(weights)
    newcomers = exchanges(problem, weights, sensitivities, size // 2, members)
    both = jnp.concatenate([members, newcomers])
    w, lower, upper, g = (
        entries_at(array, both) for array in (weights, problem.lower, problem.upper, sensitivities)
    )
    room = jnp.minimum(w - lower, upper - w)
    level = g @ room / nonzero(room.sum())
    level = jnp.where(room.sum() > 0, level, jnp.where(w > lower, g, jnp.inf).min())
    violation = jnp.where(w > lower, level - g, g - level) / nonzero(level)
    priority = jnp.where(room > 0, FREE + room, jnp.tanh(violation))
    priority = priority.at[staying].max(ANCHOR)
    # Some newcomers always enter, even when free weights could fill the whole set.
    leading = (jnp.arange(len(both)) >= size) & (jnp.arange(len(both)) < size + size // 8)
    priority = jnp.where(leading & ((violation > 0) | (room > 0)), LEADING, priority)
    return both[lax.top_k(jnp.where(both < k, priority, -jnp.inf), size)[1]]


def exchanges(
    problem: Prepared,
    weights: Array,
    merit: Array,
    count: int,
    members: Array | None = None,
) -> Array:
    """Outsiders that should gain weight, alternating with some that should lose it."""

    def leaders(eligible: Array, sign: int, count: int) -> Array:
        return block_leaders(jnp.where(eligible, sign * merit, -jnp.inf), count)

    rising, falling = weights < problem.upper, weights > problem.lower
    if members is not None:
        rising, falling = (flags.at[members].set(False, mode="drop") for flags in (rising, falling))
    giving = count // (2 if problem.capped else 8)  # without caps, few outsiders have weight
    gain = leaders(rising, 1, count - giving)
    nobody = jnp.full(giving, len(weights), jnp.int32)
    lose = if_needed(falling.any(), lambda: leaders(falling, -1, giving), nobody)
    mixed = jnp.stack([gain[:giving], lose], 1).ravel()
    return distinct(jnp.concatenate([mixed, gain[giving:]]), len(weights))


def block_leaders(values: Array, count: int) -> Array:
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
    offered = distinct(jnp.concatenate([runs, combs]), k)
    best, order = lax.top_k(values.at[offered].get(mode="fill", fill_value=-jnp.inf), count)
    return jnp.where(best > -jnp.inf, offered[order], k).astype(jnp.int32)


def _argmax(values: Array, axis: int) -> Array:
    """Two plain reductions, which XLA vectorises for a CPU. It does not vectorise `argmax`."""
    places = lax.broadcasted_iota(jnp.int32, values.shape, axis)
    best = values == values.max(axis, keepdims=True)
    return jnp.where(best, places, values.shape[axis] - 1).min(axis)


def distinct(positions: Array, k: int) -> Array:
    """`positions` with each repeat replaced by k."""
    repeated = jnp.tril(positions[:, None] == positions, -1).any(1)
    return jnp.where(repeated, k, positions).astype(jnp.int32)
