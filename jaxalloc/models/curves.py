"""Nonlinear regression: any JAX function as the mean."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_product
from jaxalloc._typing import ArrayLike
from jaxalloc.candidates import Candidates
from jaxalloc.models.jacobian import jacobian_of, value_of


@numerics
def nonlinear(
    mean: Callable[[Array, Any], ArrayLike],
    points: ArrayLike,
    theta: Any,
    *,
    variance: ArrayLike | Callable[..., ArrayLike] | None = None,
) -> Candidates:
    """Nonlinear regression at the planning values `theta`.

    Args:
        mean: a JAX function `(point, theta)` that returns a scalar, or a vector of r responses.
            It may solve an ODE.
        points: (k,) scalars, or (..., k, d) vectors. For a batch of scalar points use d = 1.
        theta: (..., p); or a pytree, such as a dictionary, whose leaves hold the parameters in
            JAX's order, which sorts keys. For a batch of pytrees, use `jax.vmap`.
        variance: of the errors; 1 by default. A scalar, one for each response, a covariance
            (r, r), or for one response one for each point. Or a function that gives one of the
            first three, from `(point, theta)` or from the mean alone. It weighs the runs, and is
            not taken to carry information about theta.
    """
    points = as_real(points, "points")
    flat, unravel = _flattened(theta)
    if points.ndim < 1 or flat.ndim < 1 or 0 in points.shape[-2:] or flat.shape[-1] == 0:
        raise ValueError(
            f"points must have shape (k,) or (..., k, d), and theta (..., p); "
            f"not {points.shape} and {flat.shape}"
        )
    dtype = jnp.result_type(points, flat)

    def responses(point: Array, theta: Array) -> Array:
        found = jnp.asarray(mean(point, unravel(theta)))
        if found.ndim > 1:
            raise ValueError(f"mean must return a scalar or a vector, not shape {found.shape}")
        return found.reshape(-1)

    def one(point: Array, theta: Array) -> Array:
        point = point[0] if points.ndim == 1 else point
        rows = jacobian_of(responses, point, theta)
        if not callable(variance):
            return rows
        of_mean = len(inspect.signature(variance).parameters) == 1

        def spread(point: Array, theta: Array) -> Array:
            arguments = (point, unravel(theta))
            found = variance(mean(*arguments)) if of_mean else variance(*arguments)
            return as_real(found, "variance", dtype)

        shape = jax.eval_shape(spread, point, theta).shape
        entries = value_of(lambda *at: spread(*at).ravel(), point, theta)
        return _weighted(rows, entries.reshape(shape))

    vectors = points[:, None] if points.ndim == 1 else points
    point = jax.ShapeDtypeStruct(points.shape[1:] and points.shape[-1:], dtype)
    (r,) = jax.eval_shape(responses, point, jax.ShapeDtypeStruct(flat.shape[-1:], dtype)).shape
    k, p = vectors.shape[-2], flat.shape[-1]
    check_product((k, r, p), points=points.shape[:-2], theta=flat.shape[:-1])
    each = jnp.vectorize(one, signature="(d),(p)->(r,p)")
    factors = each(vectors.astype(dtype), flat.astype(dtype)[..., None, :])
    if variance is None or callable(variance):
        return Candidates(factors)
    spread = as_real(variance, "variance", dtype)
    if r == 1 and spread.shape == (k,):
        return Candidates(factors / _root(spread)[:, None, None])
    return Candidates(_weighted(factors, spread))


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


def _weighted(rows: Array, spread: Array) -> Array:
    """L⁻¹ times the rows (..., r, p), where LL' is the covariance."""
    r = rows.shape[-2]
    if spread.shape in ((), (1,), (r,)):
        return rows / _root(spread)[..., None]
    if spread.shape != (r, r):
        raise ValueError(
            f"variance must be a scalar, or have shape ({r},) or ({r}, {r}) for the {r} "
            f"responses, not {spread.shape}"
        )
    spread = jnp.where(jnp.allclose(spread, spread.T), spread, jnp.nan)
    whitened = []
    for _ in range(r):  # each response, less what the earlier ones explain
        whitened.append(rows[..., 0, :] / _root(spread[0, 0]))
        shares = spread[1:, :1] / spread[0, 0]
        rows = rows[..., 1:, :] - shares * rows[..., :1, :]
        spread = spread[1:, 1:] - shares * spread[:1, 1:]
    return jnp.stack(whitened, -2)


def _root(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), jnp.nan)
