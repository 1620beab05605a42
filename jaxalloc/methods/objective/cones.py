"""How an objective with kinks enters a Newton step.

Each kink is a level that a cone holds under some scores, as `orthant.py` explains. There are two
storeys. A scenario under E or `Largest` has an *inner* cone, and its level stands for its score.
*Outer* cones lie over scenarios: one over the rivals of a worst case, whose level is worth 1; and
one over the floors and zero, whose level is worth the penalty.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import nonzero, padded_to
from jaxalloc._batching import as_batch, part_of
from jaxalloc.methods.objective.combine import Combined, Kinks, Witness, scenarios_curvature
from jaxalloc.methods.objective.orthant import ConePoint, orthant_at, point_under, seated_under
from jaxalloc.methods.objective.worst_variance import Eliminated, worst_variance_at
from jaxalloc.methods.prepare.prepared import Models, Prepared


class Point(NamedTuple):
    """A point of all the cones, or a change in one."""

    inner: tuple[ConePoint, ...]  # for each aim with kinks, along an axis for its scenarios
    outer: tuple[ConePoint, ...]

    @property
    def products(self) -> Array:
        """The sum of the products of slacks and duals."""
        return jnp.stack([(one.slacks * one.duals).sum() for one in self.inner + self.outer]).sum()

    @property
    def order(self) -> int:
        """The number of those products; a matrix has one for each eigenvalue."""
        inner = sum(len(one.slacks) * one.slacks.shape[1] for one in self.inner)
        return inner + sum(len(one.slacks) for one in self.outer)


class Targets(NamedTuple):
    """What a step aims the products at, in the order of a `Point`."""

    inner: tuple[Array, ...]
    outer: tuple[Array, ...]


class _Outer(NamedTuple):
    """An outer cone."""

    span: slice  # of its scenarios
    has_zero: bool  # whether a constant score of zero follows theirs
    worth: Array | float

    def of(self, by_scenario: Array) -> Array:
        """An entry for each of its scores."""
        own = by_scenario[self.span]
        return jnp.concatenate([own, jnp.zeros_like(own[:1])]) if self.has_zero else own

    def into(self, by_scenario: Array, own: Array) -> Array:
        """The inverse of that."""
        return by_scenario.at[self.span].set(own[: len(own) - self.has_zero])


def blank_point(problem: Prepared) -> Point | None:
    """Zeros, in the shape of a point of the problem's cones; None if it has none."""
    if not problem.objective.has_kinks:
        return None

    def blank(leading: tuple[int, ...], *own: int) -> ConePoint:
        zeros = jnp.zeros(leading + own, problem.total.dtype)
        return ConePoint(jnp.zeros(leading, zeros.dtype), zeros, zeros)

    p = problem.factors.shape[-1]
    aims = [aim for aim in problem.objective.aims if aim.has_kinks]
    shapes = [(aim.columns,) if aim.family == "largest variance" else (p, p) for aim in aims]
    spans = [(cone.span, cone.has_zero) for cone in _outer_cones(problem)]
    return Point(
        inner=tuple(blank((aim.scenarios,), *own) for aim, own in zip(aims, shapes, strict=True)),
        outer=tuple(blank((), span.stop - span.start + zero) for span, zero in spans),
    )


class Cones:
    """The cones of one problem, at one design. Arrays here always have an axis for scenarios."""

    def __init__(self, problem: Prepared, weights: Array, combined: Combined) -> None:
        self.problem = problem
        if not problem.objective.scenarios:
            found, scores, sensitivities = as_batch(combined[:3])
            combined = combined._replace(found=found, scores=scores, sensitivities=sensitivities)
        self.combined = combined
        shifts = problem.relative_shifts
        self.shifts = jnp.zeros_like(combined.scores) if shifts is None else shifts

        def inner_cones(models: Models) -> Any:
            own = part_of((combined.found, combined.scores - self.shifts), models.span)
            mapped = jax.vmap(worst_variance_at, (0, 0, None, 0, 0))
            return mapped(models.factors, models.basis, weights, *own)

        kinked = [models for models in problem.by_aim() if models.aim.has_kinks]
        self.spans = [models.span for models in kinked]
        self.inner = [inner_cones(models) for models in kinked]
        self.outer = _outer_cones(problem)

    def start(self, depth: Array) -> Point:
        """A point inside, with its levels about this far below their scores."""
        inner = tuple(jax.vmap(lambda cone: cone.start(depth))(cones) for cones in self.inner)
        levels = self._levels(inner)
        outer = []
        for cone in self.outer:
            scores = cone.of(levels)
            # The floors' products then add up to about 1, and the penalty that they pay.
            unit = 1 / cone.worth - scores.min() if cone.has_zero else 1
            outer.append(point_under(scores, depth * unit))
        return Point(inner, tuple(outer))

    def seated(self, point: Point) -> Point:
        """The point, made to fit the design exactly."""
        ones = jnp.ones_like(self.shifts)
        levels = self._levels(self._inner_seated(point, ones))
        outer = tuple(
            seated_under(own, cone.of(levels), cone.worth)
            for cone, own in zip(self.outer, point.outer, strict=True)
        )
        # A scenario without a share has no pull on the weights, but its cone needs an interior.
        worths = nonzero(self.emphasis(point._replace(outer=outer)))
        return Point(self._inner_seated(point, worths), outer)

    def emphasis(self, point: Point) -> Array:
        """(S,) what each scenario's score is worth."""
        emphasis = self.problem.objective.emphasis(self.combined.scores)
        for cone, own in zip(self.outer, point.outer, strict=True):
            emphasis = cone.into(emphasis, own.duals)
        return emphasis

    def merit(self, point: Point) -> Array:
        """What the search raises: the objective in terms of the levels, less the penalty."""
        objective = self.problem.objective
        merit = 0 if objective.is_worst_case else objective.combine(self._levels(point.inner))
        levels = [cone.worth * own.level for cone, own in zip(self.outer, point.outer, strict=True)]
        return jnp.asarray(merit + sum(levels))

    def barrier(self, point: Point) -> Array:
        """The sum of the slacks' logarithms."""
        inner = [
            _each("barrier", *pair).sum() for pair in zip(self.inner, point.inner, strict=True)
        ]
        return jnp.stack(inner + [jnp.log(own.slacks).sum() for own in point.outer]).sum()

    def witness(self, point: Point) -> Witness:
        """The certificate that the point's duals give."""
        objective, combined = self.problem.objective, self.combined
        scores, sensitivities = combined.scores, combined.sensitivities
        p = self.problem.factors.shape[-1]
        duals = combined.found.dual[..., : objective.dual_columns(p)]
        rows = jnp.zeros((len(scores), objective.most_rows), scores.dtype)
        for span, cones, own in zip(self.spans, self.inner, point.inner, strict=True):
            blend = _each("blend", cones, own)
            scores = scores.at[span].set(blend.score + self.shifts[span])
            sensitivities = sensitivities.at[span].set(blend.sensitivities)
            duals = duals.at[span].set(padded_to(blend.dual, duals.shape[1:]))
            rows = rows.at[span].set(padded_to(blend.row_emphasis, rows.shape[1:]))

        emphasis, rivals = self.emphasis(point), objective.rivals
        is_mean = objective.rule == "mean"
        duals *= jnp.sqrt(emphasis)[:, None, None]
        demand = emphasis[rivals:] @ (1 - scores[rivals:])  # from each floor's tangent
        return Witness(
            sensitivities=emphasis @ sensitivities,
            score=combined.score if is_mean else emphasis[:rivals] @ scores[:rivals],
            dual=duals if objective.scenarios else duals[0],
            kinks=Kinks(
                emphasis, row_emphasis=rows if objective.most_rows else None, demand=demand
            ),
        )

    def _levels(self, inner: tuple[ConePoint, ...]) -> Array:
        """(S,) each scenario's score, or the level that stands for it."""
        levels = self.combined.scores
        for span, cones, own in zip(self.spans, self.inner, inner, strict=True):
            levels = levels.at[span].set(_each("level", cones, own) + self.shifts[span])
        return levels

    def _inner_seated(self, point: Point, worths: Array) -> tuple[ConePoint, ...]:
        return tuple(
            _each("seated", cones, own, worths[span])
            for span, cones, own in zip(self.spans, self.inner, point.inner, strict=True)
        )


class Elimination:
    """The cones' part in the Newton system at a point."""

    def __init__(self, cones: Cones, point: Point) -> None:
        self._spans, self._outer_cones = cones.spans, cones.outer
        self._emphasis = cones.emphasis(point)
        self._inner: list[Eliminated] = [
            _each("eliminated", *pair) for pair in zip(cones.inner, point.inner, strict=True)
        ]
        gradients, compliances = cones.combined.sensitivities, jnp.zeros_like(self._emphasis)
        self.hessian = scenarios_curvature(cones.problem, cones.combined, self._emphasis)
        for span, inner in zip(self._spans, self._inner, strict=True):
            gradients = gradients.at[span].set(inner.gradient)
            compliances = compliances.at[span].set(inner.compliance)
            self.hessian += inner.hessian.sum(0)
        self._gradients = gradients

        # What each score is worth by itself: nothing, if only an outer level feels it.
        self._own_worths = self._emphasis
        self._outer = []
        self.gradient = jnp.zeros_like(gradients[0])  # the pull on the weights without targets
        for cone, own in zip(cones.outer, point.outer, strict=True):
            outer = orthant_at(own, cone.of(gradients), cone.of(compliances))
            self._outer.append(outer)
            self._own_worths = self._own_worths.at[cone.span].set(0)
            self.hessian += outer.hessian
            self.gradient += cone.worth * outer.gradient
        self.gradient += self._own_worths @ gradients

    def no_targets(self) -> Targets:
        """Those of the predictor."""
        return Targets(
            inner=tuple(jnp.zeros_like(inner.point.slacks) for inner in self._inner),
            outer=tuple(jnp.zeros_like(outer.point.slacks) for outer in self._outer),
        )

    def targets(self, product: Array, predictor: Point, share: Array | float) -> Targets:
        """They allow for this share of the predictor's second-order term."""
        mapped = jax.vmap(lambda inner, change: inner.targets(product, change, share))
        outer = zip(self._outer, predictor.outer, strict=True)
        return Targets(
            inner=tuple(map(mapped, self._inner, predictor.inner)),
            outer=tuple(one.targets(product, change, share) for one, change in outer),
        )

    def push(self, targets: Targets) -> Array:
        """(k,) what the targets add to the pull. It is linear in them."""
        loads, push = self._inner_loads_and_push(targets)
        for cone, outer, own in zip(self._outer_cones, self._outer, targets.outer, strict=True):
            push += outer.load_and_push(own, cone.of(loads))[1]
        return push

    def change(self, moves: Array, targets: Targets) -> Point:
        """When the weights make these moves."""
        loads = self._inner_loads_and_push(targets)[0]
        worths, changes = nonzero(self._emphasis), []
        for cone, outer, own in zip(self._outer_cones, self._outer, targets.outer, strict=True):
            changes.append(outer.change(moves, own, cone.worth, cone.of(loads)))
            worths = cone.into(worths, outer.point.duals + changes[-1].duals)
        mapped = jax.vmap(lambda inner, own, worth: inner.change(moves, own, worth))
        inner = map(mapped, self._inner, targets.inner, [worths[span] for span in self._spans])
        return Point(tuple(inner), tuple(changes))

    def shrinkages(self, change: Point) -> Array:
        """(2,) the inverses of the longest steps that keep the slacks, and the duals, inside."""
        return self._of_all("shrinkages", change).max(0)

    def climb(self, moves: Array, change: Point, product: Array) -> Array:
        """The slope of the merit plus `product` times the barrier."""
        rises = self._gradients @ moves
        for span, inner, own in zip(self._spans, self._inner, change.inner, strict=True):
            rises = rises.at[span].set(_each("rise", inner, own))
        outer = zip(self._outer_cones, change.outer, strict=True)
        merit = self._own_worths @ rises + sum(cone.worth * own.level for cone, own in outer)
        return merit + product * self._of_all("barrier_slope", change).sum()

    def _inner_loads_and_push(self, targets: Targets) -> tuple[Array, Array]:
        loads, push = jnp.zeros_like(self._emphasis), jnp.zeros_like(self.gradient)
        for span, inner, own in zip(self._spans, self._inner, targets.inner, strict=True):
            own_loads, pushes = _each("load_and_push", inner, own)
            loads = loads.at[span].set(own_loads)
            push += pushes.sum(0)
        return loads, push

    def _of_all(self, method: str, change: Point) -> Array:
        """What each cone's method gives, along a leading axis."""
        inner = [_each(method, *pair) for pair in zip(self._inner, change.inner, strict=True)]
        outer = zip(self._outer, change.outer, strict=True)
        return jnp.concatenate(inner + [getattr(one, method)(own)[None] for one, own in outer])


def _outer_cones(problem: Prepared) -> list[_Outer]:
    objective, cones = problem.objective, []
    if objective.is_worst_case:
        cones.append(_Outer(slice(0, objective.rivals), has_zero=False, worth=1))
    if problem.floors is not None:
        span = slice(objective.rivals, objective.scenarios)
        cones.append(_Outer(span, has_zero=True, worth=problem.floors.penalty))
    return cones


def _each(method: str, cones: object, *arguments: object) -> Any:
    """Call a method of each of some inner cones, which lie along a leading axis."""
    return jax.vmap(lambda cone, *own: getattr(cone, method)(*own))(cones, *arguments)
