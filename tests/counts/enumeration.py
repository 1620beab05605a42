"""Whole runs for E, `Largest` and worst cases: small problems to enumerate, and known designs."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests.classic_designs import categories, surface

K, P, MOST_RUNS = 7, 3, 7


class Case(NamedTuple):
    letters: str  # a criterion for each scenario; G is a `Largest` of 5 rows, and H one of 2
    rule: str = "single"  # or "average", "worst" or "standardised"
    r: int = 1
    budget: bool = False
    free: bool = False  # only the budget limits the runs


CASES = {
    "E": Case("E"),
    "Largest, two rows a candidate": Case("G", r=2),
    "Largest of fewer rows than parameters, on a budget": Case("H", budget=True),
    "standardised worst case": Case("DDD", "standardised"),
    "worst value of A, on a budget": Case("AA", "worst", budget=True),
    "average of D, E and Largest": Case("DEG", "average"),
    "worst of A, E and Largest, as many runs as a budget allows": Case(
        "AEG", "standardised", budget=True, free=True
    ),
}


def matches(case, rng, count, backend="auto", dtype=np.float64):
    """For so many random problems, whether `exact` is as good as every design.

    They take turns to have a prior, a lower bound, an upper bound and a mask. Each answer's limits,
    value and bound are checked.
    """
    factors = rng.normal(size=(count, len(case.letters), K, case.r, P)).astype(dtype)
    contrasts = rng.normal(size=(5, P)).astype(dtype)
    runs, turn = rng.integers(P, MOST_RUNS + 1, count), np.arange(count)[:, None] % 5
    prior = (turn == 1)[..., None, None] * (factors[:, 0, :1].mT @ factors[:, 0, :1])
    lower, upper = (turn == 2) * (np.arange(K) == 3), np.where(turn == 3, 2, MOST_RUNS)
    mask = (turn != 4) | (np.arange(K) > 0)
    costs = rng.integers(2, 5, (count, 1, K))
    budgets = np.full((count, 1), 2 * MOST_RUNS) if case.free else costs.mean(-1) * runs[:, None]
    limits = {"prior": prior[:, 0], "lower": lower.astype(int), "upper": upper, "mask": mask}
    if case.budget:
        budgets = np.ceil(budgets + 2 * (not case.free)).astype(int)
        limits["constraints"] = [ja.AtMost(costs, budgets)]

    named = {"G": ja.Largest(contrasts), "H": ja.Largest(contrasts[:2])}
    criteria = [named.get(letter, letter) for letter in case.letters]
    found = ja.exact(
        _candidates(case, factors),
        None if case.free else runs,
        criteria if len(set(case.letters)) > 1 else criteria[0],
        backend=backend,
        **limits,
    ).check()
    references = np.zeros((count, len(criteria)))
    for s, letter in enumerate(case.letters * (case.rule == "standardised")):
        total = None if case.free else runs
        own = ja.solve(ja.from_factors(factors[:, s]), criteria[s], total=total, **limits).check()
        value = np.asarray(own.value, float)
        references[:, s] = value / P if letter == "D" else np.log(value) * _SIGNS[letter]

    every = np.indices([MOST_RUNS + 1] * K, np.int8).reshape(K, -1).T
    every = every[every.sum(1) <= MOST_RUNS]
    noise = 1e-5 if dtype == np.float64 else 1e-2  # of the references
    matched = np.zeros(count, bool)
    for i, counts in enumerate(np.asarray(found.counts)):
        allowed = ((every >= lower[i]) & (every <= upper[i] * mask[i])).all(1)
        allowed &= case.free | (every.sum(1) == runs[i])
        allowed &= (not case.budget) | (every @ costs[i, 0] <= budgets[i])
        designs = every[allowed]
        information = factors[i].astype(float).mT @ factors[i]
        matrices = prior[i] + np.einsum("nk,skij->nsij", designs, information)
        scores = _scores(case, matrices, contrasts) - references[i]
        scores = scores.mean(1) if case.rule == "average" else scores.min(1)
        (ours,) = scores[(designs == counts).all(1)]
        assert_allclose(found.value[i], _value(case, ours), rtol=noise, atol=noise / 100)
        assert 0 < found.efficiency_bound[i] <= np.exp(ours - scores.max())
        matched[i] = ours >= scores.max() - noise / 10
    return matched


_SIGNS = {"A": -1, "E": 1, "G": -1, "H": -1}


def _candidates(case, factors):
    if case.rule == "single":
        return ja.from_factors(factors[:, 0])
    if case.rule == "average":
        return ja.average(ja.from_factors(factors))
    return ja.worst_case(ja.from_factors(factors), standardise=case.rule == "standardised")


def _scores(case, matrices, contrasts):
    """(designs, scenarios); very low for a singular design."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, 1e-30)
    variances = (np.square(contrasts @ vectors) / values[..., None, :]).sum(-1)
    scores = {
        "D": np.log(values).mean(-1),
        "A": -np.log((1 / values).sum(-1)),
        "E": np.log(values[..., 0]),
        "G": -np.log(variances.max(-1)),
        "H": -np.log(variances[..., :2].max(-1)),
    }
    return np.column_stack([scores[letter][:, s] for s, letter in enumerate(case.letters)])


def _value(case, score):
    if case.rule == "average":
        return score
    return np.exp(score if case.rule == "standardised" else _SIGNS[case.letters[0]] * score)


def known_designs():
    """The rows, the runs, the criterion, and the figure to reach.

    The fractions are orthogonal, with M = runs · I. The first design is the face-centred one.
    """
    known = {
        "3³ quadratic in 14, G": (surface(3, 3), 14, "G", 0.8),
        "3³ quadratic in 12, E": (surface(3, 3), 12, "E", 1.394),
    }
    for name, factors, runs in (("2⁵", 5, 8), ("2⁷", 7, 8), ("2¹¹", 11, 12), ("2¹⁵", 15, 16)):
        rows = categories(*[2] * factors)
        known[f"{name} in {runs}, G"] = (rows, runs, "G", (factors + 1) / runs)
        known[f"{name} in {runs}, E"] = (rows, runs, "E", runs)
    return known


def g_or_e(rows, counts, letter):
    """The largest variance of prediction, or the least eigenvalue."""
    matrix = rows.T * np.asarray(counts) @ rows
    if letter == "E":
        return np.linalg.eigvalsh(matrix)[0]
    return (rows @ np.linalg.inv(matrix) * rows).sum(1).max()


def reaches(figure, letter, reach):
    return bool(figure <= reach * (1 + 1e-9) if letter == "G" else figure >= reach * (1 - 1e-9))
