"""What a user should hear about a table and its model: doubts beforehand, and why it failed."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxalloc._options import option
from jaxalloc.candidates import from_factors
from jaxalloc.formulas.mixtures import mixture_among
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.solver.evaluate import dependent_columns
from jaxalloc.tables.columns import Columns
from jaxalloc.tables.scales import units_of

_MOST_DECIMALS = 9  # a number with more was computed, not typed
_COARSEST = 0.05  # rounding explains a relation only if it is this small against the columns
_SLACK = 1.5  # a least-squares relation is not the one with the least largest error
_EXACT = 1e-10
_SAMPLE = 10_000  # rows on which a relation is looked for
_FEWEST_NUMBERED = 4
_NEGLIGIBLE = 1e-8  # of a unit vector


def unit_notes(model: ModelMatrix) -> list[str]:
    """A note for each column whose text was read as numbers, or looks as if it should be."""
    table = model.candidates
    notes = []
    for name in model.numeric:
        if unit := table.scale(name).description:
            notes.append(f"{name} is read as numbers, in {unit}; C({name}) makes it categories.")
    for name, levels in model.categorical.items():
        units = units_of(table.pandas.Series(levels, dtype=object))
        if units.notna().all() and 1 < units.nunique() < len(levels):
            notes.append(f"{name} mixes units, so it is taken as categories and not as numbers.")
    return notes


def warn_of_row_numbers(model: ModelMatrix) -> None:
    """Warn of a column that only counts the rows, in a model that the user did not choose."""
    table = model.candidates
    if len(table) < _FEWEST_NUMBERED or len(model.variables) < 2:
        return
    for name in model.numeric:
        if (np.diff(table.numbers(name)) == 1).all():
            warnings.warn(
                f"column {name!r} counts the rows, yet it is a factor of the default model; if it "
                f"is only a label, name the factors with {option('model')}",
                stacklevel=2,
            )


def warn_of_other_units(runs: Columns, candidates: Columns, numeric: Sequence[str]) -> None:
    """Warn of runs so far from the candidates that one table may be in coded units."""
    far = []
    for name in numeric:
        ours, theirs = candidates.numbers(name), runs.numbers(name)
        beyond = np.maximum(ours.min() - theirs, theirs - ours.max())
        looks_coded = beyond.max() > 0 and (theirs.min(), theirs.max()) == (-1, 1)
        if np.ptp(ours) > 0 and ((beyond > 0).all() or beyond.max() > np.ptp(ours) or looks_coded):
            far.append(
                f"{name} is {theirs.min():g} to {theirs.max():g} there, and {ours.min():g} to "
                f"{ours.max():g} among the candidates"
            )
    if far:
        warnings.warn(
            f"{runs.label} lie outside the candidates' ranges: {'; '.join(far)}. They are taken "
            "as they are; if one table is in coded or other units, convert it",
            stacklevel=2,
        )


def warn_of_other_blends(runs: Columns, model: ModelMatrix) -> None:
    """Warn if the runs of a model without an intercept are blends, and its candidates are not."""
    mixture = None if "Intercept" in model.parameters else mixture_among(runs, model.numeric)
    if mixture is not None and mixture_among(model.candidates, model.numeric) is None:
        warnings.warn(
            f"{' + '.join(mixture.lows)} is the same in every run, but not in every candidate. If "
            "this is a mixture, list only blends as the candidates, or give none",
            stacklevel=2,
        )


def warn_of_rounded_dependence(model: ModelMatrix) -> None:
    """Warn of columns, such as a mixture's parts, that only their rounding keeps independent."""
    names = [name for name in model.numeric if name in model.parameters]
    has_constant = "Intercept" in model.parameters or bool(model.categorical)
    if len(names) < 2 or len(model.rows) <= len(names) + 1:
        return
    columns = [model.candidates.numbers(name) for name in names]
    count = len(model.rows)
    rows = np.random.default_rng(0).choice(count, min(count, _SAMPLE), replace=False)
    sample = np.column_stack([column[rows] for column in columns])
    centre = sample.mean(0) if has_constant else 0
    spread = np.sqrt(np.square(sample - centre).mean(0))
    if not spread.all() or not np.isfinite(spread).all():
        return
    relation = np.linalg.svd((sample - centre) / spread, full_matrices=False)[2][-1]
    error = np.abs((sample - centre) @ (relation / spread)).max()
    if not _EXACT < error < _COARSEST:
        return
    allowed = np.abs(relation / spread) @ [_half_unit(column) for column in sample.T]
    if error <= _SLACK * allowed:
        involved = [n for n, share in zip(names, relation, strict=True) if abs(share) > _COARSEST]
        warnings.warn(
            f"the columns {', '.join(involved)} are linearly dependent to within the digits "
            "typed, so the result rests on their rounding. For a mixture, end the model with "
            "- 1; otherwise drop one of them",
            stacklevel=2,
        )


def why_singular(
    factors: np.ndarray,
    prior: np.ndarray | None,
    parameters: list[str],
    mask: np.ndarray | None,
    limited: bool,
) -> str:
    """Why no design can estimate the model."""
    earlier = None if prior is None else from_factors(prior)
    dependent = np.flatnonzero(dependent_columns(from_factors(factors), mask=mask, prior=earlier))
    opening = "these candidates cannot estimate the model, however many runs are made"
    rows = all_rows(factors, prior, mask)
    if not len(dependent):
        if rank_of(rows) == len(parameters) and (limited or mask is not None):
            return "the limits leave too few candidates to estimate the model; relax them"
        return f"{opening}: its terms are too nearly dependent. Centre the columns, or drop terms"
    zero = [parameters[j] for j in dependent if not rows[:, j].any()]
    tied = [j for j in dependent if rows[:, j].any()]
    causes = []
    if zero:
        verb, them = ("are", "them all") if len(zero) > 1 else ("is", "it")
        causes.append(f"{', '.join(zero)} {verb} zero at every candidate. Drop {them}")
    if tied:
        surplus = len(tied) - rank_of(rows[:, tied])
        mixture = parameters[tied[0]] == "Intercept" and len(tied) > 2 and surplus == 1
        causes.append(
            f"the terms {', '.join(parameters[j] for j in tied)} are linearly dependent. Drop "
            f"{surplus if surplus > 1 else 'one'} of them"
            + (" (for a mixture, end the model with - 1)" if mixture else "")
        )
    return f"{opening}: {'; and '.join(causes)}, or add candidates with more levels"


def all_rows(factors: np.ndarray, prior: np.ndarray | None, mask: np.ndarray | None) -> np.ndarray:
    """The rows of the factors of the candidates in `mask`, and of the prior."""
    parts = [factors if mask is None else factors[mask], *([] if prior is None else [prior])]
    return np.vstack([part.reshape(-1, factors.shape[-1]) for part in parts])


def rank_of(rows: np.ndarray) -> int:
    """The rank, whatever the columns' units."""
    sizes = np.abs(rows).max(0, initial=0)
    return int(np.linalg.matrix_rank(rows / np.where(sizes > 0, sizes, 1))) if rows.size else 0


def in_dependence(rows: np.ndarray, rank: int) -> np.ndarray:
    """True for the columns that take part in a linear dependence. The rows have this rank."""
    null = np.linalg.svd(np.linalg.qr(rows, mode="r"))[2][rank:]
    return np.abs(null).max(0) > _NEGLIGIBLE


def _half_unit(column: np.ndarray) -> float:
    """Half the last decimal place that the column uses, or its rounding in single precision."""
    for decimals in range(_MOST_DECIMALS + 1):
        if np.allclose(np.round(column, decimals), column, rtol=1e-14, atol=0):
            return 0.5 * 10.0**-decimals
    single = column.clip(-1e38, 1e38).astype(np.float32)
    if np.allclose(single, column, rtol=_EXACT, atol=0):
        return float(np.spacing(np.abs(single).max()))
    return 0.0
