"""The distribution of a table's response, with its planning values."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxalloc import models
from jaxalloc._inputs import one_of
from jaxalloc._typing import Link
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.formulas.coding import Coding
from jaxalloc.planning.aims import coefficients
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

    name: Any  # `check` settles which of the others the family has
    link: Link | None
    beta: Sequence[float] | Mapping[str, float] | None
    sigma: Any
    alpha: Any
    censor_time: float | str | None

    def check(self, terms: list[str]) -> None:
        """Raise unless exactly the planning values that the family uses are given."""
        one_of(self.name, "family", tuple(FAMILIES))
        needed, allowed = FAMILIES[self.name]
        needed = ["beta"] if self.name == "gaussian" and self.link == "log" else needed
        for option in self._fields[1:]:
            value = getattr(self, option)
            if value is None and option in needed:
                detail = f": one for each of {', '.join(terms)}" if option == "beta" else ""
                raise ValueError(
                    f"the {self.name} family needs a planning value for {option}{detail}"
                )
            if value is not None and option not in needed + allowed:
                raise ValueError(
                    f"the {self.name} family has no {option}; remove it or change the family"
                )
            if (
                option in ("sigma", "alpha", "censor_time")
                and isinstance(value, numbers.Real)
                and not float(value) > 0
            ):
                raise ValueError(f"{option} must be positive, not {value}")

    def parameters(self, terms: list[str]) -> list[str]:
        """The terms, then the scale or shape if it is estimated."""
        return terms + [name for name in ("sigma", "alpha") if getattr(self, name) is not None]

    @property
    def is_life_test(self) -> bool:
        """Whether a scale or shape is estimated beside the terms."""
        return self.sigma is not None or self.alpha is not None

    def notes(self) -> list[str]:
        """A reminder of the planning values, if there are any."""
        given = [f"{name} = {v}" for name, v in list(self._asdict().items())[1:] if v is not None]
        return (
            [f"The design is for the {self.name} family with {', '.join(given)}."] if given else []
        )

    def candidates(self, coding: Coding, table: Columns) -> Candidates:
        """The information of one run at each row of `table`."""
        rows = coding.rows_of(table)
        if self.name == "normal":
            return models.normal(rows, self.sigma)
        if self.beta is None and self.link in (None, "identity"):
            return as_candidates(rows)
        beta, end = coding.coefficients(self._beta(coding.model.parameters)), self.censor_time
        times = table.numbers(clean_name(end), blank=np.inf) if isinstance(end, str) else end
        if self.name == "weibull":
            found = models.weibull(rows, beta, self.sigma, times)
        elif self.name == "birnbaum-saunders":
            found = models.birnbaum_saunders(rows, beta, self.alpha, times)
        else:
            found = models.glm(rows, beta, self.name, self.link)
        if not (finite := np.isfinite(information_of(found).array).all((1, 2))).all():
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
