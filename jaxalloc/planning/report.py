"""`report`: judge any design for a linear model."""

import math
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxalloc._inputs import check_entries
from jaxalloc._options import either, option
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.mixtures import mixture_among
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.formulas.spellings import has_dot, named_columns
from jaxalloc.formulas.standard import Standard, contrasts
from jaxalloc.planning import cautions, roles, terms
from jaxalloc.planning.existing import Made, read_runs
from jaxalloc.planning.report_result import Report
from jaxalloc.solver.solve import solve
from jaxalloc.tables.columns import UNNAMED, Columns, clean_name

_MOST_COMBINATIONS = 50_000  # of the runs' levels; past this, as many are drawn at random
_MOST_BLOCKS = 2000
_FEWEST_COMPOSITE_LEVELS = 5
_NO_CORRELATION = 1e-9
_NEGLIGIBLE = 1e-8  # of a unit vector


def report(
    runs: DataFrame,
    model: str,
    *,
    candidates: DataFrame | None = None,
    effect: float = 2.0,
    level: float = 0.05,
    blocks: str | Sequence[str] | None = None,
) -> Report:
    """Judge a design: its efficiencies, and each term's standard error, VIF and power.

    It works in coded units, taken from the candidates if there are any and else from the runs. A
    design that cannot fit the model raises `ValueError`, naming the terms.

    Args:
        runs: a data frame with a row for each run, or with a `count` column.
        model: a formula, as in `design`. A dot leaves out run orders and the like.
        candidates: a data frame of the conditions that could have been run.
        effect: the change that a test should find, from a factor's low level to its high one, in
            standard deviations of the error. For a category it is that between two levels.
        level: of the tests.
        blocks: the column, or columns, that say which fixed block each run was in. By default it
            is one named `block` or `blocks`, unless the model has it; `[]` is none.
    """
    table = None if candidates is None else Columns(candidates, "the candidates")
    named = named_columns(model, Columns(runs, "the runs").names)
    if (made := read_runs(runs, "the runs", table, factors=named)) is None:
        raise ValueError("the table of runs has no runs")
    reference = made.table if table is None else table
    factors = [*named, *(table.names if table is not None and has_dot(model) else [])]
    chosen = _block_names(blocks, made, named, factors)
    labels = [name for name in roles.label_columns(reference) if name not in named]
    taken = [*labels, *chosen, *([made.counted_by] if made.counted_by else [])]
    if blocks is not None and not chosen:  # they are to be ignored, and so are no factor either
        taken += _block_names(None, made, named, factors)
    matrix = ModelMatrix(model, reference, made.table, taken)
    if has_dot(model) and table is None:
        roles.warn_of_unlikely_factors(matrix, made.table)
    notes = []
    left_out = [name for name in labels if not name.startswith(UNNAMED)]
    if has_dot(model) and left_out:
        notes.append(
            f"These columns are no factors, and are left out: {', '.join(left_out)}. To keep one, "
            f"name it in {option('model')}."
        )
    if blocks is None and chosen:
        none = either("--blocks none", "blocks=[]")
        notes.append(f"Column {chosen[0]!r} is taken as fixed blocks; {none} ignores it.")
    codes = {name: made.table.categories(name).codes for name in chosen}
    test = terms.Test(effect=effect, level=level)
    return report_on([made], matrix, test, codes, notes, has_candidates=table is not None)


def report_on(
    parts: Sequence[Made],
    model: ModelMatrix,
    test: terms.Test,
    blocks: Mapping[str, np.ndarray],
    notes: Sequence[str] = (),
    has_candidates: bool = True,
) -> Report:
    """`blocks` label the rows of all the parts, by column."""
    effect, level = test
    if not (0 < level < 1 and 0 < effect < math.inf):
        raise ValueError(
            f"effect must be positive, and level between 0 and 1; not {effect} and {level}"
        )
    coding = Standard(coding_for(model))
    counts = np.concatenate([part.counts for part in parts])
    own = np.vstack([coding.rows_of(part.table) for part in parts])
    rows = np.hstack([own, _block_columns(blocks, len(own))])
    n, p = int(counts.sum()), own.shape[1]
    _check_fit(own, n, model)
    _check_confounding(rows, model, list(blocks))
    cautions.warn_of_rounded_dependence(model)
    if has_candidates:
        cautions.warn_of_other_units(parts[0].table, model.candidates, model.numeric)
        cautions.warn_of_other_blends(parts[0].table, model)

    root = np.linalg.inv(np.linalg.qr(rows * counts[:, None] ** 0.5, mode="r"))[:p]
    covariance = root @ root.T
    residual_df = n - rows.shape[1]
    region = coding.rows_of(model.candidates if has_candidates else _combinations(coding))
    variances = np.sort(np.square(region @ root).sum(1))
    d_efficiency = float(np.exp(-np.linalg.slogdet(n * covariance)[1] / p))
    listed, links = _term_tables(coding, own, counts, covariance, residual_df, test)
    notes = [
        *notes,
        *model.notes,
        *cautions.unit_notes(model),
        *(note for part in parts for note in part.notes),
        *_coding_notes(coding, has_candidates),
    ]
    if residual_df == 0:
        notes.append("No run is left to estimate the error, so there are no tests.")
    else:
        notes.append(
            f"Power is for an effect of {effect:g} standard deviations, at level {level:g}."
        )
    return Report(
        model=model.formula,
        runs=n,
        d_efficiency=d_efficiency,
        a_efficiency=float(p / np.trace(n * covariance)),
        g_efficiency=float((p / (n * variances[-1])) ** 0.5),
        mean_variance=float(variances.mean()),
        residual_df=residual_df,
        efficiency_bound=_certified(region, d_efficiency) if has_candidates else None,
        terms=listed,
        correlations=links,
        variances=variances,
        notes=notes,
        factors=_factors_of(coding),
        blocks={name: len(np.unique(codes)) for name, codes in blocks.items()},
    )


def _block_names(
    given: str | Sequence[str] | None, made: Made, named: list[str], factors: list[str]
) -> list[str]:
    """`named` are the columns in the formula, and `factors` also those that its dot means."""
    if given is None:
        found = made.in_blocks(factors)
        return [] if found.blocked_by is None else [found.blocked_by]
    names = [clean_name(name) for name in ([given] if isinstance(given, str) else given)]
    if both := [name for name in names if name in named]:
        raise ValueError(f"{both[0]} is both in the model and in {option('blocks')}; give it once")
    return list(dict.fromkeys(names))


def _block_columns(blocks: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """Contrasts for each column of blocks, but for those that earlier ones already span."""
    columns = np.ones((count, 1))
    for name, labels in blocks.items():
        levels, codes = np.unique(labels, return_inverse=True)
        if len(levels) > _MOST_BLOCKS:
            raise ValueError(
                f"column {name!r} makes {len(levels):,} blocks; the limit is {_MOST_BLOCKS:,}. "
                f"Name another column with {option('blocks')}"
            )
        check_entries((count, columns.shape[1] + len(levels)), "the blocks' columns")
        added = contrasts(len(levels))[codes]
        if columns.shape[1] > 1 and added.size:  # as when days lie within weeks
            basis = np.linalg.qr(columns)[0]
            _, sizes, mixes = np.linalg.svd(added - basis @ (basis.T @ added), full_matrices=False)
            kept = sizes > _NEGLIGIBLE * count**0.5
            added = added if kept.all() else added @ mixes[kept].T
        columns = np.hstack([columns, added])
    return columns[:, 1:]


def _check_fit(rows: np.ndarray, runs: int, model: ModelMatrix) -> None:
    rank, p = cautions.rank_of(rows), rows.shape[1]
    if rank == p:
        return
    distinct = len(np.unique(rows, axis=0))
    if distinct < p:
        raise ValueError(
            f"this design cannot fit the model: its {runs} runs are at {distinct} different "
            f"settings, and the model has {p} parameters. Drop terms ({option('model')}), or "
            f"{_adding_runs()}"
        )
    names = _in_dependence(rows, rank, model)
    mixture = "Intercept" in names and mixture_among(model.candidates, model.numeric)
    raise ValueError(
        f"this design cannot fit the model: it cannot tell apart the terms {', '.join(names)}. "
        f"Drop {p - rank} of them{' (for a mixture, end the model with - 1)' if mixture else ''}, "
        f"or {_adding_runs()}"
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
        f"{rows.shape[1] - rank} of these terms, or {_adding_runs()}; "
        f"if the runs were not made in blocks, use {either('--blocks none', 'blocks=[]')}"
    )


def _adding_runs() -> str:
    return f"add runs with {either('design --existing', 'design(existing=...)')}"


def _in_dependence(rows: np.ndarray, rank: int, model: ModelMatrix) -> list[str]:
    null = np.abs(np.linalg.svd(np.linalg.qr(rows, mode="r"))[2][rank:]).max(0)
    return [name for name, size in zip(model.parameters, null, strict=False) if size > _NEGLIGIBLE]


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


def _certified(candidates: np.ndarray, d_efficiency: float) -> float | None:
    with jax.enable_x64(True):
        best = jax.device_get(solve(candidates))
    bound = min(d_efficiency / np.exp(best.value / candidates.shape[1]), 1) * best.efficiency_bound
    return float(bound) * (1 - 1e-12) if np.isfinite(bound) else None
