"""Solve a sharded batch where it lies: each device runs its own loop on its own problems."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxalloc.candidates import Candidates, information_of
from jaxalloc.problem import Problem
from jaxalloc.scenarios import Scenarios
from jaxalloc.solver.door import Admitted, flatten, leading_axes

T = TypeVar("T")


class Layout(NamedTuple):
    """How the candidates' batch axes are split over a mesh."""

    mesh: Mesh | AbstractMesh
    axes: tuple[str | tuple[str, ...] | None, ...]  # an entry of a PartitionSpec for each


def batch_layout(candidates: Admitted) -> Layout | None:
    """The layout of rows or `Candidates`; None unless their batch is on several devices."""
    array: np.ndarray | jax.Array
    if isinstance(candidates, Scenarios):
        array, own = jax.tree.leaves(candidates)[0], 4
    elif isinstance(candidates, Candidates):
        array, own = information_of(candidates).array, 3
    else:
        array, own = candidates, 2
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding) or array.ndim <= own:
        return None
    mesh = sharding.mesh
    if mesh.empty or mesh.size == 1 or AxisType.Manual in mesh.axis_types:
        return None
    axes = (*sharding.spec, *[None] * array.ndim)[: array.ndim - own]
    if (
        traced
        and AxisType.Explicit not in mesh.axis_types
        and len(array) % math.prod(mesh.axis_sizes) == 0
    ):
        # Inside jit, a mesh with automatic axes hides the split. It is taken to be the usual one.
        axes = (mesh.axis_names, *axes[1:])
    return Layout(mesh, axes) if any(axes) else None


def on_batch(function: Callable[[Problem], T], problem: Problem, layout: Layout | None) -> T:
    """Apply a function of a flat batch to a problem with the caller's axes, device by device."""

    def on_share(problem: Problem) -> T:
        flat, batch_shape = flatten(problem)
        return jax.tree.map(lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), function(flat))

    if layout is None:
        return on_share(problem)

    def spec(shape: tuple[int, ...]) -> PartitionSpec:
        axes = (*[None] * len(shape), *layout.axes)[-len(shape) :] if shape else ()
        return PartitionSpec(
            *(axis if size > 1 else None for axis, size in zip(axes, shape, strict=True))
        )

    shapes = leading_axes(problem)
    specs = jax.tree.unflatten(jax.tree.structure(problem), map(spec, shapes))
    if AxisType.Explicit in layout.mesh.axis_types:
        problem = jax.tree.map(
            lambda leaf, to: jax.reshard(leaf, NamedSharding(layout.mesh, to)), problem, specs
        )
    whole = spec(jnp.broadcast_shapes(*shapes))
    return jax.shard_map(
        on_share, mesh=layout.mesh, in_specs=(specs,), out_specs=whole, check_vma=False
    )(problem)
