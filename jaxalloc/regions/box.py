"""A box of conditions. Inside the package a continuous factor runs from 0 to 1."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxalloc._typing import ArrayLike

MAX_FACTORS = 30
_GRID_POINTS, _MOST_LEVELS = 4096, 201
_NEAR_THE_ENDS = np.geomspace(1e-6, 1e-2, 24)  # one factor's curve often turns close to an end


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    levels: dict[int, np.ndarray]  # of the discrete factors, whose values are not rescaled

    @classmethod
    def checked(
        cls, low: ArrayLike, high: ArrayLike, levels: Mapping[int, ArrayLike] | None
    ) -> Self:
        ends = [np.array(end, float, ndmin=1) for end in (low, high)]
        if max(end.ndim for end in ends) > 1 or len({len(end) for end in ends} - {1}) > 1:
            raise ValueError("low and high must have shape (d,), with an entry for each factor")
        least, most = map(np.array, np.broadcast_arrays(*ends))
        if not 1 <= len(least) <= MAX_FACTORS:
            raise ValueError(f"a region may have 1 to {MAX_FACTORS} factors, not {len(least)}")
        listed = {axis: np.array(values, float).ravel() for axis, values in (levels or {}).items()}
        for axis, values in listed.items():
            if axis not in range(len(least)) or not len(values) or not np.isfinite(values).all():
                raise ValueError(
                    f"levels must map a factor, from 0 to {len(least) - 1}, to finite numbers"
                )
            least[axis], most[axis] = 0, 1
        if not (np.isfinite(most - least) & (least <= most)).all():
            raise ValueError("low and high must be finite, with low <= high")
        return cls(least, most, listed)

    @property
    def continuous(self) -> np.ndarray:
        """(d,) True for the factors that a point can move along."""
        return (self.high > self.low) & ~np.isin(np.arange(len(self.low)), list(self.levels))

    def grid(self, rng: np.random.Generator) -> np.ndarray:
        """Points to start from. Optima lie mostly on the boundary, which a grid covers well."""
        count = int(self.continuous.sum())
        room = _GRID_POINTS / math.prod(map(len, self.levels.values()))
        size = int(np.clip(room ** (1 / max(count, 1)), 3, _MOST_LEVELS))
        steps = np.linspace(0, 1, size - 1 + size % 2)
        if count == 1:
            steps = np.unique(np.r_[steps, _NEAR_THE_ENDS, 1 - _NEAR_THE_ENDS])
        axes = [
            self.levels.get(axis, steps if moves else np.zeros(1))
            for axis, moves in enumerate(self.continuous)
        ]
        if math.prod(map(len, axes)) <= 2 * _GRID_POINTS:
            grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        else:
            grid = np.column_stack([rng.choice(values, 2 * _GRID_POINTS) for values in axes])
        # Three levels cannot estimate a cubic.
        return np.vstack([grid, self.scattered(256)]) if count > 2 else grid

    def scattered(self, count: int) -> np.ndarray:
        """Sobol's points, evenly over the box."""
        from scipy.stats import qmc

        points = qmc.Sobol(len(self.low), seed=0).random(count)
        for axis, values in self.levels.items():
            points[:, axis] = values[(points[:, axis] * len(values)).astype(int)]
        return points
