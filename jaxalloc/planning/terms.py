"""What a design tells about each term of a linear model, in coded units and with σ = 1."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.formulas.standard import contrasts

USUAL_EFFECT = 2.0
_MOST_EFFECTS = 2000  # pairs of levels that are tried for one term


class Term(NamedTuple):
    name: str
    columns: list[int]
    effects: np.ndarray  # (n, df) coefficients that are each an effect of 2


class Test(NamedTuple):
    """What a power is for."""

    effect: float  # in standard deviations of the error
    level: float

    def check(self) -> None:
        if not (0 < self.level < 1 and 0 < self.effect < math.inf):
            raise ValueError(
                "effect must be positive, and level between 0 and 1; "
                f"not {self.effect} and {self.level}"
            )


def terms_of(model: ModelMatrix, centred: bool) -> list[Term]:
    """All but the intercept. An effect on a category puts two levels at +1 and −1."""
    groups: dict[tuple[tuple[int, bool], ...], list[int]] = {}
    for index, pieces in enumerate(model.columns):
        key = tuple((piece.factor, piece.contrast) for piece in pieces)
        groups.setdefault(key, []).append(index)
    groups.pop((), None)

    def patterns(factor: int, contrast: bool) -> np.ndarray:
        label = model.factors[factor].label
        if not model.factors[factor].categorical or len(model.categorical[label]) == 1:
            return np.ones((1, 1))
        levels = np.eye(len(model.categorical[label]))
        tried = itertools.islice(itertools.combinations(levels, 2), _MOST_EFFECTS)
        pairs = np.array([a - b for a, b in tried])
        if contrast and centred:
            return pairs @ contrasts(len(levels)) / len(levels)
        return pairs[:, 1:] - pairs[:, :1] if contrast else pairs

    terms = []
    for key, columns in groups.items():
        choices = itertools.product(*(patterns(*part) for part in key))
        places = [
            [(piece.level or 0) - piece.contrast for piece in model.columns[j]] for j in columns
        ]
        effects = [
            [np.prod([part[n] for part, n in zip(choice, place, strict=True)]) for place in places]
            for choice in itertools.islice(choices, _MOST_EFFECTS)
        ]
        name = ":".join(model.factors[factor].label for factor, _ in key)
        terms.append(Term(name=name, columns=columns, effects=np.array(effects)))
    return terms


def correlations(terms: list[Term], rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The largest correlation between any contrasts of two terms, from centred rows."""
    columns = rows * counts[:, None] ** 0.5
    bases = [np.linalg.qr(columns[:, term.columns])[0] for term in terms]
    largest = [[np.linalg.norm(a.T @ b, 2) for b in bases] for a in bases]
    return np.reshape(largest, (len(terms), len(terms))).clip(0, 1)


def describe(
    term: Term, covariance: np.ndarray, spread: np.ndarray, residual_df: int, test: Test
) -> dict[str, object]:
    """`spread` is the information that the columns would have if they were uncorrelated."""
    own = np.ix_(term.columns, term.columns)
    df = len(term.columns)
    sizes = np.einsum("ni,ij,nj->n", term.effects, np.linalg.inv(covariance[own]), term.effects)
    return {
        "name": term.name,
        "df": df,
        "standard_error": float(np.diag(covariance[own]).mean() ** 0.5),
        "vif": float(np.exp(np.linalg.slogdet(covariance[own] @ spread[own])[1] / df)),
        "power": power(df, residual_df, float(sizes.min()) * (test.effect / 2) ** 2, test.level),
    }


def power_note(residual_df: int, test: Test) -> str:
    """What the power of the terms is for."""
    if residual_df == 0:
        return "No run is left to estimate the error, so there are no tests."
    return (
        f"Power is for an effect of {test.effect:g} standard deviations, at level {test.level:g}."
    )


@functools.cache
def power(df: int, residual_df: int, noncentrality: float, level: float) -> float:
    """Of the F test; NaN if no run is left to estimate the error."""
    from scipy import stats

    if residual_df < 1:
        return np.nan
    critical = stats.f.isf(level, df, residual_df)
    return float(stats.ncf.sf(critical, df, residual_df, noncentrality))
