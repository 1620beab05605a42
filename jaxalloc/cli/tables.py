"""Print a sweep's summary."""

import csv
import io
import json

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxalloc.cli.console import write_data
from jaxalloc.study.engine.tally import Record
from jaxalloc.study.summary import Summary

_TITLES = {"D": "Table 1: D-optimality", "A": "Table 2: A-optimality"}


def print_summary(summary: Summary, style: str) -> None:
    """Write the records to standard output as "table", "csv" or "json"."""
    records = summary.records
    if style == "json":
        print(json.dumps(records, indent=1))
    elif style == "csv":
        text = io.StringIO()
        writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
        write_data(text.getvalue())
    else:
        # Wide enough that no figure is ever cut short.
        console = Console(width=1000, highlight=False, markup=False, emoji=False)
        if "sizes" in summary.config:
            for criterion in summary.config["criteria"]:
                _print_criterion(console, summary, criterion)
            _print_notes(console, summary)
        else:
            rows = [[_figure(value, ".6g") for value in record.values()] for record in records]
            console.print(_table(list(records[0]), rows))


def _print_criterion(console: Console, summary: Summary, criterion: str) -> None:
    starts = summary.config["starts"]
    compared = "z" in summary.records[0]
    timed = "seconds_per_problem" in summary.records[0]
    headings = ["k", "p"]
    if compared:
        headings.append("published\nmean (sd)")
        if timed:
            headings.append("published\nseconds")
    own = [name for name, shown in (("z", compared), ("bound", True), ("seconds", timed)) if shown]
    for start in starts:
        headings += [f"{start} start\nmean (sd)", *own]
    records = [record for record in summary.records if record["criterion"] == criterion]
    found = {(record["start"], record["k"], record["p"]): record for record in records}
    bound_style = ".3f" if summary.config["stop"] == "step" else ".9f"
    rows = []
    for k, p in summary.config["sizes"]:
        first = found[starts[0], k, p]
        row = [str(k), str(p)]
        if compared:
            row.append(_spread(first, "published"))
            if timed:
                row.append(_figure(first["published_seconds"], ".3f"))
        for record in (found[start, k, p] for start in starts):
            failed = f" [{record['not_converged']}!]" if record["not_converged"] else ""
            figures = {
                "z": _figure(record.get("z"), "+.1f"),
                "bound": _figure(record["efficiency_bound_median"], bound_style),
                "seconds": _figure(record.get("seconds_per_problem"), ".1e"),
            }
            row += [_spread(record, "iterations") + failed, *(figures[name] for name in own)]
        rows.append(row)
    title = _TITLES[criterion] if compared else f"{criterion}-optimality"
    console.print(f"{title}, number of updates")
    console.print(_table(headings, rows))
    console.print()


def _print_notes(console: Console, summary: Summary) -> None:
    config, records = summary.config, summary.records
    problems, failed = (sum(r[key] for r in records) for key in ("replicates", "not_converged"))
    console.print(
        f"{records[0]['replicates']:,} replicates, seed {config['seed']}, {config['method']}, "
        f"{config['stop']} rule at {config['tol']:g}. bound: our median efficiency bound."
    )
    scores = [(start, summary.rms_z(start)) for start in config["starts"]]
    if any(score is not None for _, score in scores):
        console.print(
            "The paper's text states the uniform start, but its tables fit the random one."
        )
        listed = ", ".join(f"{start} {_figure(score, '.2f')}" for start, score in scores)
        console.print(f"z: the published mean less ours, in standard errors. rms z: {listed}.")
    marked = ", marked [n!]" if failed else ""
    console.print(f"Not converged: {failed:,} of {problems:,} problems{marked}.")


def _table(headings: list[str], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for heading in headings:
        table.add_column(Text(heading), justify="right")
    for row in rows:
        table.add_row(*map(Text, row))
    return table


def _spread(record: Record, name: str) -> str:
    return f"{_figure(record[f'{name}_mean'], '.1f')} ({_figure(record[f'{name}_sd'], '.1f')})"


def _figure(value: object, style: str) -> str:
    if value is None:
        return "-"
    return format(value, style) if isinstance(value, float) else str(value)
