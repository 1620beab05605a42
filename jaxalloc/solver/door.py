"""The door: the caller's objects are checked here, once, and become a `Problem`.

`admit` runs on the host, before `jit`, and `checked_problem` inside it.
"""

import dataclasses
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import varying
from jaxalloc._inputs import as_array, as_floats, as_real, check_batches, check_entries
from jaxalloc._typing import ArrayLike, CriterionName, Rows
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.criteria import Criterion, as_criterion, goal_of
from jaxalloc.problem import OWN_AXES, Information, Problem, default_tol

MAX_PARAMETERS = 2000

Admitted: TypeAlias = np.ndarray | Array | Candidates
Arguments: TypeAlias = dict[str, Admitted | float]


def admit(candidates: Rows | Candidates) -> Admitted:
    """`candidates` ready for `jit`, refused if too large before they are copied to a device."""
    if isinstance(candidates, jax.Array | Candidates):
        return candidates
    rows = as_array(candidates, "candidates")
    check_entries(rows.shape[-2:], "candidates")
    return as_floats(rows, "candidates")


def admit_arguments(mask: ArrayLike | None, **numbers: Rows | Candidates | None) -> Arguments:
    """The arguments that are not None, ready for `jit`: each is one array, or `Candidates`."""
    arguments: Arguments = {
        name: value if isinstance(value, Candidates) else as_floats(value, name)
        for name, value in numbers.items()
        if value is not None
    }
    if mask is not None:
        arguments["mask"] = flags = as_array(mask, "mask")
        if flags.dtype != bool:
            raise TypeError(f"mask must be boolean, not {flags.dtype}; compare it with 0")
    return arguments


def checked_problem(
    candidates: Admitted, criterion: CriterionName | Criterion, arguments: Arguments
) -> Problem:
    """The problem, with the caller's leading axes. Raises on a wrong shape or dtype."""
    listed = _masked(information_of(as_candidates(candidates)), arguments.get("mask"))
    k, p, dtype = listed.k, listed.p, listed.array.dtype
    if p > MAX_PARAMETERS:
        raise ValueError(
            f"the candidates have {p:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Check that the last two axes are (candidates, parameters)"
        )
    start = "weights" if "weights" in arguments else "init"

    def real(name: str) -> Array | None:
        return jnp.asarray(arguments[name], dtype) if name in arguments else None

    problem = Problem(
        candidates=listed,
        goal=goal_of(as_criterion(criterion), p, dtype),
        prior=_as_prior(arguments.get("prior"), p, dtype),
        lower=_as_bound(real("lower"), "lower", k),
        upper=_as_bound(real("upper"), "upper", k),
        init=_checked_length(real(start), start, k),
        tol=jnp.asarray(arguments.get("tol", default_tol(dtype)), dtype),
        max_iter=jnp.asarray(arguments.get("max_iter", 0), jnp.int32),
        runs=jnp.asarray(arguments["runs"]) if "runs" in arguments else None,
    )
    _check_leading_axes(problem, {"goal": "criterion", "init": start})
    return problem


def leading_axes(problem: Problem) -> list[tuple[int, ...]]:
    """The batch shape of each leaf of a problem with the caller's axes."""
    return [
        leaf.shape[: leaf.ndim - OWN_AXES[path[-1].name]]
        for path, leaf in jax.tree.leaves_with_path(problem)
    ]


def flatten(problem: Problem) -> tuple[Problem, tuple[int, ...]]:
    """The problem with one leading axis, and the batch shape that this stands for."""
    shapes = leading_axes(problem)
    batch_shape: tuple[int, ...] = jnp.broadcast_shapes(*shapes)
    size = math.prod(batch_shape)

    def flat(leaf: Array, shape: tuple[int, ...]) -> Array:
        core = leaf.shape[len(shape) :]
        if math.prod(shape) == 1 and size > 0:
            return leaf.reshape(1, *core)
        return jnp.broadcast_to(leaf, batch_shape + core).reshape(size, *core)

    leaves = map(flat, jax.tree.leaves(problem), shapes)
    return varying(jax.tree.unflatten(jax.tree.structure(problem), leaves), problem), batch_shape


def _check_leading_axes(problem: Problem, spelling: dict[str, str]) -> None:
    """`spelling` gives the caller's name for a field, where it is another."""
    shapes: dict[str, tuple[int, ...]] = {}
    paths = [path for path, _ in jax.tree.leaves_with_path(problem)]
    for path, shape in zip(paths, leading_axes(problem), strict=True):
        name = path[0].name
        if name == "candidates" and path[-1].name == "mask":
            name = "mask"
        shapes.setdefault(spelling.get(name, name), shape)
    check_batches(**shapes)


def _masked(listed: Information, given: Admitted | float | None) -> Information:
    if given is None:
        return listed
    mask = jnp.asarray(given)
    _checked_length(mask, "mask", listed.k)
    check_batches(candidates=listed.array.shape[:-3], mask=mask.shape[:-1])
    return dataclasses.replace(listed, mask=mask if listed.mask is None else mask & listed.mask)


def _checked_length(array: Array | None, name: str, k: int) -> Array | None:
    if array is not None and array.shape[-1:] != (k,):
        raise ValueError(
            f"{name} must have shape (..., {k}), one entry for each candidate, not {array.shape}"
        )
    return array


def _as_bound(bound: Array | None, name: str, k: int) -> Array | None:
    if bound is not None and bound.shape[-1:] in ((), (1,)):
        bound = jnp.broadcast_to(bound, (*bound.shape[:-1], k))
    return _checked_length(bound, name, k)


def _as_prior(prior: Admitted | float | None, p: int, dtype: np.dtype) -> Information | None:
    if prior is None:
        return None
    if isinstance(prior, Candidates):
        if prior.p != p:
            raise ValueError(f"prior must have the candidates' {p} parameters, not {prior.p}")
        listed = information_of(prior)
        return dataclasses.replace(listed, array=listed.array.astype(dtype), parameters=None)
    matrix = as_real(prior, "prior", dtype)
    if matrix.shape[-2:] != (p, p):
        raise ValueError(f"prior must have shape (..., {p}, {p}), not {matrix.shape}")
    return Information(matrix[..., None, :, :], squared=True)
