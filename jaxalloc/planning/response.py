"""What one run tells: for a formula with a family of distributions, or for a nonlinear mean."""

import abc
import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxalloc import models
from jaxalloc._inputs import MAX_ENTRIES
from jaxalloc._options import option
from jaxalloc.candidates import Candidates, information_of
from jaxalloc.formulas.coding import Coding
from jaxalloc.formulas.mean import Mean
from jaxalloc.planning.draws import Draws, Guess, all_drawn, choose_draws, drawn_names
from jaxalloc.planning.families import Family, Values, family_for_formula, family_for_mean
from jaxalloc.planning.names import positions
from jaxalloc.planning.request import Assumptions
from jaxalloc.regions.model import batch_for, in_batches
from jaxalloc.tables.columns import Columns, clean_name

Places: TypeAlias = np.ndarray | slice  # of some of a table's rows


class _Response(abc.ABC):
    """On ranges it is evaluated in batches of one size, since a search asks for many others."""

    draws: Draws
    parameters: list[str]
    assumed: Assumptions
    family: Family
    _ranges: int  # how many factors are on ranges

    def factors(self, table: Columns) -> np.ndarray:
        """(..., k, r, p) those of the information of one run at each row of `table`."""
        return _checked_factors(self.unchecked_factors(table), table)

    def unchecked_factors(self, table: Columns) -> np.ndarray:
        """They are not finite where the planning values are impossible."""
        _check_size(self, table)
        information = self._information_at(table)
        if not self._ranges:
            return np.asarray(information_of(information(slice(None))).array)
        size = batch_for(self._ranges)
        return in_batches(lambda at: information_of(information(at)).array, len(table), size)

    def planning_values(self) -> np.ndarray:
        """(..., p) NaN for the coefficients, where the information needs none and none is given."""
        values = self.draws.values
        missing = np.full((*values.shape[:-1], len(self.parameters) - values.shape[-1]), np.nan)
        return np.concatenate([missing, values], -1)

    @abc.abstractmethod
    def _information_at(self, table: Columns) -> Callable[[Places], Candidates]:
        """A function of some rows' places."""


class FormulaResponse(_Response):
    """A linear predictor, and perhaps a scale or a shape after its terms."""

    def __init__(self, assumed: Assumptions, coding: Coding, ranges: int = 0) -> None:
        draws = None if assumed.draws is None else Columns(assumed.draws, "the draws")
        self.assumed = assumed
        self.coding = coding
        self._ranges = ranges
        self.numeric, self.categorical = coding.model.numeric, coding.model.categorical
        terms = coding.model.parameters
        self.family = family = family_for_formula(assumed, terms)
        self._extra = [family.extra] if family.extra else []
        if family.extra in terms:
            raise ValueError(
                f"{family.extra} is both a term and a parameter of the {assumed.family} family; "
                "rename the column"
            )
        self.parameters = terms + self._extra
        self.is_linear = self.has_constant_variance = assumed.link in family.linear_links
        drawn = draws is not None and all_drawn(terms, draws)
        self._uses_beta = "beta" in family.needs or assumed.beta is not None or drawn

        listed = ", ".join(terms)
        missing = f"beta needs a finite value for each of the {len(terms)} terms: {listed}"
        guesses = _by_term(assumed.beta, terms, missing) if self._uses_beta else {}
        guesses |= {name: getattr(assumed, name) for name in self._extra}
        missing = ", and ".join([missing, *self._extra])
        self.draws = choose_draws(guesses, draws, assumed.worst_case, missing)
        given = equations(assumed.family_arguments)
        reminder = f"The design is for the {assumed.family} family with {given}."
        self.notes = [reminder] if given else []

    def _information_at(self, table: Columns) -> Callable[[Places], Candidates]:
        rows = self.coding.rows_of(table)
        values = self.draws.values
        beta = np.zeros(0)
        if self._uses_beta:
            beta = np.apply_along_axis(self.coding.coefficients, -1, values[..., : rows.shape[1]])
        end = self.assumed.censor_time
        times = table.numbers(clean_name(end), blank=np.inf) if isinstance(end, str) else end
        extra = values[..., -1] if self._extra else np.zeros(0)

        def information(places: Places) -> Candidates:
            own_times = times[places] if isinstance(times, np.ndarray) else times
            at = Values(beta=beta, extra=extra, link=self.assumed.link, censor_time=own_times)
            return self.family.information(rows[places], at)

        return information

    def gradients(self, table: Columns) -> np.ndarray:
        """(k, p) those of the linear predictor at each row."""
        return np.pad(self.coding.rows_of(table), ((0, 0), (0, len(self._extra))))

    def prediction(self, point: Columns, quantile: float | None) -> np.ndarray:
        """The gradient of the linear predictor there, or of a quantile of the log lifetime."""
        if quantile is None:
            return self.gradients(point)[0]
        (row,) = self.coding.rows_of(point)
        if self.family.quantile is None:
            raise ValueError(f"{option('quantile')} needs a life-test family")
        contrast = self.family.quantile(row, quantile, self.draws.values[..., -1])
        return np.asarray(jax.tree.leaves(contrast)[0])


class MeanResponse(_Response):
    """A nonlinear mean. The family says how the variance depends on it."""

    coding = None
    is_linear = False

    def __init__(self, assumed: Assumptions, text: str, table: Columns, ranges: int = 0) -> None:
        draws = None if assumed.draws is None else Columns(assumed.draws, "the draws")
        self.assumed = assumed
        self._ranges = ranges
        self.family = family_for_mean(assumed)
        variance = self.family.variance
        theta = {} if assumed.theta is None else dict(assumed.theta)
        drawn = [] if draws is None else [n for n in drawn_names(draws) if n not in table.names]
        if np.size(theta.get("pi", 0)) == 1 and abs(np.sum(theta.get("pi", 0)) - np.pi) < 0.01:
            raise ValueError(
                f"every name in {option('theta')} is estimated, and pi need not be; leave it out"
            )
        self._mean = mean = Mean(text, table, list(dict.fromkeys([*theta, *drawn])))
        if unused := [name for name in theta if name not in mean.parameters]:
            raise ValueError(f"theta has {unused[0]!r}, which the mean does not use; remove it")
        self.has_constant_variance = variance is None
        self.parameters = mean.parameters
        self.numeric, self.categorical = mean.numeric, mean.categorical
        guesses = {name: theta.get(name) for name in self.parameters}
        missing = f"theta needs a finite value for each of {', '.join(guesses)}"
        self.draws = choose_draws(guesses, draws, assumed.worst_case, missing)
        reminder = f"The design is for {equations(theta)}."
        self.notes = [reminder] if theta else []
        self._information = jax.jit(lambda x, at: models.nonlinear(mean, x, at, variance=variance))
        self._gradients = self._information
        if variance is not None:
            self._gradients = jax.jit(lambda x, at: models.nonlinear(mean, x, at))

    def _information_at(self, table: Columns) -> Callable[[Places], Candidates]:
        points = self._mean.points(table)
        return lambda places: self._information(points[places], self.draws.values)

    def gradients(self, table: Columns) -> np.ndarray:
        """(..., k, p) those of the mean at each row."""
        _check_size(self, table)
        found = self._gradients(self._mean.points(table), self.draws.values)
        return _checked_factors(np.asarray(information_of(found).array), table)[..., 0, :]

    def prediction(self, point: Columns, quantile: float | None) -> np.ndarray:
        """The gradient of the mean there."""
        if quantile is not None:
            raise ValueError("quantile needs a life-test family, not a mean")
        return self.gradients(point)[..., 0, :]


Response: TypeAlias = FormulaResponse | MeanResponse


def _by_term(
    beta: Sequence[Guess] | Mapping[str, Guess] | None, terms: list[str], missing: str
) -> dict[str, Guess | None]:
    guesses = dict[str, Guess | None].fromkeys(terms)
    if beta is not None and hasattr(beta, "to_dict"):  # a Series: by label, if those are terms
        with contextlib.suppress(ValueError):
            labelled = {str(name): value for name, value in beta.to_dict().items()}
            return _by_term(labelled, terms, missing)
    if isinstance(beta, Mapping):
        return guesses | {terms[positions(name, terms, False)[0]]: v for name, v in beta.items()}
    listed = [] if beta is None else list(beta) if np.iterable(beta) else [beta]
    if listed and len(listed) != len(terms):
        raise ValueError(f"{missing}; it has {len(listed)}")
    return dict(zip(terms, listed, strict=True)) if listed else guesses


def equations(values: Mapping[str, object]) -> str:
    """Those of the values that are given, as text."""
    return ", ".join(f"{name} = {value}" for name, value in values.items() if value is not None)


def _check_size(response: _Response, table: Columns) -> None:
    """Each size may be within its own limit, and their product too large."""
    scenarios, count = response.draws.scenarios, len(response.parameters)
    if (entries := scenarios * len(table) * count) > MAX_ENTRIES:
        raise ValueError(
            f"{scenarios:,} scenarios × {len(table):,} rows of {table.label} × {count} parameters "
            f"make {entries:,} numbers; the limit is {MAX_ENTRIES:,}. Use fewer draws, "
            "such as every tenth, or fewer candidates"
        )


def _checked_factors(factors: np.ndarray, table: Columns) -> np.ndarray:
    finite = np.isfinite(factors).all((-2, -1))
    if finite.all():
        return factors
    *scenario, row = np.unravel_index(finite.argmin(), finite.shape)
    which = f" of scenario {scenario[0] + 1}" if scenario else ""
    raise ValueError(
        f"the planning values{which} are impossible in {table.place(int(row))}: its mean or "
        "censoring time is not positive, a chance is not below 1, or a number overflows. Check "
        "them against the columns' units; leave out a row whose response is certain"
    )
