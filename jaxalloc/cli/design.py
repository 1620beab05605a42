"""`jaxalloc design`."""

import argparse
import json
import math
import os
import re
import sys
from typing import Any

from jaxalloc import _interrupts
from jaxalloc.cli.compilation import speed_up_compilation

_PASSED_ON = (
    "runs",
    "criterion",
    "quantile",
    "repeats",
    "lower",
    "upper",
    "family",
    "link",
    "sigma",
    "alpha",
    "censor_time",
    "seed",
)


def add_commands(commands: Any) -> None:
    """Declare the command."""
    about = "choose the runs of an experiment from a table of candidates"
    example = 'example: jaxalloc design candidates.csv --model "quadratic(a, b) + C(c)" --runs 24'
    parser = commands.add_parser(
        "design", help=about, description=about, epilog=example, allow_abbrev=False
    )
    parser.set_defaults(run=_design)
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="CSV, TSV, xlsx or Parquet; - for standard input")
    add(
        "--grid",
        nargs="+",
        action="extend",
        metavar="NAME=LEVELS",
        help="instead of a file: temp=20:80:10 (in steps of 10), dose=0:1/5 (5 levels), "
        "catalyst=A,B",
    )
    add("--where", metavar="FILTER", help="keep the candidates that meet this, as in 'a + b <= 1'")
    add("--model", metavar="FORMULA", help="by default the main effects of all columns")

    add = parser.add_argument_group("runs").add_argument
    add("--runs", type=int, metavar="N", help="whole runs; without it the result is weights")
    add(
        "--no-repeats", dest="repeats", action="store_false", help="run each candidate at most once"
    )
    add(
        "--lower",
        type=_number_or_name,
        metavar="LIMIT",
        help="least count or weight: a number or a column",
    )
    add("--upper", type=_number_or_name, metavar="LIMIT", help="greatest count or weight, likewise")
    add("--existing", metavar="FILE", help="runs already made: a row each, or with a count column")
    add("--seed", type=int, default=0, metavar="S", help="for the search and the run order")

    add = parser.add_argument_group("what to estimate best (one of the first four)").add_argument
    add(
        "--criterion",
        choices=["D", "A", "I"],
        help="all parameters (D, the default, or A), or predictions (I)",
    )
    add("--subset", metavar="NAME,...", help="these parameters")
    add("--contrast", metavar="NAME=NUMBER,...", help="this combination of parameters")
    add("--predict-at", metavar="COLUMN=VALUE,...", help="the prediction at this condition")
    add(
        "--quantile",
        type=float,
        metavar="Q",
        help="with --predict-at, this quantile of the lifetime",
    )

    add = parser.add_argument_group("the response, and its planning values").add_argument
    add(
        "--family",
        default="gaussian",
        metavar="NAME",
        help="gaussian (default), binomial, poisson, gamma, normal, weibull or birnbaum-saunders",
    )
    add("--link", metavar="NAME", help="logit, probit, cloglog, log, inverse or identity")
    add("--beta", metavar="NAME=NUMBER,...", help="the terms' coefficients, by name or in order")
    add("--sigma", type=float, help="the normal or Weibull scale")
    add("--alpha", type=float, help="the Birnbaum-Saunders shape")
    add(
        "--censor-time",
        type=_number_or_name,
        metavar="TIME",
        help="when the test ends: a number or a column",
    )

    add = parser.add_argument_group("output").add_argument
    add("--format", choices=["table", "csv", "json"], default="table", help="of standard output")
    add("--output", metavar="FILE", help="also write the design as .csv or .xlsx")
    add("--run-sheet", action="store_true", help="one line for each run, in random order")
    add("--plot", metavar="FILE", help="also draw the design and its sensitivity (png, pdf or svg)")

    add = parser.add_argument_group(
        "how FILE is written, where that cannot be detected"
    ).add_argument
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--delimiter", metavar="CHAR", help="such as ';' or tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or ,")
    add(
        "--thousands",
        choices=[".", ",", " ", "'"],
        metavar="MARK",
        help="the separator of thousands",
    )
    add("--header-row", type=int, metavar="N", help="the row of column names, from 1")
    add("--sheet", metavar="NAME", help="of an xlsx file")
    add("--drop-rows", metavar="ROWS", help="leave these out: such as 2,10-12, or hidden")
    # Otherwise argparse takes a list such as -3,0.5 for an option.
    parser._negative_number_matcher = re.compile(r"^-\.?\d")


def _design(arguments: argparse.Namespace) -> None:
    if (arguments.file is None) == (arguments.grid is None):
        raise ValueError("give either a file of candidates (- for standard input) or --grid")
    if arguments.run_sheet and arguments.runs is None:
        raise ValueError("--run-sheet needs --runs")
    speed_up_compilation()
    from jaxalloc.formulas.filters import grid_where
    from jaxalloc.planning.design import design
    from jaxalloc.planning.result import as_text, printable, workings_of
    from jaxalloc.plot.designs import overview
    from jaxalloc.tables import files, grid, output

    _interrupts.check()
    _check_destinations(arguments)
    dialect = files.Dialect(*(getattr(arguments, name) for name in files.Dialect._fields))
    if arguments.file is not None:
        frame = files.read_table(arguments.file, dialect, arguments.drop_rows)
    elif arguments.where is None:
        frame = grid.build_grid(grid.read_factors(arguments.grid))
    else:
        frame = grid_where(grid.read_factors(arguments.grid), arguments.where)
    existing = files.read_beside(arguments.existing, dialect) if arguments.existing else None
    found = design(
        frame,
        arguments.model,
        existing=existing,
        where=None if arguments.grid else arguments.where,
        subset=arguments.subset and _items(arguments.subset),
        contrast=arguments.contrast and _numbers(arguments.contrast, "--contrast"),
        predict_at=arguments.predict_at and _pairs(arguments.predict_at, "--predict-at"),
        beta=arguments.beta and _beta(arguments.beta),
        **{name: getattr(arguments, name) for name in _PASSED_ON},
    )
    table = found.run_sheet(arguments.seed) if arguments.run_sheet else found.table
    _interrupts.check()
    if arguments.plot:
        overview(found, arguments.plot)
    if arguments.output:
        output.write_table(table, arguments.output)
    notes = workings_of(found).notes
    # On a terminal the account shows the notes, and once is enough.
    if not (arguments.format == "table" and sys.stdout.isatty() and sys.stderr.isatty()):
        for note in notes:
            print(f"jaxalloc: note: {printable(note)}", file=sys.stderr)
    if arguments.format == "csv":
        sys.stdout.write(output.as_csv(table))
    elif arguments.format == "json":
        print(json.dumps(_as_json(found, table, notes), indent=1, default=str))
    else:
        print(as_text(found, table))


def _check_destinations(arguments: argparse.Namespace) -> None:
    from jaxalloc.plot.canvas import check_path
    from jaxalloc.tables.output import check_output

    for path, check in ((arguments.output, check_output), (arguments.plot, check_path)):
        if path is None:
            continue
        for source in filter(None, (arguments.file, arguments.existing)):
            if os.path.exists(path) and os.path.samestat(
                os.stat(path), os.stat(0 if source == "-" else source)
            ):
                raise ValueError(
                    f"{path} is an input, and would be overwritten; choose another name"
                )
        check(path)


def _as_json(found: Any, table: Any, notes: list[str]) -> dict[str, Any]:
    names = (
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

    def plain(cell: Any) -> Any:
        return None if isinstance(cell, float) and not math.isfinite(cell) else cell

    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return {name: plain(getattr(found, name)) for name in names} | {
        "notes": notes,
        "design": [dict(zip(table.columns, map(plain, row), strict=True)) for row in rows],
    }


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _items(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    return [item.strip() for item in re.split(r",(?![^\[(]*[\])])", text)]


def _pairs(text: str, flag: str) -> dict[str, str]:
    pairs = [item.rpartition("=") for item in _items(text)]
    if not all(name and value for name, _, value in pairs):
        raise ValueError(f"{flag} takes NAME=VALUE pairs with commas between them, not {text!r}")
    return {name.strip().strip("`"): value.strip() for name, _, value in pairs}


def _numbers(text: str, flag: str) -> dict[str, float]:
    return {name: _number(value, flag) for name, value in _pairs(text, flag).items()}


def _beta(text: str) -> dict[str, float] | list[float]:
    return (
        _numbers(text, "--beta")
        if "=" in text
        else [_number(item, "--beta") for item in _items(text)]
    )


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise ValueError(f"{flag} holds {text!r}, which is not a number") from error
