"""`design --runs A:B:C`: the designs of several sizes, side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from jaxalloc._text import printable
from jaxalloc._typing import DataFrame

if TYPE_CHECKING:
    import numpy as np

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
    """`designs` are by their number of runs; None where there is none, but not all."""
    import pandas as pd

    from jaxalloc.planning.precision import in_own_units
    from jaxalloc.planning.report import unused_value_notes
    from jaxalloc.planning.result import workings_of

    found = {runs: design for runs, design in designs.items() if design is not None}
    response = workings_of(found[max(found)]).table.response
    notes = unused_value_notes(response)
    reports = {}
    for runs, design in found.items():
        try:
            reports[runs] = design.report(effect=effect, level=level)
        except ValueError as error:  # a design for a subset may not fit the whole model
            notes.append(f"With {runs} runs there is no report, since {error}.")
    # The test of a parameter that is 0 in every scenario has nothing to find.
    values = response.planning_values().reshape(-1, len(response.parameters))
    effects = (values != 0).any(0) & [name != "Intercept" for name in response.parameters]
    lines = [_line(runs, design, reports.get(runs), effects) for runs, design in designs.items()]
    further = [name for line in lines for name in line if name not in _COLUMNS]
    table = pd.DataFrame(lines, columns=[*_COLUMNS, *dict.fromkeys(further)])
    summary = table[list(_COLUMNS)].astype({"residual_df": float})
    table["residual_df"] = table["residual_df"].astype("Int64")

    if in_own_units(response):
        parts = [_as_text(summary.drop(columns=["d_efficiency", "residual_df"]))]
        legend = (
            f"{_BOUND}\nleast power: of any parameter, leaving out an intercept and any that is "
            "planned at 0; aim for 0.8."
        )
        if reports:
            parts.append(_parameters_as_text(reports))
            notes += reports[max(reports)].notes
    else:
        parts = [_as_text(summary)]
        legend = (
            f"{_BOUND} d efficiency: per run, in coded units.\n"
            f"least power: of any term, for an effect of {effect:g} standard deviations; "
            "aim for 0.8."
        )
    shown = "\n\n".join([*parts, legend]).split("\n") + notes
    return Comparison(table=table, text="\n".join(map(printable, shown)), notes=notes)


def _line(
    runs: int, design: "Design | None", report: "Report | None", effects: "np.ndarray"
) -> dict[str, object]:
    """`effects` flags the parameters whose power counts, at planning values."""
    line: dict[str, object] = {"runs": runs}
    if design is not None:
        line |= {"value": design.value, "efficiency_bound": design.efficiency_bound}
    if report is None:
        return line
    terms = report.terms
    line["residual_df"] = report.residual_df
    if report.is_coded:
        return line | {"d_efficiency": report.d_efficiency, "least_power": terms.power.min()}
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
