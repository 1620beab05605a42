"""Distance between points, measured by their information and not in the factors' units."""

import numpy as np

_MOST_SCENARIOS = 32  # this many tell two points apart
_FAINT = 1e-6  # of the largest information: a point with less is near any other such
_NOISE = 1e-10  # a singular value of unit columns below this is taken for rounding


class Ruler:
    """It whitens by the information of a list."""

    def __init__(self, factors: np.ndarray) -> None:
        self._some = slice(None, None, -(-len(factors) // _MOST_SCENARIOS))
        rows = np.nan_to_num(factors[self._some], posinf=0, neginf=0)
        rows = rows.reshape(len(rows), -1, rows.shape[-1])
        sizes = np.abs(rows).max(1, keepdims=True)
        sizes = np.where(sizes > 1e-300, sizes, 1)
        padded = np.pad(rows / sizes, ((0, 0), (0, max(rows.shape[2] - rows.shape[1], 0)), (0, 0)))
        _, lengths, axes = np.linalg.svd(np.linalg.qr(padded, mode="r"))
        self.ranks = (lengths > _NOISE).sum(1)
        self._transforms = axes.mT / sizes.mT / np.maximum(lengths, _NOISE)[:, None]
        self.largest = sizes_of(self.whitened(factors)).max()  # of any point on the list
        self.faint = _FAINT * self.largest

    def whitened(self, factors: np.ndarray) -> np.ndarray:
        """(n, scenarios, r, p), in some of the scenarios."""
        some = factors[self._some]
        count, n, r, p = some.shape
        with np.errstate(over="ignore", invalid="ignore"):
            rows = some.reshape(count, n * r, p) @ self._transforms
        rows = np.nan_to_num(rows, posinf=0, neginf=0).clip(-1e60, 1e60)
        return rows.reshape(count, n, r, p).swapaxes(0, 1)


def sizes_of(whitened: np.ndarray) -> np.ndarray:
    """The norm of each point's information."""
    return np.sqrt(_inner(whitened, whitened))


def distances(one: np.ndarray, other: np.ndarray, floor: float = 0.0) -> np.ndarray:
    """The norm of the difference in information, as a share of the larger norm plus `floor`."""
    first, second = _inner(one, one), _inner(other, other)
    difference = np.sqrt(np.maximum(first + second - 2 * _inner(one, other), 0))
    return difference / np.maximum(np.sqrt(np.maximum(first, second)) + floor, 1e-300)


def _inner(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of F'F and G'G, which is |FG'|², summed over the scenarios."""
    return np.square(np.einsum("...ap,...bp->...ab", one, other)).sum((-3, -2, -1))
