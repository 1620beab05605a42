"""Points and shares that stand for a region in an integral, as the I criterion needs."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxalloc.regions import polytope
from jaxalloc.regions.grid import scattered, spread
from jaxalloc.regions.region import Region

_MOST_NODES, _FEWEST_NODES = 24, 3  # of Gauss's, for a factor that is taken in one piece
_FEWEST_TO_SPARE = 6  # nodes, from which one can be dropped for a second opinion
_MOST_POINTS, _MOST_IN_SIMPLICES = 20_000, 200_000
_MOST_IN_SCENARIOS = 5_000_000  # points times scenarios, up to which factors are cut into pieces
_MOST_TRIANGULATED = 1500  # vertices times the dimension
_SCATTERED, _MOST_TRIED = 1 << 14, 1 << 22
FEWEST_KEPT = 16  # of the scattered points; fewer cannot stand for a region


class Rule(NamedTuple):
    points: np.ndarray
    shares: np.ndarray  # they sum to 1


class _Pieces(NamedTuple):
    """How a range is cut: evenly, and ever finer towards its ends, where responses change fast."""

    even: int
    finer: int  # at each end, each a quarter of the last
    nodes: int  # in each piece

    @property
    def points(self) -> int:
        return (self.even + 2 * self.finer) * self.nodes


_FINEST_FIRST = (_Pieces(even=100, finer=10, nodes=8), _Pieces(even=9, finer=7, nodes=6))


def rule_for(
    region: Region, scenarios: int, cuts: np.ndarray | None = None, rough: bool = False
) -> Rule:
    """Gauss's rule where there is one of a bearable size, and otherwise scattered points.

    One factor is also cut at the `cuts`, which are where its information changes. A `rough` rule
    has other and fewer points, to show how far the average can be trusted.
    """
    rule = None
    if region.allows is None:
        is_box = not (region.rows.any(1) & ~_is_a_bound(region)).any()
        rule = _on_box(region, scenarios, cuts, rough) if is_box else _on_simplices(region, rough)
    points, shares = rule or _scattered(region, _SCATTERED // 2 if rough else _SCATTERED)
    return Rule(points, shares / max(shares.sum(), 1e-300))


def _is_a_bound(region: Region) -> np.ndarray:
    """The limits on one factor that its bounds already hold it to, at every setting."""
    furthest = np.maximum(region.rows * region.low, region.rows * region.high).sum(1)
    return ~region.equal & (furthest <= region.limits + 1e-12 * np.abs(furthest)).all(0)


def _on_box(region: Region, scenarios: int, cuts: np.ndarray | None, rough: bool) -> Rule | None:
    pieces = _pieces(region.factors, region.settings, scenarios)
    if pieces.nodes < (_FEWEST_TO_SPARE if rough else _FEWEST_NODES):
        return None
    near_ends = 0.25 ** np.arange(1, pieces.finer + 1) / pieces.even
    ends = np.r_[np.linspace(0, 1, pieces.even + 1), near_ends, 1 - near_ends]
    if cuts is not None and region.factors == 1 and pieces.finer:
        ends = np.r_[ends, (cuts - region.low) / region.width]
    ends = np.unique(ends.clip(0, 1))
    nodes, weights = legendre.leggauss(pieces.nodes - rough)
    places = (ends[:-1, None] + np.outer(np.diff(ends), (nodes + 1) / 2)).ravel()
    weights = np.outer(np.diff(ends), weights).ravel()
    *axes, settings = _every([len(places)] * region.factors + [region.settings])
    units = places[np.array(axes, int).reshape(region.factors, len(settings))]
    points = np.column_stack([region.low + units.T * region.width, settings])
    shares = weights[np.array(axes, int).reshape(units.shape)].prod(0)
    inside = region.meets_limits(points)  # a limit may rule out whole settings
    return Rule(points[inside], shares[inside])


def _pieces(factors: int, settings: int, scenarios: int) -> _Pieces:
    """As many as the points allow."""
    most = min(_MOST_POINTS, _MOST_IN_SCENARIOS // max(scenarios, 1))
    for pieces in _FINEST_FIRST:
        if pieces.points**factors * settings <= most:
            return pieces
    nodes = int((_MOST_POINTS / settings) ** (1 / max(factors, 1)))
    return _Pieces(even=1, finer=0, nodes=min(nodes, _MOST_NODES))


def _on_simplices(region: Region, rough: bool) -> Rule | None:
    """The factors that limits tie are cut into simplices. Each of the others is one piece."""
    untied = np.flatnonzero(~region.rows.any(0))
    axes = [axis for axis in region.free_axes if axis not in untied]
    simplices = _simplices(region, axes)
    if simplices is None:
        return None
    nodes = int((_MOST_POINTS / len(simplices)) ** (1 / max(region.dimension, 1)))
    nodes = min(max(nodes, _FEWEST_NODES + 1), _MOST_NODES) - rough
    if len(simplices) * nodes**region.dimension <= _MOST_IN_SIMPLICES:
        units, shares = _conical_rule(len(axes), len(untied), nodes)
    elif (count := (_SCATTERED >> rough) // len(simplices)) >= FEWEST_KEPT:
        units, shares = spread(count, region.dimension), np.ones(count)
        units[:, : len(axes)] = 1 - units[:, : len(axes)] ** (1 / np.arange(len(axes), 0, -1))
    else:
        return None
    # Each corner but the last takes its unit's share of what the earlier ones leave.
    taken = np.pad(units[:, : len(axes)], ((0, 0), (0, 1)), constant_values=1)
    mixes = taken * np.cumprod(1 - np.pad(taken[:, :-1], ((0, 0), (1, 0))), axis=1)
    points = mixes @ simplices
    points[..., untied] = region.low[untied] + units[:, len(axes) :] * region.width[untied]
    points[..., -1] = simplices[:, :1, -1]
    volumes = np.abs(np.linalg.det((simplices[:, 1:] - simplices[:, :1])[..., axes]))
    shares = np.outer(volumes, shares)
    return Rule(points[shares > 0], shares[shares > 0])


def _simplices(region: Region, axes: list[int]) -> np.ndarray | None:
    """(n, corners, ...) that fill the region. None if there would be too many."""
    from scipy.spatial import Delaunay

    corners, found = polytope.vertices(region), []
    for setting in np.unique(corners[:, -1]):
        own = corners[corners[:, -1] == setting]
        units = (own[:, axes] - region.low[axes]) / region.width[axes]
        if len(own) * len(axes) > _MOST_TRIANGULATED:
            return None
        if axes and np.linalg.matrix_rank(units - units[0], 1e-9) < len(axes):
            continue  # at this setting it has no volume
        if len(own) == len(axes) + 1:
            found.append(own[None])
        elif len(axes) == 1:
            found.append(own[None, [units.argmin(), units.argmax()]])
        else:
            # Joggling makes the pieces fit together where many vertices lie on one sphere.
            found.append(own[Delaunay(units, qhull_options="QJ Qbb").simplices])
    return np.concatenate(found) if found else None


def _conical_rule(dimension: int, others: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Stroud's for a simplex, times Gauss's for so many other factors: units, and their shares."""
    from scipy.special import roots_jacobi

    powers = [*range(dimension - 1, -1, -1), *[0] * others]
    units, shares = np.zeros((nodes ** len(powers), len(powers))), np.ones(nodes ** len(powers))
    for axis, index in enumerate(_every([nodes] * len(powers))):
        places, weights = roots_jacobi(nodes, powers[axis], 0)
        units[:, axis] = (places[index] + 1) / 2
        shares *= weights[index]
    return units, shares


def _scattered(region: Region, count: int) -> Rule:
    found = [scattered(region, count)]
    while sum(map(len, found)) < count // 2 and len(found) * 8 * count < _MOST_TRIED:
        found.append(scattered(region, 8 * count, first=(8 * len(found) - 7) * count))
    points = np.concatenate(found)
    return Rule(points, np.ones(len(points)))


def _every(counts: list[int]) -> np.ndarray:
    """(axes, combinations) of indices."""
    return np.indices(counts).reshape(len(counts), math.prod(counts))


def mean_roots(factors: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """(..., p, p) R, with R'R the mean information of the factors (..., n, r, p)."""
    p = factors.shape[-1]
    rows = (factors * shares[:, None, None] ** 0.5).reshape(*factors.shape[:-3], -1, p)
    return np.asarray(
        np.linalg.qr(np.pad(rows, [(0, 0)] * (rows.ndim - 2) + [(0, p), (0, 0)]), mode="r")
    )
