"""The sentences that qualify a design, and the warnings that come before it is looked for."""

from jaxalloc._options import option
from jaxalloc.planning import cautions
from jaxalloc.planning.existing import Made
from jaxalloc.planning.request import Request
from jaxalloc.planning.response import Response
from jaxalloc.planning.task import Answer, Task

_DOUBTFUL = 0.02  # a relative error in the average over a region


def first_notes(request: Request, response: Response, made: Made | None) -> list[str]:
    """On how the request was understood."""
    notes, coding = [], response.coding
    if coding is not None:
        cautions.warn_of_rounded_dependence(coding.model)
        if request.model is None:
            cautions.warn_of_row_numbers(coding.model)
            notes.append("No model was given, so this is for the main effects of all columns.")
        notes += coding.model.notes + cautions.unit_notes(coding.model)
    notes += response.notes
    if made is None:
        return notes
    cautions.warn_of_other_units(made.table, response.table, response.numeric)
    notes += made.notes
    notes.append(
        f"The value and the efficiency include the {made.counts.sum():,.0f} runs already made."
    )
    if made.block_count > 1:
        new = "further blocks" if request.blocks is not None else "one more block"
        notes.append(
            f"Column {made.blocked_by!r} puts them in {made.block_count} blocks, and the new runs "
            f"are {new}. To ignore it, rename it."
        )
    elif request.blocks is not None:
        notes.append("They are taken as one more block; a column named block would divide them.")
    return notes


def region_notes(error: float) -> list[str]:
    """On an average that changes by the share `error` with the points that it is taken on."""
    if error <= _DOUBTFUL:
        return []
    return [
        f"The mean variance changes by {error:.0%} with the points that stand for the region, and "
        "the value and the bound hold only for those. Narrow the ranges, or list the candidates "
        "and average over them."
    ]


def last_notes(task: Task, found: Answer, whole: bool, has_earlier_runs: bool) -> list[str]:
    """On the design that was found."""
    notes, p = [], task.factors.shape[-1]
    if not found.converged:
        notes.append("Precision ran out before the optimum was certified.")
    if task.free and not whole:
        notes.append(
            f"The weights are numbers of runs, {found.amounts.sum():.6g} in all; "
            f"{option('runs', 'auto')} makes them whole."
        )
    if whole and task.is_minimax:
        others = "for averages" if task.response.draws.worst else "for D, A and I"
        notes.append(
            f"These runs are the best of the rounded weights and the designs {others}; better "
            "whole runs may exist."
        )
    if cautions.rank_of(cautions.all_rows(*task.first_scenario(), found.amounts > 0)) < p:
        notes.append("The design serves its aim, but the whole model cannot be fitted from it.")
    elif whole and found.amounts.sum() == p and not has_earlier_runs:
        notes.append(
            f"With {p} runs for {p} parameters, none is left to estimate the error or "
            "to test the model; add a few."
        )
    return notes
