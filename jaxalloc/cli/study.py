"""`jaxalloc study` and `jaxalloc summary`."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from jaxalloc import _interrupts

if TYPE_CHECKING:
    from jaxalloc.study.summary import Summary

_SETTINGS = ("replicates", "seed", "method", "backend", "dtype")


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Declare both commands."""
    about = "run the paper's Monte Carlo study, or one from a config file"
    study = commands.add_parser("study", help=about, description=about, allow_abbrev=False)
    study.usage = "%(prog)s [CONFIG] [--replicates N] [--out DIR] [--plot FILE] [more]"
    study.set_defaults(run=_study)
    add = study.add_argument_group("start here").add_argument
    add("config", nargs="?", metavar="CONFIG", help="a TOML file; by default the paper's settings")
    add("--replicates", type=int, metavar="N", help="problems in each cell (default 50)")
    add("--out", metavar="DIR", help="store a row for each problem; the same command resumes")
    _add_output_flags(add)
    add = study.add_argument_group("how it is run").add_argument
    add("--seed", type=int, metavar="S", help="default 0")
    add("--method", choices=["multiplicative", "interior-point"], help="default multiplicative")
    add("--backend", choices=["auto", "xla", "native"], help="default auto")
    add("--dtype", choices=["float64", "float32"], help="default float64")
    add("--time-cells", action="store_true", help="also measure seconds per problem, cell by cell")
    add("--weights", action="store_true", help="with --out, store the weights too")
    add("--block-size", type=int, metavar="N", help="replicates at a time; changes no result")
    add = study.add_argument_group("several hosts (run the same command on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    add("--bind", metavar="ADDRESS:PORT", help="its own address for that, if it is another")
    add("--num-processes", type=int, metavar="N", help="how many there are")
    add("--process-id", type=int, metavar="I", help="this one's index, from 0")
    add("--slurm", action="store_true", help="take those three from Slurm's environment")

    about = "print the table of a stored study, without solving again"
    summary = commands.add_parser("summary", help=about, description=about, allow_abbrev=False)
    summary.set_defaults(run=_summary)
    summary.add_argument("folder", metavar="DIR", help="a folder written by study --out")
    _add_output_flags(summary.add_argument)


def _add_output_flags(add: Callable[..., object]) -> None:
    add("--format", choices=["table", "csv", "json"], default="table", help="of standard output")
    add("--plot", metavar="FILE", help="also draw the study (png, pdf or svg)")


def _study(arguments: argparse.Namespace) -> None:
    import jax

    from jaxalloc import study
    from jaxalloc.cli.cluster import joined
    from jaxalloc.native.library import REMEDY, backend_info
    from jaxalloc.plot.canvas import check_path

    _interrupts.check()
    config = study.Config.from_toml(arguments.config) if arguments.config else study.Config()
    given = vars(arguments)
    settings = {name: given[name] for name in _SETTINGS if given[name] is not None}
    if settings.get("backend", config.backend) == "native" and not backend_info().native:
        raise ValueError(f"the native backend is not available: {backend_info().reason}. {REMEDY}")
    if arguments.plot:
        check_path(arguments.plot)
    options = {name: given[name] for name in ("out", "weights", "block_size", "time_cells")}
    with joined(arguments):
        with _progress_bar() as progress:
            summary = study.run(config, progress=progress, **options, **settings)
        leading = jax.process_index() == 0
    if leading:
        _show(summary, arguments)


def _summary(arguments: argparse.Namespace) -> None:
    from jaxalloc import study
    from jaxalloc.plot.canvas import check_path

    if arguments.plot:
        check_path(arguments.plot)
    _show(study.load(arguments.folder), arguments)


def _show(summary: "Summary", arguments: argparse.Namespace) -> None:
    from jaxalloc import plot
    from jaxalloc.cli.tables import print_summary

    _interrupts.check()
    print_summary(summary, arguments.format)
    if arguments.plot:
        plot.study(summary, arguments.plot)


@contextlib.contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import console, progress

    columns = (
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TextColumn("{task.fields[rate]:,.0f} problems/s,"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None, rate=0)

        def update(done: int, total: int) -> None:
            rate = bar.tasks[0].speed or done / (bar.tasks[0].elapsed or 1)
            bar.update(task, completed=done, total=total, rate=rate)

        yield update
