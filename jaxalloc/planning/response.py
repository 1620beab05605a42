"""What one run tells: for a formula with a family of distributions, or for a nonlinear mean."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxalloc import models
from jaxalloc._inputs import MAX_ENTRIES, one_of
from jaxalloc._options import option
from jaxalloc._typing import Link
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.formulas.coding import Coding
from jaxalloc.formulas.mean import Mean
from jaxalloc.planning.draws import Draws, Guess, choose_draws, drawn_names
from jaxalloc.planning.names import positions
from jaxalloc.tables.columns import Columns, clean_name

# What each family needs besides the formula, and what it may be given.
_GLM = (["beta"], ["link"])
FAMILIES = {
    "gaussian": ([], ["beta", "link"]),
    "binomial": _GLM,
    "poisson": _GLM,
    "gamma": _GLM,
    "normal": (["sigma"], []),
    "weibull": (["beta", "sigma"], ["censor_time"]),
    "birnbaum-saunders": (["beta", "alpha"], ["censor_time"]),
}


_VARIANCES = {
    "gaussian": None,
    "binomial": lambda mu: mu * (1 - mu),
    "poisson": lambda mu: mu,
    "gamma": lambda mu: mu**2,
}


class Family(NamedTuple):
    """The distribution of the response, and its planning values."""

    name: Any  # `check` settles which of the others the family has
    link: Link | None
    beta: Sequence[Guess] | Mapping[str, Guess] | None
    sigma: Guess | None
    alpha: Guess | None
    censor_time: float | str | None

    def check(self, terms: list[str], drawn: bool) -> None:
        """Raise unless exactly the planning values that the family uses are given, or `drawn`."""
        one_of(self.name, "family", tuple(FAMILIES))
        needed, allowed = FAMILIES[self.name]
        needed = ["beta"] if self.name == "gaussian" and self.link == "log" else needed
        for name in self._fields[1:]:
            value = getattr(self, name)
            if value is None and name in needed and not drawn:
                detail = f": one for each of {', '.join(terms)}" if name == "beta" else ""
                raise ValueError(
                    f"the {self.name} family needs a planning value for {name}{detail}"
                )
            if value is not None and name not in needed + allowed:
                raise ValueError(
                    f"the {self.name} family has no {name}; remove it or change the family"
                )
            positive = name in ("sigma", "alpha", "censor_time") and not isinstance(
                value, str | None
            )
            if positive and not (np.asarray(value) > 0).all():
                raise ValueError(f"{name} must be positive, not {value}")

    def notes(self) -> list[str]:
        """A reminder of the planning values, if there are any."""
        given = [f"{name} = {v}" for name, v in list(self._asdict().items())[1:] if v is not None]
        return (
            [f"The design is for the {self.name} family with {', '.join(given)}."] if given else []
        )


class FormulaResponse:
    """A linear predictor, and perhaps a scale or a shape after its terms."""

    def __init__(self, coding: Coding, family: Family, draws: Columns | None, worst: bool) -> None:
        model = coding.model
        family.check(model.parameters, draws is not None)
        self.coding, self._family, self.table = coding, family, model.candidates
        self.numeric, self.categorical = model.numeric, model.categorical
        self._extra = [name for name in FAMILIES[family.name][0] if name in ("sigma", "alpha")]
        self.parameters = model.parameters + self._extra
        self.is_linear = family.name == "gaussian" and family.link in (None, "identity")
        self.has_constant_variance = self.is_linear
        uses_beta = family.name != "normal" and (family.beta is not None or not self.is_linear)
        guesses = self._beta(model.parameters) if uses_beta else {}
        guesses |= {name: getattr(family, name) for name in self._extra}
        needs = (
            f"beta needs a finite value for each of the {len(model.parameters)} terms: "
            f"{', '.join(model.parameters)}"
        )
        self.draws: Draws = choose_draws(
            guesses, draws, worst, ", and ".join([needs, *self._extra])
        )
        self.notes = family.notes() + self.draws.notes

    def candidates(self, table: Columns) -> Candidates:
        """The information of one run at each row of `table`."""
        _check_size(self, table)
        family, rows, values = self._family, self.coding.rows_of(table), self.draws.values
        if family.name == "normal":
            return _checked(models.normal(rows, values[..., -1]), table)
        if not values.size:
            return as_candidates(rows)
        beta = np.apply_along_axis(self.coding.coefficients, -1, values[..., : rows.shape[1]])
        end = family.censor_time
        times = table.numbers(clean_name(end), blank=np.inf) if isinstance(end, str) else end
        if family.name == "weibull":
            found = models.weibull(rows, beta, values[..., -1], times)
        elif family.name == "birnbaum-saunders":
            found = models.birnbaum_saunders(rows, beta, values[..., -1], times)
        else:
            found = models.glm(rows, beta, family.name, family.link)
        return _checked(found, table)

    def prediction(self, point: Columns, quantile: float | None) -> np.ndarray:
        """The gradient of the linear predictor there, or of a quantile of the log lifetime."""
        (row,) = self.coding.rows_of(point)
        if quantile is None:
            return np.pad(row, (0, len(self._extra)))
        if not self._extra:
            raise ValueError(f"{option('quantile')} needs a life-test family")
        alpha = self.draws.values[..., -1] if "alpha" in self._extra else None
        contrast = models.quantile_contrast(
            row, quantile, self._family.name.replace("-", "_"), alpha=alpha
        )
        return np.asarray(jax.tree.leaves(contrast)[0])

    def _beta(self, terms: list[str]) -> dict[str, Guess | None]:
        beta, guesses = self._family.beta, dict[str, Guess | None].fromkeys(terms)
        if isinstance(beta, Mapping):
            return guesses | {
                terms[positions(name, terms, False)[0]]: v for name, v in beta.items()
            }
        listed = [] if beta is None else list(beta) if np.iterable(beta) else [beta]
        if listed and len(listed) != len(terms):
            raise ValueError(
                f"beta needs a finite value for each of the {len(terms)} terms: "
                f"{', '.join(terms)}; it has {len(listed)}"
            )
        return dict(zip(terms, listed, strict=True)) if listed else guesses


class MeanResponse:
    """A nonlinear mean. The family says how the variance depends on it."""

    coding, is_linear = None, False

    def __init__(
        self,
        text: str,
        theta: Mapping[str, Guess],
        table: Columns,
        family: Family,
        draws: Columns | None,
        worst: bool,
    ) -> None:
        one_of(family.name, "with a mean, family", tuple(_VARIANCES))
        if given := [name for name in family._fields[1:] if getattr(family, name) is not None]:
            raise ValueError(f"a mean takes its planning values from theta, and has no {given[0]}")
        drawn = [] if draws is None else [n for n in drawn_names(draws) if n not in table.names]
        if np.size(theta.get("pi", 0)) == 1 and abs(np.sum(theta.get("pi", 0)) - np.pi) < 0.01:
            raise ValueError(
                f"every name in {option('theta')} is estimated, and pi need not be; leave it out"
            )
        self._mean = Mean(text, table, list(dict.fromkeys([*theta, *drawn])))
        if unused := [name for name in theta if name not in self._mean.parameters]:
            raise ValueError(f"theta has {unused[0]!r}, which the mean does not use; remove it")
        self._variance, self.table = _VARIANCES[family.name], table
        self.has_constant_variance = self._variance is None
        self.parameters = self._mean.parameters
        self.numeric, self.categorical = self._mean.numeric, self._mean.categorical
        guesses = {name: theta.get(name) for name in self.parameters}
        self.draws = choose_draws(
            guesses, draws, worst, f"theta needs a finite value for each of {', '.join(guesses)}"
        )
        values = ", ".join(f"{name} = {guess}" for name, guess in theta.items())
        self.notes = ([f"The design is for {values}."] if theta else []) + self.draws.notes
        self._information = jax.jit(
            lambda x, at: models.nonlinear(self._mean, x, at, variance=self._variance)
        )

    def candidates(self, table: Columns) -> Candidates:
        """The information of one run at each row of `table`."""
        _check_size(self, table)
        return _checked(self._information(self._mean.points(table), self.draws.values), table)

    def prediction(self, point: Columns, quantile: float | None) -> np.ndarray:
        """The gradient of the mean there."""
        if quantile is not None:
            raise ValueError("quantile needs a life-test family, not a mean")
        found = _checked(
            models.nonlinear(self._mean, self._mean.points(point), self.draws.values), point
        )
        return np.asarray(information_of(found).array)[..., 0, 0, :]

    def at(self, table: Columns) -> "MeanResponse":
        """The same response, already compiled, on another table."""
        other = copy.copy(self)
        other.table = table
        return other


Response: TypeAlias = FormulaResponse | MeanResponse


def factors_of(candidates: Candidates) -> np.ndarray:
    """(..., k, r, p)."""
    return np.asarray(information_of(candidates).array)


def _check_size(response: Response, table: Columns) -> None:
    """Each size may be within its own limit, and their product too large."""
    scenarios, count = response.draws.scenarios, len(response.parameters)
    entries = max(scenarios, 1) * len(table) * count
    if scenarios and entries > MAX_ENTRIES:
        raise ValueError(
            f"{scenarios:,} scenarios × {len(table):,} rows of {table.label} × {count} parameters "
            f"make {entries:,} numbers; the limit is {MAX_ENTRIES:,}. Use fewer draws, "
            "such as every tenth, or fewer candidates"
        )


def _checked(found: Candidates, table: Columns) -> Candidates:
    finite = np.isfinite(factors_of(found)).all((-2, -1))
    if finite.all():
        return found
    *scenario, row = np.unravel_index(finite.argmin(), finite.shape)
    which = f" of scenario {scenario[0] + 1}" if scenario else ""
    raise ValueError(
        f"the planning values{which} are impossible in {table.place(int(row))}: its mean or "
        "censoring time is not positive, or overflows. Check them against the columns' units"
    )
