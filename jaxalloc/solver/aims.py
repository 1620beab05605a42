"""Several aims as one problem: a criterion for each scenario, and floors as further scenarios.

Models of different sizes are padded with zeros, as in `stack`. Arrays here still have the caller's
leading axes.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import padded_to
from jaxalloc._inputs import check_batches, check_entries
from jaxalloc.criteria import Criterion, members_of, objective_of, parameters_of
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Aim, Objective
from jaxalloc.problem.problem import Problem
from jaxalloc.scenarios import (
    Scenarios,
    candidates_of,
    has_own_probabilities,
    probabilities_of,
    rule_of,
    sizes_of,
)

MAX_AIMS = 64  # each is compiled by itself


def over_scenarios(criterion: Criterion, scenarios: Scenarios) -> Objective:
    """The objective that combines a score for each scenario."""
    listed, probabilities = candidates_of(scenarios), probabilities_of(scenarios)
    if members := members_of(criterion):
        objective = _compound(members, sizes_of(scenarios), listed)
    else:
        objective = objective_of(criterion, listed.p, listed.array.dtype)
        aim = replace(objective.aim, scenarios=probabilities.shape[-1])
        objective = replace(objective, aims=(aim,))
    if rule_of(scenarios) == "mean" and objective.has_kinks:
        raise ValueError('average(..., log=False) cannot take "E" or Largest; use log=True')
    return replace(
        objective,
        rule=rule_of(scenarios),
        probabilities=probabilities,
        may_have_zeros=has_own_probabilities(scenarios),
    )


def with_floors(problem: Problem, floors: Sequence[Problem], efficiencies: list[Array]) -> Problem:
    """The problem with each floor's candidates, criterion and prior as one more scenario."""
    for floor in floors:
        _check_floor(floor, problem)
    models = [problem, *floors]
    p = max(model.candidates.p for model in models)
    candidates = replace(
        _joined_lists(models, [model.candidates for model in models], p),
        mask=_common_mask(models),
        parameters=_joined(models, [model.candidates.own_p for model in models], own=0),
    )
    check_entries(candidates.array.shape[-4:], "the candidates and the floors'")
    priors = [model.prior for model in models]
    prior = _joined_lists(models, priors, p) if _any_given(priors) else None

    first, *others = (_padded(model.objective, p) for model in models)
    targets = [one.target for one in (first, *others)]
    objective = replace(
        problem.objective,
        target=_joined(models, targets, own=2) if _any_given(targets) else None,
        aims=first.aims + _grouped([one.aim for one in others]),
        efficiencies=_joined(floors, efficiencies, own=0),
    )
    return replace(problem, candidates=candidates, objective=objective, prior=prior)


def _compound(
    criteria: Sequence[Criterion], sizes: Sequence[int], listed: Information
) -> Objective:
    """A criterion's array may be for its own model's parameters, or for the padded ones."""
    if len(criteria) != len(sizes):
        raise ValueError(
            f"there are {len(criteria)} criteria for {len(sizes)} scenarios; give one for each, "
            "or one for all"
        )
    objectives = []
    for criterion, own in zip(criteria, sizes, strict=True):
        size = listed.p if parameters_of(criterion) == listed.p else own
        objectives.append(_padded(objective_of(criterion, size, listed.array.dtype), listed.p))
    aims = _grouped([one.aim for one in objectives])
    if len(aims) > MAX_AIMS:
        raise ValueError(
            f"the list of criteria changes its kind {len(aims) - 1:,} times; the limit is "
            f"{MAX_AIMS - 1}. Put scenarios with the same kind of criterion next to each other"
        )
    targets = [None if one.target is None else one.target[..., None, :, :] for one in objectives]
    target = _along_scenarios(targets, [1] * len(targets), own=2) if _any_given(targets) else None
    return Objective(target, aims=aims, is_compound=True)


def _check_floor(floor: Problem, problem: Problem) -> None:
    if floor.candidates.k != problem.candidates.k:
        raise ValueError(
            f"a Floor's candidates must be on the same {problem.candidates.k} conditions, "
            f"not {floor.candidates.k}"
        )
    if problem.prior is not None and floor.prior is None:
        raise ValueError(
            "the problem has a prior, so each Floor needs its own: give Floor(..., prior=) the "
            "information in hand for its model, or a matrix of zeros"
        )


def _grouped(aims: Sequence[Aim]) -> tuple[Aim, ...]:
    """Neighbours that are alike become one, and are then solved side by side."""
    return tuple(replace(aim, scenarios=len(list(same))) for aim, same in itertools.groupby(aims))


def _padded(objective: Objective, p: int) -> Objective:
    """For a model whose columns are padded to p."""
    if objective.target is None:
        return objective
    aims = tuple(replace(aim, columns=p) if aim.kind == "matrix" else aim for aim in objective.aims)
    target = padded_to(objective.target, (p, max(aim.columns for aim in aims)))
    return replace(objective, target=target, aims=aims)


def _any_given(things: Sequence[object]) -> bool:
    return any(thing is not None for thing in things)


def _joined(
    models: Sequence[Problem],
    arrays: Sequence[Array | None],
    own: int,
    at_least: tuple[int, ...] = (),
) -> Array:
    """An array from each model, as in `_along_scenarios`. A lone model gains their axis."""
    with_axes = [
        array if array is None or model.scenarios else jnp.expand_dims(array, -own - 1)
        for model, array in zip(models, arrays, strict=True)
    ]
    return _along_scenarios(with_axes, [max(one.scenarios, 1) for one in models], own, at_least)


def _joined_lists(
    models: Sequence[Problem], lists: Sequence[Information | None], p: int
) -> Information:
    """The models' candidates, or their priors. If any are matrices, all become so."""
    squared = any(listed is not None and listed.squared for listed in lists)
    arrays = [
        None if listed is None else _in_form(model, listed, squared)
        for model, listed in zip(models, lists, strict=True)
    ]
    shape = (0, p if squared else 0, p)
    return Information(_joined(models, arrays, own=3, at_least=shape), squared=squared)


def _in_form(model: Problem, listed: Information, squared: bool) -> Array:
    """A model's candidates or prior, with zeros for what is masked; as matrices, if `squared`."""
    array = listed.array
    if listed.mask is not None:
        kept = listed.mask[..., None, :] if model.scenarios else listed.mask
        array = jnp.where(kept[..., None, None], array, 0)
    return array.mT @ array if squared and not listed.squared else array


def _common_mask(models: Sequence[Problem]) -> Array | None:
    masks = [model.candidates.mask for model in models if model.candidates.mask is not None]
    return jnp.stack(jnp.broadcast_arrays(*masks)).all(0) if masks else None


def _along_scenarios(
    arrays: Sequence[Array | None], counts: Sequence[int], own: int, at_least: tuple[int, ...] = ()
) -> Array:
    """Along the scenarios' axis, which comes before the last `own`. None stands for zeros.

    Those last axes are padded to the longest, and to `at_least`.
    """
    given = [array for array in arrays if array is not None]
    shapes = [array.shape[array.ndim - own :] for array in given]
    shapes += [at_least] if at_least else []
    core = tuple(map(max, zip(*shapes, strict=True)))
    batches = {
        f"aim {index}": array.shape[: -own - 1]
        for index, array in enumerate(arrays)
        if array is not None
    }
    check_batches(**batches)
    batch = jnp.broadcast_shapes(*batches.values())
    zero = jnp.zeros((), given[0].dtype)
    return jnp.concatenate(
        [
            jnp.broadcast_to(zero if one is None else padded_to(one, core), (*batch, count, *core))
            for one, count in zip(arrays, counts, strict=True)
        ],
        -own - 1,
    )
