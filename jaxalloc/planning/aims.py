"""What a design should estimate best, with parameters named instead of numbered."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc._inputs import one_of
from jaxalloc._options import either, option
from jaxalloc._text import nearest
from jaxalloc.criteria import (
    Contrast,
    Criterion,
    Determinant,
    Largest,
    Subset,
    TotalVariance,
    as_criterion,
)
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning.names import coefficients, positions
from jaxalloc.planning.response import Response, factors_of
from jaxalloc.tables.columns import Columns, clean_name

_MOST_G_ROWS = 50_000


class Wishes(NamedTuple):
    """The arguments of `design` that choose the criterion."""

    criterion: str | None
    subset: Sequence[str] | None
    contrast: Mapping[str, float] | None
    predict_at: Mapping[str, object] | None
    quantile: float | None


class Region(NamedTuple):
    """Where I and G predict, if that is not at the candidates."""

    points: Columns
    shares: np.ndarray


class Aim(NamedTuple):
    """A criterion for the coded columns, and how its value reads in the user's."""

    criterion: Criterion
    name: str
    degree: int | None = None  # of a determinant
    offset: float = 0.0  # to add to its logarithm


def choose_aim(wishes: Wishes, response: Response, region: Region | None, nuisance: int) -> Aim:
    """The criterion that the user asks for. The last `nuisance` columns are those of blocks."""
    given = [name for name in Wishes._fields[:4] if getattr(wishes, name) is not None]
    if len(given) > 1:
        raise ValueError(
            f"{' and '.join(map(option, given))} each set the criterion; give only one"
        )
    if wishes.quantile is not None and not (given == ["predict_at"] and 0 < wishes.quantile < 1):
        raise ValueError(
            f"{option('quantile')} must be between 0 and 1, and needs {option('predict_at')} and "
            "a life-test family"
        )
    chooser = _Chooser(response, nuisance)
    if wishes.subset is not None:
        names = [wishes.subset] if isinstance(wishes.subset, str) else wishes.subset
        return chooser.subset(
            sorted({i for n in names for i in positions(n, response.parameters, True)}), "Ds"
        )
    if wishes.contrast is not None:
        return chooser.contrast(wishes.contrast)
    if wishes.predict_at is not None:
        return chooser.prediction(wishes.predict_at, wishes.quantile)
    letter = wishes.criterion or "D"
    one_of(letter, "criterion", ("D", "A", "I", "E", "G"))
    if letter in "EG" and response.draws.scenarios:
        raise ValueError(f"the {letter} criterion takes no ranges or draws; use D, A or I")
    return chooser.predictions(letter, region) if letter in "IG" else chooser.estimates(letter)


class _Chooser:
    def __init__(self, response: Response, nuisance: int) -> None:
        self.response, self.nuisance, self.p = response, nuisance, len(response.parameters)
        self.is_raw = response.coding is None or response.coding.is_raw

    def estimates(self, letter: str) -> Aim:
        """D, A or E. Blocks absorb the intercept."""
        coding = self.response.coding
        wanted = [
            i
            for i, name in enumerate(self.response.parameters)
            if not (self.nuisance and name == "Intercept")
        ]
        if letter == "D" and self.nuisance:
            return self.subset(wanted, "D")
        if letter == "D":
            return Aim(as_criterion("D"), "D", self.p, 2 * coding.log_determinant if coding else 0)
        own_units = self.is_raw or isinstance(coding, Standard)
        if own_units and not self.nuisance:
            return Aim(as_criterion("A" if letter == "A" else "E"), letter)
        if letter == "E" and self.nuisance:
            raise ValueError("the E criterion takes no blocks, new or earlier; use D, A or I")
        if letter == "E":
            raise ValueError(
                "the E criterion needs coded units for columns this far from 0; add "
                + either("--coded", "coded=True")
            )
        columns = np.eye(self.p)[:, wanted]
        return Aim(
            TotalVariance(self._padded((columns if own_units else self._coded(columns)[0]).T)), "A"
        )

    def predictions(self, letter: str, region: Region | None) -> Aim:
        """I or G."""
        if letter == "I" and region is None and not self.nuisance:
            return Aim(as_criterion("I"), "I")
        table = self.response.table
        points, shares = region or Region(table, np.full(len(table), 1 / len(table)))
        factors = factors_of(self.response.candidates(points))
        if letter == "I":
            rows = (factors * shares[:, None, None] ** 0.5).reshape(*factors.shape[:-3], -1, self.p)
            return Aim(TotalVariance(self._padded(np.asarray(np.linalg.qr(rows, mode="r")))), "I")
        rows = np.unique(factors[:, 0], axis=0)
        if len(rows) > _MOST_G_ROWS or factors.shape[1] > 1:
            raise ValueError(
                f"the G criterion takes at most {_MOST_G_ROWS:,} candidates, and no life "
                "test; use D or I"
            )
        return Aim(Largest(self._padded(rows)), "G")

    def subset(self, indices: list[int], name: str) -> Aim:
        if self.is_raw:
            return Aim(Subset(indices), name, len(indices))
        target, offset = self._coded(np.eye(self.p)[:, indices], joint=True)
        return Aim(Determinant(self._padded(target.T)), name, len(indices), offset)

    def contrast(self, named: Mapping[str, float]) -> Aim:
        c = coefficients(named, self.response.parameters, 0)
        if not (np.isfinite(c).all() and c.any()):
            raise ValueError("contrast needs finite coefficients, at least one of them not zero")
        return Aim(Contrast(self._padded(self._coded(c[:, None])[0][:, 0])), "c")

    def prediction(self, settings: Mapping[str, object], quantile: float | None) -> Aim:
        table = self.response.table
        for name in map(clean_name, settings):
            if name not in table.names:
                raise ValueError(
                    f"{option('predict_at')} names {name!r}, which is no column. "
                    f"{nearest(name, table.names)}"
                )
        point = Columns(table.pandas.DataFrame([settings], index=[1]), option("predict_at"), table)
        return Aim(Contrast(self._padded(self.response.prediction(point, quantile))), "c")

    def _coded(self, columns: np.ndarray, joint: bool = False) -> tuple[np.ndarray, float]:
        coding = self.response.coding
        return (columns, 0.0) if coding is None else coding.targets(columns, joint)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], self.nuisance))], -1)
