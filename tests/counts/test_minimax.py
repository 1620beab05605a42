"""Whole runs for E, `Largest` and worst cases."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from jaxalloc.solver import dispatch
from tests.classic_designs import surface
from tests.counts.enumeration import CASES, Case, g_or_e, known_designs, matches, reaches


@pytest.fixture
def defined_search(monkeypatch):
    """Only the search is in `jax.numpy`: the optimal weights take far longer to compile.

    `exact` keeps what it has traced, so such a test needs shapes of its own.
    """
    exchange, calls = dispatch.exchange, []

    def defined(problem, request, starts, backend):
        calls.append(backend)
        return exchange(problem, request, starts, "xla")

    monkeypatch.setattr(dispatch, "exchange", defined)
    yield
    assert calls


def searched(rows, runs, letter):
    found = ja.exact(rows, runs, ja.Largest(rows) if letter == "G" else letter).check()
    return found.counts


@pytest.mark.parametrize("name", CASES)
def test_enumeration_finds_nothing_better(rng, name):
    assert matches(CASES[name], rng, 10 if CASES[name].budget else 25).all()


def test_enumeration_finds_nothing_better_in_float32(rng):
    assert matches(Case("DE", "standardised"), rng, 10, dtype=np.float32).all()


def test_enumeration_finds_nothing_better_than_the_definition(rng, defined_search):
    assert matches(Case("DG", "standardised", budget=True), rng, 5).all()


@pytest.mark.parametrize("name", [name for name in known_designs() if "2¹⁵" not in name])
def test_the_known_designs_are_found(name):
    rows, runs, letter, reach = known_designs()[name]
    assert reaches(g_or_e(rows, searched(rows, runs, letter), letter), letter, reach)


def test_the_definition_finds_what_no_smooth_criterion_does(defined_search):
    """No outside source has this figure. The designs for D, A and I reach less than 1.7."""
    rows = np.vstack([surface(3, 3), np.zeros(10)])
    assert g_or_e(rows, searched(rows, 14, "E"), "E") >= 2 - 1e-9


@pytest.mark.parametrize(("runs", "letter"), [(17, "G"), (17, "E")])
def test_asking_for_g_or_e_beats_asking_for_d_a_or_i(runs, letter):
    rows = surface(3, 3)
    ours, *others = (g_or_e(rows, searched(rows, runs, name), letter) for name in letter + "DAI")
    assert ours < 0.999 * min(others) if letter == "G" else ours > 1.1 * max(others)


def test_the_worst_scenario_is_heeded_among_many(rng):
    """All but the last two are alike, and the search watches only a few at a time."""
    rows = np.tile(rng.normal(size=(6, 2)), (40, 1, 1))
    rows[-2:] = rng.normal(size=(2, 6, 2)) / 2
    found = ja.exact(ja.worst_case(rows, standardise=False), 9, key=jax.random.key(1)).check()
    every = np.indices([10] * 6, np.int8).reshape(6, -1).T
    matrices = np.einsum("nk,ski,skj->nsij", every[every.sum(1) == 9], rows[-3:], rows[-3:])
    assert_allclose(np.exp(found.value), np.linalg.det(matrices).min(1).max())
