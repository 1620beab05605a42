"""Sweeps over a user's own random problems."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._typing import ArrayLike, PathLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.criteria import Criteria, as_criterion
from jaxalloc.problem.information import Information
from jaxalloc.scenarios import Scenarios
from jaxalloc.solution import Solution
from jaxalloc.solver.solve import solve
from jaxalloc.study.cells import RESERVED, Cell, grouped, over_cells, plain_cells
from jaxalloc.study.config import check_run
from jaxalloc.study.engine import blocks
from jaxalloc.study.recognition import Functions, Pytree, fingerprint, listed_in, probe
from jaxalloc.study.summary import Summary, summarise

_OWN_OPTIONS = ("criterion", "prior", "lower", "upper", "mask", "constraints", "total")
_TEMPORARIES = 4  # numbers in memory for each one in the candidates


def sweep(
    candidates: Callable[..., Rows | Candidates | Scenarios | Mapping[str, object]],
    cells: Sequence[Mapping[str, float | str]],
    replicates: int,
    *,
    criterion: Criteria = "D",
    measure: Callable[..., Mapping[str, ArrayLike]] | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    weights: bool = False,
    block_size: int | None = None,
    progress: blocks.Progress | None = None,
    traced: Sequence[str] = (),
    **options: object,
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
            Whole numbers arrive as floats if one of them is too large for JAX's integers.
        **options: passed to `solve`, the same for every problem.
    """
    check_run(replicates, seed)
    plain = plain_cells(cells)
    traced = [traced] if isinstance(traced, str) else list(traced)
    groups = grouped(plain, traced)

    def draw(key: Array, cell: Cell) -> Pytree:
        return candidates(key, **cell)

    def all_arguments(drawn: Pytree) -> dict[str, Pytree]:
        return {"criterion": criterion, **options, **_arguments(drawn)}

    def solved(drawn: Pytree) -> Solution:
        solution = solve(**all_arguments(drawn))
        if solution.value.ndim:
            raise ValueError("a sweep's candidates, criterion and options must have no batch axes")
        return solution

    def listed(key: Array, cell: Cell) -> Information:
        return listed_in(_arguments(draw(key, cell))["candidates"])

    firsts = [functools.partial(listed, cell=plain[group[0]]) for group in groups]
    shapes = [jax.eval_shape(first, jax.random.key(0)) for first in firsts]
    order = np.argsort(np.concatenate(groups))
    group_of_cell = np.repeat(range(len(groups)), list(map(len, groups)))[order]
    problems = [shapes[index] for index in group_of_cell]
    width = max(problem.k for problem in shapes) if weights else None

    def one(key: Array, cell: Cell) -> dict[str, Array]:
        drawn = draw(key, cell)
        solution = solved(drawn)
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
        "criterion": fingerprint(as_criterion(criterion)),
        "options": {
            name: fingerprint(value) for name, value in sorted(options.items()) if name != "backend"
        },
        "dtype": problems[0].array.dtype.name,
        "replicates": replicates,
        "seed": seed,
    }
    functions = Functions(
        draw=draw,
        own_arguments=_arguments,
        all_arguments=all_arguments,
        solve=solved,
        measure=None if measure is None else functools.partial(_measured, measure),
    )
    prober = functools.cache(functools.partial(probe, functions, plain, traced))
    plan = blocks.Plan(
        program=program,
        config=config,
        cells=plain,
        measures=["iterations", "value", *sorted(set(names) - RESERVED)],
        lengths=[problem.k for problem in problems] if weights else None,
        entries=_TEMPORARIES * sum(math.prod(problem.array.shape) for problem in problems),
        prober=None if out is None else prober,
    )
    return summarise(*blocks.execute(plan, out, block_size, progress))


def _arguments(drawn: Pytree) -> dict[str, Pytree]:
    """What the user's function returned, as arguments of `solve`."""
    if not isinstance(drawn, Mapping):
        return {"candidates": drawn}
    if "candidates" not in drawn or set(drawn) - {"candidates", *_OWN_OPTIONS}:
        raise ValueError(
            "a dictionary from candidates must have that key, and otherwise only "
            f"{', '.join(_OWN_OPTIONS)}; not {list(drawn)}"
        )
    return dict(drawn)


def _measured(
    measure: Callable[..., object] | None, drawn: Pytree, solution: Solution, cell: Cell
) -> dict[str, Array]:
    if measure is None:
        return {}
    found = measure(drawn, solution, **cell)
    if not isinstance(found, Mapping) or any(jnp.ndim(value) for value in found.values()):
        raise TypeError("measure must return a dictionary of scalars")
    if taken := found.keys() & (RESERVED | cell.keys()):
        raise ValueError(f"measure returns {sorted(taken)}, which the sweep already has; rename it")
    return {name: jnp.asarray(value) for name, value in found.items()}


def _name(function: Callable[..., object]) -> str:
    return getattr(function, "__name__", type(function).__name__)
