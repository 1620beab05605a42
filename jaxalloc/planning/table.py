"""The candidates of a request, with their model, their centre and the runs already made."""

import dataclasses

import numpy as np

from jaxalloc._options import option
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.filters import FILTERED_BY, rows_where
from jaxalloc.formulas.model_matrix import ModelMatrix, spare_columns
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning.centre import Centre, centre_of, check_centre_has, with_centre
from jaxalloc.planning.existing import Made, read_runs
from jaxalloc.planning.limits import columns_named
from jaxalloc.planning.predicted import Predicted, predicted_over_region
from jaxalloc.planning.request import Request
from jaxalloc.planning.response import FormulaResponse, MeanResponse, Response
from jaxalloc.tables.columns import Columns
from jaxalloc.tables.rows import warn_of_totals


@dataclasses.dataclass(frozen=True, kw_only=True)
class Table:
    """What may be run, and what a run tells."""

    candidates: Columns
    listed: int  # how many of them were given; the rest are centres that had to be added
    formula: str
    response: Response
    made: Made | None
    centre: Centre | None
    central: np.ndarray | None  # True for the candidates at the centre
    region: Predicted | None
    on_ranges: bool = False  # the candidates are an even grid, and the design's own points

    def by_block(self, amounts: np.ndarray) -> np.ndarray:
        """(blocks, candidates), from a problem's one axis for both."""
        return amounts.reshape(-1, len(self.candidates))


def listed_table(request: Request) -> Table:
    """From the rows of the request's frame that meet its filter."""
    listed = Columns(request.frame, "the candidates")
    if not len(listed):
        raise ValueError("the table of candidates has no rows")
    if request.where is not None and listed.frame.attrs.get(FILTERED_BY) != request.where:
        listed = Columns(listed.frame[rows_where(listed, request.where)], listed.label)
    warn_of_totals(listed)
    return table_of(request, listed)


def table_of(request: Request, listed: Columns) -> Table:
    """From candidates that already meet the filter."""
    made = None
    if request.existing is not None:
        counted = request.family == "poisson"
        made = read_runs(request.existing, "the runs already made", listed, counted)
        made = made and made.in_blocks(listed.names)
    formula = request.mean or request.model or _main_effects(listed, request.limiting_columns)

    def response_on(candidates: Columns) -> Response:
        ranges = len(request.ranges or ())
        if request.mean is not None:
            return MeanResponse(request, request.mean, candidates, ranges)
        model = ModelMatrix(formula, candidates, made and made.table, request.limiting_columns)
        coding = coding_for(model, [made.table] if made else [])
        return FormulaResponse(request, Standard(coding) if request.coded else coding, ranges)

    candidates = listed
    response = response_on(listed)
    centre = central = None
    if request.centre_runs:
        numeric, categorical = response.numeric, list(response.categorical)
        centre = centre_of(listed, numeric, categorical, request.where)
        frame, central = with_centre(listed, centre, categorical, request.where)
        candidates = Columns(frame, listed.label, listed)
        response = response_on(candidates)
        limited = columns_named(request.budget, "budget") + columns_named(request.quota, "quota")
        check_centre_has(candidates, central, limited)
    return Table(
        candidates=candidates,
        listed=len(listed),
        formula=formula,
        response=response,
        made=made,
        centre=centre,
        central=central,
        region=_region(request, response, candidates),
    )


def _region(request: Request, response: Response, candidates: Columns) -> Predicted | None:
    if request.criterion == "I" and (request.ranges or request.average_over == "region"):
        return predicted_over_region(request, response, candidates)
    return None


def _main_effects(table: Columns, taken: list[str]) -> str:
    names = spare_columns(table, taken)
    if any("`" in name for name in names):
        raise ValueError(f"a column's name holds a backtick; rename it, or give {option('model')}")
    return " + ".join(name if name.isidentifier() else f"`{name}`" for name in names) or "1"
