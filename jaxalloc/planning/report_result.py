"""A report on a design, and how it is printed."""

import dataclasses
from typing import Any

import numpy as np

from jaxalloc._text import as_html, at_least, printable, some_of
from jaxalloc._typing import DataFrame

_LEVELS_SHOWN = 8
_HOPELESS = 100  # a relative standard error whose digits do not matter
_STYLE: dict[str, Any] = {"index": False, "float_format": "{:.3f}".format, "na_rep": "-"}
_PLANNED_COLUMNS = {
    "name": "{}",
    "planning_value": "{:.6g}",
    "standard_error": "{:.4g}",
    "relative_standard_error": "{:.1%}",
    "power": "{:.3f}",
}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of `report`: in coded units for errors of variance 1, or else at planning values.

    Attributes:
        model: the formula, or the mean.
        runs: their number.
        d_efficiency: det(X'X / n) to the power 1/p; 1 for an orthogonal design on two levels.
            This and the next two judge a formula's layout alone, in coded units whatever the
            family. For a mean they are NaN.
        a_efficiency: p / tr((X'X / n)⁻¹).
        g_efficiency: the root of p / (n times the largest variance of prediction).
        mean_variance: of prediction: at the candidates, or at all mixes of the runs' levels. At
            planning values it is that of the linear predictor, or of the mean.
        residual_df: the runs that are left to estimate the error.
        efficiency_bound: with candidates, a lower bound on the D-efficiency against the best
            design on them; otherwise, and for a worst case, None.
        terms: a data frame with each term's `name`, `df`, `standard_error`, `vif`, `power`,
            `most_correlated` term and that `correlation`. At planning values it has a row for
            each parameter, in your own units, with its `planning_value` and
            `relative_standard_error` too.
        correlations: a data frame of those between all the terms; at planning values, between
            their estimates.
        variances: all the variances of prediction, in ascending order; with very many scenarios,
            those at a sample of the conditions.
        notes: sentences that qualify the figures.
        factors: for each column that was taken as a factor, the low and high that it was coded by;
            or for a category, the list of its levels.
        blocks: for each column that was taken as fixed blocks, their number.
        assumptions: at planning values, the family and its settings, as text; otherwise None.
    """

    model: str
    runs: int
    d_efficiency: float
    a_efficiency: float
    g_efficiency: float
    mean_variance: float
    residual_df: int
    efficiency_bound: float | None
    terms: DataFrame
    correlations: DataFrame
    variances: np.ndarray
    notes: list[str]
    factors: dict[str, tuple[float, float] | list[str]]
    blocks: dict[str, int]
    assumptions: str | None = None

    @property
    def is_coded(self) -> bool:
        """Whether it is in coded units, and not at planning values."""
        return self.assumptions is None

    def __repr__(self) -> str:
        lines = [f"{label + ':':<14}{text}" for label, text in _facts(self)]
        if len(self.terms):
            table = _shown_terms(self).to_string(**_STYLE)
            lines += ["", *table.split("\n"), "", *_legend(self)]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        if not len(self.terms):
            return as_html(_facts(self), "")
        return as_html(_facts(self), _shown_terms(self).to_html(**_STYLE), _legend(self))


def _facts(report: Report) -> list[tuple[str, str]]:
    """With their labels."""
    facts = {
        "Model": report.model,
        "Assuming": report.assumptions,
        "Factors": factors_as_text(report),
        "Blocks": "; ".join(f"{count:,} by {name}" for name, count in report.blocks.items()),
    }
    facts |= _coded_facts(report) if report.is_coded else {"Runs": f"{report.runs:,}"}
    if report.efficiency_bound is not None:
        bound = at_least(report.efficiency_bound)
        facts["Certified"] = f"at least {bound} as D-efficient as the best design on the candidates"
    shown = [(label, text) for label, text in facts.items() if text]
    return shown + [("Note", note) for note in report.notes]


def _coded_facts(report: Report) -> dict[str, str]:
    return {
        "Runs": f"{report.runs:,}, of which {report.residual_df:,} are left to estimate the "
        "error (aim for 5 or more)",
        "D-efficiency": f"{report.d_efficiency:.1%} (all terms together; 100% if orthogonal, and "
        "less with any squares)",
        "A-efficiency": f"{report.a_efficiency:.1%} (the mean variance of the terms; higher is "
        "better)",
        "G-efficiency": f"{report.g_efficiency:.1%} (the worst prediction; higher is better)",
        "Prediction": f"mean variance {report.mean_variance:.4g} (under 1 beats a single run "
        "there)",
    }


def _shown_terms(report: Report) -> DataFrame:
    if not report.is_coded:
        return as_shown(report.terms)
    return report.terms.fillna({"most_correlated": "-"}).rename(columns=_heading)


def as_shown(terms: DataFrame) -> DataFrame:
    """The terms of a report at planning values, as text under the headings that are printed."""
    shown = terms[list(_PLANNED_COLUMNS)].astype(object)
    for name, form in _PLANNED_COLUMNS.items():
        shown[name] = shown[name].map(form.format).where(terms[name].notna(), "-")
    shown.loc[terms.relative_standard_error > _HOPELESS, "relative_standard_error"] = ">10000%"
    return shown.rename(columns=_heading)


def _heading(column: str) -> str:
    return "term" if column == "name" else column.replace("_", " ")


def _legend(report: Report) -> list[str]:
    if not report.is_coded:
        return [
            "Standard errors are in each parameter's own units. Aim for a power of 0.8 or more."
        ]
    return [
        "Standard errors are in coded units, for errors with a standard deviation of 1.",
        "A vif of 1 is ideal, and above 5 is poor. Aim for a power of 0.8 or more.",
    ]


def factors_as_text(report: Report) -> str:
    """Each factor, with the low and high that it was coded by, or with its levels."""

    def shown(own: tuple[float, float] | list[str]) -> str:
        if isinstance(own, list):
            return some_of(own, _LEVELS_SHOWN)
        return f"{own[0]:.12g} to {own[1]:.12g}"

    return "; ".join(f"{name} ({shown(own)})" for name, own in report.factors.items()) or "none"
