"""Sweeps over a user's own random problems."""

import functools
import json
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._typing import ArrayLike, CriterionName, PathLike, Rows
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.criteria import Criterion, as_criterion, stored_form
from jaxalloc.problem import Information
from jaxalloc.solution import Solution
from jaxalloc.solver.solve import solve
from jaxalloc.study.config import check_run
from jaxalloc.study.engine import blocks, probes
from jaxalloc.study.engine.keys import root_key
from jaxalloc.study.summary import Summary, summarise

_RESERVED = {
    "replicate",
    "replicates",
    "iterations",
    "status",
    "value",
    "efficiency_bound",
    "weights",
}
# Stored folders hold digests that come from these, so they must never change.
_PROBE_SEED = np.array([0x6A617861, 0x6C6C6F63], np.uint32)
_PROBE_VALUES = (-7.3, 0.41, 3.7, 58.0)


def sweep(
    candidates: Callable[..., Rows | Candidates],
    cells: Sequence[Mapping[str, float | str]],
    replicates: int,
    *,
    criterion: CriterionName | Criterion = "D",
    measure: Callable[..., Mapping[str, ArrayLike]] | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    weights: bool = False,
    block_size: int | None = None,
    progress: blocks.Progress | None = None,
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
        out: as in `run`. The folder knows the functions by their results on a few fixed keys,
            and refuses to resume with different ones.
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
        return blocks.columns(solution, width) | _measured(measure, drawn, solution, cell)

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
    plan = blocks.Plan(
        program,
        config,
        plain,
        ["iterations", "value", *sorted(set(names) - _RESERVED)],
        [problem.k for problem in problems] if weights else None,
        4
        * sum(
            math.prod(information_of(problem).array.shape) for problem in problems
        ),  # with their temporaries
        None if out is None else _probe(candidates, measure, plain),
    )
    return summarise(*blocks.execute(plan, out, block_size, progress))


def _probe(
    candidates: Callable[..., Rows | Candidates],
    measure: Callable[..., Mapping[str, ArrayLike]] | None,
    cells: list[dict[str, Any]],
) -> probes.Probes:
    """Digests of what the two functions return for fixed keys and made-up solutions.

    A real solution would not do: among tied optima it may differ between releases and devices.
    """

    def results(cell: dict[str, Any], number: Array, value: Array) -> dict[str, list[Array]]:
        key = jax.random.fold_in(_cell_key(jnp.asarray(_PROBE_SEED), cell), number)
        drawn = candidates(key, **cell)
        listed = information_of(as_candidates(drawn))
        measured = _measured(measure, drawn, _made_up(listed, number, value), cell)
        return {
            "candidates": [jnp.where(listed.present[:, None, None], listed.array, 0)],
            "measure": [measured[name][None] for name in sorted(measured)],
        }

    def in_every_cell() -> list[dict[str, list[Array]]]:
        numbers, values = jnp.arange(len(_PROBE_VALUES), dtype=jnp.uint32), jnp.array(_PROBE_VALUES)
        with jax.threefry_partitionable(True):
            return [jax.vmap(functools.partial(results, cell))(numbers, values) for cell in cells]

    found = jax.device_get(jax.jit(in_every_cell)())
    return {
        name: [probes.digest(array) for of_cell in found for array in of_cell[name]]
        for name in ("candidates", "measure")
    }


def _made_up(listed: Information, number: Array, value: Array) -> Solution:
    """Weights of many sizes; every other probe also has some at zero."""
    dtype, irregular = listed.array.dtype, probes.spread(listed.k)
    weights = jnp.asarray(irregular, dtype) ** (1 + number).astype(dtype)
    weights = jnp.where((number % 2 == 1) & (irregular < 1 / 3), 0, weights)
    status = jnp.zeros((), jnp.int32)
    bound = 1 - 0.1 ** (3 + number).astype(dtype)
    return Solution(weights / weights.sum(), value.astype(dtype), bound, status + 9, status)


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
        name, indices, numbers = stored_form(value)
        return [name, indices, _fingerprint(numbers)]
    if isinstance(value, Candidates):
        return [_fingerprint(leaf) for leaf in jax.tree.leaves(value)]
    array = np.asarray(value, "<f8")
    return (
        array.tolist()
        if array.size <= 64
        else f"{array.shape}, CRC-32 {zlib.crc32(array.tobytes()):08x}"
    )
