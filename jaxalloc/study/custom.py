"""Sweeps over a user's own random problems."""

import functools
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
from jaxalloc.constraints import Constraint
from jaxalloc.criteria import Criterion, as_criterion, stored_form
from jaxalloc.problem import Information
from jaxalloc.scenarios import Scenarios, parts_of
from jaxalloc.solution import Solution
from jaxalloc.solver.solve import solve
from jaxalloc.study.cells import RESERVED, Cell, grouped, over_cells, plain_cells
from jaxalloc.study.config import check_run
from jaxalloc.study.engine import blocks, probes
from jaxalloc.study.summary import Summary, summarise

_OWN_OPTIONS = ("criterion", "prior", "lower", "upper", "mask", "constraints", "total")
_TEMPORARIES = 4  # numbers in memory for each one in the candidates
# Stored folders hold digests that come from these, so they must never change.
_PROBE_SEED = np.array([0x6A617861, 0x6C6C6F63], np.uint32)
_PROBE_VALUES = (-7.3, 0.41, 3.7, 58.0)


def sweep(
    candidates: Callable[..., Rows | Candidates | Scenarios | Mapping[str, Any]],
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
    traced: Sequence[str] = (),
    **options: Any,
) -> Summary:
    """Solve `replicates` random problems in each cell, with `run`'s sharding, storage and resuming.

    Args:
        candidates: a JAX function `(key, **cell)` that returns one problem's rows or `Candidates`.
            Or it returns a dictionary of the `candidates` and any of that problem's own
            `criterion`, `prior`, `lower`, `upper`, `mask`, `constraints` and `total`.
            The key depends only on the seed, the cell's parameters and the replicate.
        cells: dictionaries with the same keys, of numbers, strings or booleans. Unless `traced`
            they are static, so they may set shapes, and each cell adds to the compile time.
        replicates: problems in each cell.
        criterion: as in `solve`.
        measure: a JAX function `(candidates, solution, **cell)` that returns a dictionary of
            scalars to store and average. Its first argument is what `candidates` returned.
        seed: from 0 to 2⁶³ − 1.
        out: as in `run`. The folder knows the functions by their results on a few fixed keys,
            and refuses to resume with different ones.
        weights: as in `run`.
        block_size: as in `run`.
        progress: as in `run`.
        traced: the cells' parameters that the functions get as JAX scalars. Cells that differ
            only in these share one compiled program, and draw the same problems as otherwise.
        **options: passed to `solve`, the same for every problem.
    """
    check_run(replicates, seed)
    plain, traced = plain_cells(cells), [traced] if isinstance(traced, str) else list(traced)
    groups = grouped(plain, traced)
    shapes = [
        jax.eval_shape(
            lambda key, c=plain[group[0]]: _listed(candidates(key, **c)), jax.random.key(0)
        )
        for group in groups
    ]
    order = np.argsort(np.concatenate(groups))
    problems = [
        shapes[index] for index in np.repeat(range(len(groups)), list(map(len, groups)))[order]
    ]
    width = max(problem.k for problem in shapes) if weights else None

    def one(key: Array, cell: Cell) -> dict[str, Array]:
        drawn = candidates(key, **cell)
        solution = solve(**{"criterion": criterion, **options, **_arguments(drawn)})
        if solution.value.ndim:
            raise ValueError("a sweep's candidates, criterion and options must have no batch axes")
        return blocks.columns(solution, width) | _measured(measure, drawn, solution, cell)

    def program(words: Array, numbers: Array) -> dict[str, Array]:
        def replicates_of(key: Array, cell: Cell) -> dict[str, Array]:
            return jax.vmap(lambda n: one(jax.random.fold_in(key, n), cell))(numbers)

        with jax.threefry_partitionable(True):
            results = [
                over_cells(replicates_of, words, [plain[i] for i in group], traced)
                for group in groups
            ]
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays)[order].swapaxes(0, 1), *results)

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
        "dtype": problems[0].array.dtype.name,
        "replicates": replicates,
        "seed": seed,
    }
    plan = blocks.Plan(
        program,
        config,
        plain,
        ["iterations", "value", *sorted(set(names) - RESERVED)],
        [problem.k for problem in problems] if weights else None,
        _TEMPORARIES * sum(math.prod(problem.array.shape) for problem in problems),
        None if out is None else _probe(candidates, measure, plain, traced),
    )
    return summarise(*blocks.execute(plan, out, block_size, progress))


def _arguments(drawn: Any) -> dict[str, Any]:
    """What the user's function returned, as arguments of `solve`."""
    if not isinstance(drawn, Mapping):
        return {"candidates": drawn}
    if "candidates" not in drawn or set(drawn) - {"candidates", *_OWN_OPTIONS}:
        raise ValueError(
            "a dictionary from candidates must have that key, and otherwise only "
            f"{', '.join(_OWN_OPTIONS)}; not {list(drawn)}"
        )
    return dict(drawn)


def _listed(drawn: Any) -> Information:
    given = _arguments(drawn)["candidates"]
    if isinstance(given, Scenarios):
        return parts_of(given)[0]
    if as_candidates(given).batch_shape:
        raise ValueError("candidates must return one problem, without batch axes")
    return information_of(as_candidates(given))


def _probe(
    candidates: Callable[..., Any],
    measure: Callable[..., Mapping[str, ArrayLike]] | None,
    cells: list[Cell],
    traced: Sequence[str],
) -> probes.Probes:
    """Digests of what the two functions return for fixed keys and made-up solutions.

    A real solution would not do: among tied optima it may differ between releases and devices.
    """

    def results(key: Array, cell: Cell, number: Array, value: Array) -> dict[str, list[Array]]:
        drawn = candidates(jax.random.fold_in(key, number), **cell)
        listed, own = _listed(drawn), _arguments(drawn) | {"candidates": None}
        measured = _measured(measure, drawn, _made_up(listed, number, value), cell)
        leaves = [
            zlib.crc32(leaf.encode()) % 997 if isinstance(leaf, str) else leaf
            for leaf in jax.tree.leaves(own)
        ]
        others = [jnp.asarray(leaf, listed.array.dtype).ravel() for leaf in leaves]
        return {
            "candidates": [jnp.where(listed.present[:, None, None], listed.array, 0), *others],
            "measure": [measured[name][None] for name in sorted(measured)],
        }

    def at_every_probe(key: Array, cell: Cell) -> dict[str, list[Array]]:
        numbers, values = jnp.arange(len(_PROBE_VALUES), dtype=jnp.uint32), jnp.array(_PROBE_VALUES)
        return jax.vmap(functools.partial(results, key, cell))(numbers, values)

    def in_every_group() -> list[dict[str, list[Array]]]:
        with jax.threefry_partitionable(True):
            return [
                over_cells(
                    at_every_probe, jnp.asarray(_PROBE_SEED), [cells[i] for i in group], traced
                )
                for group in groups
            ]

    groups = grouped(cells, traced)
    found = jax.device_get(jax.jit(in_every_group)())
    places = sorted(
        (cell, n, row) for n, group in enumerate(groups) for row, cell in enumerate(group)
    )
    return {
        name: [probes.digest(array[row]) for _, n, row in places for array in found[n][name]]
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


def _measured(
    measure: Callable[..., Any] | None, drawn: Any, solution: Solution, cell: dict[str, Any]
) -> dict[str, Array]:
    if measure is None:
        return {}
    found = measure(drawn, solution, **cell)
    if not isinstance(found, Mapping) or any(jnp.ndim(value) for value in found.values()):
        raise TypeError("measure must return a dictionary of scalars")
    if taken := found.keys() & (RESERVED | cell.keys()):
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
    if isinstance(value, Constraint):
        return [type(value).__name__, _fingerprint(value.rows), _fingerprint(value.limits)]
    if isinstance(value, list | tuple) and any(isinstance(item, Constraint) for item in value):
        return [_fingerprint(item) for item in value]
    if isinstance(value, Candidates | Scenarios):
        return [_fingerprint(leaf) for leaf in jax.tree.leaves(value)]
    array = np.asarray(value, "<f8")
    return (
        array.tolist()
        if array.size <= 64
        else f"{array.shape}, CRC-32 {zlib.crc32(array.tobytes()):08x}"
    )
