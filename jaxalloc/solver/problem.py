"""A batch of problems: the caller's arguments, checked and flattened to one leading axis."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import as_array, as_real, check_batches, varying
from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.criteria import Criterion, as_criterion

MAX_PARAMETERS = 2000


class Problem(NamedTuple):
    """Every leaf has one leading axis: the batch's size, or 1 if the whole batch shares it."""

    candidates: Candidates
    criterion: Criterion
    prior: Candidates | None  # its information matrices, summed, are the prior
    lower: Array | None
    upper: Array | None
    init: Array | None
    tol: Array
    max_iter: Array


def default_tol(dtype: Any) -> float:
    """The tolerance that `tol=None` stands for."""
    return 1e-6 if dtype == jnp.float64 else 1e-4


def checked_problem(
    candidates: Any,
    criterion: Any,
    *,
    mask: Any = None,
    prior: Any = None,
    lower: Any = None,
    upper: Any = None,
    init: Any = None,
    tol: Any = None,
    max_iter: Any = 0,
    init_name: str = "init",
) -> Problem:
    """The problem with the caller's leading axes. Raises on a wrong shape or dtype."""
    candidates, criterion = as_candidates(candidates), as_criterion(criterion)
    k, p, dtype = candidates.k, candidates.p, candidates.dtype
    if p > MAX_PARAMETERS:
        raise ValueError(
            f"the candidates have {p:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Check that the last two axes are (candidates, parameters)"
        )
    criterion._check(p)
    if mask is not None:
        mask = jnp.asarray(as_array(mask, "mask"))
        if mask.dtype != bool:
            raise TypeError(f"mask must be boolean, not {mask.dtype}; compare it with 0")
        _check_length(mask, "mask", k)
        check_batches(candidates=candidates.batch_shape, mask=mask.shape[:-1])
        mask = mask if candidates._mask is None else mask & candidates._mask
        candidates = dataclasses.replace(candidates, _mask=mask)
    if init is not None:
        init = _check_length(as_real(init, init_name, dtype), init_name, k)
    max_iter = jnp.asarray(max_iter)
    if not jnp.issubdtype(max_iter.dtype, jnp.integer):
        raise TypeError(f"max_iter must be an integer, not {max_iter.dtype}")
    problem = Problem(
        candidates,
        jax.tree.map(lambda array: array.astype(dtype), criterion),
        _as_prior(prior, p, dtype),
        _as_bound(lower, "lower", k, dtype),
        _as_bound(upper, "upper", k, dtype),
        init,
        as_real(default_tol(dtype) if tol is None else tol, "tol", dtype),
        max_iter.astype(jnp.int32),
    )
    shapes = {
        init_name if name == "init" else name: shape
        for name, shape in reversed(leading_axes(problem))
    }
    check_batches(**dict(reversed(shapes.items())))
    return problem


def leading_axes(problem: Problem) -> list[tuple[str, tuple[int, ...]]]:
    """For each leaf of an unflattened problem, its argument's name and its batch shape."""

    def own_axes(candidates: Candidates | None) -> list[int]:
        return [] if candidates is None else [3] + [1] * (candidates._mask is not None) + [0]

    counts = (
        own_axes(problem.candidates),
        [problem.criterion._axes],
        own_axes(problem.prior),
        [1],
        [1],
        [1],
        [0],
        [0],
    )
    return [
        ("mask" if name == "candidates" and count == 1 else name, leaf.shape[: leaf.ndim - count])
        for name, field, own in zip(Problem._fields, problem, counts, strict=True)
        for leaf, count in zip(jax.tree.leaves(field), own, strict=False)
    ]


def flatten(problem: Problem) -> tuple[Problem, tuple[int, ...]]:
    """The problem with one leading axis, and the batch shape that this stands for."""
    shapes = [shape for _, shape in leading_axes(problem)]
    batch_shape: tuple[int, ...] = jnp.broadcast_shapes(*shapes)
    size = math.prod(batch_shape)

    def flat(leaf: Array, shape: tuple[int, ...]) -> Array:
        core = leaf.shape[len(shape) :]
        if math.prod(shape) == 1 and size > 0:
            return leaf.reshape(1, *core)
        return jnp.broadcast_to(leaf, batch_shape + core).reshape(size, *core)

    leaves = map(flat, jax.tree.leaves(problem), shapes)
    return varying(jax.tree.unflatten(jax.tree.structure(problem), leaves), problem), batch_shape


def _check_length(array: Array, name: str, k: int) -> Array:
    if array.shape[-1:] != (k,):
        raise ValueError(
            f"{name} must have shape (..., {k}), one entry for each candidate, not {array.shape}"
        )
    return array


def _as_bound(bound: Any, name: str, k: int, dtype: Any) -> Array | None:
    if bound is None:
        return None
    array = as_real(bound, name, dtype)
    if array.shape[-1:] in ((), (1,)):
        array = jnp.broadcast_to(array, (*array.shape[:-1], k))
    return _check_length(array, name, k)


def _as_prior(prior: Any, p: int, dtype: Any) -> Candidates | None:
    if prior is None:
        return None
    if isinstance(prior, Candidates):
        if prior.p != p:
            raise ValueError(f"prior must have the candidates' {p} parameters, not {prior.p}")
        return dataclasses.replace(prior, _array=prior._array.astype(dtype), _parameters=None)
    matrix = as_real(prior, "prior", dtype)
    if matrix.shape[-2:] != (p, p):
        raise ValueError(f"prior must have shape (..., {p}, {p}), not {matrix.shape}")
    return Candidates(matrix[..., None, :, :], _squared=True)
