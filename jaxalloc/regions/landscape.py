"""The compiled steps of `locate`: the best weights on some points, and the sensitivity anywhere."""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import numerics
from jaxalloc._batching import each
from jaxalloc._linalg import qr_triangle
from jaxalloc._typing import Rows
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Criterion
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Objective, TargetKind
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.regions.box import Box
from jaxalloc.scenarios import Scenarios
from jaxalloc.solver import dispatch
from jaxalloc.solver.arguments import admit, checked_problem, leading_axes
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.optimum import find_optimum, without_impossible_scenarios
from jaxalloc.solver.standardise import standardise

Points = TypeVar("Points", Array, np.ndarray)
Model: TypeAlias = Callable[[Array], Rows | Candidates | Scenarios]

_TOLERANCE = 1e-10  # a polish needs far more digits than a design does
SPECK = 1e-7  # a smaller weight is not worth a support point
_CLIMB_STEPS, _FIRST_STEP = 70, 1e-3
_GROWTH, _SHRINKAGE = 1.4, 0.4  # of a step that keeps its direction, and of one that overshoots
_REGION_POINTS = 4096  # over which "I" takes its mean
_SIGNED_SCENARIOS = 8  # this many tell two points apart


class Slope(NamedTuple):
    """The sensitivity at a point is Σ <N, T'AT>, over the scenarios."""

    transforms: Array  # (S, p, p) T
    matrices: Array  # (S, p, p) N


class Fit(NamedTuple):
    """The optimal weights on some points."""

    weights: Array
    score: Array
    value: Array
    status: Array
    faults: Array | None
    slope: Slope


_REMEMBERED: dict[bytes, "Landscape"] = {}
_MOST_REMEMBERED = 8


def landscape_of(model: Model, box: Box, criterion: Criterion) -> "Landscape":
    """A recent one if it computes the same, since compiling takes longer than the search."""
    # The lambda keeps JAX from reusing an old trace of a model whose values have changed.
    program, shapes = jax.make_jaxpr(lambda points: model(points), return_shape=True)(
        box.scattered(2)
    )
    leaves, structure = jax.tree.flatten((program.consts, box, criterion))
    digest = hashlib.sha256(f"{program}{jax.tree.structure(shapes)}{structure}".encode())
    for leaf in leaves:
        is_key = isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(leaf) if is_key else leaf)
        digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    found = _REMEMBERED.pop(digest.digest(), None) or Landscape(model, box, criterion)
    found.model = model  # for any size that is yet to be compiled
    _REMEMBERED[digest.digest()] = found
    if len(_REMEMBERED) > _MOST_REMEMBERED:
        del _REMEMBERED[next(iter(_REMEMBERED))]
    return found


class Landscape:
    """A model on a box. Each of its methods compiles once for each number of points."""

    def __init__(self, model: Model, box: Box, criterion: Criterion) -> None:
        self.model, self._box, self._criterion = model, box, criterion
        self._objective: Objective | None = None
        self.continuous = box.continuous
        sample = jnp.asarray(box.scattered(_REGION_POINTS))
        shapes = jax.eval_shape(self._problem, sample)
        if shapes.objective.has_kinks or shapes.objective.is_compound:
            raise ValueError(
                'locate takes one scenario or an average, and not "E", Largest or a list of '
                "criteria; use solve on a grid"
            )
        if any(leading_axes(shapes)) or shapes.candidates.k != _REGION_POINTS:
            raise ValueError(
                "model must return one candidate for each point, for one problem; wrap "
                "scenarios in ja.average"
            )
        if shapes.objective.kind == "mean":
            self._objective = jax.jit(self._mean_over)(sample)

    def in_units(self, points: Points) -> Points:
        """The points as the model takes them. The ends are exact."""
        return self._box.low * (1 - points) + self._box.high * points

    @functools.cached_property
    def fit(self) -> Callable[[np.ndarray, np.ndarray], Fit]:
        """From points and a mask."""
        return jax.jit(functools.partial(self._fit, speck=SPECK))

    @functools.cached_property
    def fit_and_slope(self) -> Callable[[np.ndarray, np.ndarray], tuple[Fit, Array]]:
        """Also the sensitivity's gradient at each point."""

        def both(points: Array, mask: Array) -> tuple[Fit, Array]:
            found = self._fit(points, mask, speck=0)  # the gradient is that of these very weights
            return found, self._rise(points, found.slope)[1]

        return jax.jit(both)

    @functools.cached_property
    def sensitivities(self) -> Callable[[np.ndarray, Slope], Array]:
        return jax.jit(self._sensitivities)

    @functools.cached_property
    def climb(self) -> Callable[[np.ndarray, Slope], tuple[Array, Array, Array]]:
        """From each start: its peak, the sensitivity there, and the peak's whitened information."""
        return jax.jit(self._climb)

    @functools.cached_property
    def signatures(self) -> Callable[[np.ndarray, Slope], Array]:
        """Each point's whitened information, as a vector."""
        return jax.jit(self._signatures)

    def _problem(self, points: Array, mask: Array | None = None) -> Problem:
        arguments = {"tol": _TOLERANCE, "mask": mask}
        problem = checked_problem(
            admit(self.model(self.in_units(points))), self._criterion, arguments
        )
        if not any(leading_axes(problem)):  # a batch is refused
            problem = without_impossible_scenarios(problem)
        return problem if self._objective is None else replace(problem, objective=self._objective)

    @numerics
    def _mean_over(self, points: Array) -> Objective:
        """The objective, with the mean information at these points for its target."""
        problem = self._problem(points)
        listed = problem.candidates
        if listed.squared:
            target = listed.array.mean(-3)
        else:
            rows = lax.collapse(listed.array, -3, listed.array.ndim - 1) / len(points) ** 0.5
            target = qr_triangle(rows).mT
        kind: TargetKind = "matrix" if listed.squared else "columns"
        aim = replace(problem.objective.aim, kind=kind, columns=target.shape[-1])
        return replace(problem.objective, target=target, aims=(aim,))

    @numerics
    def _fit(self, points: Array, mask: Array, speck: float) -> Fit:
        problem = standardise(self._problem(points, mask), Options()).problem
        found = find_optimum(problem, Options())
        weights, objective = found.weights, problem.objective
        ((_, apart),) = replace(problem, init=weights).by_aim()
        # A direction that only specks of weight inform is all rounding; the dual knows it better.
        firm = weights if objective.full_rank else jnp.where(weights > speck, weights, 0)
        duals = found.dual if problem.scenarios else found.dual[None]
        transforms = dispatch.own_transform(replace(apart, init=firm[None]), duals, "auto")
        emphasis = jnp.ones(1, problem.dtype)
        if problem.scenarios:
            emphasis = objective.emphasis(apart.score_of(dispatch.evaluate(apart, "auto").value))

        def slope(one: Problem, transform: Array, share: Array) -> Array:
            local = smooth.localise(one, weights, transform, jnp.asarray(True))
            matrix = smooth.slope(local, one.objective)
            return share * matrix / (matrix * local.information).sum()

        return Fit(
            weights=weights,
            score=found.score,
            value=found.value,
            status=found.status,
            faults=found.faults if problem.scenarios else None,
            slope=Slope(transforms, each(slope, apart, transforms, emphasis)),
        )

    def _by_scenario(self, points: Array) -> Information:
        ((_, apart),) = self._problem(points).by_aim()
        return apart.candidates

    def _whitened(self, points: Array, slope: Slope) -> Array:
        """(S, n, p, p) T'AT."""
        listed = self._by_scenario(points)
        half = listed.array @ slope.transforms[:, None]
        return slope.transforms.mT[:, None] @ half if listed.squared else half.mT @ half

    @numerics
    def _sensitivities(self, points: Array, slope: Slope) -> Array:
        listed = self._by_scenario(points)
        if listed.squared:
            return jnp.einsum("snij,sij->n", self._whitened(points, slope), slope.matrices)
        rows = listed.array @ slope.transforms[:, None]
        return (rows @ slope.matrices[:, None] * rows).sum((0, 2, 3))

    def _rise(self, points: Array, slope: Slope) -> tuple[Array, Array]:
        heights, pull_back = jax.vjp(lambda at: self._sensitivities(at, slope), points)
        (gradient,) = pull_back(jnp.ones_like(heights))
        return heights, jnp.where(jnp.isfinite(gradient) & self._box.continuous, gradient, 0)

    @numerics
    def _climb(self, starts: Array, slope: Slope) -> tuple[Array, Array, Array]:
        """Resilient ascent: only the gradient's signs are used, so the units do not matter."""

        def step(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
            points, lengths, signs, peaks, tops = state
            heights, gradient = self._rise(points, slope)
            peaks, tops = (
                jnp.where((heights >= tops)[:, None], points, peaks),
                jnp.fmax(heights, tops),
            )
            agreement = jnp.sign(gradient) * signs
            lengths *= jnp.where(agreement > 0, _GROWTH, jnp.where(agreement < 0, _SHRINKAGE, 1))
            signs = jnp.where(agreement < 0, 0, jnp.sign(gradient))
            lengths = jnp.minimum(lengths, 0.1)
            moved = jnp.where(
                self._box.continuous, jnp.clip(points + signs * lengths, 0, 1), points
            )
            return moved, lengths, signs, peaks, tops

        first = (
            starts,
            jnp.full_like(starts, _FIRST_STEP),
            jnp.zeros_like(starts),
            starts,
            jnp.zeros(len(starts)),
        )
        *_, peaks, tops = lax.fori_loop(0, _CLIMB_STEPS, step, first)
        return peaks, tops, self._signatures(peaks, slope)

    @numerics
    def _signatures(self, points: Array, slope: Slope) -> Array:
        some = self._whitened(points, slope)[:: -(-len(slope.matrices) // _SIGNED_SCENARIOS)]
        return jnp.moveaxis(some, 1, 0).reshape(len(points), -1)
