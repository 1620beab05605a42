"""A table's statistical model and criterion, with parameters named instead of numbered."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxalloc import models
from jaxalloc._inputs import one_of
from jaxalloc._text import nearest
from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.criteria import Contrast, Criterion, Subset, as_criterion
from jaxalloc.formulas.model_matrix import ModelMatrix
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


class Family(NamedTuple):
    """The distribution of the response, and its planning values."""

    name: str
    link: str | None
    beta: Sequence[float] | Mapping[str, float] | None
    sigma: float | None
    alpha: float | None
    censor_time: float | str | None

    def check(self, terms: list[str]) -> None:
        """Raise unless exactly the planning values that the family uses are given."""
        one_of(self.name, "family", tuple(FAMILIES))
        needed, allowed = FAMILIES[self.name]
        needed = ["beta"] if self.name == "gaussian" and self.link == "log" else needed
        for option in self._fields[1:]:
            value = getattr(self, option)
            if value is None and option in needed:
                detail = f": one for each of {', '.join(terms)}" * (option == "beta")
                raise ValueError(
                    f"the {self.name} family needs a planning value for {option}{detail}"
                )
            if value is not None and option not in needed + allowed:
                raise ValueError(
                    f"the {self.name} family has no {option}; remove it or change the family"
                )
            if (
                option in ("sigma", "alpha", "censor_time")
                and isinstance(value, int | float)
                and not value > 0
            ):
                raise ValueError(f"{option} must be positive, not {value}")

    def parameters(self, terms: list[str]) -> list[str]:
        """The terms, then the scale or shape if it is estimated."""
        return terms + [name for name in ("sigma", "alpha") if getattr(self, name) is not None]

    def candidates(self, rows: np.ndarray, table: Columns, terms: list[str]) -> Candidates:
        """The information of one run at each row of `table`."""
        if self.name == "normal":
            return models.normal(rows, self.sigma)
        if self.beta is None and self.link in (None, "identity"):
            return as_candidates(rows)
        beta, end = self._beta(terms), self.censor_time
        times = table.numbers(clean_name(end), blank=np.inf) if isinstance(end, str) else end
        if self.name == "weibull":
            found = models.weibull(rows, beta, self.sigma, times)
        elif self.name == "birnbaum-saunders":
            found = models.birnbaum_saunders(rows, beta, self.alpha, times)
        else:
            found = models.glm(rows, beta, self.name, self.link)
        if not (finite := np.isfinite(np.asarray(found._array)).all((1, 2))).all():
            raise ValueError(
                "the planning values are impossible in "
                f"{table.place(int(finite.argmin()))}: its mean "
                "or censoring time is not positive, or overflows. Check beta against the "
                "columns' units"
            )
        return found

    def _beta(self, terms: list[str]) -> np.ndarray:
        if isinstance(self.beta, Mapping):
            beta = coefficients(self.beta, terms, np.nan)
        else:
            beta = np.atleast_1d(np.asarray(self.beta, float))
        if beta.shape != (len(terms),) or not np.isfinite(beta).all():
            raise ValueError(
                f"beta needs a finite value for each of the {len(terms)} terms: {', '.join(terms)}"
            )
        return beta


def choose_criterion(
    criterion: str | None,
    aims: Mapping[str, Any],
    quantile: float | None,
    model: ModelMatrix,
    family: Family,
    table: Columns,
) -> tuple[Criterion, str]:
    """The criterion and its name. `aims` holds `subset`, `contrast` and `predict_at`."""
    given = [name for name, aim in {"criterion": criterion, **aims}.items() if aim is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each set the criterion; give only one")
    life_test = family.sigma is not None or family.alpha is not None
    if quantile is not None and not (life_test and given == ["predict_at"] and 0 < quantile < 1):
        raise ValueError(
            "quantile must be between 0 and 1, and needs predict_at and a life-test family"
        )
    parameters = family.parameters(model.parameters)
    if aims["subset"] is not None:
        names = [aims["subset"]] if isinstance(aims["subset"], str) else aims["subset"]
        return Subset(
            sorted({i for name in names for i in _positions(name, parameters, True)})
        ), "Ds"
    if aims["contrast"] is not None:
        c = coefficients(aims["contrast"], parameters, 0)
        if not (np.isfinite(c).all() and c.any()):
            raise ValueError("contrast needs finite coefficients, at least one of them not zero")
        return Contrast(c), "c"
    if aims["predict_at"] is not None:
        (row,) = model.rows_of(
            Columns(table.pandas.DataFrame([aims["predict_at"]], index=[1]), "predict_at")
        )
        if quantile is None:
            return Contrast(np.pad(row, (0, int(life_test)))), "c"
        return models.quantile_contrast(
            row, quantile, family.name.replace("-", "_"), alpha=family.alpha
        ), "c"
    one_of(criterion or "D", "criterion", ("D", "A", "I"))
    return as_criterion(criterion or "D"), criterion or "D"


def coefficients(named: Mapping[str, float], parameters: list[str], default: float) -> np.ndarray:
    """A vector from values given by parameter name."""
    if not isinstance(named, Mapping):
        raise TypeError(f"give a dictionary from parameter names to numbers, not {named!r}")
    vector = np.full(len(parameters), default, float)
    for name, value in named.items():
        vector[_positions(name, parameters, False)] = value
    return vector


def _positions(name: str, parameters: list[str], all_levels: bool) -> list[int]:
    """Where a named parameter is. With `all_levels`, a category's name covers all its levels."""

    def key(text: str) -> list[str]:
        text = re.sub(r"[\s`]", "", str(text)).replace("**", "^").replace("[T.", "[")
        return sorted(re.sub(r"^[CI]\((.*)\)(\[.*\])?$", r"\1\2", part) for part in text.split(":"))

    found = [index for index, known in enumerate(parameters) if key(known) == key(name)]
    if not found and all_levels:
        found = [
            i
            for i, known in enumerate(parameters)
            if key(re.sub(r"\[[^]]*\]", "", known)) == key(name)
        ]
    if not found:
        raise ValueError(f"the model has no parameter {name!r}. {nearest(str(name), parameters)}")
    return found if all_levels else found[:1]
