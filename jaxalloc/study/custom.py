"""Sweeps over a user's own random problems."""

import json
import math
import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.solution import Solution
from jaxalloc.solver.solve import solve
from jaxalloc.study import engine
from jaxalloc.study.config import check_run
from jaxalloc.study.draws import root_key
from jaxalloc.study.summary import Summary

_RESERVED = {
    "replicate",
    "replicates",
    "iterations",
    "status",
    "value",
    "efficiency_bound",
    "weights",
}


def sweep(
    candidates: Callable[..., Any],
    cells: Sequence[Mapping[str, Any]],
    replicates: int,
    *,
    criterion: str | Criterion = "D",
    measure: Callable[..., Mapping[str, Any]] | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    weights: bool = False,
    block_size: int | None = None,
    progress: engine.Progress | None = None,
    **options: Any,
) -> Summary:
    """Solve `replicates` random problems in each cell, with `run`'s sharding, storage and resuming.

    Args:
        candidates: a JAX function `(key, **cell)` that returns one problem's rows or `Candidates`.
            The key depends only on the seed, the cell's parameters and the replicate.
        cells: dictionaries with the same keys, of numbers, strings or booleans. They are static,
            so they may set shapes, and each cell adds to the compile time.
        replicates: problems in each cell.
        criterion: as in `solve`.
        measure: a JAX function `(candidates, solution, **cell)` that returns a dictionary of
            scalars to store and average.
        seed: from 0 to 2⁶³ − 1.
        out: as in `run`. The folder knows the functions only by name: after editing one, use a
            new folder.
        weights: as in `run`.
        block_size: as in `run`.
        progress: as in `run`.
        **options: passed to `solve`, the same for every problem.
    """
    check_run(replicates, seed)
    plain = _plain_cells(cells)
    problems = [
        jax.eval_shape(lambda key, c=c: as_candidates(candidates(key, **c)), jax.random.key(0))
        for c in plain
    ]
    if any(problem.batch_shape for problem in problems):
        raise ValueError("candidates must return one problem, without batch axes")
    width = max(problem.k for problem in problems) if weights else None

    def one(key: Array, cell: dict[str, Any]) -> dict[str, Array]:
        drawn = candidates(key, **cell)
        solution = solve(drawn, criterion, **options)
        if solution.value.ndim:
            raise ValueError("the criterion and the options of a sweep must have no batch axes")
        return engine.columns(solution, width) | _measured(measure, drawn, solution, cell)

    def program(words: Array, numbers: Array) -> dict[str, Array]:
        with jax.threefry_partitionable(True):
            results = [
                jax.vmap(lambda n, c=c: one(jax.random.fold_in(_cell_key(words, c), n), c))(numbers)
                for c in plain
            ]
        return jax.tree.map(lambda *arrays: jnp.stack(arrays, 1), *results)

    names = jax.eval_shape(lambda key: one(key, plain[0]), jax.random.key(0))
    config = {
        "candidates": _name(candidates),
        "measure": measure and _name(measure),
        "criterion": _fingerprint(as_criterion(criterion)),
        "options": {
            name: _fingerprint(value)
            for name, value in sorted(options.items())
            if name != "backend"
        },
        "dtype": problems[0].dtype.name,
        "replicates": replicates,
        "seed": seed,
    }
    plan = engine.Plan(
        program,
        config,
        plain,
        ["iterations", "value", *sorted(set(names) - _RESERVED)],
        [problem.k for problem in problems] if weights else None,
        4 * sum(math.prod(problem._array.shape) for problem in problems),  # with their temporaries
    )
    return engine.execute(plan, out, block_size, progress)


def _plain_cells(cells: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise TypeError(
            "cells must be a list of dictionaries, such as [{'k': 10}, {'k': 20}] or [{}]"
        )
    plain = [
        {name: v.item() if isinstance(v, np.generic) else v for name, v in cell.items()}
        for cell in cells
    ]
    for index, cell in enumerate(plain):
        if cell.keys() != plain[0].keys() or cell.keys() & _RESERVED:
            raise ValueError(f"cells must all have the same keys, and none of {sorted(_RESERVED)}")
        if cell in plain[:index]:
            raise ValueError(f"the cell {cell} is listed twice; remove the repeat")
        for name, value in cell.items():
            if not isinstance(value, str if isinstance(plain[0][name], str) else int | float):
                raise TypeError(
                    f"{name} must be a number in every cell or a string in every cell, "
                    f"not {value!r}"
                )
    return plain


def _cell_key(words: Array, cell: dict[str, Any]) -> Array:
    # 1 and 1.0 are the same cell, so they must draw the same problems.
    spelt = {
        name: value if isinstance(value, str) else float(value) for name, value in cell.items()
    }
    label = zlib.crc32(json.dumps(spelt, sort_keys=True).encode())
    return jax.random.fold_in(root_key(words), np.uint32(label))


def _measured(
    measure: Callable[..., Any] | None, drawn: Any, solution: Solution, cell: dict[str, Any]
) -> dict[str, Array]:
    if measure is None:
        return {}
    found = measure(drawn, solution, **cell)
    if not isinstance(found, Mapping) or any(jnp.ndim(value) for value in found.values()):
        raise TypeError("measure must return a dictionary of scalars")
    if taken := found.keys() & (_RESERVED | cell.keys()):
        raise ValueError(f"measure returns {sorted(taken)}, which the sweep already has; rename it")
    return {name: jnp.asarray(value) for name, value in found.items()}


def _name(function: Callable[..., Any]) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _fingerprint(value: Any) -> Any:
    """What a manifest keeps of an argument, so that a change to it is noticed."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Criterion):
        return [type(value).__name__, value._static, _fingerprint(value._array)]
    if isinstance(value, Candidates):
        return [_fingerprint(leaf) for leaf in jax.tree.leaves(value)]
    array = np.asarray(value, "<f8")
    return (
        array.tolist()
        if array.size <= 64
        else f"{array.shape}, CRC-32 {zlib.crc32(array.tobytes()):08x}"
    )
