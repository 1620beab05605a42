"""What the models share that take a user's function of a point and of theta."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxalloc._inputs import as_real
from jaxalloc._typing import ArrayLike


class Arguments(NamedTuple):
    """The points and theta as vectors of one dtype, and the way back to the user's forms."""

    points: Array  # (..., k, d)
    theta: Array  # (..., p)
    own_point: Callable[[Array], Array]
    own_theta: Callable[[Array], Any]

    @property
    def batches(self) -> dict[str, tuple[int, ...]]:
        return {"points": self.points.shape[:-2], "theta": self.theta.shape[:-1]}

    def shape_of(self, function: Callable[[Array, Array], Array]) -> tuple[int, ...]:
        """That of its result for one point (d,) and one theta (p,)."""
        one = [jax.ShapeDtypeStruct(a.shape[-1:], a.dtype) for a in (self.points, self.theta)]
        return jax.eval_shape(function, *one).shape


def arguments(points: ArrayLike, theta: Any) -> Arguments:
    """`points` are (k,) scalars or (..., k, d) vectors; `theta` is (..., p) or a pytree."""
    points = as_real(points, "points")
    flat, unravel = _flattened(theta)
    if points.ndim < 1 or flat.ndim < 1 or 0 in points.shape[-2:] or flat.shape[-1] == 0:
        raise ValueError(
            f"points must have shape (k,) or (..., k, d), and theta (..., p); "
            f"not {points.shape} and {flat.shape}"
        )
    dtype = jnp.result_type(points, flat)
    scalars = points.ndim == 1
    return Arguments(
        points=(points[:, None] if scalars else points).astype(dtype),
        theta=flat.astype(dtype),
        own_point=lambda point: point[0] if scalars else point,
        own_theta=unravel,
    )


def responses(mean: ArrayLike) -> Array:
    """What a user's mean returned, as a vector."""
    found = jnp.asarray(mean)
    if found.ndim > 1:
        raise ValueError(f"mean must return a scalar or a vector, not shape {found.shape}")
    return found.reshape(-1)


def _flattened(theta: Any) -> tuple[Array, Callable[[Array], Any]]:
    def is_numbers(node: Any) -> bool:
        return type(node) in (list, tuple) and all(map(jnp.isscalar, node))

    def is_array(node: Any) -> bool:
        if type(node) not in (list, tuple):
            return jax.tree_util.all_leaves([node])
        return all(map(is_array, node)) and len({jnp.asarray(item).shape for item in node}) <= 1

    if is_array(theta):
        return as_real(theta, "theta"), lambda flat: flat
    arrays = jax.tree.map(lambda leaf: as_real(leaf, "theta"), theta, is_leaf=is_numbers)
    flat, unravel = ravel_pytree(arrays)
    return flat, lambda values: unravel(values.astype(flat.dtype))
