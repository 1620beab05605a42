"""Recognise a sweep of a user's own problems: by its options, and by probing its functions.

Stored folders hold what is computed here, so the results for a probe version must never change.
Version 1 saw only the numbers in a problem, and gave `measure` a solution without its optional
fields. Version 2 also sees the problem's structure, and gives the whole solution.
"""

import functools
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import nonzero
from jaxalloc._batching import as_batch
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.constraints import AnyConstraint, Constraint, Floor
from jaxalloc.criteria import Compound, Criterion, as_criterion, members_of, stored_form
from jaxalloc.problem.information import Information
from jaxalloc.scenarios import Scenarios, candidates_of, probabilities_of, rule_of
from jaxalloc.solution import Solution
from jaxalloc.study.cells import Cell, grouped, over_cells
from jaxalloc.study.engine import probes

Pytree: TypeAlias = Any  # what the user's `candidates` returns, or an argument of `solve` in it

_PROBE_SEED = np.array([0x6A617861, 0x6C6C6F63], np.uint32)
_PROBE_VALUES = (-7.3, 0.41, 3.7, 58.0)
_LOG_OFFSET = 0.37  # so that a size of 1 does not give a logarithm that is all rounding
_ENDINGS = 8  # that `measure` sees for each probe
_STATUSES = 7  # among them. Stored probes depend on this, so it does not grow with `Status`


class Functions(NamedTuple):
    """The steps of one replicate. `drawn` is what the user's `candidates` returned."""

    draw: Callable[[Array, Cell], Pytree]  # from a key
    own_arguments: Callable[[Pytree], dict[str, Pytree]]  # of `solve`, from `drawn`
    all_arguments: Callable[[Pytree], dict[str, Pytree]]  # with the sweep's options
    solve: Callable[[Pytree], Solution]
    measure: Callable[[Pytree, Solution, Cell], dict[str, Array]] | None


def listed_in(candidates: Pytree) -> Information:
    """The candidates of one replicate, with their scenarios."""
    if isinstance(candidates, Scenarios):
        return candidates_of(candidates)
    if as_candidates(candidates).batch_shape:
        raise ValueError("candidates must return one problem, without batch axes")
    return information_of(as_candidates(candidates))


def fingerprint(value: object) -> object:
    """What a manifest keeps of an argument, so that a change to it is noticed."""
    if value is None or isinstance(value, str | int | float):
        return value
    if _is_list_of_criteria(value):
        return [fingerprint(member) for member in members_of(as_criterion(value))]
    if isinstance(value, Floor):
        parts = (value.candidates, value.criterion, value.efficiency, value.prior)
        return ["Floor", *map(fingerprint, parts)]
    if isinstance(value, Criterion):
        name, indices, numbers = stored_form(value)
        return [name, indices, fingerprint(numbers)]
    if isinstance(value, Constraint):
        return [type(value).__name__, fingerprint(value.rows), fingerprint(value.limits)]
    if isinstance(value, list | tuple) and any(isinstance(item, AnyConstraint) for item in value):
        return [fingerprint(item) for item in value]
    if isinstance(value, Candidates | Scenarios):
        return [fingerprint(leaf) for leaf in jax.tree.leaves(value)]
    array = np.asarray(value, "<f8")
    if array.size <= 64:
        return array.tolist()
    return f"{array.shape}, CRC-32 {zlib.crc32(array.tobytes()):08x}"


def probe(
    functions: Functions, cells: list[Cell], traced: Sequence[str], version: int
) -> probes.Probes:
    """Digests of what the two functions return for fixed keys and made-up solutions.

    A real solution would not do: among tied optima it may differ between releases and devices.
    """
    groups = grouped(cells, traced)
    structures = []

    def results(key: Array, cell: Cell, number: Array, value: Array) -> dict[str, list[Array]]:
        drawn = functions.draw(jax.random.fold_in(key, number), cell)
        own = functions.own_arguments(drawn)
        listed = listed_in(own["candidates"])
        solution = _made_up(listed, number, value)
        numbers = _numbers(listed, own)
        if version > 1:
            structures.append(_structure(functions.all_arguments(drawn), listed))
            numbers += _hidden_numbers(listed, own, numbers)
        if (measure := functions.measure) is None:
            return {"candidates": numbers, "measure": []}
        if version == 1:
            measured = as_batch(measure(drawn, solution, cell))
        else:
            whole = _completed(solution, jax.eval_shape(lambda: functions.solve(drawn)), number)
            turns = number * _ENDINGS + jnp.arange(_ENDINGS, dtype=number.dtype)
            measured = jax.vmap(lambda turn: measure(drawn, _ended(whole, turn), cell))(turns)
        return {"candidates": numbers, "measure": [measured[name] for name in sorted(measured)]}

    def at_every_probe(key: Array, cell: Cell) -> dict[str, list[Array]]:
        numbers, values = jnp.arange(len(_PROBE_VALUES), dtype=jnp.uint32), jnp.array(_PROBE_VALUES)
        return jax.vmap(functools.partial(results, key, cell))(numbers, values)

    def in_every_group() -> list[dict[str, list[Array]]]:
        seed = jnp.asarray(_PROBE_SEED)
        with jax.threefry_partitionable(True):
            return [
                over_cells(at_every_probe, seed, [cells[i] for i in group], traced)
                for group in groups
            ]

    found = jax.device_get(jax.jit(in_every_group)())  # it traces `results` once for each group
    places = sorted(
        (cell, n, row) for n, group in enumerate(groups) for row, cell in enumerate(group)
    )
    digests = {
        name: [probes.digest(array[row]) for _, n, row in places for array in found[n][name]]
        for name in ("candidates", "measure")
    }
    if version > 1:
        digests["candidates"] += [{"structure": structures[n]} for _, n, _ in places]
    return digests


def _numbers(listed: Information, own: Mapping[str, object]) -> list[Array]:
    """The candidates, and then each array or name among the other arguments."""
    leaves = [
        zlib.crc32(leaf.encode()) % 997 if isinstance(leaf, str) else leaf
        for leaf in jax.tree.leaves({**own, "candidates": None})
    ]
    others = [jnp.asarray(leaf, listed.array.dtype).ravel() for leaf in leaves]
    return [jnp.where(listed.present[:, None, None], listed.array, 0), *others]


def _hidden_numbers(
    listed: Information, own: Mapping[str, object], seen: list[Array]
) -> list[Array]:
    """What `_numbers` leaves out, and what a digest of those `seen` does: which are not finite."""
    hidden = [listed.present, listed.own_p]
    if isinstance(own["candidates"], Scenarios):
        # A digest is relative to the largest entries, so each scenario is brought to one size.
        sizes = nonzero(jnp.abs(seen[0]).max((1, 2), keepdims=True))
        hidden += [
            probabilities_of(own["candidates"]),
            seen[0] / sizes,
            jnp.log(sizes) + _LOG_OFFSET,
        ]
    hidden += [
        jnp.isnan(array) + 2 * jnp.isposinf(array) + 4 * jnp.isneginf(array) for array in seen
    ]
    return [array.astype(listed.array.dtype).reshape(-1, 1) for array in hidden]


def _structure(arguments: Mapping[str, object], listed: Information) -> str:
    """All about the arguments of `solve` that is not a number."""
    names = [name for name in sorted(arguments) if name != "backend"]
    parts = [f"{name}={_kind_of(arguments[name])}" for name in names]
    return " ".join([listed.array.dtype.name, *parts])


def _kind_of(value: object) -> str:
    if value is None or isinstance(value, str):
        return str(value)
    if _is_list_of_criteria(value):
        return ",".join(map(_kind_of, members_of(as_criterion(value))))
    if isinstance(value, Floor):
        return f"Floor({','.join(map(_kind_of, (value.candidates, value.criterion, value.prior)))})"
    if isinstance(value, Criterion):
        name, indices, numbers = stored_form(value)
        return f"{name}({indices if numbers is None else numbers.shape})"
    if isinstance(value, Constraint):
        return f"{type(value).__name__}{value.rows.shape}"
    if isinstance(value, Scenarios):
        return f"{rule_of(value)}({_form_of(candidates_of(value))})"
    if isinstance(value, Candidates):
        return _form_of(information_of(value))
    if isinstance(value, list | tuple) and any(isinstance(item, AnyConstraint) for item in value):
        return ",".join(map(_kind_of, value))
    return "numbers"


def _is_list_of_criteria(value: object) -> TypeGuard[Compound | list[Criterion]]:
    if isinstance(value, list | tuple):
        return any(isinstance(item, str | Criterion) for item in value)
    return isinstance(value, Compound)


def _form_of(listed: Information) -> str:
    return f"{'matrices' if listed.squared else 'factors'}{listed.array.shape}"


def _made_up(listed: Information, number: Array, value: Array) -> Solution:
    dtype = listed.array.dtype
    status = jnp.zeros((), jnp.int32)
    weights = _uneven(listed.k, number, dtype)
    return Solution(
        weights=weights / weights.sum(),
        value=value.astype(dtype),
        efficiency_bound=1 - 0.1 ** (3 + number).astype(dtype),
        iterations=status + 9,
        status=status,
    )


def _completed(solution: Solution, shapes: Solution, number: Array) -> Solution:
    """With made-up values in the optional fields that the real solution has."""

    def filled(shape: jax.ShapeDtypeStruct) -> Array:
        return _uneven(shape.shape[0], number, solution.value.dtype).astype(shape.dtype)

    names = ("path", "prices", "least_favourable", "scenario_status")
    fields = {name: jax.tree.map(filled, getattr(shapes, name)) for name in names}
    if fields["prices"] is not None:  # the last probe's are those of lower limits
        fields["prices"] *= jnp.where(number == len(_PROBE_VALUES) - 1, -1, 1)
    return replace(solution, **fields)


def _ended(solution: Solution, turn: Array) -> Solution:
    """With each status in turn, and with updates and gaps that span their usual sizes."""
    turn = turn.astype(jnp.int32)
    status = turn % _ENDINGS % _STATUSES
    gap = 10.0 ** -(turn.astype(solution.value.dtype) / 3)
    iterations = turn + jnp.maximum(turn - 16, 0) ** 3
    return replace(solution, status=status, iterations=iterations, efficiency_bound=1 - gap)


def _uneven(count: int, number: Array, dtype: np.dtype) -> Array:
    """Numbers of many sizes up to 1; every other probe also has some at zero."""
    irregular = probes.spread(count)
    values = jnp.asarray(irregular, dtype) ** (1 + number).astype(dtype)
    return jnp.where((number % 2 == 1) & (irregular < 1 / 3), 0, values)
