"""The vertices and edges of a box that linear limits cut."""

import itertools
import math
from dataclasses import replace

import numpy as np

from jaxalloc._lattice import TooMany, lattice
from jaxalloc.regions.region import Region, distinct

MAX_VERTICES = 50_000
MAX_BASES = 20_000  # ways to choose the limits that meet at a vertex, and the factors they fix
_MOST_JOINED = 2000  # vertices, among which edges are looked for


class EmptyRegion(ValueError):
    """No point meets the limits."""


def tightened(region: Region) -> Region:
    """The same region in the least box that holds it. A limit with no room becomes an equality."""
    if not len(region.rows):
        return region
    corners = vertices(region)
    if not len(corners):
        raise EmptyRegion("no point between low and high meets the limits")
    values, tied = corners[:, :-1], region.rows.any(0)
    is_flat = tied & (np.ptp(values, axis=0) <= 1e-12 * region.width)
    shrinks = tied & ~is_flat
    always_touched = region.touches(corners)[:, region.factors :].all(0)
    return replace(
        region,
        low=np.where(shrinks, values.min(0), region.low),
        high=np.where(shrinks, values.max(0), region.high),
        rows=np.vstack([region.rows, np.eye(region.factors)[is_flat]]),
        limits=np.hstack([region.limits, np.tile(values[0, is_flat], (region.settings, 1))]),
        equal=np.r_[region.equal | always_touched, np.ones(is_flat.sum(), bool)],
    )


def vertices(region: Region) -> np.ndarray:
    """Those of the factors that the limits tie. Any others are at their lower bounds.

    At a vertex some limits hold exactly, and fix as many factors. The rest are on their bounds.
    """
    tied = np.flatnonzero(region.rows.any(0)).tolist()
    equalities = np.flatnonzero(region.equal).tolist()
    others = np.flatnonzero(~region.equal).tolist()
    rank = region.factors - region.dimension
    if math.comb(len(tied) + len(others), len(others) + rank) > MAX_BASES:
        raise _too_complex(region)
    found = [np.zeros((0, region.factors + 1))]
    for count in range(min(len(others), len(tied) - rank) + 1):
        for exact in itertools.combinations(others, count):
            for fixed in itertools.combinations(tied, rank + count):
                found.append(_vertices_with(region, [*equalities, *exact], list(fixed)))
                if sum(map(len, found)) > MAX_VERTICES:
                    found = [distinct(np.concatenate(found))]
                if len(found[0]) > MAX_VERTICES:
                    raise _too_complex(region)
    return distinct(np.concatenate(found))


def edges(region: Region, corners: np.ndarray) -> np.ndarray:
    """(n, 2) the pairs of vertices that share enough bounds and limits to be an edge's ends."""
    some, tied = corners[:_MOST_JOINED], region.rows.any(0)
    values = some[:, :-1][:, tied]
    on_limits = region.touches(some)[:, region.factors :][:, ~region.equal]
    touched = np.hstack([values == region.low[tied], values == region.high[tied], on_limits])
    shared = touched.astype(np.float32) @ touched.T.astype(np.float32)
    dimension = region.dimension - (~tied).sum()
    is_edge = (shared >= dimension - 1) & (some[:, -1, None] == some[:, -1])
    return np.argwhere(np.triu(is_edge, 1))


def _vertices_with(region: Region, exact: list[int], fixed: list[int]) -> np.ndarray:
    """Those on the `exact` limits, at which only the `fixed` factors are off their bounds."""
    system = region.rows[exact][:, fixed] * region.width[fixed]
    lengths = np.maximum(np.linalg.norm(region.rows[exact] * region.width, axis=1), 1e-300)
    if fixed and np.linalg.matrix_rank(system / lengths[:, None], 1e-9) < len(fixed):
        return np.zeros((0, region.factors + 1))
    # The fixed factors are solution · (limits − what the others use), within their bounds.
    solution = np.linalg.pinv(system / lengths[:, None]) / lengths * region.width[fixed, None]
    bounded = [a for a in np.flatnonzero(region.rows.any(0)) if a not in fixed]
    ends = np.column_stack([region.low, region.high])
    terms = [np.nan_to_num(region.limits[:, exact]) @ solution.T]
    terms += [-np.outer(ends[axis], solution @ region.rows[exact, axis]) for axis in bounded]
    try:
        chosen = lattice(terms, region.low[fixed], region.high[fixed], 4 * MAX_VERTICES)
    except TooMany:
        raise _too_complex(region) from None
    points = np.tile(np.r_[region.low, 0], (len(chosen), 1))
    points[:, -1] = chosen[:, 0]
    points[:, bounded] = ends[bounded, chosen[:, 1:]]
    points[:, fixed] = sum(term[option] for term, option in zip(terms, chosen.T, strict=True))
    points = region.cleaned(points)
    return points[region.meets_limits(points)]


def _too_complex(region: Region) -> ValueError:
    return ValueError(
        f"{len(region.rows)} linear limits on {region.rows.any(0).sum()} factors make too many "
        f"vertices: at most {MAX_VERTICES:,} are found, in {MAX_BASES:,} tries. Use fewer "
        "limits or factors, or list the candidates"
    )
