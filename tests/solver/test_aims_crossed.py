"""Several aims, crossed with the other options, against CVXPY."""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from tests import oracle
from tests.helpers import criterion

K = 24


class Aim(NamedTuple):
    rows: np.ndarray
    name: str
    argument: object
    prior: np.ndarray

    @property
    def criterion(self):
        return criterion(self.name, self.argument)

    def score(self, weights):
        return oracle.score(self.rows, weights, self.name, self.argument, self.prior)


class Case(NamedTuple):
    rule: str
    rivals: tuple
    floors: tuple = ()
    options: str = ""


CASES = {
    "an average of every family": Case("average", ("D", "E", "Largest", "Linear"), (), "budget"),
    "a worst case of them": Case("worst", ("Subset", "Largest", "E", "I"), (), "caps prior"),
    "E under floors with kinks": Case("single", ("E",), ("Largest", "E"), "prior"),
    "a worst case under a floor": Case("worst", ("A", "D"), ("I",), "budget free"),
    "an average with a free total": Case("average", ("I", "D"), ("Contrast",), "budget free"),
}


def draw_aim(rng, name, p, has_prior):
    rows, root = rng.normal(size=(K, p)), rng.normal(size=(p, p))
    arguments = {"Largest": rng.normal(size=(7, p)), "Linear": root.T @ root}
    arguments |= {"Contrast": rng.normal(size=p), "Subset": [0, p - 1]}
    return Aim(rows, name, arguments.get(name), has_prior * np.diag(rng.uniform(0, 0.3, p)))


def convex_best(objective, aims, limits):
    """`objective` gives what is to be maximised, and more rules, from the aims' scores."""
    import cvxpy as cp

    w = cp.Variable(K, nonneg=True)
    defined = [oracle.convex_score(aim.rows, w, *aim[1:]) for aim in aims]
    goal, rules = objective([score for score, _ in defined])
    rules += [rule for _, own in defined for rule in own]
    return cp.Problem(cp.Maximize(goal), rules + limits(w)).solve(solver="CLARABEL")


def check_against_cvxpy(case, seed, backend):
    import cvxpy as cp

    rng, count = np.random.default_rng(seed), len(case.rivals)
    names, has_prior = case.rivals + case.floors, "prior" in case.options
    aims = [draw_aim(rng, name, 3 + n % 2, has_prior) for n, name in enumerate(names)]
    shares, costs = rng.dirichlet(np.full(count, 3)), rng.uniform(1, 3, K)
    cap, budget = 0.15 if "caps" in case.options else 9, 1.7 if "budget" in case.options else 9

    def limits(w):
        total = [] if "free" in case.options else [cp.sum(w) == 1]
        return [w <= cap, costs @ w <= budget, *total]

    own = np.array([convex_best(lambda s: (s[0], []), [aim], limits) for aim in aims])

    def combined(scores, least):
        if case.rule == "worst":
            return least(*(scores[n] - own[n] for n in range(count)))
        return sum(share * score for share, score in zip(shares, scores, strict=False))

    # Floors that some design meets, but that the unconstrained optimum is unlikely to.
    level = np.exp(
        convex_best(
            lambda s: (cp.minimum(0, *(cp.hstack(s) - own[count:])), []), aims[count:], limits
        )
        if case.floors
        else 0
    )
    efficiency = 0.95 * level

    def objective(scores):
        floors = [scores[n] >= own[n] + np.log(efficiency) for n in range(count, len(aims))]
        return combined(scores, cp.minimum), floors

    constraints = [
        ja.Floor(aim.rows, aim.criterion, efficiency, prior=aim.prior if has_prior else None)
        for aim in aims[count:]
    ]
    options = {"upper": cap} if "caps" in case.options else {}
    options |= {"total": None} if "free" in case.options else {}
    constraints += [ja.AtMost(costs, budget)] * ("budget" in case.options)
    rows, criteria = [aim.rows for aim in aims[:count]], [aim.criterion for aim in aims[:count]]
    problem = {
        "single": lambda: (rows[0], criteria[0]),
        "average": lambda: (ja.average(rows, shares), criteria),
        "worst": lambda: (ja.worst_case(rows), criteria),
    }[case.rule]()
    if has_prior:
        priors = [ja.from_matrices(aim.prior[None]) for aim in aims[:count]]
        options["prior"] = aims[0].prior if case.rule == "single" else ja.average(priors)
    options |= {"constraints": constraints, "backend": backend}
    found = ja.solve(*problem, **options).check()

    scores = np.array([aim.score(found.weights) for aim in aims])
    reached = combined(scores, min)
    assert_allclose(reached, convex_best(objective, aims, limits), atol=3e-6)
    assert_allclose(found.value, reached if case.rule == "average" else np.exp(reached), atol=1e-6)
    assert (scores[count:] - own[count:] >= np.log(efficiency) - 1e-6).all()
    assert costs @ found.weights <= budget * (1 + 1e-14)
    if backend == "auto":
        judged = ja.evaluate(problem[0], found.weights, problem[1], **options)
        assert_allclose(judged.value, found.value, rtol=1e-9)
        assert_allclose(np.log(judged.efficiencies), scores - own, atol=1e-6)
        assert judged.efficiency_bound > 1 - 2e-6


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_that_of_cvxpy(name):
    check_against_cvxpy(CASES[name], 0, "auto")


@pytest.mark.parametrize("name", ["a worst case of them", "an average with a free total"])
def test_the_definition_finds_it_too(name):
    """Each takes many seconds to compile. The robustness run has the other kinds."""
    check_against_cvxpy(CASES[name], 0, "xla")
