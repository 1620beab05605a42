"""A sweep's cells: their checks, their keys, and the programs that they share."""

import json
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._batching import as_batch
from jaxalloc.study.engine.keys import root_key
from jaxalloc.study.engine.tally import Record

T = TypeVar("T")
Cell: TypeAlias = Record

_OF_A_SOLUTION = {"iterations", "status", "value", "efficiency_bound", "weights"}
RESERVED = {"replicate", "replicates", *_OF_A_SOLUTION}


def plain_cells(cells: Sequence[Mapping[str, object]]) -> list[Cell]:
    """The cells with Python's own numbers. Raises unless they are alike and distinct."""
    if not cells or not all(isinstance(cell, Mapping) for cell in cells):
        raise TypeError(
            "cells must be a list of dictionaries, such as [{'k': 10}, {'k': 20}] or [{}]"
        )
    plain = [
        {name: v.item() if isinstance(v, np.generic) else v for name, v in cell.items()}
        for cell in cells
    ]
    seen = set()
    for cell in plain:
        if cell.keys() != plain[0].keys() or cell.keys() & RESERVED:
            raise ValueError(f"cells must all have the same keys, and none of {sorted(RESERVED)}")
        for name, value in cell.items():
            if not isinstance(value, str if isinstance(plain[0][name], str) else int | float):
                raise TypeError(
                    f"{name} must be a number in every cell or a string in every cell, "
                    f"not {value!r}"
                )
        if (items := frozenset(cell.items())) in seen:
            raise ValueError(f"the cell {cell} is listed twice; remove the repeat")
        seen.add(items)
    return plain


def grouped(cells: list[Cell], traced: Sequence[str]) -> list[list[int]]:
    """The positions of the cells that differ only in the `traced` parameters."""
    for name in traced:
        if name not in cells[0] or isinstance(cells[0][name], str):
            raise ValueError(
                f"traced must name numbers among the cells' {list(cells[0])}, not {name!r}"
            )
    groups: dict[frozenset[object], list[int]] = {}
    for index, cell in enumerate(cells):
        static = frozenset(item for item in cell.items() if item[0] not in traced)
        groups.setdefault(static, []).append(index)
    return list(groups.values())


def over_cells(
    function: Callable[[Array, Cell], T], words: Array, cells: list[Cell], traced: Sequence[str]
) -> T:
    """`function(key, cell)` for cells that differ only in the `traced` parameters, stacked."""
    labels = np.array([_label(cell) for cell in cells], np.uint32)
    values = {name: _traced([cell[name] for cell in cells]) for name in traced}

    def one(label: Array, own: Cell) -> T:
        return function(jax.random.fold_in(root_key(words), label), cells[0] | own)

    if not traced:
        return as_batch(one(jnp.asarray(labels[0]), {}))
    return jax.vmap(one)(jnp.asarray(labels), values)


def _traced(numbers: list[float]) -> Array:
    """Like Python's own numbers, these are weakly typed, and so change no array's dtype."""
    integers = np.iinfo(jax.dtypes.canonicalize_dtype(int))
    fit = all(integers.min <= number <= integers.max for number in numbers)
    array = np.array(numbers, None if fit else float)  # JAX would let an integer wrap
    return jnp.full(len(array), array[0].item()).at[:].set(array)


def _label(cell: Cell) -> int:
    # 1 and 1.0 are the same cell, so they must draw the same problems.
    spelt = {name: v if isinstance(v, str) else float(v) for name, v in cell.items()}
    return zlib.crc32(json.dumps(spelt, sort_keys=True).encode())
