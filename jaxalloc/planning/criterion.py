"""What a design should estimate best, with parameters named instead of numbered."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxalloc import criteria
from jaxalloc._inputs import one_of
from jaxalloc._options import either, option
from jaxalloc._text import nearest
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning.blocks import Blocks
from jaxalloc.planning.names import coefficients, positions
from jaxalloc.planning.request import Request
from jaxalloc.planning.table import Table
from jaxalloc.regions.average import mean_roots
from jaxalloc.tables.columns import Columns, clean_name

_MOST_G_ROWS = 50_000


class NamedCriterion(NamedTuple):
    """A criterion for the coded columns, and how its value reads in the user's."""

    coded: criteria.Criterion
    name: str
    degree: int | None = None  # of a determinant
    offset: float = 0.0  # to add to its logarithm


def criterion_of(request: Request, table: Table, blocks: Blocks | None) -> NamedCriterion:
    """The criterion that the user asks for."""
    ways = ("criterion", "subset", "contrast", "predict_at")
    given = [name for name in ways if getattr(request, name) is not None]
    if len(given) > 1:
        raise ValueError(
            f"{' and '.join(map(option, given))} each set the criterion; give only one"
        )
    if request.quantile is not None and not (given == ["predict_at"] and 0 < request.quantile < 1):
        raise ValueError(
            f"{option('quantile')} must be between 0 and 1, and needs {option('predict_at')} and "
            "a life-test family"
        )
    chooser = _Chooser(table, 0 if blocks is None else blocks.columns.shape[1])
    if request.subset is not None:
        names = [request.subset] if isinstance(request.subset, str) else request.subset
        indices = {i for name in names for i in positions(name, table.response.parameters, True)}
        return chooser.subset(sorted(indices), "Ds")
    if request.contrast is not None:
        return chooser.contrast(request.contrast)
    if request.predict_at is not None:
        return chooser.prediction(request.predict_at, request.quantile)
    letter = request.criterion or "D"
    one_of(letter, "criterion", ("D", "A", "I", "E", "G"))
    if letter in "EG" and table.response.draws.scenarios:
        raise ValueError(
            f"the {letter} criterion takes no ranges or draws of planning values; use D, A or I"
        )
    return chooser.predictions(letter) if letter in "IG" else chooser.estimates(letter)


class _Chooser:
    """Builds criteria for a table's p parameters, which so many `effects` of blocks follow."""

    def __init__(self, table: Table, effects: int) -> None:
        self.table = table
        self.effects = effects
        self.parameters = table.response.parameters
        self.p = len(self.parameters)
        self.coding = table.response.coding
        self.is_raw = self.coding is None or self.coding.is_raw

    def estimates(self, letter: str) -> NamedCriterion:
        """D, A or E."""
        absorbed = "Intercept" if self.effects else None  # by the blocks
        wanted = [index for index, name in enumerate(self.parameters) if name != absorbed]
        if letter == "D" and self.effects:
            return self.subset(wanted, "D")
        if letter == "D":
            offset = 2 * self.coding.log_determinant if self.coding else 0
            return NamedCriterion(criteria.D(), "D", degree=self.p, offset=offset)
        own_units = self.is_raw or isinstance(self.coding, Standard)
        if own_units and not self.effects:
            return NamedCriterion(criteria.A() if letter == "A" else criteria.E(), letter)
        if letter == "E" and self.effects:
            raise ValueError("the E criterion takes no blocks, new or earlier; use D, A or I")
        if letter == "E":
            raise ValueError(
                "the E criterion needs coded units for columns this far from 0; add "
                + either("--coded", "coded=True")
            )
        columns = np.eye(self.p)[:, wanted]
        target = columns if own_units else self._coded(columns)[0]
        return NamedCriterion(criteria.TotalVariance(self._padded(target.T)), "A")

    def predictions(self, letter: str) -> NamedCriterion:
        """I or G over the table's candidates; or I over its region, if it has one."""
        region = self.table.region
        if letter == "I" and region is None and not self.effects:
            return NamedCriterion(criteria.Integrated(), "I")
        points = self.table.candidates if region is None else region.points
        factors = self.table.response.factors(points)
        if letter == "I":
            shares = np.full(len(points), 1 / len(points)) if region is None else region.shares
            root = mean_roots(factors, shares)
            return NamedCriterion(criteria.TotalVariance(self._padded(root)), "I")
        rows = np.unique(factors[:, 0], axis=0)
        if len(rows) > _MOST_G_ROWS or factors.shape[1] > 1:
            raise ValueError(
                f"the G criterion takes at most {_MOST_G_ROWS:,} candidates, and no life "
                "test; use D or I"
            )
        return NamedCriterion(criteria.Largest(self._padded(rows)), "G")

    def subset(self, indices: list[int], name: str) -> NamedCriterion:
        if self.is_raw:
            return NamedCriterion(criteria.Subset(indices), name, degree=len(indices))
        target, offset = self._coded(np.eye(self.p)[:, indices], joint=True)
        coded = criteria.Determinant(self._padded(target.T))
        return NamedCriterion(coded, name, degree=len(indices), offset=offset)

    def contrast(self, named: Mapping[str, float]) -> NamedCriterion:
        c = coefficients(named, self.parameters)
        if not (np.isfinite(c).all() and c.any()):
            raise ValueError("contrast needs finite coefficients, at least one of them not zero")
        target, _ = self._coded(c[:, None])
        return NamedCriterion(criteria.Contrast(self._padded(target[:, 0])), "c")

    def prediction(self, settings: Mapping[str, object], quantile: float | None) -> NamedCriterion:
        table = self.table.candidates
        for name in map(clean_name, settings):
            if name not in table.names:
                raise ValueError(
                    f"{option('predict_at')} names {name!r}, which is no column. "
                    f"{nearest(name, table.names)}"
                )
        point = Columns(table.pandas.DataFrame([settings], index=[1]), option("predict_at"), table)
        gradient = self.table.response.prediction(point, quantile)
        return NamedCriterion(criteria.Contrast(self._padded(gradient)), "c")

    def _coded(self, columns: np.ndarray, joint: bool = False) -> tuple[np.ndarray, float]:
        return (columns, 0.0) if self.coding is None else self.coding.targets(columns, joint)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], self.effects))], -1)
