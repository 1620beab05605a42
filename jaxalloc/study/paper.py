"""The paper's Monte Carlo study, as one compiled program."""

import dataclasses
import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._device import on_cpu
from jaxalloc._typing import CriterionName, PathLike
from jaxalloc.candidates import Candidates, information_of
from jaxalloc.native import grid
from jaxalloc.solution import Solution
from jaxalloc.solver.solve import solve
from jaxalloc.study.config import Config, resolved
from jaxalloc.study.draws import Drawn, draw
from jaxalloc.study.engine import blocks
from jaxalloc.study.engine.keys import seed_words
from jaxalloc.study.engine.tally import Record
from jaxalloc.study.summary import Summary, summarise

Size = tuple[int, int]
Group = tuple[Size, ...]

# How many times its useful entries a padded group may hold.
_PADDING_STORED, _PADDING_COMPUTED = 4.5, 1.8


def run(
    config: Config | PathLike | None = None,
    *,
    out: PathLike | None = None,
    weights: bool = False,
    block_size: int | None = None,
    time_cells: bool = False,
    progress: blocks.Progress | None = None,
    **settings: Any,
) -> Summary:
    """Solve random problems of each size, and summarise the numbers of updates.

    Args:
        config: a `Config` or the path of a TOML file; by default the paper's study.
        out: a folder in which to store a row for each problem. Calling again resumes.
        weights: store each problem's weights too.
        block_size: replicates at a time on each host. It changes no result.
        time_cells: also measure each cell's seconds per problem.
        progress: called with the numbers of problems solved and to be solved.
        **settings: attributes of `Config` to override, such as `replicates` and `seed`.
    """
    if not isinstance(config, Config):
        config = Config() if config is None else Config.from_toml(config)
    if settings.get("method", config.method) != config.method:  # its rule may not suit the other
        settings = {"stop": None, "tol": None} | settings
    config = resolved(dataclasses.replace(config, **settings))
    with jax.enable_x64(True):
        summary = summarise(*blocks.execute(_plan(config, weights), out, block_size, progress))
        if time_cells:
            for record in summary.records:
                record["seconds_per_problem"] = _time_cell(config, record)
    return summary


def _plan(config: Config, weights: bool) -> blocks.Plan:
    cells: list[Record] = [
        {"criterion": criterion, "start": start, "k": k, "p": p}
        for criterion in config.criteria
        for start in config.starts
        for k, p in config.sizes
    ]
    groups = _groups(config)
    return blocks.Plan(
        program=_program(dataclasses.replace(config, replicates=1, seed=0), groups, weights),
        config=dataclasses.asdict(config),
        cells=cells,
        measures=["iterations"],
        lengths=[cell["k"] for cell in cells] if weights else None,
        entries=sum(len(group) * _area(group) for group in groups),
    )


@functools.lru_cache(maxsize=8)
def _program(config: Config, groups: tuple[Group, ...], weights: bool) -> blocks.Program:
    order = np.argsort([config.sizes.index(size) for group in groups for size in group])
    width = max(k for k, _ in config.sizes) if weights else None

    def of_group(words: Array, replicates: Array, group: Group) -> dict[str, Array]:
        """Columns with leading axes (criteria, starts, replicates, sizes)."""
        drawn = draw(words, replicates, group, config.distribution, config.dtype)
        inits = jnp.stack([_init(drawn, start) for start in config.starts])
        by_criterion = [
            blocks.columns(_from_each(inits, config, criterion, drawn.candidates), width)
            for criterion in config.criteria
        ]
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *by_criterion)

    def program(words: Array, replicates: Array) -> dict[str, Array]:
        def by_cell(*arrays: Array) -> Array:
            joined = jnp.moveaxis(jnp.concatenate(arrays, 3)[:, :, :, order], 2, 0)
            return joined.reshape(len(replicates), -1, *joined.shape[4:])

        return jax.tree.map(by_cell, *(of_group(words, replicates, group) for group in groups))

    return program


def _from_each(
    inits: Array, config: Config, criterion: CriterionName, candidates: Candidates
) -> Solution:
    """A CPU takes the starts in turn, which saves a copy of the candidates. A GPU needs width."""
    from_one = functools.partial(_solve, config, criterion, candidates)
    return lax.map(from_one, inits) if on_cpu() else jax.vmap(from_one)(inits)


def _solve(
    config: Config, criterion: CriterionName, candidates: Candidates, init: Array
) -> Solution:
    names = ("method", "stop", "tol", "max_iter", "backend")
    options = {name: getattr(config, name) for name in names}
    return solve(candidates, criterion, init=init, **options)


def _init(drawn: Drawn, start: str) -> Array:
    return drawn.random_start if start == "random" else jnp.ones_like(drawn.random_start)


def _groups(config: Config) -> tuple[Group, ...]:
    """Sizes that share a padded batch.

    The native form does no arithmetic on padding, so there only memory limits a group, and the
    paper's sizes make one. The `jax.numpy` form does, so there sizes must be alike.
    """
    padding = _PADDING_STORED if grid.is_compiled(config.backend) else _PADDING_COMPUTED
    groups: list[Group] = []
    for size in sorted(config.sizes, key=lambda size: size[::-1]):
        joined = (*groups[-1], size) if groups else ()
        useful = sum(k * p for k, p in joined)
        if joined and len(joined) * _area(joined) <= padding * useful:
            groups[-1] = joined
        else:
            groups.append((size,))
    return tuple(groups)


def _area(group: Group) -> int:
    return max(k for k, _ in group) * max(p for _, p in group)


def _time_cell(config: Config, cell: Record) -> float:
    """Warm seconds per problem, for this cell's first replicates solved as a batch of their own."""
    size = cell["k"], cell["p"]
    group = next(group for group in _groups(config) if size in group)
    count = min(config.replicates, 256, max(2**24 // (len(group) * _area(group)), 1))
    words = seed_words(config.seed)
    replicates = np.arange(count, dtype=np.uint32)
    index = group.index(size)
    drawn = _draw_one(words, replicates, index, group, config.distribution, config.dtype)
    init = _init(drawn, cell["start"])
    times = []
    for _ in range(3):
        started = time.perf_counter()
        jax.block_until_ready(_solve(config, cell["criterion"], drawn.candidates, init))
        times.append(time.perf_counter() - started)
    return min(times[1:]) / count


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _draw_one(
    words: Array, replicates: Array, index: int, group: Group, distribution: str, dtype: str
) -> Drawn:
    """One size of a group, still padded, so that the group's sizes share a compiled solver."""
    candidates, start = draw(words, replicates, group, distribution, dtype)
    listed = information_of(candidates)
    one = Candidates(listed.array[:, index], listed.present[index], listed.own_p[index])
    return Drawn(one, start[:, index])
