"""An optimum's points as few and as briefly written as they can be, at no cost in efficiency."""

import numpy as np

from jaxalloc.regions import ruler
from jaxalloc.regions.goal import Fit, Offers, Pool, Slope
from jaxalloc.regions.region import Region
from jaxalloc.regions.ruler import Ruler

_NO_LOSS, _NO_LOSS_WITH_KINKS = 2e-8, 2e-7  # in the score
SAME_PEAK = (5e-2, 2e-3)  # points whose information is this close are tried as one
_SPECK = 1e-4  # a smaller share of the weight is tried without
SAME_POINT = (1e-5, 1e-6, 1e-7)  # rounding may change a point's information by this much
_DIGITS = np.arange(-3, 16)  # of a factor's range. The first two stand for its bounds.
_MOST_MERGED_IN_TURN = 16


def tidied(pool: Pool, region: Region, measure: Ruler, fit: Fit, slope: Slope) -> Fit:
    """Each step is taken only if the optimum on the new points is as good as the first.

    So the two points that stand for one of a singular optimum stay apart, unless one alone keeps
    the target estimable.
    """
    offers = pool.goal.offers
    least = fit.score - (_NO_LOSS_WITH_KINKS if pool.goal.has_kinks else _NO_LOSS)

    def takes(points: np.ndarray) -> bool:
        nonlocal fit
        if (
            len(points) <= pool.room
            and (tried := pool.solved(points, with_grid=False)).score >= least
        ):
            fit = tried
            return True
        return False

    for radius in SAME_PEAK:
        points = fit.points
        clusters, means = merged(offers, region, measure, points, fit.weights, radius)
        if len(clusters) == len(points) or len(clusters) > pool.room:
            break
        if takes(means):
            break
        parts = [points[cluster] for cluster in clusters]
        several = [n for n, cluster in enumerate(clusters) if len(cluster) > 1]
        for n in several[:_MOST_MERGED_IN_TURN]:
            if takes(np.vstack([*parts[:n], means[n], *parts[n + 1 :]])):
                parts[n] = means[n : n + 1]
    if (is_speck := fit.weights < _SPECK * fit.weights.sum()).any():
        takes(fit.points[~is_speck])
    if len(few := _fewest(offers, measure, fit)) < len(fit.points):
        takes(few)
    for near in SAME_POINT:
        if takes(rounded(offers, region, measure, fit.points, near, slope)):
            break
    return fit


def rounded(
    offers: Offers,
    region: Region,
    measure: Ruler,
    points: np.ndarray,
    near: float,
    slope: Slope | None = None,
) -> np.ndarray:
    """Each value to the fewest digits that keep the information `near`, and the point as high.

    A point stays on its bounds and limits, so a mixture's last part takes up what the others give.
    """
    offer = offers(points)
    whitened = measure.whitened(offer.factors)
    vectors, leaves = region.directions(points, np.random.default_rng(0))
    cleaned = region.cleaned(points)
    rounded = np.where(region.contains(cleaned)[:, None], cleaned, points)
    for place in range(region.dimension):
        stays = region.touches(points)[np.arange(len(points)), leaves[:, place]]
        own = np.flatnonzero(
            ~stays & ~region.is_fixed(points) & (leaves[:, place] < region.factors)
        )
        if not len(own):
            continue
        tried = _roundings(region, rounded[own], vectors[own, place], leaves[own, place])
        flat = tried.reshape(-1, points.shape[1])
        whose = np.repeat(own, len(_DIGITS))
        fits = region.contains(flat)
        there = offers(np.where(fits[:, None], flat, points[whose]))
        fits &= ruler.distances(measure.whitened(there.factors), whitened[whose]) <= near
        if slope is not None:  # on a filter's edge even a small move costs
            fits &= slope.heights(there) >= slope.heights(offer)[whose] - 1e-3 * near
        fits = fits.reshape(len(own), -1)
        briefest = tried[np.arange(len(own)), fits.argmax(1)]
        rounded[own] = np.where(fits.any(1, keepdims=True), briefest, rounded[own])
    return rounded


def _roundings(
    region: Region, points: np.ndarray, vectors: np.ndarray, axes: np.ndarray
) -> np.ndarray:
    """(n, digits, ...) each point, moved along its vector until its axis has so many digits."""
    each = np.arange(len(points))
    values = points[each, axes, None]
    decimals = _DIGITS - np.floor(np.log10(region.width[axes, None]))
    up, down = 10.0 ** np.maximum(decimals, 0), 10.0 ** np.maximum(-decimals, 0)
    targets = np.rint(values * up / down) * down / up + 0.0
    low, high = region.low[axes], region.high[axes]
    is_nearer_low = values[:, 0] - low < high - values[:, 0]
    targets[:, :2] = np.where(is_nearer_low, [low, high], [high, low]).T
    multiples = (targets - values) / vectors[each, axes, None]
    tried = np.repeat(points[:, None], len(_DIGITS), axis=1)
    tried[..., :-1] += multiples[..., None] * vectors[:, None]
    tried[each, :, axes] = targets
    return region.cleaned(tried.reshape(-1, points.shape[1])).reshape(tried.shape)


def _clusters(points: np.ndarray, whitened: np.ndarray, radius: float) -> list[np.ndarray]:
    """Each is the first point left, and those at its setting with nearly its information."""
    left, clusters = np.arange(len(points)), []
    while len(left):
        is_near = ruler.distances(whitened[left], whitened[left[:1]]) <= radius
        is_near &= points[left, -1] == points[left[0], -1]
        is_near[0] = True
        clusters.append(left[is_near])
        left = left[~is_near]
    return clusters


def merged(
    offers: Offers,
    region: Region,
    measure: Ruler,
    points: np.ndarray,
    weights: np.ndarray,
    radius: float,
) -> tuple[list[np.ndarray], np.ndarray]:
    """The places of the points that are alike, and each such cluster's mean.

    Its first point stands for a cluster whose members are alike only in their information.
    """
    clusters = _clusters(points, measure.whitened(offers(points).factors), radius)
    heaviest = points[[cluster[0] for cluster in clusters]]
    moves = [
        np.average(points[cluster] - first, 0, weights[cluster])[:-1]
        for cluster, first in zip(clusters, heaviest, strict=True)
    ]
    means = region.moved(heaviest, np.array(moves))
    one, other = (measure.whitened(offers(own).factors) for own in (means, heaviest))
    return clusters, np.where(ruler.distances(one, other)[:, None] <= radius, means, heaviest)


def _fewest(offers: Offers, measure: Ruler, fit: Fit) -> np.ndarray:
    """Where the optimum is not unique, a few of its points can give the same information."""
    offer = offers(fit.points)
    whitened = measure.whitened(offer.factors)
    upper = np.triu_indices(whitened.shape[-1])
    moments = (whitened.mT @ whitened)[..., *upper].reshape(len(whitened), -1)
    usage = offer.usage / np.maximum(np.abs(offer.usage).max(0), 1e-300)
    system = np.column_stack(
        [moments / np.abs(moments).max(initial=1e-300), usage, np.ones(len(usage))]
    ).T
    if len(fit.points) <= np.linalg.matrix_rank(system):
        return fit.points
    from scipy.optimize import nnls

    try:
        return fit.points[nnls(system, system @ fit.weights, maxiter=100 * len(usage))[0] > 0]
    except RuntimeError:  # it did not settle
        return fit.points
