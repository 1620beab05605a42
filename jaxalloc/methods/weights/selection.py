"""Choose the members of the working set. A set is an array of positions; k marks an empty place."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import nonzero
from jaxalloc._batching import if_needed
from jaxalloc.methods.objective.assess import assess_weights
from jaxalloc.methods.objective.certificate import greedy_fill
from jaxalloc.methods.prepare.passes import squared_norms
from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.prepare.whiten import Basis
from jaxalloc.methods.weights import interior_point

# Ranks for a place in the next set. Below them come the others' violations, squashed into (−1, 1).
FREE, ANCHOR, LEADING = 2, 3, 4


def entries_at(array: Array, positions: Array) -> Array:
    """The entries at `positions`; zero for an empty place."""
    return array.at[positions].get(mode="fill", fill_value=0)


def restricted_to(problem: Prepared, positions: Array) -> Prepared:
    """With only the factors and bounds at these positions."""
    return replace(
        problem,
        factors=problem.in_each_scenario(lambda factors, _: entries_at(factors, positions)),
        lower=entries_at(problem.lower, positions),
        upper=entries_at(problem.upper, positions),
        init=None,
    )


def first_set(problem: Prepared, size: int) -> tuple[Array, Array]:
    """The first members, and a design within the bounds that estimates the criterion."""
    lower, upper, k = problem.lower, problem.upper, problem.k
    others = size - problem.factors.shape[-1]
    if problem.init is None:
        merit = problem.sensitivities(problem.in_each_scenario(lambda _, b: jnp.diag(1 - b.filler)))
        newcomers = block_leaders(jnp.where(upper > lower, merit, -jnp.inf), others)
    else:
        merit = problem.init
        newcomers = lax.top_k(merit, others)[1]
    core = problem.in_each_scenario(lambda f, basis: _spanning(f, basis, upper > 0, newcomers))
    if problem.objective.scenarios or problem.constraints is not None:
        core = _most_needed(problem, core.ravel(), newcomers, size)

    spare = jnp.maximum(1 - lower.sum(), 0)
    above = jnp.zeros_like(lower).at[core].set(spare / len(core), mode="drop")
    if problem.capped:
        above = jnp.minimum(above / 2, upper - lower)
        above += greedy_fill(merit, upper - lower - above, spare - above.sum())
    else:
        above = jnp.where(upper > 0, above, 0)
        above *= spare / nonzero(above.sum())
    weights = jnp.minimum(lower + above, upper)
    if len(core) == size:
        return core, weights
    if problem.capped:
        newcomers = exchanges(problem, weights, merit, others)
    return distinct(jnp.concatenate([core, newcomers]), k), weights


def _spanning(factors: Array, basis: Basis, usable: Array, shortlist: Array) -> Array:
    """p candidates that span them all: each reaches far in a direction that the others miss.

    The rest are searched only when none on the `shortlist` reaches as far as the average one.
    """
    listed = entries_at(factors, shortlist), entries_at(usable, shortlist)

    def furthest(factors: Array, usable: Array, direction: Array) -> tuple[Array, Array]:
        reach = jnp.where(usable, squared_norms(factors, basis.transform @ direction[:, None]), -1)
        place = _argmax(reach, 0)
        return place, reach[place]

    def choose(missed: Array, _: None) -> tuple[Array, Array]:
        direction = missed[:, jnp.argmax(jnp.diag(missed))]
        place, reach = furthest(*listed, direction)
        chosen, reach = if_needed(
            ~(reach > direction @ direction),
            lambda: furthest(factors, usable, direction),
            (shortlist[place], reach),
        )
        rows = factors[chosen] @ basis.transform
        gained = missed @ (rows.T @ (rows @ direction))
        # Where only the prior reaches, the direction itself is what has been dealt with.
        gained = jnp.where(reach > 0, gained, direction)
        gained /= nonzero(jnp.linalg.norm(gained))
        return missed - jnp.outer(gained, gained), chosen

    return lax.scan(choose, jnp.diag(1 - basis.filler), length=len(basis.filler))[1]


def _most_needed(problem: Prepared, spanning: Array, newcomers: Array, size: int) -> Array:
    """Those that span the most scenarios or lie at the end of a constraint, then the newcomers."""
    movable = problem.upper > problem.lower
    needed = [spanning]
    if problem.constraints is not None:
        rows = problem.constraints.rows
        needed += [jnp.where(movable, sign * rows, -jnp.inf).argmax(1) for sign in (1, -1)]
    votes = jnp.zeros(problem.k, jnp.float32).at[jnp.concatenate(needed)].add(1)
    less_than_a_vote = jnp.linspace(0.9, 0.1, len(newcomers), dtype=jnp.float32)
    votes = votes.at[newcomers].add(less_than_a_vote, mode="drop")
    most, members = lax.top_k(jnp.where(movable, votes, 0), size)
    return jnp.where(most > 0, members, problem.k)


def anchors(small: Prepared, search: interior_point.Search, stuck: Array) -> Array:
    """Places in the set that must stay, though they may have no weight.

    At a singular optimum it is candidates without weight that pin the dual down, as they may the
    multipliers, and a search that drops them goes round in circles. As in Vaidya's cutting-plane
    method, those that matter have a high leverage at an interior iterate.
    """
    if small.basis.full_rank and not small.needs_multipliers:
        return jnp.zeros(0, jnp.int32)
    interior, landed = search.tightest.weights, search.best.weights

    def variances(factors: Array, basis: Basis) -> Array:
        return squared_norms(factors, assess_weights(factors, basis, interior)[0].inverse_root.T)

    leverages = jnp.minimum(interior - small.lower, small.upper - interior)
    if not small.needs_multipliers:  # a constraint may lean on a candidate with no information
        leverages *= small.summed(variances)
    # Many tied candidates with weight can crowd them out.
    leverages = jnp.where(stuck & (landed > small.lower) & (landed < small.upper), 0, leverages)
    return lax.top_k(jnp.nan_to_num(leverages), len(interior) // 2)[1]


def level_of_free(weights: Array, lower: Array, upper: Array, sensitivities: Array) -> Array:
    """The sensitivity that the free weights share, or else the least among those with weight."""
    room = jnp.minimum(weights - lower, upper - weights)
    least = jnp.where(weights > lower, sensitivities, jnp.inf).min()
    return jnp.where(room.sum() > 0, sensitivities @ room / nonzero(room.sum()), least)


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
    level = level_of_free(w, lower, upper, g)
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
