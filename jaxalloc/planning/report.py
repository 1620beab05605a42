"""`report`: judge any design for a linear model."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxalloc._text import at_least, printable
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.formulas.standard import Standard, contrasts
from jaxalloc.planning import cautions, terms
from jaxalloc.planning.existing import Made, read_runs
from jaxalloc.solver.solve import solve
from jaxalloc.tables.columns import Columns

_MOST_COMBINATIONS = 50_000  # of the runs' levels; past this, as many are drawn at random
_OURS = ("run", "count", "design_run", "design_count")
_NO_CORRELATION = 1e-9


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

    def __repr__(self) -> str:
        facts = [
            ("Model", self.model),
            (
                "Runs",
                f"{self.runs:,}, of which {self.residual_df:,} are left to estimate the "
                "error (aim for 5 or more)",
            ),
            (
                "D-efficiency",
                f"{self.d_efficiency:.1%} (all terms together; 100% if orthogonal, and "
                "less with any squares)",
            ),
            (
                "A-efficiency",
                f"{self.a_efficiency:.1%} (the mean variance of the terms; higher is better)",
            ),
            ("G-efficiency", f"{self.g_efficiency:.1%} (the worst prediction; higher is better)"),
            (
                "Prediction",
                f"mean variance {self.mean_variance:.4g} (under 1 beats a single run there)",
            ),
        ]
        if self.efficiency_bound is not None:
            facts.append(
                (
                    "Certified",
                    f"at least {at_least(self.efficiency_bound)} as D-efficient as the "
                    "best design on the candidates",
                )
            )
        lines = [
            f"{label + ':':<14}{text}"
            for label, text in facts + [("Note", note) for note in self.notes]
        ]
        shown = self.terms.fillna({"most_correlated": "-"}).rename(
            columns=lambda name: name.replace("_", " ").replace("name", "term")
        )
        table = shown.to_string(index=False, float_format="{:.3f}".format, na_rep="-").split("\n")
        legend = [
            "Standard errors are in coded units, for errors with a standard deviation of 1.",
            "A vif of 1 is ideal, and above 5 is poor. Aim for a power of 0.8 or more.",
        ]
        return "\n".join(map(printable, [*lines, "", *table, "", *legend] if len(shown) else lines))


def report(
    runs: DataFrame,
    model: str,
    *,
    candidates: DataFrame | None = None,
    effect: float = 2.0,
    level: float = 0.05,
) -> Report:
    """Judge a design: its efficiencies, and each term's standard error, VIF and power.

    It works in coded units, taken from the candidates if there are any and else from the runs. A
    design that cannot fit the model raises `ValueError`, naming the terms.

    Args:
        runs: a data frame with a row for each run, or with a `count` column.
        model: a formula, as in `design`.
        candidates: a data frame of the conditions that could have been run.
        effect: the change that a test should find, from a factor's low level to its high one, in
            standard deviations of the error. For a category it is that between two levels.
        level: of the tests.
    """
    table = None if candidates is None else Columns(candidates, "the candidates")
    if (made := read_runs(runs, "the runs", table)) is None:
        raise ValueError("the table of runs has no runs")
    return report_on([made], model, table, effect, level)


def report_on(
    parts: Sequence[Made],
    formula: str,
    candidates: Columns | None,
    effect: float,
    level: float,
    blocks: np.ndarray | None = None,
    variables: Sequence[str] | None = None,
) -> Report:
    """`blocks` numbers the first part's rows. A dot in the formula stands for the `variables`."""
    if not (0 < level < 1 and 0 < effect < math.inf):
        raise ValueError(
            f"effect must be positive, and level between 0 and 1; not {effect} and {level}"
        )
    reference = parts[0].table if candidates is None else candidates
    taken = (
        _OURS if variables is None else [name for name in reference.names if name not in variables]
    )
    model = ModelMatrix(formula, reference, parts[-1].table, taken)
    coding = Standard(coding_for(model))
    counts = np.concatenate([part.counts for part in parts])
    own = np.vstack([coding.rows_of(part.table) for part in parts])
    rows = own if blocks is None else np.hstack([own, _block_columns(blocks, len(own))])
    n, p = int(counts.sum()), own.shape[1]
    _check_fit(rows, n, model)

    root = np.linalg.inv(np.linalg.qr(rows * counts[:, None] ** 0.5, mode="r"))[:p]
    covariance, residual_df = root @ root.T, n - rows.shape[1]
    region = coding.rows_of(_combinations(model) if candidates is None else candidates)
    variances = np.sort(np.square(region @ root).sum(1))
    d_efficiency = float(np.exp(-np.linalg.slogdet(n * covariance)[1] / p))
    listed, links = _term_tables(coding, own, counts, covariance, (residual_df, effect, level))
    notes = [
        *model.notes,
        *cautions.unit_notes(model),
        *(note for part in parts for note in part.notes),
    ]
    if not coding.centred:
        notes.append("The model lacks a lower term, so its columns are scaled but not centred.")
    if residual_df == 0:
        notes.append("No run is left to estimate the error, so there are no tests.")
    else:
        notes.append(
            f"Power is for an effect of {effect:g} standard deviations, at level {level:g}."
        )
    return Report(
        model=formula,
        runs=n,
        d_efficiency=d_efficiency,
        a_efficiency=float(p / np.trace(n * covariance)),
        g_efficiency=float((p / (n * variances[-1])) ** 0.5),
        mean_variance=float(variances.mean()),
        residual_df=residual_df,
        efficiency_bound=None if candidates is None else _certified(region, d_efficiency),
        terms=listed,
        correlations=links,
        variances=variances,
        notes=notes,
    )


def _block_columns(blocks: np.ndarray, count: int) -> np.ndarray:
    """The rows beyond those of `blocks` are one more block."""
    levels, codes = np.unique(np.pad(blocks, (0, count - len(blocks))), return_inverse=True)
    return contrasts(len(levels))[codes]


def _check_fit(rows: np.ndarray, runs: int, model: ModelMatrix) -> None:
    rank, p = cautions.rank_of(rows), rows.shape[1]
    if rank == p:
        return
    distinct = len(np.unique(rows, axis=0))
    if distinct < p:
        raise ValueError(
            f"this design cannot fit the model: its {runs} runs are at {distinct} different "
            f"settings, and the model has {p} parameters. Drop terms, or add runs with "
            "design --existing"
        )
    null = np.abs(np.linalg.svd(np.linalg.qr(rows, mode="r"))[2][rank:]).max(0)
    names = [name for name, size in zip(model.parameters, null, strict=False) if size > 1e-8]
    raise ValueError(
        f"this design cannot fit the model: it cannot tell apart the terms {', '.join(names)}. "
        f"Drop {p - rank} of them, or add runs with design --existing"
    )


def _combinations(model: ModelMatrix) -> Columns:
    """Every mix of the levels that the runs have; for a mixture, the runs themselves."""
    table = model.candidates
    sums = sum(table.numbers(name) for name in model.numeric)
    if (
        len(model.numeric) > 1
        and np.ptp(sums) <= 1e-2 * np.abs(sums).max()
        and "Intercept" not in model.parameters
    ):
        return table
    levels = {name: table.series(name).drop_duplicates().to_numpy() for name in model.variables}
    shape = [len(values) for values in levels.values()]
    if math.prod(shape) <= _MOST_COMBINATIONS:
        places = np.indices(shape).reshape(len(shape), math.prod(shape))
    else:
        places = np.random.default_rng(0).integers(
            np.array(shape)[:, None], size=(len(shape), _MOST_COMBINATIONS)
        )
    columns = {
        name: values[place] for (name, values), place in zip(levels.items(), places, strict=True)
    }
    frame = table.pandas.DataFrame(columns, index=range(places.shape[1]))
    frame.attrs = table.frame.attrs
    return Columns(frame, "the mixes of levels", table)


def _term_tables(
    coding: Standard,
    rows: np.ndarray,
    counts: np.ndarray,
    covariance: np.ndarray,
    test: tuple[int, float, float],
) -> tuple[DataFrame, DataFrame]:
    model, has_intercept = coding.model, "Intercept" in coding.model.parameters
    listed, pandas = terms.terms_of(model, coding.centred), model.candidates.pandas
    centred = rows - np.average(rows, 0, counts) if has_intercept else rows
    spread, links = (centred.T * counts) @ centred, terms.correlations(listed, centred, counts)
    names, records = [term.name for term in listed], []
    for term, others in zip(listed, links - np.eye(len(listed)), strict=True):
        size = float(others.max()) if others.max() > _NO_CORRELATION else 0.0
        nearest = {"most_correlated": names[others.argmax()] if size else None, "correlation": size}
        records.append(terms.describe(term, covariance, spread, *test) | nearest)
    fields = ["name", "df", "standard_error", "vif", "power", "most_correlated", "correlation"]
    return pandas.DataFrame(records, columns=fields), pandas.DataFrame(links, names, names)


def _certified(candidates: np.ndarray, d_efficiency: float) -> float | None:
    with jax.enable_x64(True):
        best = jax.device_get(solve(candidates))
    bound = min(d_efficiency / np.exp(best.value / candidates.shape[1]), 1) * best.efficiency_bound
    return float(bound) * (1 - 1e-12) if np.isfinite(bound) else None
