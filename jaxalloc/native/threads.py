"""The launch of the certified method: a thread for each problem, and the scratch that it needs.

A thread cannot ask for more memory, and what a solve takes depends on how far its working set
grows. So many threads get what a usual solve needs. Any problems that run out are solved again by
fewer, which get the most that the set can come to. Only one that runs out of that too fails.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxalloc.native import launch
from jaxalloc.native.launch import WARP, Launch
from jaxalloc.problem.problem import Options, Problem

_MOST_THREADS = {"cuda": 1 << 16, "cpu": 96}  # the emulation's are few, so that tests reuse them
_MOST_BYTES_ON_RETRY = (
    16 << 20
)  # for one thread; and so 512 MiB for the one warp that there must be
_RETRY_MARGIN = 2  # of the second try, over what `_need` counts

# These have namesakes in the C++.
_BLOCK = 240
_CROWDED_ROOM = 96
_MOST_TIES = 256
_PLACES_PER_LIMIT = 4
_SIFTED_PARAMETERS = 16
_SPARE_ROOM = 6


class Need(NamedTuple):
    """What one thread may use."""

    numbers: int  # in the dtype of the search
    record_bytes: int  # indices and objects; a multiple of 8

    def bytes_in(self, dtype: np.dtype) -> int:
        return self.numbers * dtype.itemsize + self.record_bytes

    def times(self, factor: float) -> "Need":
        return Need(int(factor * self.numbers), int(factor * self.record_bytes) // 8 * 8)


def bytes_each(problem: Problem, options: Options) -> int:
    """The working memory of a usual problem of the stored size."""
    return usual_need(problem).bytes_in(options.search_dtype(problem))


def plan(problem: Problem, options: Options, count: int, platform: str) -> Launch:
    """For `count` problems."""
    dtype, usual = options.search_dtype(problem), usual_need(problem)
    most = _need(problem, _most_members(problem)).times(_RETRY_MARGIN)
    most = most.times(min(1, _MOST_BYTES_ON_RETRY / most.bytes_in(dtype)))
    threads = min(count, _MOST_THREADS[platform], launch.MOST_BYTES // usual.bytes_in(dtype))
    for_retry = max(most.numbers / usual.numbers, most.record_bytes / usual.record_bytes)
    warps = math.ceil(max(threads / WARP, for_retry))
    return Launch(
        arguments=[launch.by_size(problem.candidates, count)],
        buffers=[
            launch.COUNTERS,
            jax.ShapeDtypeStruct((warps, usual.numbers, WARP), dtype),
            jax.ShapeDtypeStruct((warps * WARP, usual.record_bytes), np.uint8),
        ],
        settings={
            "most_numbers": np.int32(most.numbers),
            "most_bytes": np.int32(most.record_bytes),
        },
    )


def usual_need(problem: Problem) -> Need:
    """With a working set of the size that most solves stay within."""
    p = problem.candidates.p
    members = 6 * _first_size(p) // 5 + _SPARE_ROOM + _PLACES_PER_LIMIT * _limits(problem)
    members += (max(problem.scenarios, 1) - 1) * p
    if problem.capped:
        members += _first_size(p) + _CROWDED_ROOM
    return _need(problem, members)


def _first_size(p: int) -> int:
    """`usual_size` in cpp/weights/first_set.h, for the p that a thread can hold."""
    return p * (p + 1) // 3 + 2 * p + 5


def _most_members(problem: Problem) -> int:
    """An exchange in cpp/weights/working_set.h keeps at most so many, and adds half as many."""
    p = problem.candidates.p
    support = max(problem.scenarios, 1) * p * (p + 1) // 2 + 2 * _limits(problem)
    return 3 * (2 * _first_size(p) + support + _MOST_TIES) // 2


def _limits(problem: Problem) -> int:
    return problem.m + problem.objective.floors


def _need(problem: Problem, members: int) -> Need:
    """About what the C++ takes from its arena, with so many candidates in the working set."""
    candidates, prior, m = problem.candidates, problem.prior, problem.m
    k, r, p = candidates.k, candidates.r, candidates.p
    n, scenarios = min(members, k) + 2, max(problem.scenarios, 1)  # a set is padded to whole tiles
    prior_k, prior_rows = (0, 0) if prior is None else (prior.k, prior.k * prior.r)
    # The widest small matrix. `_cones` counts those of `Largest`.
    q = max(p, *(aim.columns for aim in problem.objective.aims if not aim.has_kinks), 0) + 1

    lists = (4 * scenarios + m + (10 if problem.capped else 4)) * k + scenarios * prior_k
    blocks = (p + q) * min(max(k, prior_k), _BLOCK) + _BLOCK
    model = 2 * (r * p + 3) * n + 2 * r * q * n + 12 * q * q
    if r > 1:
        model += 2 * min(r * r, q) * q * n
    newton = (7 if problem.scenarios else 2) * n * n + 24 * (n + 2 * m)
    limits = 4 * m * n + 2 * (m + 1) ** 2
    tied = min(n, scenarios * math.comb(p + 1, 2) + 1)
    ties = (2 * r + 1) * tied * tied + 3 * r * tied * q
    numbers = lists + blocks + scenarios * model + newton + limits + ties

    is_sifted = problem.capped or p >= _SIFTED_PARAMETERS
    triangles = 16 * p * p * (1 + max(prior_rows, k * r) // (8 * _BLOCK))
    records = 2048 + (80 if is_sifted else 16) * k + 64 * (n + m) + triangles
    records += scenarios * (2048 + 8 * (k + prior_k))
    if problem.objective.has_kinks:
        numbers += _cones(problem, n)
        records += scenarios * (2048 + 48 * problem.objective.most_rows)
    return Need(numbers, records)


def _cones(problem: Problem, n: int) -> int:
    """The numbers that an objective with kinks adds. A set of rows may grow to hold them all."""
    r, p = problem.candidates.r, problem.candidates.p + 1
    scenarios, rows = max(problem.scenarios, 1), problem.objective.most_rows + 1
    outer = scenarios * (3 * n + 30 + 5 * rows) + 8 * n
    inner = 0
    for aim in problem.objective.aims:
        if aim.family == "least eigenvalue":
            inner += aim.scenarios * (4 * r * n * p + 24 * p * p + 4 * n)
        elif aim.family == "largest variance":
            inner += aim.scenarios * (rows * ((3 + r) * n + 9 * p + 25) + r * n * p)
    return outer + inner + n * n
