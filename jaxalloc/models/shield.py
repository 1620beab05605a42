"""Keep one impossible problem from putting NaN in the gradient of what its batch shares."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxalloc._arrays import varying, varying_axes

T = TypeVar("T")


def shielded(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, made to pass on no derivative where its result is not finite.

    That covers the values that it closes over too.
    """

    def guarded(*arguments: Any) -> T:
        arguments = varying(arguments, arguments)
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        count = len(program.consts)
        inputs = [*program.consts, *jax.tree.leaves(arguments)]

        def quick(*inputs: Array) -> list[Array]:
            return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, inputs[:count]))(*inputs[count:])

        def careful(*inputs: Array) -> list[Array]:
            sound = all_finite(quick(*lax.stop_gradient(inputs)))
            return quick(*fixed_unless(sound, inputs))

        results = differentiated_as(careful, quick)(*inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return guarded


def differentiated_as(careful: Callable[..., T], quick: Callable[..., T]) -> Callable[..., T]:
    """Two forms of one function. Only a caller who differentiates pays for compiling the first."""
    function = jax.custom_jvp(quick)
    function.defjvp(functools.partial(jax.jvp, careful))
    return function


def all_finite(tree: object) -> Array:
    """Whether every number in the pytree is."""
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()


def fixed_unless(sound: Array, tree: T) -> T:
    """The same values, which pass on a derivative, even a NaN, only if `sound`."""

    def guard(leaf: Array) -> Array:
        if not isinstance(leaf, jax.core.Tracer) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        would_change_type = not varying_axes(sound) <= varying_axes(leaf)  # in `shard_map`
        if would_change_type:
            return leaf
        return jnp.where(sound, leaf, lax.stop_gradient(leaf))

    return jax.tree.map(guard, tree)
