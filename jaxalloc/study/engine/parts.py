"""One Parquet part: every cell's results for a range of replicates."""

import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._files import write_atomically
from jaxalloc.solution import Status
from jaxalloc.study.engine.tally import Block

_NAME = re.compile(r"part-(\d{10})-(\d{10})-([0-9a-f]{8})\.parquet")
_STATUS_NAMES = [status.name for status in Status]
_COLUMN_ORDER = {"iterations": -3, "status": -2, "value": -1, "weights": 1}  # any other has 0


class Part(NamedTuple):
    """A stored file. Its name gives the replicates it holds and the CRC-32 of its bytes."""

    first: int
    end: int
    checksum: int
    path: Path

    def intact(self) -> bool:
        """Whether the file is as it was written."""
        return zlib.crc32(self.path.read_bytes()) == self.checksum


def arrow() -> tuple[ModuleType, ModuleType]:
    """The pyarrow and pyarrow.parquet modules."""
    return optional("pyarrow", "Storing a sweep"), optional("pyarrow.parquet", "Storing a sweep")


def list_parts(folder: Path) -> list[Part]:
    """The folder's parts, in order of replicate."""
    matches = ((_NAME.fullmatch(path.name), path) for path in folder.iterdir())
    return sorted(Part(int(m[1]), int(m[2]), int(m[3], 16), path) for m, path in matches if m)


def write_part(
    folder: Path,
    first: int,
    block: Block,
    cells: Sequence[Mapping[str, object]],
    lengths: Sequence[int] | None,
) -> None:
    """Store a block, by replicate and then by cell. `lengths` are the cells' numbers of weights."""
    pa, parquet = arrow()
    count = len(block["status"])
    cell_of_row = np.tile(np.arange(len(cells)), count)
    columns = {
        name: pa.array([cell[name] for cell in cells]).take(cell_of_row) for name in cells[0]
    }
    columns["replicate"] = np.arange(first, first + count).repeat(len(cells))
    for name in sorted(block, key=lambda name: (_COLUMN_ORDER.get(name, 0), name)):
        values = block[name]
        if name == "status":
            columns[name] = pa.array(_STATUS_NAMES).take(values.ravel())
        elif name == "weights" and lengths is not None:
            real = np.arange(values.shape[-1]) < np.array(lengths)[:, None]
            offsets = np.concatenate([[0], np.cumsum(np.array(lengths)[cell_of_row])])
            columns[name] = pa.ListArray.from_arrays(offsets, values[:, real].ravel())
        else:
            columns[name] = values.ravel()
    sink = pa.BufferOutputStream()
    parquet.write_table(pa.table(columns), sink, use_dictionary=[*cells[0], "status"])
    content = sink.getvalue().to_pybytes()
    name = f"part-{first:010d}-{first + count:010d}-{zlib.crc32(content):08x}.parquet"
    write_atomically(folder / name, content)


def read_part(part: Part, measures: Sequence[str], end: int) -> Block:
    """The columns that a tally needs, for the part's replicates below `end`."""
    pa, parquet = arrow()
    names = list(dict.fromkeys(["status", "efficiency_bound", *measures]))
    with parquet.ParquetFile(part.path) as file:
        table = file.read(names)
    columns = {name: table[name] for name in names}
    compute = optional("pyarrow.compute", "Reading a sweep")
    columns["status"] = compute.index_in(table["status"], pa.array(_STATUS_NAMES))
    return {
        name: column.to_numpy().reshape(part.end - part.first, -1)[: end - part.first]
        for name, column in columns.items()
    }
