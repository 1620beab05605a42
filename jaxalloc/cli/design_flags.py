"""The flags of `jaxalloc design`, with the few that most people need first."""

import argparse
import functools

from jaxalloc.cli import inputs, response, values


def add_flags(parser: argparse.ArgumentParser) -> None:
    """Declare them all."""
    add = parser.add_argument_group("start here").add_argument
    about = "the candidates: CSV, TSV, xlsx or Parquet; - for standard input"
    add("file", nargs="?", metavar="FILE", help=about)
    add("--grid", nargs="+", action="extend", metavar="NAME=LEVELS", help=inputs.GRID_HELP)
    add("--model", metavar="FORMULA", help="by default the main effects of all columns")
    add(
        "--runs",
        type=values.runs,
        metavar="N",
        help="whole runs; without it, weights. 8,12,16 or 12:36:4 compares sizes; "
        "auto lets a budget set it",
    )
    add("--output", metavar="FILE", help="also write the design as .csv or .xlsx")
    _add_limits(parser)
    _add_criteria(parser)
    response.add_flags(parser)

    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["table", "csv", "json"], default="table", help="of standard output")
    add("--run-sheet", action="store_true", help="one line for each run, in random order")
    add("--plot", metavar="FILE", help="also draw the design and its sensitivity (png, pdf or svg)")
    add("--seed", type=int, default=0, metavar="S", help="for the search and the run order")
    inputs.add_test_flags(add)
    inputs.add_file_flags(parser)


def _add_limits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what may be run").add_argument
    add_several = functools.partial(add, nargs="+", action="extend")
    add_bound = functools.partial(add, type=values.number_or_name, metavar="LIMIT")
    add("--where", metavar="FILTER", help="keep the candidates that meet this, as in 'a + b <= 1'")
    add_several("--range", metavar="NAME=LOW:HIGH", help="a factor that may take any value")
    about = "run each candidate at most once"
    add("--no-repeats", dest="repeats", action="store_false", help=about)
    add_bound("--lower", help="least count or weight: a number, a share such as 10%%, or a column")
    add_bound("--upper", help="greatest count or weight, likewise")
    add_several("--budget", metavar="COLUMN=TOTAL", help="the most that a column may add up to")
    about = "site=A:10,B:20, site=A:70%%, unit=1 or site=equal; also with <= or >="
    add_several("--quota", metavar="COLUMN=RUNS", help=about)
    add("--blocks", type=values.blocks, metavar="N", help="this many blocks, or their sizes: 4,4,6")
    about = "of the runs, this many at the centre"
    add("--centre-runs", "--center-runs", type=int, default=0, metavar="N", help=about)
    add("--existing", metavar="FILE", help="runs already made: a row each, or with a count column")


def _add_criteria(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to estimate best (one of the first four)").add_argument
    about = "all parameters (D, the default, A or E), or predictions (I or G)"
    add("--criterion", choices=["D", "A", "E", "I", "G"], help=about)
    add("--subset", metavar="NAME,...", help="these parameters")
    add("--contrast", metavar="NAME=NUMBER,...", help="this combination of parameters")
    add("--predict-at", metavar="COLUMN=VALUE,...", help="the prediction at this condition")
    about = "with --predict-at, this quantile of the lifetime"
    add("--quantile", type=float, metavar="Q", help=about)
    add("--coded", action="store_true", help="A and E in coded units, whatever the columns' units")
    add("--average-over", choices=["candidates", "region"], default="candidates", help="for I")
