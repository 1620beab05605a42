"""`jaxalloc design`."""

import argparse
import contextlib
import functools
import json
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from jaxalloc import _interrupts
from jaxalloc._typing import DataFrame
from jaxalloc.cli import console, inputs, values
from jaxalloc.cli.compilation import speed_up_compilation
from jaxalloc.cli.design_flags import add_flags

if TYPE_CHECKING:
    from jaxalloc.planning.result import Design

_PASSED_ON = (
    "criterion",
    "quantile",
    "repeats",
    "lower",
    "upper",
    "family",
    "link",
    "censor_time",
    "seed",
    "budget",
    "quota",
    "blocks",
    "centre_runs",
    "mean",
    "worst_case",
    "coded",
    "average_over",
)
_FIGURES = (
    "model",
    "parameters",
    "numeric",
    "categorical",
    "criterion",
    "value",
    "efficiency_bound",
    "gain",
    "runs",
)


def add_commands(commands: Any) -> None:
    """Declare the command."""
    about = "choose the runs of an experiment from a table of candidates"
    parser = commands.add_parser(
        "design",
        help=about,
        description=about,
        usage=(
            "jaxalloc design (FILE | --grid NAME=LEVELS ...) [--model FORMULA] [--runs N] "
            "[--output FILE] [more]"
        ),
        epilog='example: jaxalloc design candidates.csv --model "quadratic(a, b) + C(c)" --runs 24',
        allow_abbrev=False,
    )
    parser.set_defaults(run=_design)
    add_flags(parser)


def _design(arguments: argparse.Namespace) -> None:
    _take_back_file(arguments)
    sources = (arguments.file is not None) + (arguments.grid is not None)
    if sources > 1 or not (sources or arguments.range):
        raise ValueError("give either a file of candidates (- for standard input) or --grid")
    if arguments.run_sheet and arguments.runs is None and arguments.blocks is None:
        raise ValueError("--run-sheet needs --runs")
    if isinstance(arguments.runs, list) and (arguments.run_sheet or arguments.plot):
        raise ValueError("--run-sheet and --plot need one number of runs")
    speed_up_compilation()
    inputs.check_destinations(
        arguments.output, arguments.plot, (arguments.file, arguments.existing, arguments.draws)
    )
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
    if arguments.worst_case or arguments.criterion in ("E", "G"):
        slow = "E, G and worst cases are compiled for each new size of problem"
    elif arguments.range and arguments.draws:
        slow = "On a range, the design is found a dozen times over all the draws"
    else:
        return
    inputs.say_notes([f"{slow}, which can take up to a minute or more."], shown=False)


def _finder(arguments: argparse.Namespace) -> Callable[..., "Design"]:
    """`design`, with everything but the runs."""
    from jaxalloc.planning.design import design
    from jaxalloc.tables import files

    dialect, frame, where = inputs.dialect_of(arguments), None, arguments.where
    if arguments.file is not None:
        frame = files.read_table(arguments.file, dialect, arguments.drop_rows)
    elif arguments.grid and arguments.range:
        frame = inputs.grid_of(arguments.grid, None)  # the filter is needed for the ranges too
    elif arguments.grid:
        frame = inputs.grid_of(arguments.grid, where)
    readers: dict[str, Callable[[str], Any]] = {
        "existing": lambda name: files.read_beside(name, dialect),
        "draws": lambda name: files.read_beside(name, dialect),
        "subset": values.items,
        "contrast": lambda text: values.numbers(text, "--contrast"),
        "predict_at": lambda text: values.pairs(text, "--predict-at"),
        "beta": values.beta,
        "sigma": lambda text: values.guess(text, "--sigma"),
        "alpha": lambda text: values.guess(text, "--alpha"),
    }
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    options |= {
        name: read(text) for name, read in readers.items() if (text := getattr(arguments, name))
    }
    for name, flag, texts in (
        ("theta", "--theta", arguments.theta),
        ("ranges", "--range", arguments.range),
    ):
        options[name] = values.guesses(",".join(texts), flag) if texts else None
    return functools.partial(design, frame, arguments.model, where=where, **options)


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

    table, workings = (
        found.run_sheet(arguments.seed) if arguments.run_sheet else found.table,
        workings_of(found),
    )
    if arguments.plot:
        overview(found, arguments.plot)
    figures = {name: inputs.plain(getattr(found, name)) for name in _FIGURES}
    if workings.usage:
        figures["limits"] = [usage._asdict() for usage in workings.usage]
    if workings.scenarios:
        figures["scenarios"] = workings.scenarios
    inputs.say_notes(workings.notes, shown=arguments.format == "table")
    _write(
        table,
        arguments,
        lambda: as_text(found, table),
        lambda rows: figures | {"notes": workings.notes, "design": rows},
    )


def _compare_sizes(find: Callable[..., "Design"], arguments: argparse.Namespace) -> None:
    import pandas as pd

    from jaxalloc.planning.result import workings_of

    lines, failures = [], []
    for runs in arguments.runs:
        _interrupts.check()
        try:
            with _progress(f"finding the design with {runs} runs"):
                found = find(runs=runs)
        except ValueError as error:
            failures.append(error)
            lines.append({"runs": runs})
            continue
        lines.append(
            {"runs": runs, "value": found.value, "efficiency_bound": found.efficiency_bound}
        )
        with contextlib.suppress(ValueError):  # a design for one aim may not fit the whole model
            if workings_of(found).is_linear:
                report = found.report(effect=arguments.effect, level=arguments.level)
                lines[-1] |= {
                    "d_efficiency": report.d_efficiency,
                    "residual_df": report.residual_df,
                    "least_power": report.terms.power.min(),
                }
    if len(failures) == len(lines):
        raise failures[-1]
    inputs.say_notes(
        dict.fromkeys(f"Some sizes have no design: {error}." for error in failures), shown=False
    )
    table = pd.DataFrame(
        lines,
        columns=["runs", "value", "efficiency_bound", "d_efficiency", "residual_df", "least_power"],
    )
    table["residual_df"] = table["residual_df"].astype("Int64")
    legend = (
        "efficiency bound: against the best design of that size. d efficiency: per run, "
        "in coded units.\n"
        f"least power: of any term, for an effect of {arguments.effect:g} standard "
        "deviations; aim for 0.8."
    )
    shown = table.astype({"residual_df": float}).rename(columns=lambda name: name.replace("_", " "))
    text = shown.to_string(index=False, na_rep="-", float_format="{:.4g}".format)
    _write(table, arguments, lambda: f"{text}\n\n{legend}", lambda rows: rows)


def _write(
    table: DataFrame,
    arguments: argparse.Namespace,
    as_text: Callable[[], str],
    as_json: Callable[[list[Any]], object],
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
