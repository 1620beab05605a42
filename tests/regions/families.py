"""Curves whose features are from a millionth of the range to all of it wide, in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

import jaxalloc as ja
from tests import oracle


class Curve(NamedTuple):
    rows: object  # of an array of x
    high: float  # the range is from 0
    around: np.ndarray  # points among which the optimum's lie closely


def _logarithmic(high, *scales):
    x = np.geomspace(min(scales) / 300, high, 6000)
    return np.r_[0, x]


def emax(rng, high, scale):
    def rows(x):
        return np.column_stack([np.ones(len(x)), x / (scale + x), -x / (scale + x) ** 2])

    return Curve(rows, high, _logarithmic(high, scale))


def hill(rng, high, scale):
    slope = rng.uniform(0.7, 5)

    def rows(x):
        logs = np.log(np.maximum(x, 1e-300) / scale)
        share = expit(slope * logs)
        bend = share * expit(-slope * logs)
        return np.column_stack([1 - share, share, bend * slope / scale, bend * logs])

    return Curve(rows, high, _logarithmic(high, scale))


def exponentials(rng, high, scale):
    scales = [scale, min(scale * 10 ** rng.uniform(0.7, 4), 2 * high)]
    scales[0] = min(scales[0], scales[1] / 5)

    def rows(x):
        decays = [np.exp(-x / own) for own in scales]
        return np.column_stack([*decays, *(x * decay for decay in decays)])

    return Curve(rows, high, _logarithmic(high, *scales))


def _near(middle, scale, high):
    return np.r_[0, high, np.clip(middle + scale * np.linspace(-8, 8, 6000), 0, high)]


def logistic_chance(rng, high, scale):
    """A yes or a no. Away from the rise, a run tells nothing at all."""
    middle = high * rng.uniform(0.05, 0.95)

    def rows(x):
        score = (x - middle) / scale
        root = np.exp(-np.abs(score) / 2) / (1 + np.exp(-np.abs(score)))
        return np.column_stack([root, root * score])

    return Curve(rows, high, _near(middle, scale, high))


def logistic_mean(rng, high, scale):
    middle, scale = high * rng.uniform(0.05, 0.95), min(scale, high / 4)

    def rows(x):
        score = (x - middle) / scale
        bend = expit(score) * expit(-score)
        return np.column_stack([expit(-score), expit(score), bend / scale, bend * score])

    return Curve(rows, high, _near(middle, scale, high))


FAMILIES = [emax, hill, exponentials, logistic_chance, logistic_mean]


def drawn(family, seed):
    """The first seeds have the extreme scales."""
    rng = np.random.default_rng(seed)
    high = 10 ** rng.uniform(-2, 5)
    return family(rng, high, high * 10 ** {0: -6.0, 1: 0.0}.get(seed, rng.uniform(-6, 0)))


def efficiency(curve, points, weights, criterion="D"):
    """Against the optimum on the dense grid, by NumPy's own values."""
    dense = curve.rows(curve.around)
    sizes = np.abs(dense).max(0) if criterion == "D" else 1
    best = np.asarray(ja.solve(dense / sizes, criterion, tol=1e-8).weights)
    ours = oracle.score(curve.rows(points) / sizes, weights, criterion)
    return np.exp(ours - oracle.score(dense[best > 0] / sizes, best[best > 0], criterion))
