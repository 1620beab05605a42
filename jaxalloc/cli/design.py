"""`jaxalloc design`."""

import argparse
import contextlib
import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from jaxalloc import _interrupts
from jaxalloc._typing import DataFrame
from jaxalloc.cli import console, inputs, response, sizes, values
from jaxalloc.cli.compilation import speed_up_compilation
from jaxalloc.cli.design_flags import add_flags

if TYPE_CHECKING:
    from jaxalloc.planning.result import Design


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Declare the command."""
    about = "choose the runs of an experiment from a table of candidates"
    parser = commands.add_parser("design", help=about, description=about, allow_abbrev=False)
    parser.usage = (
        "jaxalloc design (FILE | --grid NAME=LEVELS ... | --range NAME=LOW:HIGH ...) "
        "[--model FORMULA] [--runs N] [--output FILE] [more]"
    )
    example = 'jaxalloc design candidates.csv --model "quadratic(a, b) + C(c)" --runs 24'
    parser.epilog = f"example: {example}"
    parser.set_defaults(run=_design)
    add_flags(parser)


def _design(arguments: argparse.Namespace) -> None:
    _take_back_file(arguments)
    lists = (arguments.file is not None) + (arguments.grid is not None)
    if lists > 1 or not (lists or arguments.range):
        raise ValueError("give either a file of candidates (- for standard input) or --grid")
    if arguments.run_sheet and arguments.runs is None and arguments.blocks is None:
        raise ValueError("--run-sheet needs --runs")
    if isinstance(arguments.runs, list) and (arguments.run_sheet or arguments.plot):
        raise ValueError("--run-sheet and --plot need one number of runs")
    speed_up_compilation()
    sources = (arguments.file, arguments.existing, arguments.draws)
    inputs.check_destinations(arguments.output, arguments.plot, sources)
    _interrupts.check()
    find = _finder(arguments)
    _say_if_slow(arguments)
    if isinstance(arguments.runs, list):
        return _compare_sizes(find, arguments)
    with _progress("finding the design"):
        found = find(runs=arguments.runs)
    _interrupts.check()
    return _show(found, arguments)


def _take_back_file(arguments: argparse.Namespace) -> None:
    """--budget and --quota take several values, and so also a file's name that follows them."""
    for given in (arguments.budget, arguments.quota):
        ends_in_name = given and len(given) > 1 and "=" not in given[-1]
        if ends_in_name and arguments.file is None and arguments.grid is None:
            arguments.file = given.pop()


def _say_if_slow(arguments: argparse.Namespace) -> None:
    if arguments.range and arguments.draws:
        slow = "On a range, the design is found a dozen times over all the draws"
        inputs.say_notes([f"{slow}, which can take up to a minute or more."], shown=False)


def _finder(arguments: argparse.Namespace) -> Callable[..., "Design"]:
    """`design`, with the arguments that the flags give."""
    from jaxalloc.planning.design import design
    from jaxalloc.planning.request import Request
    from jaxalloc.tables import files

    dialect = inputs.dialect_of(arguments)
    frame = None
    if arguments.file is not None:
        frame = files.read_table(arguments.file, dialect, arguments.drop_rows)
    elif arguments.grid and arguments.range:
        frame = inputs.grid_of(arguments.grid, None)  # the filter is needed for the ranges too
    elif arguments.grid:
        frame = inputs.grid_of(arguments.grid, arguments.where)
    readers: dict[str, Callable[[str], object]] = {
        "existing": lambda name: files.read_beside(name, dialect),
        "subset": values.items,
        "contrast": lambda text: values.numbers(text, "--contrast"),
        "predict_at": lambda text: values.pairs(text, "--predict-at"),
    }
    # Each flag that has the name of an argument of `design` is passed on.
    names = vars(arguments).keys() & {field.name for field in dataclasses.fields(Request)}
    options = {name: getattr(arguments, name) for name in names}
    for name, read in readers.items():
        options[name] = read(options[name]) if options[name] else None
    options |= response.options_of(arguments)
    options["ranges"] = values.guesses_in(arguments.range, "--range")
    return functools.partial(design, frame, **options)


@contextlib.contextmanager
def _progress(doing: str) -> Iterator[None]:
    """On a terminal, show that work is going on, and for how long."""
    if not sys.stderr.isatty():
        yield
        return
    from rich import console, progress

    columns = (progress.SpinnerColumn(), "{task.description}", progress.TimeElapsedColumn())
    with progress.Progress(*columns, console=console.Console(stderr=True), transient=True) as shown:
        shown.add_task(doing, total=None)
        yield


def _show(found: "Design", arguments: argparse.Namespace) -> None:
    from jaxalloc.planning.result import as_text, workings_of
    from jaxalloc.plot.designs import overview

    table = found.run_sheet(arguments.seed) if arguments.run_sheet else found.table
    workings = workings_of(found)
    if arguments.plot:
        overview(found, arguments.plot)
    names = [name for name in vars(found) if name not in ("table", "_workings")]
    figures = {name: inputs.plain(getattr(found, name)) for name in names}
    if workings.usage:
        figures["limits"] = [usage._asdict() for usage in workings.usage]
    if workings.scenarios:
        figures["scenarios"] = workings.scenarios
    inputs.say_notes(workings.notes, shown=arguments.format == "table")
    figures["notes"] = workings.notes
    _write(table, arguments, lambda: as_text(found, table), lambda rows: figures | {"design": rows})


def _compare_sizes(find: Callable[..., "Design"], arguments: argparse.Namespace) -> None:
    from jaxalloc.planning.terms import Test

    Test(effect=arguments.effect, level=arguments.level).check()
    designs: dict[int, Design | None] = {}
    failures = []
    for runs in arguments.runs:
        _interrupts.check()
        try:
            with _progress(f"finding the design with {runs} runs"):
                designs[runs] = find(runs=runs)
        except ValueError as error:
            failures.append(error)
            designs[runs] = None
    if len(failures) == len(arguments.runs):
        raise failures[-1]
    notes = dict.fromkeys(f"Some sizes have no design: {error}." for error in failures)
    inputs.say_notes(notes, shown=False)
    found = sizes.compare(designs, arguments.effect, arguments.level)
    if arguments.format != "table":
        inputs.say_notes(found.notes, shown=False)
    _write(found.table, arguments, lambda: found.text, lambda rows: rows)


def _write(
    table: DataFrame,
    arguments: argparse.Namespace,
    as_text: Callable[[], str],
    as_json: Callable[[list[dict[str, object]]], object],
) -> None:
    from jaxalloc.tables import output

    if arguments.output:
        output.write_table(table, arguments.output)
    if arguments.format == "csv":
        console.write_data(output.as_csv(table))
    elif arguments.format == "json":
        print(json.dumps(as_json(inputs.records(table)), indent=1, default=str))
    else:
        print(as_text())
