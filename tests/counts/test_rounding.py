import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxalloc as ja


def test_published_roundings():
    found = ja.apportion([0.1, 0.0001, 0.2, 0.134, 0.073, 0.2111, 0.2818], np.array([21, 20]))
    assert found.tolist() == [[2, 1, 4, 3, 2, 4, 5], [2, 1, 3, 3, 2, 4, 5]]


@given(
    weights=st.lists(
        st.sampled_from([0, 1e-20, 0.1, 0.25, 1 / 3, 1, 7]), min_size=6, max_size=6
    ).filter(any),
    runs=st.one_of(st.integers(0, 40), st.integers(0, 10**9)),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_counts_sum_to_the_runs_and_meet_the_efficient_rounding_condition(weights, runs, dtype):
    weights = np.array(weights, dtype)
    counts, support = np.asarray(ja.apportion(weights, runs)), weights > 0
    assert counts.sum() == runs
    assert not counts[~support].any()
    n, w = counts[support], weights[support].astype(float)
    assert ((n - 1) / w).max() <= (n / w).min() * (1 + 8 * np.finfo(dtype).eps)


def test_ties_too_few_runs_and_failed_weights():
    weights = [[1, 1, 1, 1], [0.1, 0.4, 0.2, 0.3], [np.nan, 1, 1, 1], [0, 0, 0, 0]]
    assert ja.apportion(weights, [6, 2, 5, 5]).tolist() == [
        [2, 2, 1, 1],
        [0, 1, 0, 1],
        [0] * 4,
        [0] * 4,
    ]
    with pytest.raises(TypeError, match="whole number"):
        ja.apportion([1, 1], 2.5)
    with pytest.raises(ValueError, match="runs must be from 0"):
        ja.apportion([1, 1], -1)
