"""What `design` and `report` share: their tables, their destinations and their notes."""

import argparse
import math
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

from jaxalloc._text import printable
from jaxalloc._typing import DataFrame

if TYPE_CHECKING:
    from jaxalloc.tables.files import Dialect

GRID_HELP = "instead of a file: temp=20:80:10 (in steps of 10), dose=0:1/5 (5 levels), catalyst=A,B"


def add_test_flags(add: Callable[..., object]) -> None:
    """Declare the flags of a power."""
    about = "for power: the change to find, in standard deviations (2)"
    add("--effect", type=float, default=2.0, metavar="SD", help=about)
    about = "for power: the level of the tests (0.05)"
    add("--level", type=float, default=0.05, metavar="ALPHA", help=about)


def add_file_flags(parser: argparse.ArgumentParser) -> None:
    """Declare the flags of a `Dialect`, and --drop-rows."""
    group = parser.add_argument_group("how FILE is written, where that cannot be detected")
    add = group.add_argument
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--delimiter", metavar="CHAR", help="such as ';', tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add("--thousands", choices=list("., '"), metavar="MARK", help="the separator of thousands")
    add("--header-row", type=int, metavar="N", help="the row of column names, from 1")
    add("--sheet", metavar="NAME", help="of an xlsx file")
    add("--drop-rows", metavar="ROWS", help="leave these out: such as 2,10-12, or hidden")


def dialect_of(arguments: argparse.Namespace) -> "Dialect":
    """What the flags settle about the files."""
    from jaxalloc.tables.files import Dialect

    return Dialect(*(getattr(arguments, name) for name in Dialect._fields))


def grid_of(specifications: Sequence[str], where: str | None) -> DataFrame:
    """The rows of --grid that meet the filter."""
    from jaxalloc.formulas.filters import grid_where
    from jaxalloc.tables import grid

    factors = grid.read_factors(specifications, filtered=where is not None)
    return grid.build_grid(factors) if where is None else grid_where(factors, where)


def check_destinations(output: str | None, plot: str | None, sources: Iterable[str | None]) -> None:
    """Raise now if a result could not be written later, or would replace an input."""
    from jaxalloc.plot.canvas import check_path
    from jaxalloc.tables.output import check_output

    inputs = [0 if source == "-" else source for source in sources if source]
    for path, check in ((output, check_output), (plot, check_path)):
        if path is None:
            continue
        if os.path.exists(path) and any(
            os.path.samestat(os.stat(path), os.stat(source)) for source in inputs
        ):
            raise ValueError(f"{path} is an input, and would be overwritten; choose another name")
        check(path)


def say_notes(notes: Iterable[str], shown: bool) -> None:
    """On a terminal where the account has `shown` them, once is enough."""
    if not (shown and sys.stdout.isatty() and sys.stderr.isatty()):
        for note in notes:
            print(f"jaxalloc: note: {printable(note)}", file=sys.stderr)


def plain(value: object) -> object:
    """JSON has no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def records(table: DataFrame) -> list[dict[str, object]]:
    """A table's rows for JSON."""
    from jaxalloc.tables.output import cells_of

    return [dict(zip(table.columns, map(plain, row), strict=True)) for row in cells_of(table)]
