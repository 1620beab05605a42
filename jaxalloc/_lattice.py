"""The combinations of some options that meet linear limits, found without listing the others."""

from collections.abc import Sequence

import numpy as np

_SLAB = 1 << 20  # sums that are formed at once
_ROUNDING = 1e-9  # of a limit's terms. It is generous, so the caller tests what it gets.


class TooMany(Exception):
    """More combinations remain than the caller allows."""


def lattice(
    terms: Sequence[np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    most: int,
    rng: np.random.Generator | None = None,
) -> np.ndarray:
    """(n, axes) the option on each axis, in order, of those whose sums are from `low` to `high`.

    `terms` has for each axis (options, m): what each option adds to the m sums. A choice on the
    first few axes is dropped as soon as no choice on the rest can bring it within the limits.
    Beyond `most` combinations, `rng` picks that many; without one, this raises `TooMany`.
    """
    slack = _ROUNDING * sum((np.abs(axis).max(0) for axis in terms), np.zeros(len(low)))
    chosen = np.zeros((1, 0), np.int32)
    sums = np.zeros((1, len(low)))
    for place, axis in enumerate(terms):
        rest = terms[place + 1 :]
        least = low - slack - sum(later.max(0) for later in rest)
        greatest = high + slack - sum(later.min(0) for later in rest)
        step = max(_SLAB // max(axis.size, 1), 1)
        pairs = [np.zeros((0, 2), int)]
        for first in range(0, len(sums), step):
            tried = sums[first : first + step, None] + axis
            is_possible = ((least <= tried) & (tried <= greatest)).all(2)
            pairs.append(np.argwhere(is_possible) + np.array([first, 0]))
            if rng is None and sum(map(len, pairs)) > most:
                raise TooMany
        kept = np.concatenate(pairs)
        if rng is not None and len(kept) > most:
            kept = kept[np.sort(rng.choice(len(kept), most, replace=False))]
        earlier, option = kept.T
        chosen = np.column_stack([chosen[earlier], option.astype(np.int32)])
        sums = sums[earlier] + axis[option]
    return chosen
