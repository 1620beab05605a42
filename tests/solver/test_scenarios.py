import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxalloc as ja
from bench import hard_limits
from tests import oracle, robust_cases
from tests.helpers import both_forms


@pytest.mark.parametrize("name", ["logistic", "wide logistic", "ED05", "area", "sigmoid Emax"])
def test_published_averages(name):
    case = robust_cases.averages()[name]
    found = ja.solve(case.model(robust_cases.on_a_grid(case)[:, None]), case.criterion).check()
    assert_allclose(found.value, case.value, rtol=5e-7)
    assert_allclose(found.weights[1 : len(case.points)], case.weights[1:], atol=1e-4)


@both_forms
def test_rival_models_of_different_sizes(backend):
    found = ja.solve(robust_cases.rivals(), backend=backend).check()
    assert_allclose(found.value, -2.307317, atol=1e-6)
    assert_allclose(found.weights, [0.33487, 0, 0.14628, 0.1198, 0.0895, 0.30955], atol=1e-5)
    assert found.weights[1] == 0


@pytest.mark.parametrize("name", ["Michaelis-Menten", "log-linear", "logit"])
def test_published_worst_cases(name):
    case = robust_cases.worst_cases()[name]
    x = robust_cases.on_a_grid(case)
    if name != "logit":  # each scenario's own optimum needs a finer grid
        x = np.r_[x, np.geomspace(1, case.high * 0.9, 3000)]
    found = ja.solve(case.model(x)).check()
    assert_allclose(found.value, case.value, rtol=3e-6)
    near = np.abs(x[:, None] - case.points) <= 0.01 * np.array(case.points)
    assert_allclose(found.weights @ near, case.weights, atol=2e-4)
    assert_allclose(found.least_favourable.sum(), 1)


def test_each_scenarios_efficiency_and_the_least_favourable_prior(rng):
    rows = rng.normal(size=(4, 15, 3))
    options = {"upper": 0.3, "constraints": [ja.AtMost(rng.uniform(1, 3, 15), 1.9)]}
    worst = ja.solve(ja.worst_case(rows), "A", **options).check()
    judged = ja.evaluate(ja.worst_case(rows), worst.weights, "A", **options)
    own = ja.solve(rows, "A", **options).value
    assert_allclose(
        judged.efficiencies, own / np.array([oracle.value(x, worst.weights, "A") for x in rows])
    )
    assert_allclose([judged.value, judged.efficiencies.min()], worst.value, rtol=1e-8)
    assert judged.efficiency_bound > 1 - 1e-6
    bayes = ja.solve(ja.average(rows, worst.least_favourable), "A", **options)
    assert_allclose(bayes.weights, worst.weights, atol=1e-5)


def test_a_failed_scenario_is_named(rng):
    rows = rng.normal(size=(3, 5, 9, 2))
    rows[1, 3, :, 0], rows[2, 1, 0] = 0, np.nan
    found = jax.vmap(lambda x: ja.solve(ja.average(x)))(rows)
    assert found.status.tolist() == [0, 3, 4]
    with pytest.raises(ja.SolveError, match="SINGULAR: in scenario 3 "):
        found[1].check()
    assert ja.solve(ja.average(rows[0], [1, 1, 1, 1, -1])).status == ja.Status.INVALID_INPUT


@pytest.mark.parametrize(("rule", "backend"), [("log", "xla"), ("mean", "auto"), ("worst", "auto")])
def test_derivatives_match_central_differences(rng, rule, backend):
    def outcome(rows, shares, c, made):
        wrapped = (
            ja.worst_case(rows) if rule == "worst" else ja.average(rows, shares, log=rule == "log")
        )
        prior = ja.average(made, shares)
        found = ja.solve(
            wrapped,
            "D" if rule == "log" else ja.Contrast(c),
            prior=prior,
            tol=1e-9,
            backend=backend,
        )
        return jnp.append(found.weights, found.value)

    at = [
        rng.normal(size=(3, 10, 3)),
        rng.uniform(1, 2, 3),
        rng.normal(size=(3, 3)),
        rng.normal(size=(3, 4, 3)) / 9,
    ]
    along = [rng.normal(size=part.shape) for part in at]
    pull = rng.normal(size=11)
    both = jax.jit(jax.value_and_grad(lambda *x: outcome(*x) @ pull, range(4)))
    (below, _), (_, slopes), (above, _) = (
        both(*(x + h * d for x, d in zip(at, along, strict=True))) for h in (-1e-5, 0, 1e-5)
    )
    assert_allclose(sum(map(np.vdot, slopes, along)), (above - below) / 2e-5, rtol=1e-3)


@pytest.mark.parametrize(
    "plan",
    [
        (126, 21, 4, "D", 1, "auto"),
        (42, 400, 5, "I", 1, "auto"),
        (42, 300, 3, "D", 5, "auto"),
        (14, 250, 3, "I", 2, "xla"),
    ],
)
def test_hard_constraints_are_met_and_their_bounds_confirmed(plan):
    assert set(hard_limits.trial(1, *plan)) == {"problems"}


@pytest.mark.parametrize("q", [1, 2, 3, 6])
def test_scenarios_have_the_moments_of_their_distribution(rng, q):
    root = rng.normal(size=(q, q)) / 4 + np.eye(q)
    values, shares = ja.models.gaussian(np.arange(q), root @ root.T)
    assert (values.shape, shares.shape) == ((256, q), (256,))
    assert_allclose(
        np.cov(values.T, aweights=shares, bias=True),
        (root @ root.T).squeeze(),
        atol=0.08 if q == 6 else 1e-12,
    )
    values, shares = ja.models.uniform(np.zeros(q), 3)
    assert_allclose(shares @ values**2, 3, atol=9 / 256 if q == 6 else 1e-12)
