"""The factors of `locate`, as a region, and its points as the model takes them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxalloc._lattice import lattice
from jaxalloc._typing import ArrayLike
from jaxalloc.constraints import Constraint, Exactly
from jaxalloc.regions.polytope import EmptyRegion, tightened
from jaxalloc.regions.region import Region

MAX_FACTORS = 30
MOST_SETTINGS = 8192  # of the discrete factors together; beyond that, a sample is searched


class Factors(NamedTuple):
    region: Region
    is_continuous: np.ndarray  # (d,)
    settings: np.ndarray  # the values of the others, a row for each setting

    @classmethod
    def checked(
        cls,
        low: ArrayLike,
        high: ArrayLike,
        levels: Mapping[int, ArrayLike] | None,
        limits: Iterable[Constraint] | None,
    ) -> Self:
        """From the arguments of `locate`."""
        least, most = _ends(low, high)
        listed = {axis: np.array(values, float).ravel() for axis, values in (levels or {}).items()}
        for axis, values in listed.items():
            if axis not in range(len(least)) or not len(values) or not np.isfinite(values).all():
                raise ValueError(
                    f"levels must map a factor, from 0 to {len(least) - 1}, to finite numbers"
                )
            least[axis] = most[axis] = 0
        if not (np.isfinite(most - least) & (least <= most)).all():
            raise ValueError("low and high must be finite, with low <= high")
        is_continuous = least < most
        rows, bounds, equal = _limits(limits, len(least))

        discrete = np.flatnonzero(~is_continuous).tolist()
        axes = [listed.get(axis, least[axis : axis + 1]) for axis in discrete]
        ends = (np.stack([least, most])[:, :, None] * rows.T)[:, is_continuous]
        chosen = lattice(
            [np.outer(values, rows[:, axis]) for axis, values in zip(discrete, axes, strict=True)],
            np.where(equal, bounds - ends.max(0).sum(0), -np.inf),
            bounds - ends.min(0).sum(0),
            MOST_SETTINGS,
            np.random.default_rng(0),
        )
        if not len(chosen):
            raise EmptyRegion(
                "no point between low and high, at any of the levels, meets the limits"
            )
        settings = np.zeros(chosen.shape)
        for place, values in enumerate(axes):
            settings[:, place] = values[chosen[:, place]]
        left = bounds - settings @ rows[:, discrete].T
        is_cut = rows[:, is_continuous].any(1)  # the lattice has dealt with the other limits
        region = Region(
            low=least[is_continuous],
            high=most[is_continuous],
            rows=rows[is_cut][:, is_continuous],
            limits=left[:, is_cut],
            equal=equal[is_cut],
        )
        return cls(tightened(region), is_continuous, settings)

    def values_at(self, points: np.ndarray) -> np.ndarray:
        """(n, d)."""
        values = np.empty((len(points), len(self.is_continuous)))
        values[:, self.is_continuous] = points[:, :-1]
        values[:, ~self.is_continuous] = self.settings[points[:, -1].astype(int)]
        return values


def _ends(low: ArrayLike, high: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    ends = [np.array(end, float, ndmin=1) for end in (low, high)]
    if max(end.ndim for end in ends) > 1 or len({len(end) for end in ends} - {1}) > 1:
        raise ValueError("low and high must have shape (d,), with an entry for each factor")
    least, most = map(np.array, np.broadcast_arrays(*ends))
    if not 1 <= len(least) <= MAX_FACTORS:
        raise ValueError(f"a region may have 1 to {MAX_FACTORS} factors, not {len(least)}")
    return least, most


def _limits(given: Iterable[Constraint] | None, factors: int) -> tuple[np.ndarray, ...]:
    """As rows · x <= bounds, and which of them are equalities."""
    rows, bounds, equal = [np.zeros((0, factors))], [np.zeros(0)], [np.zeros(0, bool)]
    for limit in [given] if isinstance(given, Constraint) else given or ():
        if not isinstance(limit, Constraint):
            raise TypeError(
                f"limits must be AtMost, AtLeast or Exactly, not {type(limit).__name__}"
            )
        if limit.rows.shape[1:] != (factors,) or limit.limits.ndim > 1:
            raise ValueError(
                f"a limit's rows must have shape ({factors},) or (m, {factors}), with an entry for "
                f"each factor of low and high, and one number for each row; not {limit.rows.shape} "
                f"and {limit.limits.shape}"
            )
        rows.append(limit._sign * np.asarray(limit.rows, float))
        bounds.append(limit._sign * np.broadcast_to(np.asarray(limit.limits, float), len(rows[-1])))
        equal.append(np.full(len(rows[-1]), isinstance(limit, Exactly)))
    all_rows, all_bounds, is_equal = np.vstack(rows), np.hstack(bounds), np.hstack(equal)
    binds = is_equal | (all_bounds != np.inf)
    if not (np.isfinite(all_rows).all() and np.isfinite(all_bounds[binds]).all()):
        raise ValueError("the limits' rows and numbers must be finite")
    return all_rows[binds], all_bounds[binds], is_equal[binds]
