"""Solve a sharded batch where it lies: each device runs its own loop on its own problems."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from jaxalloc._typing import CriterionName
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.problem.problem import Problem
from jaxalloc.solver.arguments import (
    Admitted,
    Arguments,
    arrays_of,
    checked_problem,
    flatten,
    leading_axes,
)

T = TypeVar("T")


class Layout(NamedTuple):
    """How the batch axes are split over a mesh."""

    mesh: Mesh | AbstractMesh
    axes: tuple[str | tuple[str, ...] | None, ...]  # an entry of a PartitionSpec for the last few

    def spec(self, shape: tuple[int, ...]) -> PartitionSpec:
        """For an array with these batch axes."""
        axes = (*[None] * len(shape), *self.axes)[-len(shape) :] if shape else ()
        return PartitionSpec(
            *(axis if size > 1 else None for axis, size in zip(axes, shape, strict=True))
        )


def batch_layout(
    candidates: Admitted, criterion: Criterion | None, arguments: Arguments
) -> Layout | None:
    """The layout of the first input whose batch is on several devices; None if there is none."""
    inputs = (candidates, criterion, arguments)
    if all(_sharding_of(leaf) is None for leaf in jax.tree.leaves(inputs)):
        return None
    layout = None
    for array, own in arrays_of(*inputs):
        sharding = _sharding_of(array)
        if sharding is None:
            continue
        mesh, explicit = sharding.mesh, AxisType.Explicit in sharding.mesh.axis_types
        axes = (*sharding.spec, *[None] * array.ndim)[: max(array.ndim - own, 0)]
        hidden = isinstance(array, jax.core.Tracer) and not explicit
        if hidden and axes and len(array) % math.prod(mesh.axis_sizes) == 0:
            # Inside jit, automatic axes hide the split. It is taken to be the usual one.
            axes = (mesh.axis_names, *axes[1:])
        if any(axes):
            return Layout(mesh, axes)
        if explicit:  # every device then solves the whole batch
            layout = Layout(mesh, ())
    return layout


def laid_out(
    layout: Layout | None,
    candidates: Admitted,
    criterion: CriterionName | Criterion,
    arguments: Arguments,
) -> Problem:
    """`checked_problem`, with every array split as the layout says."""
    if layout is None or AxisType.Explicit not in layout.mesh.axis_types:
        return checked_problem(candidates, criterion, arguments)
    # On explicit axes, arrays that are split in different ways cannot even be joined.
    inputs = (candidates, as_criterion(criterion), arguments)
    with jax.sharding.use_abstract_mesh(layout.mesh.abstract_mesh):
        whole = jax.sharding.auto_axes(checked_problem, out_sharding=PartitionSpec())
        specs = _specs(layout, jax.eval_shape(whole, *inputs))
        return jax.sharding.auto_axes(checked_problem, out_sharding=specs)(*inputs)


def on_batch(function: Callable[[Problem], T], problem: Problem, layout: Layout | None) -> T:
    """Apply a function of a flat batch to a problem with the caller's axes, device by device."""

    def on_share(problem: Problem) -> T:
        flat, batch_shape = flatten(problem)
        return jax.tree.map(lambda leaf: leaf.reshape(batch_shape + leaf.shape[1:]), function(flat))

    if layout is None:
        return on_share(problem)
    return jax.shard_map(
        on_share,
        mesh=layout.mesh,
        in_specs=(_specs(layout, problem),),
        out_specs=layout.spec(jnp.broadcast_shapes(*leading_axes(problem))),
        check_vma=False,
    )(problem)


def _specs(layout: Layout, problem: Problem) -> Problem:
    return jax.tree.unflatten(jax.tree.structure(problem), map(layout.spec, leading_axes(problem)))


def _sharding_of(array: object) -> NamedSharding | None:
    """None unless it lies on several devices, outside `shard_map`."""
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else getattr(array, "sharding", None)
    if not isinstance(sharding, NamedSharding):
        return None
    mesh = sharding.mesh
    alone = mesh.empty or mesh.size == 1 or AxisType.Manual in mesh.axis_types
    return None if alone else sharding
