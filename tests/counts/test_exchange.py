import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxalloc as ja
from tests import classic_designs, helpers, oracle
from tests.helpers import criterion, multi_response_factors, powers


def enumerated(A, runs, K, determinant, prior, lower, upper):
    """The best value over every design within the bounds."""
    designs = np.array(
        [
            np.bincount(c, minlength=len(A))
            for c in itertools.combinations_with_replacement(range(len(A)), runs)
        ]
    )
    M = prior + np.tensordot(designs[((designs >= lower) & (designs <= upper)).all(1)], A, 1)
    H = np.linalg.pinv(M, 1e-12, hermitian=True) @ K
    covariances = (K.T @ H)[np.abs(M @ H - K).max((1, 2)) < 1e-6]
    return (
        -np.linalg.slogdet(covariances)[1].min()
        if determinant
        else np.linalg.trace(covariances).min()
    )


@pytest.mark.parametrize(("name", "r"), [("D", 1), ("I", 2), ("Contrast", 1), ("Subset", 2)])
def test_exhaustive_enumeration_finds_nothing_better(rng, name, r):
    count, k, p = 50, 8, 4
    factors, runs = rng.normal(size=(count, k, r, p)), rng.integers(4, 8, count)
    A, kind = factors.mT @ factors, np.arange(count)[:, None] % 4
    prior = (kind == 1)[..., None] * A[:, 0]
    lower, upper = (kind == 2) * (np.arange(k) == 3), np.where(kind == 3, 1, 9)
    argument = {"Contrast": [1.0, -1, 0, 2], "Subset": [0, 2]}.get(name)
    found = ja.exact(
        ja.from_factors(factors),
        runs,
        criterion(name, argument),
        prior=prior,
        lower=lower,
        upper=upper,
    ).check()
    counts, determinant = np.asarray(found.counts), name in ("D", "Subset")
    assert_array_equal(counts.sum(1), runs)
    assert ((counts >= lower) & (counts <= upper)).all()
    for i in range(count):
        best = enumerated(
            A[i],
            runs[i],
            oracle.target(A[i], name, argument),
            determinant,
            prior[i],
            lower[i],
            upper[i],
        )
        assert_allclose(
            [found.value[i], oracle.value(A[i], counts[i], name, argument, prior[i])],
            best,
            rtol=1e-7,
            atol=1e-9,
        )
    assert ((found.efficiency_bound > 0) & (found.efficiency_bound <= 1)).all()


def test_published_whole_number_designs_and_their_efficiency():
    candidates = ja.from_factors(multi_response_factors())
    d, a = (ja.exact(candidates, 20, name) for name in "DA")
    assert d.counts.tolist() == [0, 0, 5, 1, 0, 1, 6, 7]
    assert a.counts.tolist() == [0, 0, 5, 3, 2, 2, 3, 5]
    assert_allclose(d.efficiency_bound, np.exp((d.value - 8.0299110) / 5) / 20, rtol=1e-6)
    assert_allclose(a.efficiency_bound, 1.1577489 / (20 * a.value), rtol=1e-6)


def test_repeats_quotas_and_the_messages_for_impossible_requests():
    line = powers(np.linspace(-1, 1, 21), 2)
    trial = np.array([list(row) for row in ["1000", "1010", "1001", "1100", "1110", "1101"]], float)
    problems = ja.stack(
        [line, line, ja.models.glm(trial, [0, 3, 3, 3], "binomial"), line, line, line, line]
    )
    lower, upper = np.zeros((7, 21)), np.full((7, 21), np.inf)
    upper[1], upper[2, :6], upper[4], lower[5], lower[6, 0] = 1, [50, 40, 10, 200, 150, 50], 1, 1, 3
    found = ja.exact(problems, [9, 9, 200, 2, 22, 9, 4], lower=lower, upper=upper)
    assert found.counts[0, ::10].tolist() == [3, 3, 3]
    assert np.count_nonzero(found.counts[1]) == 9
    assert found.counts[2, :6].tolist() == [50, 40, 10, 100, 0, 0]
    assert_allclose(np.exp(found.value[2]) / 200**4, 2.8813258e-08, rtol=1e-7)
    assert (found.status[3:] == ja.Status.INFEASIBLE).all()
    assert not found.counts[3:].any()
    for index, message in enumerate(
        ["3 runs are needed", "at most 21 runs", "21 runs are needed", "5 runs are needed"], 3
    ):
        with pytest.raises(ja.SolveError, match=message):
            jax.tree.map(lambda leaf, i=index: leaf[i], found).check()


def test_25_runs_cannot_estimate_30_parameters(rng):
    with pytest.raises(ja.SolveError, match="30 runs are needed"):
        ja.exact(rng.normal(size=(100, 30)), 25).check()


def test_many_candidates_are_reproducible_and_no_worse_than_rounding(rng):
    rows = rng.normal(size=(3000, 4))
    found = ja.exact(rows, 11).check()
    assert_array_equal(found.counts, ja.exact(rows, 11).counts)
    rounded = ja.apportion(oracle.paper(rows, "D", 1e-5)[0].round(3), 11)
    assert found.value >= oracle.value(rows, rounded, "D")
    assert_allclose(found.value, oracle.value(rows, found.counts, "D"))


@pytest.mark.parametrize(
    "name", ["2¹¹ in 12", "2¹⁵ in 16", "2×3⁷ in 18", "2⁷ with interactions in 29"]
)
def test_the_classic_designs_are_found(name):
    case = classic_designs.classics()[name]
    assert case.reached(case.figure(ja.exact(case.rows, case.runs, case.criterion).check().counts))


def test_the_definition_sees_every_tied_candidate():
    case = classic_designs.classics()["2¹¹ in 12"]
    assert case.reached(case.figure(ja.exact(case.rows, 12, backend="xla").check().counts))


def test_whole_runs_under_published_limits():
    two = ja.exact(np.eye(2), None, constraints=[ja.AtMost([[1, 1], [1, 2]], [20, 23])])
    assert two.counts.tolist() == [11, 6]
    rows, limits = helpers.doses()
    counts = np.asarray(ja.exact(rows, None, constraints=limits).check().counts)
    assert dict(zip(np.flatnonzero(counts) + 1, counts[counts > 0], strict=True)) == {
        48: 8,
        49: 4,
        66: 8,
        67: 80,
    }
    rows, (stock, additive) = helpers.rods()
    found = ja.exact(rows, 392, constraints=[stock, additive]).check()
    assert 25.62382 <= found.value <= 25.62414
    assert (stock.rows @ found.counts == stock.limits).all()
    assert additive.rows @ found.counts <= 1965


@pytest.mark.parametrize(
    ("name", "runs", "scenarios", "backend"),
    [
        ("D", 6, 1, "auto"),
        ("A", None, 1, "auto"),
        ("Determinant", 6, 3, "auto"),
        ("A", 6, 2, "xla"),
    ],
)
def test_constraints_and_averages_match_enumeration(rng, name, runs, scenarios, backend):
    count, k, p = 100 if backend == "auto" else 4, 6, 3
    rows, costs = (
        rng.normal(size=(count, scenarios, k, 1 + (name != "D"), p)),
        rng.integers(1, 5, (count, 1, k)),
    )
    budget, group = costs.mean(-1) * 5.5, np.arange(k) < 2
    limits = [ja.AtMost(costs, budget), ja.Exactly(group, 2)]
    criterion = ja.Determinant(np.eye(p)[1:]) if name == "Determinant" else name
    found = ja.exact(
        ja.average(ja.from_factors(rows)), runs, criterion, constraints=limits, backend=backend
    )
    every = np.indices([3, 3] + [5 if runs else 13] * 4).reshape(k, -1).T
    every = every[(every @ group == 2) & ((every.sum(1) == runs) if runs else True)]
    missed = 0
    for index in range(count):
        allowed = every[every @ costs[index, 0] <= budget[index]]
        matrices = np.einsum("nk,skij->nsij", allowed, rows[index].mT @ rows[index])
        inverses = np.linalg.inv(matrices + 1e-13 * np.eye(p))
        block = inverses[..., name == "Determinant" :, name == "Determinant" :]
        losses = (
            np.log(np.abs(np.linalg.trace(block)))
            if name == "A"
            else np.linalg.slogdet(block)[1] / block.shape[-1]
        )
        best, counts = losses.mean(1).min(initial=np.inf), np.asarray(found.counts)[index]
        if counts.any():
            assert (allowed == counts).all(1).any()
        missed += best < 8 and not (1 if name == "A" else -1) * found.value[index] <= best + 1e-7
    assert missed <= count // 100


def test_what_cannot_be_searched_says_so():
    with pytest.raises(ValueError, match=r"cannot take a Floor.*apportion"):
        ja.exact(np.eye(3), 5, constraints=[ja.Floor(np.eye(3), "A", 0.9)])
    with pytest.raises(ja.SolveError, match=r"found no whole runs.*some may exist"):
        ja.exact(np.eye(2), 5, constraints=[ja.Exactly([1, -1], 0)]).check()
    with pytest.raises(ja.SolveError, match="UNBOUNDED"):
        ja.exact(np.eye(2), None, constraints=[ja.AtMost([1, 0], 4)]).check()


def test_the_same_key_gives_the_same_design_on_any_number_of_threads():
    code = """if True:
        import os, sys
        if sys.argv[1] == "one" and hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        import jax, jaxalloc as ja
        from tests.classic_designs import categories, surface
        for rows, runs in ((categories(*[2] * 11), 12), (surface(3, 3), 13)):
            print(ja.exact(rows, runs, key=jax.random.key(5)).counts.nonzero())"""
    one, every = (helpers.python("-c", code, cores) for cores in ("one", "all"))
    assert helpers.output_of(one) == helpers.output_of(every)


@pytest.mark.parametrize("criterion", ["D", "A"])
@pytest.mark.parametrize("scenarios", [None, "log", "mean"])
def test_rows_of_very_different_lengths_match_enumeration(criterion, scenarios, rng):
    """Most of them cannot win, and are dropped. With a prior and bounds."""
    rows = rng.normal(size=(40, 2, 22, 3)) * rng.uniform(0.3, 1, (40, 1, 22, 1))
    rows = rows if scenarios else rows[:, :1]
    lower, prior = np.eye(22, dtype=int)[0], 0.1 * np.eye(3)
    others = itertools.combinations(range(1, 22), 4)
    counts = lower + np.array([np.bincount(chosen, minlength=22) for chosen in others])
    matrices = prior + np.einsum("dk,bski,bskj->bsdij", counts, rows, rows, optimize=True)
    variances = np.linalg.det(matrices) ** (-1 / 3)
    if criterion == "A":
        variances = np.einsum("bsdii->bsd", np.linalg.inv(matrices))
    best = (np.log(variances) if scenarios == "log" else variances).mean(1).argmin(1)
    problem = ja.average(rows, log=scenarios == "log") if scenarios else rows[:, 0]
    found = ja.exact(problem, 5, criterion, prior=prior, lower=lower, upper=1).check()
    assert_array_equal(found.counts, counts[best])
