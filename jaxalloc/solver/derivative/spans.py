"""A few moves of the free weights, among whose combinations the restoring move lies.

They are orthonormal, with each weight in a unit that gives it curvature about 1.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, varying
from jaxalloc._linalg import eigh
from jaxalloc.solver.derivative.active_set import ActiveSet
from jaxalloc.solver.derivative.conditions import Conditions, Near, conditions_at
from jaxalloc.solver.derivative.parts import joined

T = TypeVar("T")

_COLUMNS_AT_ONCE = 8  # of a matrix, which bounds the memory
_GRAM_NOISE = 4  # an eigenvalue within this many ε of the largest is rounding


class Span(NamedTuple):
    """n moves, as linear maps to and from their coefficients."""

    present: Array  # (n,) False for an empty place; those come last
    moves: Callable[[Array], Array]  # from (n,) to (k,)
    along: Callable[[Array], Array]  # its transpose
    response: Callable[[Array], Conditions]  # to coefficients, with `reduced` along the moves


def response_to(near: Near, moves: Array) -> Conditions:
    """How the conditions change with the weights."""
    return jax.jvp(lambda by: conditions_at(near.moved(by))[1], (0 * moves,), (moves,))[1]


def first_places(flags: Array, count: int) -> Array:
    """`count` different positions, those of the flags first."""
    return lax.top_k(flags.astype(jnp.float32), count)[1]


def of_single_weights(near: Near, at: ActiveSet, n: int) -> Span:
    """Each of the first n free weights by itself."""
    places = first_places(at.free, n)
    present = at.free[places]
    units = jnp.where(present, at.curvatures[places] ** -0.5, 0)
    members = near.among(places)

    def response(coefficients: Array) -> Conditions:
        change = response_to(members, coefficients * units)
        return change._replace(reduced=change.reduced * units)

    return Span(
        present=present,
        moves=lambda coefficients: jnp.zeros_like(at.unmet).at[places].add(coefficients * units),
        along=lambda vector: jnp.where(present, vector[places], 0) * units,
        response=response,
    )


def count_of_effects(near: Near) -> int:
    """Of the numbers through which weights act: the entries of each M, the balances, the total."""
    scenarios, p = len(near.parts.scores), near.models[0].candidates.p
    return scenarios * p * (p + 1) // 2 + len(near.balances) + 1


def of_effects(near: Near, at: ActiveSet) -> Span:
    """The gradients of those numbers, for any count of free weights. No other move has an effect.

    They are made orthonormal through their Gram matrix, and are never stored.
    """
    i, j = np.triu_indices(near.models[0].candidates.p)
    units = jnp.where(at.free, at.curvatures**-0.5, 0)

    def totals(steps: Array) -> Array:
        moved = near.moved(steps * units)
        entries = [model.information[:, i, j] for model in moved.models]
        return joined(*entries, moved.balances, moved.total)

    def effects(steps: Array) -> Array:
        return jax.jvp(totals, (0 * steps,), (steps,))[1]

    def gradient(mixture: Array) -> Array:
        return jax.grad(lambda steps: totals(steps) @ mixture)(0 * units)

    n = count_of_effects(near)
    gram = rows_of(lambda mixture: effects(gradient(mixture)), n, n, units)
    scales = nonzero(jnp.diag(gram)) ** -0.5
    spectrum, vectors = (part[..., ::-1] for part in eigh(gram * scales * scales[:, None]))
    present = spectrum > _GRAM_NOISE * epsilon(gram) * spectrum[0]
    mixtures = scales[:, None] * vectors * jnp.where(present, nonzero(spectrum) ** -0.5, 0)

    def moves(coefficients: Array) -> Array:
        return gradient(mixtures @ coefficients) * units

    def along(vector: Array) -> Array:
        return effects(jnp.where(at.free, vector, 0) * units) @ mixtures

    def response(coefficients: Array) -> Conditions:
        change = response_to(near, moves(coefficients))
        return change._replace(reduced=along(change.reduced))

    return Span(present, moves, along, response)


def rows_of(linear: Callable[[Array], T], n: int, count: Array | int, like: Array) -> T:
    """What the map makes of each of the first `count` unit vectors of length n; then zeros."""
    at_once = jax.jit(jax.vmap(linear))

    def units(which: Array) -> Array:
        return varying((which[:, None] == jnp.arange(n)).astype(like.dtype), like)

    def fill(step: Array, filled: T) -> T:
        which = step * _COLUMNS_AT_ONCE + jnp.arange(_COLUMNS_AT_ONCE)
        found = at_once(units(which))
        return jax.tree.map(lambda old, new: old.at[which].set(new, mode="drop"), filled, found)

    shapes = at_once.eval_shape(units(jnp.arange(_COLUMNS_AT_ONCE)))
    blank = jax.tree.map(lambda leaf: jnp.zeros((n, *leaf.shape[1:]), leaf.dtype), shapes)
    return lax.fori_loop(0, -(-count // _COLUMNS_AT_ONCE), fill, varying(blank, like))
