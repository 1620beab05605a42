"""The launch of the paper's method: how many lanes of a warp share a problem, in what memory.

A problem's lanes depend on its own size alone, so it gets the same bits in any batch.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc.native import launch
from jaxalloc.native.launch import WARP, Launch
from jaxalloc.problem.problem import Options, Problem

Size = TypeVar("Size", int, Array)

WIDTHS = tuple(WARP >> queue for queue in range(launch.QUEUES))  # lanes for each problem
_CELLS_PER_LANE = 96  # in float64 that is 24 KiB a warp, and six warps share an A100's processor
_MOST_SHARED_BYTES = 48 << 10  # what every GPU gives a block without being asked
_BANK_BYTES = 128  # what all the banks of shared memory give in one cycle
_MOST_WARPS = 1 << 13  # more than any GPU runs at once


def bytes_each(problem: Problem, options: Options) -> int:
    """The working memory of one problem of the stored size."""
    return _stored_cells(problem) * options.search_dtype(problem).itemsize


def plan(problem: Problem, options: Options, count: int, platform: str) -> Launch:
    """For `count` problems."""
    candidates, dtype = problem.candidates, options.search_dtype(problem)
    stored = _stored_cells(problem)
    if candidates.mask is None and candidates.parameters is None:
        width = _lanes(stored, candidates.p)
        lanes = jnp.asarray(width)
        cells = stored * (WARP // width)
    else:
        k, p = launch.true_sizes(candidates)
        lanes = _lanes(_cells(problem, k, p), p)
        cells = max(stored, min(stored * (WARP // WIDTHS[-1]), WARP * _CELLS_PER_LANE))
    cells = _staggered(cells, dtype.itemsize)
    ends = [(jnp.broadcast_to(lanes, count) >= width).sum(dtype=np.int32) for width in WIDTHS]
    warps = min(count, _MOST_WARPS, launch.MOST_BYTES // (cells * dtype.itemsize))
    is_shared = cells * dtype.itemsize <= _MOST_SHARED_BYTES
    return Launch(
        arguments=[launch.by_size(candidates, count, lanes), jnp.stack(ends)],
        buffers=[launch.COUNTERS, jax.ShapeDtypeStruct((0 if is_shared else warps, cells), dtype)],
        settings={"warps": np.int32(warps), "cells": np.int32(cells)},
    )


def _lanes(cells: Size, p: Size) -> Size:
    """The fewest that have one for each parameter and enough memory; or else the whole warp."""
    lanes = 0 * p + WIDTHS[-1]
    for width in WIDTHS[1:]:
        are_too_few = (width < p) | (width * _CELLS_PER_LANE < cells)
        lanes += are_too_few * width  # 4 + 4 + 8 + 16: each width that falls short is doubled
    return lanes


def _staggered(cells: int, itemsize: int) -> int:
    """The next size at which any groups' equal shares begin in evenly spaced banks of memory."""
    banks = _BANK_BYTES // itemsize
    return cells + (banks - cells) % (banks * WARP // WIDTHS[-1])


def _stored_cells(problem: Problem) -> int:
    return _cells(problem, problem.candidates.k, problem.candidates.p)


def _cells(problem: Problem, k: Size, p: Size) -> Size:
    """The numbers in a `Workspace` of cpp/cooperative/workspace.h."""
    stride = p | 1
    cells = (problem.candidates.r * k + p) * stride + 2 * k + 2 * p
    if problem.objective.aim.family == "trace":
        cells += p * (p + 1) // 2 + p * stride
    return cells
