"""The report on a linear model with constant variance, in coded units."""

import itertools
import math
from dataclasses import replace

import jax
import numpy as np

from jaxalloc._options import either, option
from jaxalloc._typing import DataFrame
from jaxalloc.candidates import from_factors
from jaxalloc.formulas.mixtures import mixture_among
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning import cautions, terms
from jaxalloc.planning.report_result import Report
from jaxalloc.planning.runs import Runs, adding_runs
from jaxalloc.scenarios import average
from jaxalloc.solver.solve import solve
from jaxalloc.tables.columns import Columns

_MOST_COMBINATIONS = 50_000  # of the runs' levels; past this, as many are drawn at random
_FEWEST_COMPOSITE_LEVELS = 5
_NO_CORRELATION = 1e-9


def linear_report(runs: Runs, coding: Standard, test: terms.Test) -> Report:
    """With every figure in coded units."""
    found = layout_report(runs, coding, test)
    notes = found.notes + _coding_notes(coding, runs.candidates is not None)
    notes.append(terms.power_note(found.residual_df, test))
    if runs.candidates is None:
        return replace(found, notes=notes)
    bound = certified(coding.rows_of(runs.candidates)[:, None], None, np.log(found.d_efficiency))
    return replace(found, notes=notes, efficiency_bound=bound)


def layout_report(runs: Runs, coding: Standard, test: terms.Test) -> Report:
    """The same, without the certificate and the notes on the figures. It checks the runs too."""
    model, counts = coding.model, runs.counts
    own = np.vstack([coding.rows_of(part.table) for part in runs.parts])
    rows = np.hstack([own, runs.block_columns()])
    n, p = int(counts.sum()), own.shape[1]
    _check_fit(own, n, model)
    _check_confounding(rows, model, list(runs.blocks))
    cautions.warn_of_rounded_dependence(model)
    if runs.candidates is not None:
        cautions.warn_of_other_units(runs.parts[0].table, runs.candidates, model.numeric)
        cautions.warn_of_other_blends(runs.parts[0].table, model)

    root = np.linalg.inv(np.linalg.qr(rows * counts[:, None] ** 0.5, mode="r"))[:p]
    covariance = root @ root.T
    residual_df = n - rows.shape[1]
    region = coding.rows_of(conditions_of(runs, coding))
    variances = np.sort(np.square(region @ root).sum(1))
    listed, links = _term_tables(coding, own, counts, covariance, residual_df, test)
    of_parts = [note for part in runs.parts for note in part.notes]
    return Report(
        model=model.formula,
        runs=n,
        d_efficiency=float(np.exp(-np.linalg.slogdet(n * covariance)[1] / p)),
        a_efficiency=float(p / np.trace(n * covariance)),
        g_efficiency=float((p / (n * variances[-1])) ** 0.5),
        mean_variance=float(variances.mean()),
        residual_df=residual_df,
        efficiency_bound=None,
        terms=listed,
        correlations=links,
        variances=variances,
        notes=[*runs.notes, *model.notes, *cautions.unit_notes(model), *of_parts],
        factors=_factors_of(coding),
        blocks=runs.block_counts,
    )


def conditions_of(runs: Runs, coding: Standard) -> Columns:
    """Those at which predictions are judged."""
    return _combinations(coding) if runs.candidates is None else runs.candidates


def certified(factors: np.ndarray, probabilities: np.ndarray | None, score: float) -> float | None:
    """A bound on a design's D-efficiency, among candidates with these factors (..., k, r, p).

    Its `score` is log det / p for one run; over scenarios, the mean of that.
    """
    with jax.enable_x64(True):
        candidates = from_factors(factors)
        problem = candidates if probabilities is None else average(candidates, probabilities)
        best = jax.device_get(solve(problem))
    best_score = best.value / candidates.p if probabilities is None else best.value
    bound = min(np.exp(score - best_score), 1) * best.efficiency_bound
    return float(bound) * (1 - 1e-12) if np.isfinite(bound) else None


def _check_fit(rows: np.ndarray, runs: int, model: ModelMatrix) -> None:
    rank, p = cautions.rank_of(rows), rows.shape[1]
    if rank == p:
        return
    distinct = len(np.unique(rows, axis=0))
    if distinct < p:
        raise ValueError(
            f"this design cannot fit the model: its {runs} runs are at {distinct} different "
            f"settings, and the model has {p} parameters. Drop terms ({option('model')}), or "
            f"{adding_runs()}"
        )
    names = _in_dependence(rows, rank, model)
    mixture = "Intercept" in names and mixture_among(model.candidates, model.numeric)
    raise ValueError(
        f"this design cannot fit the model: it cannot tell apart the terms {', '.join(names)}. "
        f"Drop {p - rank} of them{' (for a mixture, end the model with - 1)' if mixture else ''}, "
        f"or {adding_runs()}"
    )


def _check_confounding(rows: np.ndarray, model: ModelMatrix, blocks: list[str]) -> None:
    """The model's own columns come first, and are independent."""
    if not blocks or (rank := cautions.rank_of(rows)) == rows.shape[1]:
        return
    names = [name for name in _in_dependence(rows, rank, model) if name != "Intercept"]
    subject = f"{names[0]} is" if len(names) == 1 else f"a combination of {', '.join(names)} is"
    raise ValueError(
        f"this design cannot fit the model: {subject} confounded with the blocks in "
        f"{' and '.join(map(repr, blocks))}, and cannot be estimated. Drop "
        f"{rows.shape[1] - rank} of these terms, or {adding_runs()}; "
        f"if the runs were not made in blocks, use {either('--blocks none', 'blocks=[]')}"
    )


def _in_dependence(rows: np.ndarray, rank: int, model: ModelMatrix) -> list[str]:
    return list(itertools.compress(model.parameters, cautions.in_dependence(rows, rank)))


def _factors_of(coding: Standard) -> dict[str, tuple[float, float] | list[str]]:
    """A mixture's part is high in its pure pseudo-component, which need not have been run."""
    model = coding.model
    mixture = coding.mixture if coding.centred else None
    factors: dict[str, tuple[float, float] | list[str]] = {}
    for name in model.numeric:
        values = model.candidates.numbers(name)
        low, high = float(values.min()), float(values.max())
        factors[name] = (low, low + mixture.room if mixture and name in mixture.lows else high)
    return factors | model.categorical


def _coding_notes(coding: Standard, has_candidates: bool) -> list[str]:
    if not coding.centred:
        return ["The model lacks a lower term, so its columns are scaled but not centred."]
    model = coding.model
    notes = []
    parts = [] if coding.mixture is None else list(coding.mixture.lows)
    if parts:
        notes.append(
            f"{', '.join(parts)} are a mixture, coded as pseudo-components from 0 to 1. A part's "
            "own coefficient is a response, not an effect, so its power says little."
        )
    levels = [model.candidates.series(n).nunique() for n in model.numeric if n not in parts]
    if not has_candidates and max(levels, default=0) >= _FEWEST_COMPOSITE_LEVELS:
        notes.append(
            "Each factor is coded by its lowest and highest run. To code by other levels, such as "
            f"the cube of a composite design, give them with {either('--grid', 'candidates=')}."
        )
    return notes


def _combinations(coding: Standard) -> Columns:
    """Every mix of the levels that the runs have; for a mixture, the runs themselves."""
    table = coding.model.candidates
    if coding.mixture is not None:
        return table
    names = coding.model.variables
    levels = {name: table.series(name).drop_duplicates().to_numpy() for name in names}
    shape = [len(values) for values in levels.values()]
    if math.prod(shape) <= _MOST_COMBINATIONS:
        places = np.indices(shape).reshape(len(shape), math.prod(shape))
    else:
        ends = np.array(shape)[:, None]
        places = np.random.default_rng(0).integers(ends, size=(len(shape), _MOST_COMBINATIONS))
    columns = {name: levels[name][place] for name, place in zip(levels, places, strict=True)}
    frame = table.pandas.DataFrame(columns, index=range(places.shape[1]))
    frame.attrs = table.frame.attrs
    return Columns(frame, "the mixes of levels", table)


def _term_tables(
    coding: Standard,
    rows: np.ndarray,
    counts: np.ndarray,
    covariance: np.ndarray,
    residual_df: int,
    test: terms.Test,
) -> tuple[DataFrame, DataFrame]:
    model = coding.model
    listed = terms.terms_of(model, coding.centred)
    centred = rows - np.average(rows, 0, counts) if "Intercept" in model.parameters else rows
    spread = (centred.T * counts) @ centred
    links = terms.correlations(listed, centred, counts)
    names = [term.name for term in listed]
    records = []
    for term, others in zip(listed, links - np.eye(len(listed)), strict=True):
        size = float(others.max()) if others.max() > _NO_CORRELATION else 0.0
        nearest = {"most_correlated": names[others.argmax()] if size else None, "correlation": size}
        records.append(terms.describe(term, covariance, spread, residual_df, test) | nearest)
    fields = ["name", "df", "standard_error", "vif", "power", "most_correlated", "correlation"]
    pandas = model.candidates.pandas
    return pandas.DataFrame(records, columns=fields), pandas.DataFrame(links, names, names)
