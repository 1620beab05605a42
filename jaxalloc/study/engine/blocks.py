"""Run a sweep block by block, over all devices and hosts, storing and resuming as it goes."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxalloc import _interrupts
from jaxalloc._device import on_cpu
from jaxalloc._inputs import check_whole
from jaxalloc._options import option
from jaxalloc._typing import PathLike
from jaxalloc.solution import Solution
from jaxalloc.study.engine import folder, hosts, parts
from jaxalloc.study.engine.keys import seed_words
from jaxalloc.study.engine.probes import Prober
from jaxalloc.study.engine.tally import Block, Record, Tally

Program = Callable[..., dict[str, Array]]
"""From the seed's words and replicate numbers (n,) to result columns (n, cells)."""

Progress = Callable[[int, int], None]
"""Called with the problems that this process has solved so far, and all that it has to."""

_CPU_ENTRIES, _GPU_ENTRIES = 1 << 24, 1 << 26  # drawn at once on a host, or on each accelerator
_BLOCK_PROBLEMS = 1 << 18
_BLOCKS_APART = 8  # hosts wait for each other after this many blocks, which take seconds each


class Plan(NamedTuple):
    """A sweep, as the engine needs to know it."""

    program: Program
    config: Record  # with at least `replicates` and `seed`
    cells: list[Record]
    measures: list[str]  # the columns to average
    lengths: list[int] | None  # each cell's k, if weights are stored
    entries: int  # numbers in one replicate's candidates
    prober: Prober | None = None  # of the user's functions, if there is a folder to guard


def columns(solution: Solution, width: int | None) -> dict[str, Array]:
    """A solution's stored columns. The weights are among them, padded, if `width` is given."""
    names = ("iterations", "status", "value", "efficiency_bound")
    found = {name: getattr(solution, name) for name in names}
    if width is not None:
        padding = [(0, 0)] * solution.value.ndim + [(0, width - solution.weights.shape[-1])]
        found["weights"] = jax.numpy.pad(solution.weights, padding)
    return found


def execute(
    plan: Plan, out: PathLike | None, block_size: int | None, progress: Progress | None
) -> tuple[Record, Tally]:
    """Compute the replicates that `out` lacks, and tally them all."""
    if block_size is not None:
        check_whole(block_size, "block_size", 1)
    weights = plan.lengths is not None
    if weights and out is None:
        raise ValueError(f"weights are stored, not summarised: name a folder with {option('out')}")
    manifest = folder.new_manifest(plan.config, plan.cells, plan.measures, weights, plan.prober)
    path = None if out is None else Path(out)
    tally = Tally(len(plan.cells), plan.measures)
    wanted = plan.config["replicates"]
    mine = slice(jax.process_index(), None, jax.process_count())
    with _interrupts.remembered(), contextlib.ExitStack() as held:
        with hosts.failing_together():
            if path is not None:
                parts.arrow()
            if path is not None and jax.process_index() == 0:
                held.enter_context(folder.claimed(path, manifest, plan.prober))
        with hosts.failing_together():
            if path is not None and jax.process_index() > 0:
                held.enter_context(folder.locked(path / f"{folder.LOCK}-{jax.process_index()}"))
            listed = [] if path is None else parts.list_parts(path)
        stored = [part for part in listed if part.first < wanted]
        size = block_size or _block_size(plan, wanted)
        views = hosts.gather([plan.config, plan.cells, size, [part.path.name for part in stored]])
        if any(view != views[0] for view in views):
            raise ValueError(
                "the processes disagree: each needs the same command, the same number of devices "
                "and, with a folder, one that all of them share"
            )
        everyone = list(_missing(stored, wanted, size))
        rounds = len(everyone) // jax.process_count()
        pace = hosts.Pace()
        for part in stored[mine]:
            tally.add(parts.read_part(part, plan.measures, wanted))
            _interrupts.check()
        for done, (first, block) in enumerate(_computed(plan, everyone[mine], progress), 1):
            if path is not None:
                parts.write_part(path, first, block, plan.cells, plan.lengths)
            tally.add(block)
            _interrupts.check()
            if done <= rounds and done % _BLOCKS_APART == 0:
                pace.wait()
        pace.check()
        for index, state in enumerate(hosts.gather(tally.state())):
            if index != jax.process_index():
                tally.merge(state)
    return manifest, tally


def _block_size(plan: Plan, wanted: int) -> int:
    """The fewest equal blocks that fit in memory, and at least one for every host."""
    devices = jax.local_device_count()
    entries = _CPU_ENTRIES if on_cpu() else _GPU_ENTRIES * devices
    most = min(entries // plan.entries, _BLOCK_PROBLEMS // len(plan.cells))
    count = -(-wanted // (max(most, devices) * jax.process_count())) * jax.process_count()
    return -(-wanted // count)


def _missing(stored: Sequence[parts.Part], wanted: int, size: int) -> Iterator[range]:
    edges = [0, *(edge for part in stored for edge in (part.first, part.end)), wanted]
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        for start in range(first, end, size):
            yield range(start, min(start + size, end))


def _computed(
    plan: Plan, blocks: list[range], progress: Progress | None
) -> Iterator[tuple[int, Block]]:
    """Each block's results. The next block is already running while the caller stores this one."""
    if not blocks:
        return
    mesh = Mesh(np.array(jax.local_devices()), ("replicates",))
    size = -(-max(map(len, blocks)) // mesh.size) * mesh.size  # one shape, so one compilation
    split = NamedSharding(mesh, PartitionSpec("replicates"))
    program = _sharded(plan.program, mesh)
    words = seed_words(plan.config["seed"])
    total = sum(map(len, blocks)) * len(plan.cells)
    done = 0

    def launch(block: range) -> dict[str, Array]:
        replicates = np.minimum(np.arange(size) + block.start, block[-1]).astype(np.uint32)
        return program(words, jax.device_put(replicates, split))

    if progress:
        progress(0, total)
    running = launch(blocks[0])
    for index, block in enumerate(blocks):
        results = {name: np.asarray(column)[: len(block)] for name, column in running.items()}
        if index + 1 < len(blocks):
            running = launch(blocks[index + 1])
        yield block.start, results
        done += len(block) * len(plan.cells)
        if progress:
            progress(done, total)


@functools.lru_cache(maxsize=8)
def _sharded(program: Program, mesh: Mesh) -> Program:
    """Each device runs the whole program on its own replicates, and waits for no other."""
    split = PartitionSpec("replicates")
    specs = (PartitionSpec(), split)
    sharded = jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return jax.jit(sharded)
