"""What a design should estimate best, with parameters named instead of numbered."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxalloc import models
from jaxalloc._inputs import one_of
from jaxalloc._text import nearest
from jaxalloc.criteria import (
    Contrast,
    Criterion,
    Determinant,
    Subset,
    TotalVariance,
    as_criterion,
)
from jaxalloc.formulas.coding import Coding
from jaxalloc.tables.columns import Columns, clean_name

if TYPE_CHECKING:
    from jaxalloc.planning.response import Family


class Wishes(NamedTuple):
    """The arguments of `design` that choose the criterion."""

    criterion: str | None
    subset: Sequence[str] | None
    contrast: Mapping[str, float] | None
    predict_at: Mapping[str, object] | None
    quantile: float | None


class Aim(NamedTuple):
    """A criterion for the coded columns, and how its value reads in the user's."""

    criterion: Criterion
    name: str
    degree: int | None = None  # of a determinant; None for a variance
    offset: float = 0.0  # to add to the value

    def efficiency(self, value: float, rival: float) -> float:
        """The efficiency of one value against another."""
        return (
            rival / value if self.degree is None else float(np.exp((value - rival) / self.degree))
        )


def choose_aim(wishes: Wishes, coding: Coding, family: "Family") -> Aim:
    """The criterion that the user asks for."""
    given = [name for name in Wishes._fields[:4] if getattr(wishes, name) is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} each set the criterion; give only one")
    if wishes.quantile is not None and not (
        family.is_life_test and given == ["predict_at"] and 0 < wishes.quantile < 1
    ):
        raise ValueError(
            "quantile must be between 0 and 1, and needs predict_at and a life-test family"
        )
    parameters = family.parameters(coding.model.parameters)
    if wishes.subset is not None:
        return _subset(wishes.subset, coding, parameters)
    if wishes.contrast is not None:
        c = coefficients(wishes.contrast, parameters, 0)
        if not (np.isfinite(c).all() and c.any()):
            raise ValueError("contrast needs finite coefficients, at least one of them not zero")
        return Aim(Contrast(coding.targets(c[:, None])[0][:, 0]), "c")
    if wishes.predict_at is not None:
        return Aim(_prediction(wishes.predict_at, wishes.quantile, coding, family), "c")
    return _lettered(wishes.criterion or "D", coding, len(parameters))


def _lettered(letter: str, coding: Coding, p: int) -> Aim:
    one_of(letter, "criterion", ("D", "A", "I"))
    if letter == "D":
        return Aim(as_criterion("D"), "D", p, 2 * coding.log_determinant)
    if letter == "A" and not coding.is_raw:
        return Aim(TotalVariance(coding.targets(np.eye(p))[0].T), "A")
    return Aim(as_criterion("A" if letter == "A" else "I"), letter)


def _subset(subset: Sequence[str], coding: Coding, parameters: list[str]) -> Aim:
    names = [subset] if isinstance(subset, str) else subset
    indices = sorted({i for name in names for i in _positions(name, parameters, True)})
    if coding.is_raw:
        return Aim(Subset(indices), "Ds", len(indices))
    target, offset = coding.targets(np.eye(len(parameters))[:, indices], joint=True)
    return Aim(Determinant(target.T), "Ds", len(indices), offset)


def _prediction(
    settings: Mapping[str, object], quantile: float | None, coding: Coding, family: "Family"
) -> Criterion:
    table = coding.model.candidates
    for name in map(clean_name, settings):
        if name not in table.names:
            raise ValueError(
                f"predict_at names {name!r}, which is no column. {nearest(name, table.names)}"
            )
    point = Columns(table.pandas.DataFrame([settings], index=[1]), "predict_at", table)
    (row,) = coding.rows_of(point)
    if quantile is None:
        return Contrast(np.pad(row, (0, int(family.is_life_test))))
    name: Any = family.name.replace("-", "_")
    return models.quantile_contrast(row, quantile, name, alpha=family.alpha)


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
