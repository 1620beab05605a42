"""The points that a search starts from: an even grid, refined wherever information changes fast."""

from typing import NamedTuple

import numpy as np

from jaxalloc._lattice import lattice
from jaxalloc.regions import polytope, ruler
from jaxalloc.regions.goal import Offer, Offers, joined
from jaxalloc.regions.region import Region, distinct
from jaxalloc.regions.ruler import Ruler

_MOST_ON_EDGES, _MOST_ON_AN_EDGE = 4096, 64
_MOST_CUT = 4096  # points, from which a filter's edge is looked for
_SEEDS_PER_SETTING, _MOST_SEEDS = 64, 1024  # times the square of the dimension
_NEAREST_SEED = 1e-8  # to a bound, in widths of the box
_MUCH = 0.4  # neighbours whose information is this far apart get a point between them
_MINOR = 0.05  # information below this share of the greatest counts for less
_PASSES, _SPLITS_PER_PASS, _DEEPER = 32, 128, 1.1
_PROBES, _MOST_PROBED, _PROBES_KEPT = 1 << 16, 1 << 23, 64  # the second counts numbers


class Grid(NamedTuple):
    """Points, what they offer, and which are neighbours."""

    points: np.ndarray
    offer: Offer
    neighbours: np.ndarray  # (pairs, 2)
    ruler: Ruler


def even_grid(region: Region, levels: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """So many levels of each free factor, with the region's vertices and points on its edges.

    Optima lie mostly on the boundary, which this covers well. Beyond `most` points it is a sample.
    """
    steps = np.linspace(0, 1, levels)
    axes = _to_digits(np.outer(1 - steps, region.low) + np.outer(steps, region.high), region).T
    free = region.free_axes
    ends = np.stack([region.low, region.high])[:, :, None] * region.rows.T
    dependent = np.delete(ends, free, 1)
    terms = [-np.nan_to_num(region.limits), *(np.outer(axes[a], region.rows[:, a]) for a in free)]
    low = np.where(region.equal, -dependent.max(0).sum(0), -np.inf)
    chosen = lattice(terms, low, -dependent.min(0).sum(0), most, rng)
    points = region.completed(axes[free, chosen[:, 1:]], chosen[:, 0])
    if region.rows.any():
        boundary = _on_edges(region, levels)
        untied = np.flatnonzero(~region.rows.any(0))
        nothing = [np.zeros((count, 0)) for count in (len(boundary), *[levels] * len(untied))]
        chosen = lattice(nothing, np.zeros(0), np.zeros(0), most, rng)
        boundary = boundary[chosen[:, 0]]
        boundary[:, untied] = axes[untied, chosen[:, 1:]]
        points = np.vstack([points, boundary])
    points = points[region.contains(points)]
    if region.allows is not None and len(points):
        points = np.vstack([points, _on_filters_edge(region, points, 1 / (levels - 1), rng)])
    return np.unique(points + 0.0, axis=0)


def refined(offers: Offers, region: Region, even: np.ndarray, rng: np.random.Generator) -> Grid:
    """The even points first. Curves turn near the ends of a range, so it is seeded there too."""
    points = distinct(np.vstack([even, _along_edges(region, even, rng), _seeds(region, even, rng)]))
    grid = _split(offers, region, points, offers(points))
    if grid.ruler.ranks.min() < grid.offer.factors.shape[-1] and region.dimension:
        # A narrow rise may leave no trace on the grid, not even in its tails.
        count = min(_PROBES, _MOST_PROBED * len(points) // grid.offer.factors.size)
        probes = scattered(region, count)
        if len(probes):
            offer = offers(probes)
            both = Ruler(joined(grid.offer, offer).factors)
            novel = np.argsort(-ruler.sizes_of(both.whitened(offer.factors)))[:_PROBES_KEPT]
            if both.ranks.sum() > grid.ruler.ranks.sum():
                points = np.vstack([grid.points, probes[novel]])
                grid = _split(offers, region, points, joined(grid.offer, offer.at(novel)))
    return grid


def spread(count: int, size: int, first: int = 0) -> np.ndarray:
    """(count, size) points that cover a unit cube evenly, however many are taken.

    They are multiples of the powers of a generalised golden ratio.
    """
    ratio = 2.0
    for _ in range(64):
        ratio = (1 + ratio) ** (1 / (size + 1))
    return (0.5 + np.outer(np.arange(first, first + count), ratio ** -np.arange(1.0, size + 1))) % 1


def scattered(region: Region, count: int, first: int = 0) -> np.ndarray:
    """Those of so many points, spread over the box and the settings, that are inside."""
    units = spread(count, region.dimension + (region.settings > 1), first)
    free = region.free_axes
    settings = (units[:, -1] * region.settings).astype(int) if region.settings > 1 else 0
    values = region.low[free] + units[:, : len(free)] * region.width[free]
    points = region.completed(values, np.broadcast_to(settings, count))
    return points[region.contains(points)]


def _to_digits(values: np.ndarray, region: Region, digits: int = 7) -> np.ndarray:
    """(n, factors) rounded to so many digits of each range, but for its ends."""
    scales = 10.0 ** (digits - np.floor(np.log10(region.width)))
    is_end = (values == region.low) | (values == region.high)
    return np.where(is_end, values, np.rint(values * scales) / scales).clip(region.low, region.high)


def _on_edges(region: Region, levels: int) -> np.ndarray:
    """The vertices, the mean of each setting's, and points along the edges."""
    corners = polytope.vertices(region)
    starts, ends = corners[polytope.edges(region, corners)[:_MOST_ON_EDGES]].swapaxes(0, 1)
    halvings = np.log2(np.clip(_MOST_ON_EDGES // max(len(starts), 1), 2, levels))
    shares = np.linspace(0, 1, 2 ** int(halvings) + 1)[1:-1, None, None]  # they print briefly
    along = (starts + shares * (ends - starts)).reshape(-1, corners.shape[1])
    means = [corners[corners[:, -1] == own].mean(0) for own in np.unique(corners[:, -1])]
    return region.cleaned(np.vstack([corners, along, *means]))


def _on_filters_edge(
    region: Region, points: np.ndarray, spacing: float, rng: np.random.Generator
) -> np.ndarray:
    """Where the filter cuts the steps from some points to their neighbours."""
    some = points[rng.permutation(len(points))[:_MOST_CUT]]
    vectors = region.directions(some, rng).vectors * spacing
    moves = np.concatenate([vectors, -vectors], 1).reshape(-1, region.factors)
    starts = np.repeat(some, 2 * region.dimension, axis=0)
    ends = starts + np.pad(moves, ((0, 0), (0, 1)))
    is_cut = region.meets_limits(ends) & ~region.contains(ends)
    found = region.moved(starts[is_cut], moves[is_cut])
    rounded = np.column_stack([_to_digits(found[:, :-1], region), found[:, -1]])
    return np.where(region.contains(rounded)[:, None], rounded, found)


def _along_edges(region: Region, even: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With many factors the grid has few levels, and a narrow ridge can cross an edge unseen."""
    is_vertex = region.touches(even).sum(1) >= region.factors
    corners = even[is_vertex & ~region.is_fixed(even)][:_MOST_ON_EDGES]
    if region.dimension < 3 or not len(corners):
        return even[:0]
    starts = corners.repeat(region.dimension, axis=0)
    moves = region.directions(corners, rng).vectors.reshape(len(starts), -1)
    moves *= region.reach(starts, moves)[:, None]  # so each edge is taken from one of its ends
    edges = rng.permutation(np.flatnonzero(moves.any(1)))[: _MOST_ON_EDGES // 4]
    count = min(_MOST_ON_EDGES // max(len(edges), 1), _MOST_ON_AN_EDGE)
    shares = (np.arange(count)[:, None, None] + 0.5) / count
    steps = (shares * moves[edges]).reshape(-1, region.factors)
    return region.moved(np.tile(starts[edges], (count, 1)), steps)


def _seeds(region: Region, even: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Points of the grid, each moved close to some bounds, at distances of every order."""
    count = min(_SEEDS_PER_SETTING * region.settings * region.dimension**2, _MOST_SEEDS)
    points = even[rng.integers(len(even), size=count)]
    for place in range(region.dimension):
        moves = region.directions(points, rng).vectors[:, place] * rng.choice([-1, 1], (count, 1))
        reach = np.nan_to_num(region.reach(points, moves), posinf=0)
        gaps = _NEAREST_SEED ** (rng.permutation(count) / count)
        # Some stay anywhere inside, since three levels of each factor cannot estimate a cubic.
        is_near = (rng.random(count) < 0.75) & (gaps < reach)
        lengths = np.where(is_near, reach - gaps, reach * rng.random(count))
        points = region.moved(points, moves * lengths[:, None])
    return points


def _split(offers: Offers, region: Region, points: np.ndarray, offer: Offer) -> Grid:
    """Put points midway between neighbours that differ much, the worst and the closest first."""
    pairs = _neighbours(region, points)
    urgency = np.ones(len(pairs))
    for _ in range(_PASSES):
        measure = Ruler(offer.factors)
        whitened = measure.whitened(offer.factors)
        floor = _MINOR * measure.largest
        apart = ruler.distances(whitened[pairs[:, 0]], whitened[pairs[:, 1]], floor)
        worst = np.argsort(-apart * urgency * (apart > _MUCH))[
            : min((apart > _MUCH).sum(), _SPLITS_PER_PASS)
        ]
        middles = points[pairs[worst]].mean(1)
        is_new = region.contains(middles) & (middles[:, None] != points[pairs[worst]]).any(2).all(1)
        urgency[worst[~is_new]] = 0
        worst, middles = worst[is_new], middles[is_new]
        if not len(worst):
            break
        numbers = np.arange(len(points), len(points) + len(worst))
        points, offer = np.vstack([points, middles]), joined(offer, offers(middles))
        later_halves = np.column_stack([numbers, pairs[worst, 1]])
        pairs[worst, 1] = numbers
        urgency[worst] *= _DEEPER
        pairs, urgency = np.vstack([pairs, later_halves]), np.r_[urgency, urgency[worst]]
    return Grid(points, offer, pairs, measure)


def _neighbours(region: Region, points: np.ndarray) -> np.ndarray:
    """Points that follow each other along a free factor, with the others the same."""
    pairs = [np.zeros((0, 2), int)]
    for axis in region.free_axes:
        others = points[:, [other for other in (*region.free_axes, -1) if other != axis]]
        order = np.lexsort([points[:, axis], *others.T])
        in_line = (others[order[1:]] == others[order[:-1]]).all(1)
        pairs.append(np.column_stack([order[:-1], order[1:]])[in_line])
    return np.concatenate(pairs)
