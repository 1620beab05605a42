"""The scratch memory of a launch on a grid of threads, and so which problems a grid can take.

A thread cannot ask for more memory, so these are upper bounds on what the C++ takes from
`cpp/platform/grid/arena.h`, from the shapes alone. A working set never has more than k members.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxalloc.problem.problem import Options, Problem

MOST_BYTES_EACH = 1 << 20
"""A problem that needs more than this keeps the `jax.numpy` form."""

_MOST_BYTES = 1 << 31  # for all threads. With fewer threads than problems, each takes several.
_MOST_THREADS = {"cuda": 1 << 16, "cpu": 96}  # the emulation's are few, so that tests reuse them
_WARP = 32  # kWarp in cpp/platform/grid/launch.h
_SPARE = 3  # places beside each axis, for padding and for a sanitizer's guards
_BLOCK = 240  # the most rows that one step of the blocked QR holds


class Need(NamedTuple):
    """What one thread may use."""

    numbers: int  # in the problem's dtype
    record_bytes: int  # indices and objects; a multiple of 8


def dtype_of(problem: Problem, options: Options) -> np.dtype:
    """The one that the search runs in."""
    return np.dtype(np.float64) if options.precise else problem.dtype


def fits(problem: Problem, options: Options) -> bool:
    """Whether one thread can hold the problem."""
    return _bytes_each(problem, options) <= MOST_BYTES_EACH


def buffers(
    problem: Problem, options: Options, count: int, platform: str
) -> list[jax.ShapeDtypeStruct]:
    """The two arrays of `Scratch` in cpp/platform/grid/launch.h, for `count` problems."""
    threads = min(count, _MOST_THREADS[platform], _MOST_BYTES // _bytes_each(problem, options))
    warps, each = -(-threads // _WARP), need(problem, options)
    return [
        jax.ShapeDtypeStruct((warps, each.numbers, _WARP), dtype_of(problem, options)),
        jax.ShapeDtypeStruct((warps * _WARP, each.record_bytes), np.uint8),
    ]


def need(problem: Problem, options: Options) -> Need:
    """The bound for one problem."""
    candidates = problem.candidates
    k, r, p = max(candidates.k, candidates.p) + _SPARE, candidates.r, candidates.p + _SPARE
    if options.method == "multiplicative":
        return Need(2 * r * k * p + 3 * r * k + 5 * k + 6 * p * p + 64, 8)
    return _certified(problem, k, r, p)


def _certified(problem: Problem, k: int, r: int, p: int) -> Need:
    prior, m = problem.prior, problem.m
    # The widest small matrix. `_cones` counts those of `Largest`.
    widths = [aim.columns for aim in problem.objective.aims if not aim.has_kinks]
    q = max(p, max(widths, default=0) + _SPARE)
    scenarios = max(problem.scenarios, 1)
    prior_k, prior_rows = (0, 0) if prior is None else (prior.k, prior.k * prior.r)

    members = r * k * p + 3 * k + 2 * p * q
    assessor = 4 * r * k * q + min(2 * r * r * q, 2 * q * q) * k
    per_scenario = 2 * members + assessor + 20 * q * q + 10 * k + prior_k
    newton = (7 if problem.scenarios else 2) * k * k + 30 * (k + 2 * m)
    limits = 8 * (m + 1) * k + 2 * (m + 1) ** 2
    whitening = 4 * min(max(k, prior_k), _BLOCK) * p
    tied = min(k, math.comb(problem.candidates.p + 1, 2) + _SPARE)
    ties = (2 * r + 1) * tied * tied + 3 * r * tied * q
    numbers = scenarios * per_scenario + newton + ties + limits + whitening + 256

    triangles = 32 * p * p * (1 + prior_rows // (8 * _BLOCK))
    records = 4096 + scenarios * (2048 + 16 * (k + prior_k)) + 160 * k + 64 * m + triangles
    if problem.objective.has_kinks:
        numbers += _cones(problem, k, r, p)
        records += scenarios * (2048 + 48 * problem.objective.most_rows)
    return Need(numbers, records)


def _cones(problem: Problem, k: int, r: int, p: int) -> int:
    """The numbers that an objective with kinks adds. A set of rows may grow to hold them all."""
    scenarios, rows = max(problem.scenarios, 1), problem.objective.most_rows + _SPARE
    outer = scenarios * (3 * k + 30 + 5 * rows) + 8 * k
    inner = 0
    for aim in problem.objective.aims:
        if aim.family == "least eigenvalue":
            inner += aim.scenarios * (4 * r * k * p + 24 * p * p + 4 * k)
        elif aim.family == "largest variance":
            inner += aim.scenarios * (rows * ((3 + r) * k + 9 * p + 25) + r * k * p)
    return outer + inner + k * k


def _bytes_each(problem: Problem, options: Options) -> int:
    each = need(problem, options)
    return each.numbers * dtype_of(problem, options).itemsize + each.record_bytes
