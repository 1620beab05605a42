"""Mapping over a flat batch, in which a leaf of leading size 1 is shared by every problem."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxalloc._arrays import select, varying

T = TypeVar("T")


def batch_size(tree: Any) -> int:
    """The number of problems."""
    sizes = {len(leaf) for leaf in jax.tree.leaves(tree)}
    return max(sizes - {1}, default=1)


def each(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply `function` to every problem. Each leaf of the result has the whole batch axis."""
    inner = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, trees)
    if batch_size(trees) == 1:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(*inner))
    axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, trees)
    return jax.vmap(function, axes)(*inner)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """Under `each`, whether any problem raised the flag. A `lax.cond` on it really skips work."""
    return flag


@anywhere.def_vmap
def _anywhere_rule(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags.any()), False


def if_needed(flag: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where `flag` is set, skipped when no problem needs it.

    It is a loop of at most one round, because XLA copies the large arrays that a `cond` reads.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (carry[0] & False, select(flag, compute(), carry[1])),
        varying((anywhere(flag), otherwise), flag),
    )[1]


def first_flagged(flags: Array, count: int) -> Array:
    """Positions of the first `count` flagged problems. `put` ignores the places left over."""
    return jnp.nonzero(flags, size=count, fill_value=len(flags))[0]


def take(tree: Any, chosen: Array) -> Any:
    """The problems at the `chosen` positions."""
    return jax.tree.map(
        lambda leaf: leaf if len(leaf) == 1 else jnp.take(leaf, chosen, 0, mode="clip"), tree
    )


def put(tree: T, chosen: Array, part: Any) -> T:
    """`tree` with the problems at the `chosen` positions replaced by `part`."""
    return jax.tree.map(lambda whole, new: whole.at[chosen].set(new, mode="drop"), tree, part)


def folding_vmap(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make `jax.vmap` of a function of a flat batch run as one call on a longer batch."""
    folded = custom_vmap(function)

    @folded.def_vmap
    def rule(outer: int, batched: Any, tree: Any) -> tuple[Any, Any]:
        sizes = jax.tree.map(lambda leaf, mapped: leaf.shape[int(mapped)], tree, batched[0])
        inner = max(set(jax.tree.leaves(sizes)) - {1}, default=1)

        def fold(leaf: Array, mapped: bool) -> Array:
            if not mapped and len(leaf) == 1 and outer * inner:
                return leaf
            core = leaf.shape[1 + mapped :]
            return jnp.broadcast_to(leaf, (outer, inner, *core)).reshape(outer * inner, *core)

        result = folded(jax.tree.map(fold, tree, batched[0]))
        result = jax.tree.map(lambda leaf: leaf.reshape(outer, inner, *leaf.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return folded
