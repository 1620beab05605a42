"""Reports at planning values, against closed forms and fits to simulated data."""

import html.parser
import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxalloc as ja

FITS = 400
STEPS = 1e-5 * np.eye(3)
DOSES = pd.DataFrame({"dose": [0, 10, 40, 150], "count": [60, 40, 40, 60]})
EMAX = {"mean": "e0 + emax*dose/(ed50 + dose)", "theta": {"e0": 1, "emax": 2, "ed50": 20}}
ARMS = pd.DataFrame({"arm": ["a", "b"], "design_count": [100, 300]})


def emax(dose, e0, top, middle):
    return e0 + top * dose / (middle + dose)


def agrees_with_fits(found, estimates, errors):
    """The estimates' spread, and how often their own standard errors find them nonzero."""
    assert_allclose(found.terms.standard_error, np.std(estimates, 0), rtol=0.13)
    tested = found.terms.power.notna().to_numpy()
    rejections = (np.abs(np.divide(estimates, errors)) > 1.96).mean(0)
    assert_allclose(found.terms.power[tested], rejections[tested], atol=0.08)


def test_a_nonlinear_mean_agrees_with_least_squares(rng):
    doses, truth = DOSES.dose.repeat(DOSES["count"]).to_numpy(float), [0.1, 5, 20]
    samples = emax(doses, *truth) + 0.5 * rng.normal(size=(FITS, len(doses)))
    estimates, covariances = zip(
        *(optimize.curve_fit(emax, doses, sample, truth) for sample in samples), strict=True
    )
    theta = dict(zip(EMAX["theta"], truth, strict=True))
    found = ja.report(DOSES, mean=EMAX["mean"], theta=theta, sigma=0.5)
    agrees_with_fits(found, estimates, np.einsum("nii->ni", covariances) ** 0.5)
    assert_allclose(found.terms.relative_standard_error * truth, found.terms.standard_error)
    assert found.residual_df == 197
    assert "asymptotic" in repr(found)


def test_a_logistic_model_in_raw_units_agrees_with_its_fits(rng):
    runs = pd.DataFrame({"year": [1990, 2000, 2020, 2010], "arm": [*"abab"], "count": 100})
    rows, beta = np.column_stack([np.ones(4), runs.year, runs.arm == "b"]), [-60, 0.03, 0.3]
    successes = rng.binomial(100, special.expit(rows @ beta), (FITS, 4))
    estimates = np.tile(beta, (FITS, 1)).astype(float)
    for _ in range(8):
        chances = special.expit(estimates @ rows.T)
        covariances = np.linalg.inv(rows.T * (100 * chances * (1 - chances))[:, None] @ rows)
        estimates += np.einsum("nij,nj->ni", covariances, (successes - 100 * chances) @ rows)
    found = ja.report(runs, "year + arm", family="binomial", beta=beta)
    agrees_with_fits(found, estimates, np.einsum("nii->ni", covariances) ** 0.5)


@pytest.mark.parametrize(
    ("family", "error"),
    [("weibull", stats.gumbel_l), ("lognormal", stats.norm), ("loglogistic", stats.logistic)],
)
def test_a_censored_life_test_agrees_with_its_fits(family, error, rng):
    """The fits are by scoring, with the outer products of scores from central differences."""
    runs = pd.DataFrame({"load": [0, 1], "count": [300, 200], "end": [30, 20]})
    loads, ends = (runs[name].repeat(runs["count"]).to_numpy() for name in ("load", "end"))
    truth = np.array([3, -0.12, 0.6])
    logs = truth[0] + truth[1] * loads + truth[2] * error.rvs(size=(FITS, 500), random_state=rng)

    def log_likelihoods(at):
        z = (np.minimum(logs, np.log(ends)) - at[:, :1] - at[:, 1:2] * loads) / at[:, 2:]
        return np.where(logs < np.log(ends), error.logpdf(z) - np.log(at[:, 2:]), error.logsf(z))

    estimates = np.tile(truth, (FITS, 1))
    for _ in range(4):
        changes = [log_likelihoods(estimates + h) - log_likelihoods(estimates - h) for h in STEPS]
        scores = np.stack(changes, -1) / 2e-5
        covariances = np.linalg.inv(scores.mT @ scores)
        estimates += np.einsum("nij,nj->ni", covariances, scores.sum(1))
    found = ja.report(runs, family=family, beta=truth[:2], sigma=truth[2], censor_time="end")
    assert list(found.terms.name) == ["Intercept", "load", "sigma"]
    agrees_with_fits(found, estimates, np.einsum("nii->ni", covariances) ** 0.5)


def test_two_arms_have_their_textbook_errors_and_power():
    found = ja.report(ARMS, "arm", family="poisson", beta=np.log([2, 1.2]), level=0.01)
    error = (1 / 200 + 1 / 720) ** 0.5
    assert_allclose(found.terms.standard_error, [200**-0.5, error])
    assert_allclose(found.terms.power[1], stats.ncx2.sf(6.6348966, 1, (np.log(1.2) / error) ** 2))
    assert_allclose(found.terms.correlation, 200**-0.5 / error)
    assert_allclose(found.terms.vif[1], 1)
    assert_allclose(found.variances, [1 / 720, 1 / 200])
    found = ja.report(ARMS, "arm", family="gamma", link="log", beta=[5, 0], sigma=0.3)
    assert_allclose(found.terms.standard_error[1], 0.3 * (1 / 100 + 1 / 300) ** 0.5)
    assert_allclose(found.terms.power, [1, 0.05])
    assert np.isnan(found.terms.relative_standard_error[1])


def test_a_linear_model_with_sigma_has_the_coded_reports_power():
    runs = pd.DataFrame(itertools.product([80, 90], [1, 2], range(3)), columns=["a", "b", "block"])
    coded, own = ja.report(runs, "a + b"), ja.report(runs, "a + b", beta=[1, 0.6, 6], sigma=3)
    assert_allclose(own.terms.power[1:], coded.terms.power)
    assert_allclose(own.terms.standard_error[1:], 3 * coded.terms.standard_error / [5, 0.5])
    assert (own.residual_df, own.blocks) == (7, {"block": 3})
    with pytest.raises(ValueError, match=r"standard deviation \(sigma=\)"):
        ja.report(runs, "a + b", beta=[1, 0.6, 6])


def test_a_cubic_in_unix_time_keeps_its_digits():
    steps = np.arange(-3, 4)
    options = {"family": "binomial", "beta": [0, 0, 0, 0]}
    raw = ja.report(pd.DataFrame({"t": 1.7e9 + 3600 * steps}), "poly(t, 3)", **options)
    leading = np.linalg.inv(np.vander(steps, 4).T @ np.vander(steps, 4) / 4)[0, 0] ** 0.5
    assert_allclose(raw.terms.standard_error[3], leading / 3600**3, rtol=1e-9)


def test_without_sigma_a_mean_has_no_power():
    found = ja.report(DOSES, **EMAX)
    assert_allclose(found.terms.standard_error[0], 60**-0.5, rtol=0.05)
    assert found.terms[["power", "relative_standard_error"]].isna().all(axis=None)
    assert "give sigma=" in repr(found)


@pytest.mark.parametrize("worst", [False, True])
def test_scenarios_give_the_median_or_the_worst(worst):
    draws = pd.DataFrame({"arm[b]": [0.1, 0.5, 0.2], "probability": [0.3, 0.3, 0.4]})
    each = [ja.report(ARMS, "arm", family="binomial", beta=[0, b]).terms for b in draws["arm[b]"]]
    options = {"beta": {"Intercept": 0}, "draws": draws, "worst_case": worst}
    found = ja.report(ARMS, "arm", family="binomial", **options).terms.iloc[1]
    powers = [terms.power[1] for terms in each]
    assert_allclose(found.power, min(powers) if worst else draws.probability @ powers)
    assert_allclose(found.standard_error, each[1 if worst else 2].standard_error[1])
    assert found.planning_value == 0.2


@pytest.mark.parametrize(
    "options",
    [
        EMAX | {"sigma": 0.5},
        {"mean": EMAX["mean"], "theta": EMAX["theta"] | {"ed50": (5, 50)}, "family": "gamma"},
        {"model": "dose + dose^2", "family": "binomial", "beta": [-1, 0.02, 0], "coded": True},
        {"model": "dose", "family": "lognormal", "beta": [5, -0.01], "sigma": 1, "censor_time": 90},
        {"model": "dose", "family": "normal", "sigma": 2},
    ],
    ids=["mean", "ranges", "coded", "lognormal", "normal"],
)
def test_a_designs_own_report_is_that_of_its_run_sheet(options):
    doses = pd.DataFrame({"dose": np.arange(0, 151, 10)})
    blocks = None if options.get("family") == "gamma" else 2
    plan = ja.design(doses, runs=24, blocks=blocks, **options)
    assumed = {name: value for name, value in options.items() if name != "coded"}
    own, theirs = plan.report(), ja.report(plan.run_sheet(), candidates=doses, **assumed)
    figures = ["standard_error", "relative_standard_error", "power", "vif", "correlation"]
    assert list(own.terms.name) == plan.parameters
    assert_allclose(own.terms[figures], theirs.terms[figures], atol=1e-9)
    assert 0.98 < own.efficiency_bound <= 1
    if blocks is None:
        assert_allclose(own.efficiency_bound, plan.efficiency_bound, rtol=1e-5)


def test_runs_that_cannot_fit_a_mean_are_refused_by_name():
    with pytest.raises(ValueError, match="cannot tell apart emax, ed50"):
        ja.report(DOSES.iloc[[0, 3]], **EMAX)
    with pytest.raises(ValueError, match=r"cannot tell apart .*the blocks"):
        ja.report(DOSES.assign(block=[1, 2, 3, 3]), **EMAX)
    with pytest.raises(ValueError, match="cannot estimate ed50"):
        ja.report(DOSES, mean=EMAX["mean"], theta=EMAX["theta"] | {"emax": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (EMAX | {"model": "dose"}, "give one of them"),
        (EMAX | {"sigma": (1, 2)}, "one finite number"),
        (EMAX | {"sigma": -1}, "sigma must be positive"),
        (EMAX | {"sigma": 1, "family": "binomial"}, "binomial family has no sigma"),
        (EMAX | {"theta": [1, 2, 3]}, "each value by name"),
        ({"family": "binomial"}, "needs a planning value for beta"),
        ({"family": "poisson", "beta": [0, 0]}, "numbers of runs, or the counts observed"),
        ({"family": "gamma", "beta": [1, -1]}, "impossible in"),
    ],
)
def test_wrong_assumptions_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ja.report(DOSES, **options)


def test_a_factor_named_as_the_scale_is_refused():
    stresses = pd.DataFrame({"sigma": [80, 120, 160]})
    for function in (ja.design, ja.report):
        with pytest.raises(ValueError, match="sigma is both a term and a parameter"):
            function(stresses, family="weibull", beta=[12, -0.06], sigma=0.6)


def test_a_series_of_planning_values_goes_by_its_labels_if_they_are_names():
    for beta in (pd.Series({"arm[b]": 0.5, "Intercept": 3}), pd.Series({"const": 3, "x1": 0.5})):
        found = ja.report(ARMS, "arm", family="poisson", beta=beta)
        assert list(found.terms.planning_value) == [3, 0.5]
    found = ja.report(DOSES, mean=EMAX["mean"], theta=pd.Series(EMAX["theta"]))
    assert list(found.terms.planning_value) == [1, 2, 20]


@pytest.mark.parametrize("family", ["gaussian", "normal"])
def test_a_linear_model_takes_its_coefficients_from_draws_or_else_keeps_the_coded_power(family):
    draws = pd.DataFrame({"b_Intercept": [1, 2, 3], "b_armb": [0.1, 0.3, 0.2]})
    found = ja.report(ARMS, "arm", family=family, sigma=1, draws=draws)
    assert_allclose(found.terms.planning_value[:2], [2, 0.2])
    found = ja.report(ARMS, "arm", family=family, sigma=5, effect=0.2)
    assert found.terms.power[1] == ja.report(ARMS, "arm", effect=0.2).terms.power[0]


@pytest.mark.filterwarnings("error")
def test_a_saturated_response_is_reported_as_hopeless():
    found = ja.report(pd.DataFrame({"x": [0, 1, 2, 3]}), family="binomial", beta=[1, 1000])
    assert ">10000%" in repr(found)
    assert_allclose(found.terms.power[1], 0.05)


TAGS = {"div", "table", "thead", "tbody", "tr", "th", "td", "p"}


class Page(html.parser.HTMLParser):
    def __init__(self, shown):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(shown._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("options", [{}, {"family": "binomial", "beta": [0, 1]}])
def test_a_notebook_shows_tables_and_users_text_stays_text(options):
    level = "<script>alert(1)</script>"
    plan = ja.design(pd.DataFrame({"<i>arm": ["&amp;", level]}), runs=8, **options)
    for shown in (plan, plan.report()):
        page = Page(shown)
        assert {"table", "td"} <= page.tags <= TAGS
        assert all(text in page.text for text in (level, "<i>arm", "&amp;"))
