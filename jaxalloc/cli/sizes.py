"""`design --runs A:B:C`: the designs of several sizes, side by side."""

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxalloc._text import printable
from jaxalloc._typing import DataFrame

if TYPE_CHECKING:
    from jaxalloc.planning.report_result import Report
    from jaxalloc.planning.result import Design

_COLUMNS = ("runs", "value", "efficiency_bound", "d_efficiency", "residual_df", "least_power")
_OF_EACH_PARAMETER = ("standard_error", "relative_standard_error", "power")
_BOUND = "efficiency bound: against the best design of that size."


class Comparison(NamedTuple):
    table: DataFrame  # a row for each size
    text: str
    notes: list[str]  # those in the text that the table needs too


def compare(designs: Mapping[int, "Design | None"], effect: float, level: float) -> Comparison:
    """`designs` are by their number of runs; None where there is none."""
    import pandas as pd

    reports = {}
    for runs, design in designs.items():
        with contextlib.suppress(ValueError):  # a design for a subset may not fit the whole model
            if design is not None:
                reports[runs] = design.report(effect=effect, level=level)
    lines = [_line(runs, design, reports.get(runs)) for runs, design in designs.items()]
    table = pd.DataFrame(lines, columns=list(dict.fromkeys([*_COLUMNS, *max(lines, key=len)])))
    summary = table[list(_COLUMNS)].astype({"residual_df": float})
    table["residual_df"] = table["residual_df"].astype("Int64")
    if all(report.assumptions is None for report in reports.values()):
        legend = (
            f"{_BOUND} d efficiency: per run, in coded units.\n"
            f"least power: of any term, for an effect of {effect:g} standard deviations; "
            "aim for 0.8."
        )
        return Comparison(table=table, text=f"{_as_text(summary)}\n\n{legend}", notes=[])
    notes = reports[max(reports)].notes
    summary = summary.drop(columns=["d_efficiency", "residual_df"])
    legend = f"{_BOUND}\nleast power: but for an intercept, or a value of 0; aim for 0.8."
    parts = [_as_text(summary), _parameters_as_text(reports), "\n".join([legend, *notes])]
    text = "\n".join(map(printable, "\n\n".join(parts).split("\n")))
    return Comparison(table=table, text=text, notes=notes)


def _line(runs: int, design: "Design | None", report: "Report | None") -> dict[str, object]:
    line: dict[str, object] = {"runs": runs}
    if design is not None:
        line |= {"value": design.value, "efficiency_bound": design.efficiency_bound}
    if report is None:
        return line
    terms = report.terms
    line["residual_df"] = report.residual_df
    if report.assumptions is None:
        return line | {"d_efficiency": report.d_efficiency, "least_power": terms.power.min()}
    effects = (terms.name != "Intercept") & (terms.planning_value != 0)
    line["least_power"] = terms.power[effects].min()
    for figure in _OF_EACH_PARAMETER:
        line |= {f"{figure}[{name}]": value for name, value in terms[["name", figure]].values}
    return line


def _as_text(summary: DataFrame) -> str:
    shown = summary.rename(columns=lambda name: name.replace("_", " "))
    return str(shown.to_string(index=False, na_rep="-", float_format="{:.4g}".format))


def _parameters_as_text(reports: Mapping[int, "Report"]) -> str:
    """Each parameter's rows together, so that the gain from more runs can be read off."""
    import pandas as pd

    from jaxalloc.planning.report_result import as_shown

    rows = pd.concat(report.terms.assign(runs=runs) for runs, report in reports.items())
    rows = rows.sort_index(kind="stable").reset_index(drop=True)
    shown = as_shown(rows)
    shown.insert(2, "runs", rows.runs)
    return str(shown.to_string(index=False))
