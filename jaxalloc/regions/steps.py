"""Steps from some points in every direction, of lengths that are measured in information."""

from typing import NamedTuple

import numpy as np

from jaxalloc.regions import ruler
from jaxalloc.regions.goal import Offer, Offers
from jaxalloc.regions.grid import Grid
from jaxalloc.regions.region import Region

_NEAREST = 24  # points of the grid for each dimension, whose mean is an anchor
_MOST_TRIES = 10
_LEAST_FACTOR = 1 / 32


class Stencil(NamedTuple):
    points: np.ndarray  # (n, 1 + 2 dimension, ...) each point, its steps ahead, and those behind
    offer: Offer  # at them all, in that order


class Stepper:
    """It keeps a length for each point and each bound or limit, in widths of the box."""

    def __init__(self, region: Region, grid: Grid, points: np.ndarray, length: float) -> None:
        self.region = region
        self.lengths = np.full((len(points), region.factors + len(region.rows)), length)
        self._ruler = grid.ruler
        self._anchors = None if region.allows is None else _anchors(region, points, grid.points)

    def moved(self, which: np.ndarray, points: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """(n, moves, ...) where the moves (n, moves, factors) take the points numbered `which`."""
        count, each, factors = moves.shape
        anchors = None if self._anchors is None else self._anchors[which].repeat(each, axis=0)
        moved = self.region.moved(points.repeat(each, axis=0), moves.reshape(-1, factors), anchors)
        return moved.reshape(count, each, -1)

    def shortened(
        self, offers: Offers, points: np.ndarray, reach: float, rng: np.random.Generator
    ) -> Stencil:
        """Cut every length until a step changes the information by about `reach` at most."""
        vectors, leaves = self.region.directions(points, rng)
        everyone = np.arange(len(points))
        places = everyone[:, None], leaves
        for _ in range(_MOST_TRIES):
            steps = vectors * self.lengths[places][..., None]
            around = self.moved(
                everyone, points, np.concatenate([0 * steps[:, :1], steps, -steps], 1)
            )
            offer = offers(around.reshape(-1, around.shape[2]))
            whitened = self._ruler.whitened(offer.factors)
            whitened = whitened.reshape(*around.shape[:2], *whitened.shape[1:])
            apart = ruler.distances(whitened[:, 1:], whitened[:, :1], self._ruler.faint)
            apart = np.maximum(*np.split(apart, 2, axis=1))
            # Distances level off near 1, so a step that goes so far may be any amount too long.
            factors = np.where(apart > 0.5, _LEAST_FACTOR, reach / np.maximum(apart, reach))
            self.lengths[places] *= factors
            if (apart <= 2 * reach).all():
                break
        return Stencil(around, offer)


def _anchors(region: Region, points: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each point, one that is near it and further inside; or else itself."""
    anchors = points.copy()
    for anchor in anchors:
        alike = grid[grid[:, -1] == anchor[-1], :-1]
        apart = np.square((alike - anchor[:-1]) / region.width).sum(1)
        if len(alike):
            anchor[:-1] = alike[np.argsort(apart)[: _NEAREST * region.dimension]].mean(0)
    return np.where(region.contains(anchors)[:, None], anchors, points)
