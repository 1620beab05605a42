"""What one run tells: for a formula with a family of distributions, or for a nonlinear mean."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np

from jaxalloc import models
from jaxalloc._inputs import MAX_ENTRIES
from jaxalloc._options import option
from jaxalloc.candidates import Candidates, information_of
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.mean import Mean
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning.draws import Draws, Guess, choose_draws, drawn_names
from jaxalloc.planning.existing import Made
from jaxalloc.planning.families import Values, family_for_formula, family_for_mean
from jaxalloc.planning.names import positions
from jaxalloc.planning.request import Request
from jaxalloc.regions.model import batch_for, in_batches
from jaxalloc.tables.columns import Columns, clean_name

Places: TypeAlias = np.ndarray | slice  # of some of a table's rows


class _Response(abc.ABC):
    """On ranges it is evaluated in batches of one size, since a search asks for many others."""

    draws: Draws
    parameters: list[str]
    _request: Request

    def factors(self, table: Columns) -> np.ndarray:
        """(..., k, r, p) those of the information of one run at each row of `table`."""
        return _checked_factors(self.unchecked_factors(table), table)

    def unchecked_factors(self, table: Columns) -> np.ndarray:
        """They are not finite where the planning values are impossible."""
        _check_size(self, table)
        information = self._information_at(table)
        if not self._request.ranges:
            return np.asarray(information_of(information(slice(None))).array)
        size = batch_for(len(self._request.ranges))
        return in_batches(lambda at: information_of(information(at)).array, len(table), size)

    @abc.abstractmethod
    def _information_at(self, table: Columns) -> Callable[[Places], Candidates]:
        """A function of some rows' places."""


class FormulaResponse(_Response):
    """A linear predictor, and perhaps a scale or a shape after its terms."""

    def __init__(self, request: Request, formula: str, table: Columns, made: Made | None) -> None:
        draws = None if request.draws is None else Columns(request.draws, "the draws")
        model = ModelMatrix(formula, table, made and made.table, request.limiting_columns)
        coding = coding_for(model, [made.table] if made else [])
        self.coding = Standard(coding) if request.coded else coding
        self.numeric, self.categorical = model.numeric, model.categorical
        terms = model.parameters
        self._request = request
        self._family = family = family_for_formula(request, terms)
        self._extra = [family.extra] if family.extra else []
        self.parameters = terms + self._extra
        self.is_linear = self.has_constant_variance = request.link in family.linear_links
        has_beta = "beta" in family.needs + family.takes
        self._uses_beta = has_beta and (request.beta is not None or not self.is_linear)

        listed = ", ".join(terms)
        missing = f"beta needs a finite value for each of the {len(terms)} terms: {listed}"
        guesses = _by_term(request.beta, terms, missing) if self._uses_beta else {}
        guesses |= {name: getattr(request, name) for name in self._extra}
        missing = ", and ".join([missing, *self._extra])
        self.draws = choose_draws(guesses, draws, request.worst_case, missing)
        given = _equations(request.family_arguments)
        reminder = f"The design is for the {request.family} family with {given}."
        self.notes = [reminder] if given else []

    def _information_at(self, table: Columns) -> Callable[[Places], Candidates]:
        rows = self.coding.rows_of(table)
        values = self.draws.values
        beta = np.zeros(0)
        if self._uses_beta:
            beta = np.apply_along_axis(self.coding.coefficients, -1, values[..., : rows.shape[1]])
        end = self._request.censor_time
        times = table.numbers(clean_name(end), blank=np.inf) if isinstance(end, str) else end
        extra = values[..., -1] if self._extra else np.zeros(0)

        def information(places: Places) -> Candidates:
            own_times = times[places] if isinstance(times, np.ndarray) else times
            at = Values(beta=beta, extra=extra, link=self._request.link, censor_time=own_times)
            return self._family.information(rows[places], at)

        return information

    def prediction(self, point: Columns, quantile: float | None) -> np.ndarray:
        """The gradient of the linear predictor there, or of a quantile of the log lifetime."""
        (row,) = self.coding.rows_of(point)
        if quantile is None:
            return np.pad(row, (0, len(self._extra)))
        if self._family.quantile is None:
            raise ValueError(f"{option('quantile')} needs a life-test family")
        contrast = self._family.quantile(row, quantile, self.draws.values[..., -1])
        return np.asarray(jax.tree.leaves(contrast)[0])


class MeanResponse(_Response):
    """A nonlinear mean. The family says how the variance depends on it."""

    coding = None
    is_linear = False

    def __init__(self, request: Request, text: str, table: Columns) -> None:
        draws = None if request.draws is None else Columns(request.draws, "the draws")
        self._request = request
        variance = family_for_mean(request).variance
        theta = request.theta or {}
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
        self.draws = choose_draws(guesses, draws, request.worst_case, missing)
        reminder = f"The design is for {_equations(theta)}."
        self.notes = [reminder] if theta else []
        self._information = jax.jit(lambda x, at: models.nonlinear(mean, x, at, variance=variance))

    def _information_at(self, table: Columns) -> Callable[[Places], Candidates]:
        points = self._mean.points(table)
        return lambda places: self._information(points[places], self.draws.values)

    def prediction(self, point: Columns, quantile: float | None) -> np.ndarray:
        """The gradient of the mean there."""
        if quantile is not None:
            raise ValueError("quantile needs a life-test family, not a mean")
        found = models.nonlinear(self._mean, self._mean.points(point), self.draws.values)
        return _checked_factors(np.asarray(information_of(found).array), point)[..., 0, 0, :]


Response: TypeAlias = FormulaResponse | MeanResponse


def _by_term(
    beta: Sequence[Guess] | Mapping[str, Guess] | None, terms: list[str], missing: str
) -> dict[str, Guess | None]:
    guesses = dict[str, Guess | None].fromkeys(terms)
    if isinstance(beta, Mapping):
        return guesses | {terms[positions(name, terms, False)[0]]: v for name, v in beta.items()}
    listed = [] if beta is None else list(beta) if np.iterable(beta) else [beta]
    if listed and len(listed) != len(terms):
        raise ValueError(f"{missing}; it has {len(listed)}")
    return dict(zip(terms, listed, strict=True)) if listed else guesses


def _equations(values: Mapping[str, object]) -> str:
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
        "censoring time is not positive, or overflows. Check them against the columns' units"
    )
