"""`locate`: the support points themselves, anywhere in a box.

Each round solves on a grid and the points found so far, climbs the sensitivity from many starts,
merges the starts that reach the same peak, and polishes those peaks together with their weights.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxalloc._typing import ArrayLike, CriterionName, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.regions.box import Box
from jaxalloc.regions.landscape import SPECK, Fit, Landscape, Slope, landscape_of
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Status, explain, raise_failures

_MOST_ROUNDS = 30
_TARGET_GAP, _TOLERANCE = (
    1e-8,
    1e-6,
)  # the gap at which the search ends, and at which it has converged
_ADDED = 512  # points that are kept beside the grid
_CLIMBS = {1: 32, 2: 64}  # by the number of factors; otherwise the next
_MANY_CLIMBS = 256  # with 32, the bound in seven factors is up to 2e-5 too high
_SAME_PEAK = 1e-3  # two points whose information is this close are one
_POLISHES = 200


@dataclasses.dataclass(frozen=True)
class Located:
    """The result of `locate`.

    Attributes:
        points: (n, d) the support, sorted; empty if the search failed.
        weights: (n,).
        value: the criterion, as in `solve`.
        status: `CONVERGED` if no point that was examined promises a gain of 1e-6.
        searched_bound: the efficiency against the best design on the points examined. A peak of
            the sensitivity that the search missed would lower it, so it is no proof.
    """

    points: np.ndarray
    weights: np.ndarray
    value: float
    status: Status
    searched_bound: float
    _faults: Array | None = dataclasses.field(default=None, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    def check(self) -> Self:
        """Return the result, or raise `SolveError` with the cause and the remedy."""
        code = jax.numpy.asarray(int(self.status))
        raise_failures(code, lambda status, at: explain(status, at, None, self._faults))
        return self


class _Design(NamedTuple):
    points: np.ndarray
    weights: np.ndarray
    score: float
    value: float


class _Proof(NamedTuple):
    """No design on the points examined scores above `ceiling`, by the slope at `score`."""

    ceiling: float
    score: float
    slope: Slope


def locate(
    model: Callable[[Array], Rows | Candidates | Scenarios],
    low: ArrayLike,
    high: ArrayLike,
    criterion: CriterionName | Criterion = "D",
    *,
    levels: Mapping[int, ArrayLike] | None = None,
    key: Array | None = None,
) -> Located:
    """Find the points of an optimal design in a box, and their weights.

    It runs on the host, in float64, for one problem. Where the optimum is singular, a support
    point may come as two that bracket it, since one alone would not keep the target estimable.

    Args:
        model: a differentiable JAX function from points (n, d) to rows, `Candidates` or an
            `average`.
        low: (d,) the least value of each factor.
        high: (d,) the greatest.
        criterion: as in `solve`, but not "E", `Largest` or a list. "I" takes its mean over the box.
        levels: {axis: values} for the factors that take only those values.
        key: seeds the starts of the search. Without one the result is the same every time.
    """
    box = Box.checked(low, high, levels)
    rng = np.random.default_rng(0 if key is None else np.asarray(jax.random.key_data(key)))
    with jax.enable_x64(True):
        return _search(landscape_of(model, box, as_criterion(criterion)), box, rng)


def _search(landscape: Landscape, box: Box, rng: np.random.Generator) -> Located:
    grid = box.grid(rng)
    added, polished, climbs = grid[:0], None, _CLIMBS.get(len(box.low), _MANY_CLIMBS)
    proofs: list[_Proof] = []
    for _ in range(_MOST_ROUNDS):
        points, mask = _padded(np.vstack([grid, added]), len(grid) + _ADDED)
        fit = jax.device_get(landscape.fit(points, mask))
        if fit.status >= Status.SINGULAR:
            return Located(
                grid[:0], grid[:0, 0], np.nan, Status(int(fit.status)), np.nan, fit.faults
            )
        rough = _support(points, fit)
        heights = np.asarray(landscape.sensitivities(points, fit.slope))
        starts = _starts(rough, points[mask], heights[mask], climbs, rng)
        peaks, tops, signatures = jax.device_get(landscape.climb(starts, fit.slope))
        ceiling = rough.score + np.log(max(tops.max(), heights.max(), 1))
        proofs.append(_Proof(ceiling, rough.score, fit.slope))
        if polished is not None and ceiling - polished.score <= _TARGET_GAP:
            break
        distinct = _distinct(signatures, tops)
        promising = distinct[tops[distinct] > tops[: len(rough.points)].min() - _TOLERANCE]
        tried = _polished(landscape, peaks[promising])
        if tried is not None and (polished is None or tried.score > polished.score):
            polished = tried
        clean = polished is not None and ceiling - polished.score <= _TOLERANCE
        if ceiling - (polished.score if polished and clean else rough.score) <= _TARGET_GAP:
            break
        newest = [grid[:0] if polished is None else polished.points, rough.points, peaks[promising]]
        added = _unique(np.vstack([*newest, added]))[:_ADDED]
    else:
        # Near a singular optimum the slope varies from round to round. Each gives a ceiling, so
        # take the one with the lowest, and hold it against all that has been examined since.
        lowest, score, slope = min(proofs, key=lambda proof: proof.ceiling)
        tops = landscape.climb(starts, slope)[1]
        highest = max(tops.max(), landscape.sensitivities(points, slope).max())
        ceiling = min(ceiling, max(lowest, score + np.log(highest)))
    best = (
        polished if polished is not None and polished.score >= rough.score - _TARGET_GAP else rough
    )
    bound = min(float(np.exp(best.score - ceiling)), 1.0)
    order = np.lexsort(np.round(best.points, 6).T[::-1])
    status = Status.CONVERGED if 1 - bound <= _TOLERANCE else Status.STALLED
    return Located(
        landscape.in_units(best.points[order]), best.weights[order], best.value, status, bound
    )


def _padded(points: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Filled up with repeats, which the mask hides, so that few sizes are compiled."""
    return points[np.arange(size) % len(points)], np.arange(size) < len(points)


def _unique(points: np.ndarray) -> np.ndarray:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _support(points: np.ndarray, fit: Fit) -> _Design:
    """The heaviest first. Repeats of a point are added up."""
    places, which = np.unique(points[fit.weights > 0], axis=0, return_inverse=True)
    weights = np.bincount(which.ravel(), fit.weights[fit.weights > 0])
    order = np.argsort(-weights)
    return _Design(places[order], weights[order], float(fit.score), float(fit.value))


def _starts(
    rough: _Design, points: np.ndarray, heights: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The support, then the highest point in each part of the list, then random ones."""
    size = max(count, 1 << (2 * len(rough.points) - 1).bit_length())
    parts = np.array_split(
        np.arange(len(points)), min((size - len(rough.points)) // 2, len(points))
    )
    leaders = [part[np.argmax(heights[part])] for part in parts]
    return np.vstack([rough.points, points[leaders], rng.choice(points, size)])[:size]


def _distinct(signatures: np.ndarray, tops: np.ndarray) -> np.ndarray:
    """One of the climbs to each peak."""
    kept: list[int] = []
    for index in np.argsort(-tops):
        distances = np.linalg.norm(signatures[kept] - signatures[index], axis=1)
        if not (distances <= _SAME_PEAK * np.linalg.norm(signatures[index])).any():
            kept.append(index)
    return np.array(kept)


def _polished(landscape: Landscape, peaks: np.ndarray) -> _Design | None:
    """The nearest local optimum of the points, with their weights always optimal."""
    from scipy.optimize import minimize, nnls

    size = max(16, 1 << (len(peaks) - 1).bit_length())

    def fit_of(points: np.ndarray) -> tuple[Fit, np.ndarray]:
        return jax.device_get(landscape.fit_and_slope(*_padded(points, size)))

    def loss(flat: np.ndarray, shape: tuple[int, ...]) -> tuple[float, np.ndarray]:
        fit, gradient = fit_of(flat.reshape(shape))
        if fit.status >= Status.SINGULAR:
            return 1 - float(first.score), np.zeros_like(flat)
        return -float(fit.score), -(np.asarray(fit.weights)[:, None] * gradient)[: shape[0]].ravel()

    first, _ = fit_of(peaks)
    if first.status >= Status.SINGULAR:
        return None
    points = peaks[first.weights[: len(peaks)] > SPECK]
    moves = np.broadcast_to(landscape.continuous, points.shape)
    bounds = np.column_stack([np.where(moves, end, points).ravel() for end in (0, 1)])
    settings = {"maxiter": _POLISHES, "maxcor": 40, "ftol": 1e-15, "gtol": 1e-9}
    found = minimize(
        loss, points.ravel(), (points.shape,), "L-BFGS-B", True, bounds=bounds, options=settings
    )
    points = found.x.reshape(points.shape) if "x" in found else points
    # Two points may have met on the way.
    fit, _ = fit_of(points)
    signatures = np.asarray(landscape.signatures(_padded(points, size)[0], fit.slope))
    distinct = _distinct(signatures[: len(points)], np.asarray(fit.weights)[: len(points)])
    points, signatures = points[distinct], signatures[distinct]
    fit, _ = fit_of(points)
    if fit.status >= Status.SINGULAR:
        return None
    # Where the optimum is not unique, a few of the points can give the same information.
    moments = np.column_stack([signatures, np.ones(len(points))]).T
    if len(points) > np.linalg.matrix_rank(moments):
        few = points[nnls(moments, moments @ fit.weights[: len(points)], maxiter=100 * size)[0] > 0]
        if (smaller := fit_of(few)[0]).score >= fit.score - _TARGET_GAP:
            points, fit = few, smaller
    return _support(_padded(points, size)[0], fit)
