"""A report on a design, and how it is printed."""

import dataclasses

import numpy as np

from jaxalloc._text import at_least, printable, some_of
from jaxalloc._typing import DataFrame

_LEVELS_SHOWN = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """The result of `report`. Variances are in units of the error's.

    Attributes:
        model: the formula.
        runs: their number.
        d_efficiency: det(X'X / n) to the power 1/p; 1 for an orthogonal design on two levels.
        a_efficiency: p / tr((X'X / n)⁻¹).
        g_efficiency: the root of p / (n times the largest variance of prediction).
        mean_variance: of prediction: at the candidates, or at all mixes of the runs' levels.
        residual_df: the runs that are left to estimate the error.
        efficiency_bound: with candidates, a lower bound on the D-efficiency against the best
            design on them; otherwise None.
        terms: a data frame with each term's `name`, `df`, `standard_error`, `vif`, `power`,
            `most_correlated` term and that `correlation`.
        correlations: a data frame of those between all the terms.
        variances: all the variances of prediction, in ascending order.
        notes: sentences that qualify the figures.
        factors: for each column that was taken as a factor, the low and high that it was coded by;
            or for a category, the list of its levels.
        blocks: for each column that was taken as fixed blocks, their number.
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

    def __repr__(self) -> str:
        notes = [("Note", note) for note in self.notes]
        facts = [*_facts(self).items(), *notes]
        lines = [f"{label + ':':<14}{text}" for label, text in facts if text]
        shown = self.terms.fillna({"most_correlated": "-"}).rename(
            columns=lambda name: name.replace("_", " ").replace("name", "term")
        )
        table = shown.to_string(index=False, float_format="{:.3f}".format, na_rep="-").split("\n")
        legend = [
            "Standard errors are in coded units, for errors with a standard deviation of 1.",
            "A vif of 1 is ideal, and above 5 is poor. Aim for a power of 0.8 or more.",
        ]
        return "\n".join(map(printable, [*lines, "", *table, "", *legend] if len(shown) else lines))


def _facts(report: Report) -> dict[str, str]:
    """By label. One that is empty is not shown."""
    facts = {
        "Model": report.model,
        "Factors": factors_as_text(report),
        "Blocks": "; ".join(f"{count:,} by {name}" for name, count in report.blocks.items()),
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
    if report.efficiency_bound is not None:
        bound = at_least(report.efficiency_bound)
        facts["Certified"] = f"at least {bound} as D-efficient as the best design on the candidates"
    return facts


def factors_as_text(report: Report) -> str:
    """Each factor, with the low and high that it was coded by, or with its levels."""

    def shown(own: tuple[float, float] | list[str]) -> str:
        if isinstance(own, list):
            return some_of(own, _LEVELS_SHOWN)
        return f"{own[0]:.12g} to {own[1]:.12g}"

    return "; ".join(f"{name} ({shown(own)})" for name, own in report.factors.items()) or "none"
