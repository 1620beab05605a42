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


def one_at_a_time(
    solve: Callable[[System, Array], Array],
) -> Callable[[Array, System, Array, Array], Array]:
    """A function of (flag, system, right, otherwise): `solve(system, right)` where flagged.

    Under `vmap` it has one system in memory at a time. Many right sides of one system share a call.
    """

    @custom_vmap
    def run(flag: Array, system: System, right: Array, otherwise: Array) -> Array:
        return if_needed(flag, lambda: solve(system, right), otherwise)

    @run.def_vmap
    def over_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        def whole(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        def solve_next(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            waiting, results = carry
            index = waiting.argmax()
            _, *own = jax.tree.map(
                lambda leaf, has_axis: leaf[index] if has_axis else leaf, list(arguments), batched
            )
            results = results.at[index].set(run(waiting[index], *own))
            return waiting.at[index].set(False), results

        flag, system, right, otherwise = arguments
        otherwise = whole(otherwise, batched[3])
        if any(jax.tree.leaves(batched[:2])):
            start = varying((whole(flag, batched[0]), otherwise), arguments)
            results = lax.while_loop(lambda carry: carry[0].any(), solve_next, start)[1]
        else:
            together = one_at_a_time(jax.vmap(solve, (None, 0)))
            results = together(flag, system, whole(right, batched[2]), otherwise)
        return results, True

    return run
