"""A branch that needs much memory, and that few problems of a batch take."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxalloc._arrays import varying
from jaxalloc._batching import if_needed

System = TypeVar("System")
Right = TypeVar("Right")
T = TypeVar("T")


def one_at_a_time(
    solve: Callable[[System, Right], T],
) -> Callable[[Array, System, Right, T], T]:
    """A function of (flag, system, right, otherwise): `solve(system, right)` where flagged.

    Under `vmap` it has one system in memory at a time. Many right sides of one system share a call.
    """

    @custom_vmap
    def run(flag: Array, system: System, right: Right, otherwise: T) -> T:
        return if_needed(flag, lambda: solve(system, right), otherwise)

    @run.def_vmap
    def over_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        def whole(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def solve_next(carry: tuple[Array, T]) -> tuple[Array, T]:
            waiting, results = carry
            index = waiting.argmax()
            _, *own = jax.tree.map(
                lambda leaf, has_axis: leaf[index] if has_axis else leaf, list(arguments), batched
            )
            found = run(waiting[index], *own)
            results = jax.tree.map(lambda old, new: old.at[index].set(new), results, found)
            return waiting.at[index].set(False), results

        flag, system = arguments[:2]
        flags, _, right, otherwise = jax.tree.map(whole, list(arguments), batched)
        if any(jax.tree.leaves(batched[:2])):
            start = varying((flags, otherwise), arguments)
            results = lax.while_loop(lambda carry: carry[0].any(), solve_next, start)[1]
        else:
            results = one_at_a_time(jax.vmap(solve, (None, 0)))(flag, system, right, otherwise)
        return results, jax.tree.map(lambda _: True, results)

    return run
