"""Regions that linear limits cut, and every criterion on them."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import jaxalloc as ja
from jaxalloc.native import library
from jaxalloc.regions import average, polytope
from jaxalloc.regions.factors import Factors
from tests import oracle

WHOLE = [ja.Exactly(np.ones(3), 1)]
LOW, HIGH = [0.1, 0.15, 0.05], [0.6, 0.7, 0.33]


def scheffe(x):
    x = np.asarray(x)
    pairs = itertools.combinations(range(x.shape[1]), 2)
    return np.column_stack([x, *(x[:, i] * x[:, j] for i, j in pairs)])


def quadratic(x):
    return np.asarray(x) ** np.arange(3)


@given(seed=st.integers(0, 2**32), factors=st.integers(2, 5), equalities=st.integers(0, 1))
def test_the_vertices_hold_the_optimum_of_every_linear_programme(seed, factors, equalities):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-3, 4, factors)
    rows, inside = rng.integers(-2, 3, (3, factors)) / units, rng.random(factors).round(1) * units
    limits = [ja.AtMost(rows[equalities:], rows[equalities:] @ inside + 0.3)]
    limits += [ja.Exactly(rows[:1], rows[:1] @ inside)] * equalities
    region = Factors.checked(0 * units, units, None, limits).region
    corners = polytope.vertices(region)[:, :-1] if len(region.rows) else 0 * units[None]
    for costs in rng.normal(size=(5, factors)) * region.rows.any(0):
        best = optimize.linprog(
            costs,
            rows[equalities:] * units,
            rows[equalities:] @ inside + 0.3,
            rows[:equalities] * units,
            rows[:equalities] @ inside,
            (0, 1),
        )
        assert_allclose((corners / units @ costs).min(), best.fun, atol=1e-9)


@pytest.mark.parametrize("parts", [3, 8])
def test_a_simplex_has_its_lattice_design(parts):
    found = ja.locate(scheffe, np.zeros(parts), 1, limits=[ja.Exactly(np.ones(parts), 1)]).check()
    assert set(found.points.ravel()) == {0, 0.5, 1}
    assert_allclose(found.weights, 1 / math.comb(parts + 1, 2), atol=1e-7)


def test_a_bounded_mixture_beats_a_fine_grid_and_keeps_its_limits():
    limits = [*WHOLE, ja.AtLeast([1, -0.5, 0], -0.1)]
    found = ja.locate(scheffe, LOW, HIGH, limits=limits).check()
    steps = np.array(list(itertools.product(range(50, 301), range(75, 351))))
    grid = np.column_stack([steps, 500 - steps.sum(1)]) / 500
    grid = grid[(grid[:, 2] >= 0.05) & (grid[:, 2] <= 0.33) & (grid @ [1, -0.5, 0] >= -0.1 - 1e-12)]
    assert 0 <= found.value - ja.solve(scheffe(grid)).value < 0.02  # the grid misses a vertex
    assert_allclose(found.points.sum(1), 1, atol=1e-14)
    assert (found.points @ [1, -0.5, 0] >= -0.1 - 1e-14).all()
    assert ((found.points >= LOW) & (found.points <= HIGH)).all()


def test_i_on_a_simplex_has_dirichlets_moments():
    found = ja.locate(scheffe, [0, 0, 0], 1, "I", limits=WHOLE).check()
    powers = [*np.eye(3, dtype=int), (1, 1, 0), (1, 0, 1), (0, 1, 1)]
    moments = [
        [
            2 * math.prod(map(math.factorial, np.add(a, b))) / math.factorial(2 + sum(a) + sum(b))
            for a in powers
        ]
        for b in powers
    ]
    rows = scheffe(found.points)
    assert_allclose(found.value, np.trace(np.linalg.solve(rows.T * found.weights @ rows, moments)))
    assert_allclose(sorted(found.weights), [0.0983, *[0.1002] * 3, *[0.2004] * 3], atol=6e-3)


def test_i_on_a_simplex_of_twenty_parts_is_taken_on_scattered_blends():
    """At the vertices M = I / 20, and a part's square has the mean 2 / (20 · 21)."""
    found = ja.locate(np.asarray, np.zeros(20), 1, "I", limits=[ja.Exactly(np.ones(20), 1)])
    assert_allclose(found.check().value, 40 / 21, rtol=5e-3)


def test_the_mean_over_a_cut_cube_with_a_discrete_factor_is_exact():
    """x + y + z <= 1 + level leaves a corner at level 0, and all but a corner at level 1."""
    limits = [ja.AtMost([1, 1, 1, -1, 0], 1)]
    region = Factors.checked(np.zeros(5), [1, 1, 1, 1, 2], {3: [0, 1]}, limits).region
    points, shares = average.rule_for(region, 0)
    assert_allclose(shares @ points[:, -1], 5 / 6)
    assert_allclose(shares @ (points[:, 0] * points[:, 3] ** 2), (1 / 24 + 1 / 2 - 1 / 8) * 4 / 3)


def test_a_limit_may_depend_on_a_discrete_factor():
    def rows(x):
        return np.column_stack([np.ones(len(x)), x])

    found = ja.locate(
        rows, 0, [10, 1], levels={1: [0, 1, 2]}, limits=[ja.AtMost([1, 7], 9)]
    ).check()
    assert {tuple(point) for point in found.points} <= {(0, 0), (9, 0), (0, 1), (2, 1)}
    assert_allclose(found.value, ja.solve(rows(np.array([(0, 0), (9, 0), (0, 1), (2, 1)]))).value)


def test_limits_that_leave_a_line_a_point_or_nothing():
    both_ways = [ja.AtMost([1, 1], 1), ja.AtLeast([1, 1], 1)]
    on_line = ja.locate(lambda x: quadratic(x[:, :1]), 0, [1, 1], "I", limits=both_ways).check()
    assert_allclose([on_line.value, *on_line.points[:, 1]], [32 / 15, 1, 0.5, 0], atol=1e-6)
    alone = ja.locate(lambda x: x[:, :1], 0, [1, 1], limits=[ja.AtLeast([1, 1], 2)]).check()
    assert alone.points.tolist() == [[1, 1]]
    with pytest.raises(ValueError, match="no point between low and high meets"):
        ja.locate(scheffe, [0.4] * 3, 1, limits=WHOLE)
    with pytest.raises(ValueError, match=r"must have shape \(2,\)"):
        ja.locate(scheffe, [0, 0], 1, limits=WHOLE)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_classic_designs_for_a_quadratic_in_both_forms(compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(library, "backend_info", lambda: library.BackendInfo(False, None, ""))
        monkeypatch.setattr(library, "warn_if_slow", lambda entries: None)
    jax.clear_caches()
    known = {"A": (8, 0.25), "E": (0.2, 0.2), "G": (3, 1 / 3)} if compiled else {"A": (8, 0.25)}
    for criterion, (value, at_each_end) in known.items():
        found = ja.locate(lambda x: quadratic(x - 0.00371), -0.99629, 1.00371, criterion).check()
        assert_allclose(found.value, value, rtol=1e-6)
        assert_allclose(found.points[:, 0], [-0.99629, 0.00371, 1.00371], atol=1e-3)
        assert_allclose(found.weights[[0, 2]], at_each_end, atol=1e-4)
    jax.clear_caches()


@pytest.mark.parametrize("criterion", ["D", "G"])
def test_a_prior_counts(criterion):
    earlier = quadratic(np.array([[-1.0], [-0.8], [0.9]])) * 0.5
    prior = earlier.T @ earlier
    found = ja.locate(quadratic, -1, 1, criterion, prior=prior).check()
    dense = quadratic(np.linspace(-1, 1, 4001)[:, None])
    best = ja.solve(dense, ja.Largest(dense) if criterion == "G" else "D", prior=prior)
    assert_allclose(found.value, best.value, rtol=2e-6, atol=2e-6)
    if criterion == "G":
        rows = quadratic(found.points)
        variances = (dense @ np.linalg.inv(prior + rows.T * found.weights @ rows) * dense).sum(1)
        assert variances.max() <= found.value * (1 + 1e-9)


@pytest.mark.parametrize("count", [9, 90])
def test_a_worst_case_is_against_the_optima_on_the_region(count):
    """For a·x/(b + x) on [0, h] the optimum is h and hb/(h + 2b)."""
    halves, high = np.geomspace(1, 400, count)[:, None], 2000

    def rows(x):
        return np.stack([x / (halves + x), x / (halves + x) ** 2], -1)

    found = ja.locate(lambda x: ja.worst_case(rows(np.asarray(x)[:, 0])), 0, high).check()
    own = rows(np.hstack([high * halves / (high + 2 * halves), np.full_like(halves, high)]))
    efficiencies = [
        np.exp(oracle.score(ours, found.weights, "D") - oracle.score(theirs, np.full(2, 0.5), "D"))
        for ours, theirs in zip(rows(found.points[:, 0]), own, strict=True)
    ]
    assert_allclose(found.value, min(efficiencies), atol=1e-6)
    on_grid = ja.solve(ja.worst_case(rows(np.geomspace(0.3, high, 3000))))
    assert_allclose(found.value, on_grid.value, atol=1e-5)


@pytest.mark.parametrize("rule", [ja.average, ja.worst_case])
def test_rival_models_with_criteria_of_their_own(rule):
    def rivals(x):
        x = np.asarray(x)
        return rule(
            [
                x ** np.arange(2),
                x ** np.arange(4),
                ja.from_matrices(oracle.as_matrices(quadratic(x))),
            ]
        )

    dense = np.linspace(-1, 1, 2001)[:, None]
    moments = np.array([[1, 0], [0, 1 / 3]])
    found = ja.locate(rivals, -1, 1, ["I", "D", "E"]).check()
    assert_allclose(
        found.value, ja.solve(rivals(dense), [ja.Linear(moments), "D", "E"]).value, atol=3e-6
    )
