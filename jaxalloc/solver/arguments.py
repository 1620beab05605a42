"""The caller's objects are checked here, once, and become a `Problem`.

`admit` runs on the host, before `jit`, and `checked_problem` inside it.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import varying
from jaxalloc._device import on_cpu
from jaxalloc._inputs import (
    as_array,
    as_floats,
    as_real,
    check_batches,
    check_candidates,
    declared_shape,
    one_of,
)
from jaxalloc._typing import ArrayLike, Backend, CriterionName, Rows
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.constraints import (
    AnyConstraint,
    Floor,
    as_constraints,
    floors_among,
    joined,
    linear_among,
)
from jaxalloc.criteria import Criterion, arrays_in, as_criterion, objective_of
from jaxalloc.native import library
from jaxalloc.problem.information import Information
from jaxalloc.problem.problem import MAX_ITER, OWN_AXES, PER_SCENARIO, Problem, default_tol
from jaxalloc.scenarios import Scenarios, candidates_of
from jaxalloc.solution import Result
from jaxalloc.solver.aims import over_scenarios, with_floors

Admitted: TypeAlias = np.ndarray | Array | Candidates | Scenarios
Arguments: TypeAlias = dict[str, Any]  # by name; each is a pytree that `jit` can take

_BACKENDS = get_args(Backend)
_ARGUMENT_AXES = OWN_AXES | {"candidates": 2, "prior": 2, "weights": 1, "efficiency": 0}


def admit(candidates: Rows | Candidates | Scenarios) -> Admitted:
    """`candidates` ready for `jit`, refused if too large before they are copied to a device."""
    if isinstance(candidates, jax.Array | Candidates | Scenarios):
        return candidates
    check_candidates(declared_shape(candidates), 2, "candidates")
    rows = as_array(candidates, "candidates")
    check_candidates(rows.shape, 2, "candidates")
    return as_floats(rows, "candidates")


def admit_arguments(
    mask: ArrayLike | None, **numbers: Rows | Candidates | Scenarios | None
) -> Arguments:
    """The arguments that are not None, ready for `jit`: each is one array, or `Candidates`."""
    arguments: Arguments = {
        name: value if isinstance(value, Candidates | Scenarios) else as_floats(value, name)
        for name, value in numbers.items()
        if value is not None
    }
    if mask is not None:
        arguments["mask"] = flags = as_array(mask, "mask")
        if flags.dtype != bool:
            raise TypeError(f"mask must be boolean, not {flags.dtype}; compare it with 0")
    return arguments


def admit_limits(constraints: Iterable[AnyConstraint] | None, total: ArrayLike | None) -> Arguments:
    """The constraints and the total, where they are not the defaults."""
    arguments: Arguments = {}
    if constraints is not None and (listed := as_constraints(constraints)):
        arguments["constraints"] = listed
    if total is None:
        arguments["free_total"] = ()
    elif not isinstance(total, int | float):
        arguments["total"] = as_floats(total, "total")
    elif not 0 < total < math.inf:
        raise ValueError(f"total must be positive, or None to leave it free, not {total}")
    elif total != 1:
        arguments["total"] = float(total)
    return arguments


def check_backend(backend: Backend) -> None:
    """Raise unless it names a form of the solver that can run here."""
    one_of(backend, "backend", _BACKENDS)
    if backend == "native":
        library.require()


def awaited(result: Result) -> Result:
    """On a CPU, a call ends only when its work has: XLA may read NumPy's arrays where they lie,
    and the caller is free to change them afterwards."""
    if not isinstance(result.value, jax.core.Tracer) and on_cpu():
        result.value.block_until_ready()
    return result


def arrays_of(
    candidates: Admitted, criterion: Criterion | None, arguments: Arguments
) -> Iterator[tuple[Array | np.ndarray, int]]:
    """Each array that was admitted, with the number of its axes that belong to one problem."""
    for name, value in (("candidates", candidates), *arguments.items()):
        if isinstance(value, Candidates | Scenarios):
            more = isinstance(value, Scenarios)
            for path, leaf in jax.tree.leaves_with_path(value):
                field = path[-1].name.removeprefix("_")
                yield leaf, OWN_AXES[field] + (more and field != "probabilities")
        elif name == "constraints":
            for floor in floors_among(value):
                own = {"efficiency": floor.efficiency, "prior": floor.prior}
                given = {name: array for name, array in own.items() if array is not None}
                yield from arrays_of(floor.candidates, floor.criterion, given)
            for constraint in linear_among(value):
                yield constraint.rows, OWN_AXES["rows"]
                yield constraint.limits, OWN_AXES["limits"]
        elif name != "free_total":
            yield value, _ARGUMENT_AXES[name]
    if criterion is not None:
        yield from arrays_in(criterion, has_scenario_axis=isinstance(candidates, Scenarios))


def checked_problem(
    candidates: Admitted, criterion: CriterionName | Criterion, arguments: Arguments
) -> Problem:
    """The problem, with the caller's leading axes. Raises on a wrong shape or dtype."""
    if isinstance(candidates, Scenarios):
        listed = candidates_of(candidates)
    else:
        listed = information_of(as_candidates(candidates))
    listed = _masked(listed, arguments.get("mask"), isinstance(candidates, Scenarios))
    k, p, dtype = listed.k, listed.p, listed.array.dtype
    check_candidates(listed.array.shape, 3, "candidates")
    if isinstance(candidates, Scenarios):
        objective = over_scenarios(as_criterion(criterion), candidates)
    else:
        objective = objective_of(as_criterion(criterion), p, dtype)
    linear = linear_among(arguments.get("constraints", ()))
    floors = floors_among(arguments.get("constraints", ()))
    tol = default_tol(dtype, objective.has_kinks or bool(floors))
    start = "weights" if "weights" in arguments else "init"

    def real(name: str) -> Array | None:
        return jnp.asarray(arguments[name], dtype) if name in arguments else None

    problem = Problem(
        candidates=listed,
        objective=objective,
        prior=_as_prior(arguments.get("prior"), p, dtype),
        lower=_as_bound(real("lower"), "lower", k),
        upper=_as_bound(real("upper"), "upper", k),
        init=_checked_length(real(start), start, k),
        tol=jnp.asarray(arguments.get("tol", tol), dtype),
        max_iter=jnp.asarray(arguments.get("max_iter", MAX_ITER), jnp.int32),
        runs=jnp.asarray(arguments["runs"]) if "runs" in arguments else None,
        constraints=joined(linear, k, dtype) if linear else None,
        total=real("total"),
        free_total="free_total" in arguments,
    )
    own_priors = isinstance(arguments.get("prior"), Scenarios)
    if problem.scenarios:
        problem = _with_scenario_axes(problem, own_priors)
    elif own_priors:
        raise ValueError("a prior with scenarios needs candidates with the same scenarios")
    spelling = {"objective": "criterion", "init": start}
    _check_leading_axes(problem, spelling)
    if floors:
        efficiencies = [jnp.asarray(floor.efficiency, dtype) for floor in floors]
        problem = with_floors(
            problem, [_problem_of(floor, dtype) for floor in floors], efficiencies
        )
        _check_leading_axes(problem, spelling)
    return problem


def leading_axes(problem: Problem) -> list[tuple[int, ...]]:
    """The batch shape of each leaf of a problem with the caller's axes."""
    more = PER_SCENARIO if problem.scenarios else ()
    return [
        leaf.shape[: leaf.ndim - OWN_AXES[path[-1].name] - (path[-1].name in more)]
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


def _problem_of(floor: Floor, dtype: np.dtype) -> Problem:
    """The floor's own problem, without the limits."""
    listed = information_of(floor.candidates)
    array = listed.array.astype(dtype)
    candidates = Candidates(array, listed.mask, listed.parameters, listed.squared)
    arguments = {} if floor.prior is None else {"prior": floor.prior}
    return checked_problem(candidates, floor.criterion, arguments)


def _with_scenario_axes(problem: Problem, own_priors: bool) -> Problem:
    """Gives the criterion's array and the prior an entry for every scenario."""
    count, objective, prior = problem.scenarios, problem.objective, problem.prior

    def spread(array: Array, own: int, name: str) -> Array:
        if array.shape[-own - 1 : -own] not in ((), (1,), (count,)):
            raise ValueError(
                f"the last leading axis of {name} must list the {count} scenarios, or have "
                f"length 1, not {array.shape[-own - 1]}"
            )
        return jnp.broadcast_to(array, (*array.shape[: -own - 1], count, *array.shape[-own:]))

    if objective.target is not None:
        objective = dataclasses.replace(
            objective, target=spread(objective.target, 2, "the criterion")
        )
    if prior is not None:
        array = prior.array if own_priors else prior.array[..., None, :, :, :]
        prior = dataclasses.replace(prior, array=spread(array, 3, "prior"))
    return dataclasses.replace(problem, objective=objective, prior=prior)


def _check_leading_axes(problem: Problem, spelling: dict[str, str]) -> None:
    """`spelling` gives the caller's name for a field, where it is another."""
    shapes: dict[str, tuple[int, ...]] = {}
    paths = [path for path, _ in jax.tree.leaves_with_path(problem)]
    for path, shape in zip(paths, leading_axes(problem), strict=True):
        name = path[0].name
        if (name, path[-1].name) in (("candidates", "mask"), ("objective", "probabilities")):
            name = path[-1].name
        elif path[-1].name == "efficiencies":
            name = "efficiency"
        shapes.setdefault(spelling.get(name, name), shape)
    check_batches(**shapes)


def _masked(listed: Information, given: Array | None, scenarios: bool) -> Information:
    if given is None:
        return listed
    mask = jnp.asarray(given)
    _checked_length(mask, "mask", listed.k)
    check_batches(candidates=listed.array.shape[: -4 if scenarios else -3], mask=mask.shape[:-1])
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
    if isinstance(prior, Candidates | Scenarios):
        listed = candidates_of(prior) if isinstance(prior, Scenarios) else information_of(prior)
        if listed.p != p:
            raise ValueError(f"prior must have the candidates' {p} parameters, not {listed.p}")
        return dataclasses.replace(listed, array=listed.array.astype(dtype), parameters=None)
    matrix = as_real(prior, "prior", dtype)
    if matrix.shape[-2:] != (p, p):
        raise ValueError(f"prior must have shape (..., {p}, {p}), not {matrix.shape}")
    return Information(matrix[..., None, :, :], squared=True)
