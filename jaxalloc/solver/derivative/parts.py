"""The objective near an optimum, from its scenarios and from the parts of each.

Where it has kinks, it is a smooth score and some *ties*, which are equations that the optimum
keeps. They come in this order: one for each floor; for a worst case, one for each rival; and then
those within each scenario whose aim is E or `Largest`.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import varying
from jaxalloc._batching import each, first_of
from jaxalloc._typing import Backend
from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solver import dispatch
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative.local import Local
from jaxalloc.solver.derivative.worst import (
    Ranking,
    Spectrum,
    along_eigenvectors,
    ranking_of,
    spectrum_of,
)

Within: TypeAlias = Ranking | Spectrum | None
"""The worst parts of one scenario; None for a determinant or a trace."""


class Parts(NamedTuple):
    """The parts at the optimum. A tuple has an entry for each aim, with an axis for scenarios."""

    transforms: tuple[Array, ...]  # (p, p) to the design's own coordinates
    within: tuple[Within, ...]
    rivals: Ranking | None  # of a worst case
    scores: Array  # (S,) or (1,)
    emphasis: Array  # likewise: how much each rival counts, and then the floors' multipliers
    kept: Array  # (ties,) True for those that hold


class _Alike(NamedTuple):
    """The scenarios that have one aim, at the design. Each array has an axis for them."""

    transforms: Array
    scores: Array
    ranked: Callable[[Array], Within]  # their parts, given which of them count in the objective


def joined(*pieces: Array) -> Array:
    """Arrays of any shapes as one vector.

    Empty ones are left out: jaxlib miscompiles an empty slice that falls on an empty piece.
    """
    filled = [piece for piece in pieces if piece.size] or pieces[:1]
    return jnp.concatenate([piece.ravel() for piece in filled])


def parts_of(problem: Problem, found: Optimum, weights: Array, backend: Backend) -> Parts:
    """For one problem in standard form."""
    objective, sound = problem.objective, found.has_design
    duals, row_emphasis = found.dual, found.row_emphasis
    if not problem.scenarios:
        duals, row_emphasis = duals[None], row_emphasis[None]
    groups = [
        _at_design(alike, duals[span], row_emphasis[span], objective, sound, backend)
        for span, alike in replace(problem, init=weights, constraints=None).by_aim()
    ]
    scores = jnp.where(sound, jnp.concatenate([group.scores for group in groups]), 0)
    emphasis, counts, rivals = _among_scenarios(objective, scores, found)
    spans = [span for _, span in objective.spans()]
    within = [group.ranked(counts[span]) for group, span in zip(groups, spans, strict=True)]
    kept = [worst.kept for worst in (rivals, *within) if worst is not None]
    return Parts(
        transforms=tuple(group.transforms for group in groups),
        within=tuple(within),
        rivals=rivals,
        scores=scores,
        emphasis=emphasis,
        kept=joined(counts[objective.rivals :], *kept),
    )


def _at_design(
    alike: Problem,
    duals: Array,
    row_emphasis: Array,
    whole: Objective,
    sound: Array,
    backend: Backend,
) -> _Alike:
    """A scenario that the design cannot estimate gets a transform of zeros."""
    aim, target = alike.objective.aim, alike.objective.target
    duals = jnp.where(sound, duals[..., : aim.dual_columns(alike.candidates.p)], 0)
    tilts = duals[..., :0] if aim.kind == "all" else duals
    transforms = dispatch.own_transform(alike, tilts, backend)
    transforms = jnp.where(sound & jnp.isfinite(transforms), transforms, 0)
    scores = jnp.zeros(len(transforms), alike.dtype)
    if whole.may_have_zeros or (whole.scenarios and not aim.has_kinks):
        summed = replace(aim, family="trace") if aim.has_kinks else aim
        plain = replace(alike, objective=replace(alike.objective, aims=(summed,)))
        scores = plain.score_of(dispatch.evaluate(plain, backend).value)
    estimates = jnp.isfinite(scores)
    transforms = jnp.where(estimates[:, None, None], transforms, 0)
    if aim.family == "least eigenvalue":
        transforms, vectors, errors = each(along_eigenvectors, transforms)
        scores = jnp.where(estimates, -2 * jnp.log(errors[:, 0]), scores)
        ranked = functools.partial(each, spectrum_of, errors, vectors.mT @ duals)
        return _Alike(transforms, scores, ranked)
    if aim.family == "largest variance" and target is not None:
        of_rows = -jnp.log(jnp.square(transforms.mT @ jnp.where(sound, target, 0)).sum(1))
        scores = jnp.where(estimates, of_rows.min(1), scores)
        given = jnp.where(sound, row_emphasis[:, : aim.columns], 0)
        return _Alike(transforms, scores, functools.partial(each, ranking_of, of_rows, given))
    return _Alike(transforms, scores, ranked=lambda _: None)


def _among_scenarios(
    objective: Objective, scores: Array, found: Optimum
) -> tuple[Array, Array, Ranking | None]:
    """Each scenario's emphasis; whether it counts; and the ranking of a worst case's rivals."""
    sound, rivals, ranking = found.has_design, objective.rivals, None
    given = jnp.where(sound, found.emphasis, 0)
    if objective.is_worst_case:
        relative = scores if objective.references is None else scores - objective.references
        ranking = ranking_of(jnp.where(sound, relative[:rivals], 0), given[:rivals])
        emphasis, counts = ranking.emphasis, ranking.kept | (ranking.lead > 0)
    else:
        emphasis = objective.emphasis(varying(scores, objective))[:rivals]
        counts = emphasis > 0
    of_floors = given[rivals:]
    return joined(emphasis, of_floors), joined(counts, of_floors > 0) & sound, ranking


def tie_multipliers(objective: Objective, parts: Parts) -> Array:
    """(ties,) at the optimum. Only floors have any: the score has the others' emphasis in it."""
    return jnp.pad(parts.emphasis[objective.rivals :], (0, len(parts.kept) - objective.floors))


def with_emphasis(change: Optimum, objective: Objective, parts: Parts, ties: Array) -> Optimum:
    """An optimum's `change`, with what a change in the ties' multipliers does to its emphasis.

    Of the rows' emphasis, that is only a lone rival's, since no other is reported.
    """
    of_floors, rest = ties[: objective.floors], ties[objective.floors :]
    if parts.rivals is not None:
        of_rivals = parts.rivals.emphasis_from(rest[: objective.rivals])
        return change._replace(emphasis=joined(of_rivals, of_floors))
    if objective.floors:
        change = change._replace(emphasis=jnp.pad(of_floors, (objective.rivals, 0)))
    if objective.rule != "single" or not isinstance(rows := parts.within[0], Ranking):
        return change
    columns = objective.aim.columns
    of_rows = first_of(rows).emphasis_from(rest[:columns])
    of_rows = jnp.pad(of_rows, (0, objective.most_rows - columns))
    if objective.floors:
        of_rows = jnp.pad(of_rows[None], ((0, objective.floors), (0, 0)))
    return change._replace(row_emphasis=of_rows)


def localised(problem: Problem, weights: Array, parts: Parts, sound: Array) -> tuple[Local, ...]:
    """Each scenario in its own coordinates. One that the design cannot estimate is all zeros."""

    def one(scenario: Problem, transform: Array) -> Local:
        estimates = sound & transform.any() if problem.scenarios else sound
        return smooth.localise(scenario, weights, transform, estimates)

    groups = replace(problem, constraints=None).by_aim()
    return tuple(
        each(one, alike, transforms)
        for (_, alike), transforms in zip(groups, parts.transforms, strict=True)
    )


def objective_near(
    objective: Objective, models: tuple[Local, ...], parts: Parts, multipliers: Array
) -> tuple[Array, Array, Array]:
    """Score + multipliers · ties, up to a constant; its gradient in the weights; and the ties."""

    def combined(matrices: list[Array]) -> tuple[Array, Array]:
        pairs = zip(models, matrices, strict=True)
        moved = [model._replace(information=matrix) for model, matrix in pairs]
        score, ties = _score_and_ties(objective, moved, parts)
        return score + multipliers @ ties, ties

    # Inside `shard_map`, a gradient in an array that all devices share is summed over them.
    matrices = varying([model.information for model in models], (models, parts))
    (score, ties), slopes = jax.value_and_grad(combined, has_aux=True)(matrices)
    shares = [
        each(smooth.paired, model.candidates, slope).sum(0)
        for model, slope in zip(models, slopes, strict=True)
    ]
    return score, functools.reduce(jnp.add, shares), ties


def _score_and_ties(objective: Objective, models: list[Local], parts: Parts) -> tuple[Array, Array]:
    found = [
        each(functools.partial(_in_scenario, objective.of_one_scenario(aim)), model, within)
        for aim, model, within in zip(objective.aims, models, parts.within, strict=True)
    ]
    changes = jnp.concatenate([change for change, _ in found])
    relative = changes
    if objective.references is not None:
        relative -= objective.references - lax.stop_gradient(objective.references)
    if parts.rivals is None:
        score, of_rivals = objective.combine(parts.scores + changes), changes[:0]
    else:
        score, of_rivals = parts.rivals.near(relative[: objective.rivals])
    ties = joined(relative[objective.rivals :], of_rivals, *(gaps for _, gaps in found))
    return score, jnp.where(parts.kept, ties, 0)


def _in_scenario(objective: Objective, local: Local, within: Within) -> tuple[Array, Array]:
    """The change in its score, and the gaps between its parts."""
    if isinstance(within, Spectrum):
        return within.near(local.information)
    if isinstance(within, Ranking):
        return within.near(smooth.row_score_changes(local))
    return smooth.score_change(local, objective), jnp.zeros(0, local.information.dtype)
