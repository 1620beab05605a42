"""`jaxalloc report`."""

import argparse
import json

from jaxalloc.cli import console, inputs, response, values
from jaxalloc.cli.compilation import speed_up_compilation

_LAYOUT = ("model", "factors", "blocks", "runs")
_EFFICIENCIES = ("d_efficiency", "a_efficiency", "g_efficiency")
_FIGURES = (*_LAYOUT, *_EFFICIENCIES, "mean_variance", "residual_df", "efficiency_bound", "notes")


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Declare the command."""
    about = "judge a design that you already have"
    parser = commands.add_parser("report", help=about, description=about, allow_abbrev=False)
    parser.epilog = 'example: jaxalloc report runs.csv --model "a * b + C(c)"'
    parser.set_defaults(run=_report)
    add = parser.add_argument
    add("file", metavar="FILE", help="the runs: a row for each, or with a count column")
    about = "by default the main effects of all columns, but for run orders and the like"
    add("--model", metavar="FORMULA", help=about)
    either = parser.add_mutually_exclusive_group().add_argument
    either("--candidates", metavar="FILE", help="the conditions that could have been run")
    either("--grid", nargs="+", action="extend", metavar="NAME=LEVELS", help=inputs.GRID_HELP)
    about = "the runs' fixed blocks, or none; by default a column named block or blocks"
    add("--blocks", metavar="COLUMN,...", help=about)
    inputs.add_test_flags(add)
    add("--format", choices=["table", "csv", "json"], default="table", help="csv gives the terms")
    add("--plot", metavar="FILE", help="also draw the correlations and the variances of prediction")
    response.add_flags(parser)
    inputs.add_file_flags(parser)


def _report(arguments: argparse.Namespace) -> None:
    speed_up_compilation()
    from jaxalloc import plot
    from jaxalloc.planning.report import report
    from jaxalloc.planning.report_result import factors_as_text
    from jaxalloc.tables import files, output

    sources = (arguments.file, arguments.candidates, arguments.draws)
    inputs.check_destinations(None, arguments.plot, sources)
    dialect = inputs.dialect_of(arguments)
    runs = files.read_table(arguments.file, dialect, arguments.drop_rows)
    candidates = None
    if arguments.candidates:
        candidates = files.read_beside(arguments.candidates, dialect)
    elif arguments.grid:
        candidates = inputs.grid_of(arguments.grid, None)
    blocks = arguments.blocks
    if blocks is not None and blocks not in runs:
        blocks = [] if blocks == "none" else values.items(blocks)
    found = report(
        runs,
        arguments.model,
        candidates=candidates,
        effect=arguments.effect,
        level=arguments.level,
        blocks=blocks,
        **response.options_of(arguments),
    )
    if arguments.plot:
        plot.report(found, arguments.plot)
    if arguments.format == "table":
        return print(found)
    inputs.say_notes([f"The factors are {factors_as_text(found)}.", *found.notes], shown=False)
    if arguments.format == "csv":
        return console.write_data(output.as_csv(found.terms))
    figures = {name: inputs.plain(getattr(found, name)) for name in _FIGURES}
    if not found.is_coded:
        figures["assumptions"] = found.assumptions
    return print(json.dumps(figures | {"terms": inputs.records(found.terms)}, indent=1))
