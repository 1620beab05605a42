"""The report at planning values: how precisely each parameter will be estimated, in its own units.

The estimates' covariance is taken to be the inverse of the runs' information, as it is in the limit
of many runs.
"""

import itertools
import numbers
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxalloc._options import option
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning import cautions, terms
from jaxalloc.planning.blocks import block_shift
from jaxalloc.planning.draws import Draws
from jaxalloc.planning.linear_report import certified, conditions_of, layout_report
from jaxalloc.planning.report_result import Report
from jaxalloc.planning.response import Response, equations
from jaxalloc.planning.runs import Runs, adding_runs
from jaxalloc.tables.columns import Columns

_MOST_PREDICTIONS = 10**6  # conditions times scenarios; past this the conditions are sampled
_FEWEST_PREDICTIONS = 100  # conditions
_ROUNDING = 1e-9  # in a sum of probabilities, or a correlation


class _Fit(NamedTuple):
    """What the runs tell, in each of S scenarios; without any, S = 1."""

    rows: np.ndarray  # (S, n, p) a factor of their information, in coded parameters
    root: np.ndarray  # (S, p, p + blocks) that of the estimates' covariance, for a sigma of 1
    residual_df: int


def in_own_units(response: Response) -> bool:
    """Whether its report is this one, and not the one in coded units."""
    return not response.is_linear or response.assumed.sigma is not None


def precision_report(
    runs: Runs, response: Response, coding: Standard | None, test: terms.Test
) -> Report:
    """`coding` is that of a formula's layout; a mean has none."""
    if coding is None:
        found = _layout_of_mean(runs, response)
        conditions = runs.parts[0].table if runs.candidates is None else runs.candidates
    else:
        found = layout_report(runs, coding, test)
        conditions = conditions_of(runs, coding)
    # Where a response is all but certain, a variance may overflow, and is then infinite.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        fit = _fit(runs, response)
        variances = _prediction_variances(fit, response, conditions)
        bound = _bound(fit, response, runs)
        listed, links = _parameter_tables(fit, response, test.level)
    if coding is not None and _lacks_beta(response):
        listed["power"] = _power_of_terms(found, coding, len(listed))
    return replace(
        found,
        mean_variance=float(variances.mean()),
        residual_df=fit.residual_df,
        efficiency_bound=bound,
        terms=listed,
        correlations=links,
        variances=variances,
        notes=[*found.notes, *_notes(runs, response), *_power_notes(fit, response, test)],
        assumptions=_assumptions(response),
    )


def _layout_of_mean(runs: Runs, response: Response) -> Report:
    """As `layout_report`; but a mean has no coded units, so the figures are left empty."""
    table = runs.parts[0].table
    if runs.candidates is not None:
        cautions.warn_of_other_units(table, runs.candidates, response.numeric)
        table = runs.candidates
    numbers = {name: table.numbers(name) for name in response.numeric}
    ends = {name: (float(own.min()), float(own.max())) for name, own in numbers.items()}
    return Report(
        model=str(response.assumed.mean),
        runs=int(runs.counts.sum()),
        d_efficiency=np.nan,
        a_efficiency=np.nan,
        g_efficiency=np.nan,
        mean_variance=np.nan,
        residual_df=0,
        efficiency_bound=None,
        terms=table.pandas.DataFrame(),
        correlations=table.pandas.DataFrame(),
        variances=np.zeros(0),
        notes=[*runs.notes, *(note for part in runs.parts for note in part.notes)],
        factors={**ends, **response.categorical},
        blocks=runs.block_counts,
    )


def _fit(runs: Runs, response: Response) -> _Fit:
    factors = np.concatenate([response.factors(part.table) for part in runs.parts], -3)
    p = factors.shape[-1]
    blocks = runs.block_columns()
    if blocks.size:
        factors = np.concatenate([factors, block_shift(factors, response) * blocks[:, None]], -1)
    factors = factors * runs.counts[:, None, None] ** 0.5
    rows = factors.reshape(-1, factors.shape[-3] * factors.shape[-2], factors.shape[-1])
    sizes = np.abs(rows).max(1, keepdims=True)
    sizes = np.where(sizes > 0, sizes, 1)
    _check_estimable(rows / sizes, response)
    root = np.linalg.inv(np.linalg.qr(rows / sizes, mode="r")) / sizes.mT
    fitted = rows.shape[-1] - (response.family.extra is not None)
    return _Fit(rows=rows[..., :p], root=root[:, :p], residual_df=int(runs.counts.sum()) - fitted)


def _check_estimable(rows: np.ndarray, response: Response) -> None:
    ranks = np.linalg.matrix_rank(rows)
    scenario = int(ranks.argmin())
    if ranks[scenario] == rows.shape[-1]:
        return
    dependent = cautions.in_dependence(rows[scenario], ranks[scenario])
    names = list(itertools.compress(response.parameters, dependent))
    if dependent[len(response.parameters) :].any():
        names.append("the blocks")
    which = f" of scenario {scenario + 1}" if response.draws.scenarios else ""
    fault = "tell apart" if len(names) > 1 else "estimate"
    raise ValueError(
        f"this design cannot fit the model: at the planning values{which} it cannot {fault} "
        f"{', '.join(names)}. Check them against the columns' units, simplify the model, or "
        f"{adding_runs()}"
    )


def _error_scale(response: Response) -> float:
    """What multiplies every standard error. A life test's sigma is in its information already."""
    sigma = response.assumed.sigma
    return float(sigma) if response.family.dispersed and isinstance(sigma, numbers.Real) else 1.0


def _lacks_sigma(response: Response) -> bool:
    return response.family.dispersed and response.assumed.sigma is None


def _lacks_beta(response: Response) -> bool:
    return bool(np.isnan(response.planning_values()).any())


def _power_of_terms(layout: Report, coding: Standard, count: int) -> np.ndarray:
    """For each parameter, that of its term in coded units."""
    power = np.full(count, np.nan)
    for term, own in zip(
        terms.terms_of(coding.model, coding.centred), layout.terms.power, strict=True
    ):
        power[term.columns] = own
    return power


def _parameter_tables(fit: _Fit, response: Response, level: float) -> tuple[DataFrame, DataFrame]:
    import pandas as pd

    names, draws = response.parameters, response.draws
    targets = np.eye(len(names))
    if response.coding is not None:
        targets = response.coding.targets(targets)[0]
    root = targets.T @ fit.root
    lengths = np.hypot.reduce(root, -1, initial=0)
    errors = _error_scale(response) * lengths
    values = response.planning_values().reshape(-1, len(names))
    relative = np.nan * errors if _lacks_sigma(response) else errors / np.abs(values)
    power = _wald_power(1 / relative, fit, response, level)

    units = root / lengths[..., None]
    links = _typical(np.abs(units @ units.mT).clip(0, 1), draws)
    others = links - np.eye(len(names))
    closest = np.where(others.max(1) > _ROUNDING, others.max(1), 0)
    columns = {
        "name": names,
        "df": 1,
        "standard_error": _typical(errors, draws),
        "vif": _typical(lengths**2 * _own_information(fit, response), draws),
        "power": power.min(0) if draws.worst else np.average(power, 0, draws.probabilities),
        "most_correlated": np.where(closest > 0, np.array(names, object)[others.argmax(1)], None),
        "correlation": closest,
        "planning_value": _median(values, draws),
        "relative_standard_error": np.nan_to_num(
            _typical(relative, draws), nan=np.nan, posinf=np.nan
        ),
    }
    return pd.DataFrame(columns), pd.DataFrame(links, names, names)


def _own_information(fit: _Fit, response: Response) -> np.ndarray:
    """(S, p) about each parameter, if no other were estimated but for an intercept."""
    columns = fit.rows.copy()
    if response.coding is not None:
        count = len(response.coding.model.parameters)
        to_coded = np.column_stack([response.coding.coefficients(unit) for unit in np.eye(count)])
        columns[..., :count] = columns[..., :count] @ to_coded
    if response.parameters[0] == "Intercept":
        constant = columns[..., :1] / np.linalg.norm(columns[..., :1], axis=1, keepdims=True)
        columns[..., 1:] -= constant @ (constant.mT @ columns[..., 1:])
    return np.square(columns).sum(1)


def _wald_power(sizes: np.ndarray, fit: _Fit, response: Response, level: float) -> np.ndarray:
    """Of the two-sided test that a parameter is 0, which is so many standard errors from it."""
    from scipy import stats

    if not response.family.dispersed:
        critical = stats.norm.isf(level / 2)
        power = stats.norm.cdf(sizes - critical) + stats.norm.cdf(-sizes - critical)
    elif fit.residual_df > 0:
        critical = stats.f.isf(level, 1, fit.residual_df)
        # SciPy's F fails at a noncentrality of 0, and at huge ones.
        power = stats.ncf.sf(critical, 1, fit.residual_df, np.clip(sizes**2, 1e-12, 1e9))
    else:
        power = np.full_like(sizes, np.nan)
    if response.family.extra is not None:  # a scale is never 0
        power[:, -1] = np.nan
    return power


def _prediction_variances(fit: _Fit, response: Response, conditions: Columns) -> np.ndarray:
    most = max(_MOST_PREDICTIONS // len(fit.root), _FEWEST_PREDICTIONS)
    if len(conditions) > most:
        conditions = Columns(
            conditions.frame.sample(most, random_state=0), conditions.label, conditions
        )
    gradients = response.gradients(conditions)
    gradients = np.broadcast_to(gradients, (len(fit.root), *gradients.shape[-2:]))
    pairs = zip(gradients, fit.root, strict=True)
    variances = np.array([np.square(rows @ root).sum(1) for rows, root in pairs])
    return np.sort(_error_scale(response) ** 2 * _typical(variances, response.draws))


def _bound(fit: _Fit, response: Response, runs: Runs) -> float | None:
    draws = response.draws
    if runs.candidates is None or draws.worst:
        return None
    diagonals = np.einsum("sii->si", np.linalg.qr(fit.root.mT, mode="r"))
    scores = -2 * np.log(np.abs(diagonals)).mean(1) - np.log(runs.counts.sum())
    score = float(np.average(scores, weights=draws.probabilities))
    return certified(response.factors(runs.candidates), draws.probabilities, score)


def _typical(figures: np.ndarray, draws: Draws) -> np.ndarray:
    """Over the scenarios, of figures that are better the smaller they are."""
    return figures.max(0) if draws.worst else _median(figures, draws)


def _median(figures: np.ndarray, draws: Draws) -> np.ndarray:
    """Over the scenarios. Where half the probability is on each side of a gap, it is the middle."""
    if draws.probabilities is None:
        return figures[0]
    order = np.argsort(figures, 0)
    below = np.cumsum(draws.probabilities[order], 0) / draws.probabilities.sum()
    places = [(below >= 0.5 + slack).argmax(0) for slack in (-_ROUNDING, _ROUNDING)]
    return np.take_along_axis(np.take_along_axis(figures, order, 0), np.stack(places), 0).mean(0)


def _assumptions(response: Response) -> str:
    assumed = response.assumed
    shown = {"family": assumed.family, **assumed.family_arguments, "beta": None}
    if assumed.mean is None:
        shown["link"] = assumed.link or response.family.usual_link
    return equations(shown)


def _notes(runs: Runs, response: Response) -> list[str]:
    draws = response.draws
    notes = list(draws.notes)
    if len(runs.parts) > 1:
        notes.append("The figures include the runs already made.")
    if runs.blocks:
        notes.append("The parameters are for the average block: the blocks' shifts add up to 0.")
    if response.is_linear:
        notes.append("The figures are exact for normal errors.")
    else:
        notes.append(
            "The figures are asymptotic, and hold at the planning values. With few runs or few "
            "events, real standard errors are often larger."
        )
    if draws.worst:
        notes.append(
            f"Over the {draws.scenarios:,} scenarios, the planning value is the median, and every "
            "other figure the worst."
        )
    elif draws.scenarios:
        notes.append(
            f"Over the {draws.scenarios:,} scenarios, power is the mean, and every other figure "
            "the median."
        )
    return notes


def _power_notes(fit: _Fit, response: Response, test: terms.Test) -> list[str]:
    if _lacks_sigma(response):
        sigma = option("sigma")
        return [f"Standard errors are for a sigma of 1. For your own, and for power, give {sigma}."]
    if _lacks_beta(response):
        for_own = f"For the power at values of your own, give {option('beta')}."
        return [terms.power_note(fit.residual_df, test), for_own]
    if response.family.dispersed and fit.residual_df == 0:
        return [terms.power_note(0, test)]
    reference = "t" if response.family.dispersed else "z"
    notes = [
        f"Power is that of the two-sided Wald test ({reference}) that a parameter is 0, at level "
        f"{test.level:g}."
    ]
    if test.effect != terms.USUAL_EFFECT:
        notes.append(f"The planning values are the effects, so {option('effect')} is not used.")
    return notes
