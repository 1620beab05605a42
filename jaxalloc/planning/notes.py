"""The sentences that qualify a design, and the warnings that come before it is looked for."""

from dataclasses import replace

import numpy as np

from jaxalloc._options import option
from jaxalloc.planning import cautions
from jaxalloc.planning.allocation import Allocation
from jaxalloc.planning.criterion import criterion_of
from jaxalloc.planning.existing import Made
from jaxalloc.planning.predicted import predicted_over_region
from jaxalloc.planning.request import Request
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.problem.objective import Objective

_DOUBTFUL = 0.02  # a relative error in the average over a region


def first_notes(request: Request, problem: TableProblem) -> list[str]:
    """On how the request was understood."""
    table = problem.table
    response = table.response
    notes = []
    if response.coding is not None:
        model = response.coding.model
        cautions.warn_of_rounded_dependence(model)
        if request.model is None:
            cautions.warn_of_row_numbers(model)
            notes.append("No model was given, so this is for the main effects of all columns.")
        notes += model.notes + cautions.unit_notes(model)
    notes += [*response.notes, *response.draws.notes]
    if table.made is not None:
        cautions.warn_of_other_units(table.made.table, table.candidates, response.numeric)
        notes += [*table.made.notes, *_notes_on_earlier_runs(request, table.made)]
    return [*notes, *problem.notes]


def _notes_on_earlier_runs(request: Request, made: Made) -> list[str]:
    runs = made.counts.sum()
    notes = [f"The value and the efficiency include the {runs:,.0f} runs already made."]
    if made.block_count > 1:
        new = "further blocks" if request.blocks is not None else "one more block"
        notes.append(
            f"Column {made.blocked_by!r} puts them in {made.block_count} blocks, and the new runs "
            f"are {new}. To ignore it, rename it."
        )
    elif request.blocks is not None:
        notes.append("They are taken as one more block; a column named block would divide them.")
    return notes


def region_notes(request: Request, problem: TableProblem, amounts: np.ndarray) -> list[str]:
    """A note if the design's mean variance depends on the points that stand for the region."""
    table = problem.table
    if request.criterion != "I" or table.region is None:
        return []
    try:
        rough = predicted_over_region(
            request, table.response, table.region.spanned_by, table.region.cuts, rough=True
        )
        criterion = criterion_of(request, replace(table, region=rough), problem.blocks)
    except ValueError:  # too few points meet the filter, or there are too many scenarios
        return []
    other = replace(problem, criterion=criterion)
    error = abs(
        Objective.efficiency(problem.scores(amounts).score, other.scores(amounts).score) - 1
    )
    if error <= _DOUBTFUL:
        return []
    return [
        f"The mean variance changes by {error:.0%} with the points that stand for the region, and "
        "the value and the bound hold only for those. Narrow the ranges, or list the candidates "
        "and average over them."
    ]


def last_notes(problem: TableProblem, found: Allocation) -> list[str]:
    """On the design that was found."""
    notes = []
    p = problem.factors.shape[-1]
    if not found.converged:
        notes.append("Precision ran out before the optimum was certified.")
    if problem.size.free and not problem.size.whole:
        notes.append(
            f"The weights are numbers of runs, {found.amounts.sum():.6g} in all; "
            f"{option('runs', 'auto')} makes them whole."
        )
    if cautions.rank_of(cautions.all_rows(*problem.in_scenario(0), found.amounts > 0)) < p:
        notes.append("The design serves its aim, but the whole model cannot be fitted from it.")
    elif problem.size.whole and found.amounts.sum() == p and problem.prior is None:
        notes.append(
            f"With {p} runs for {p} parameters, none is left to estimate the error or "
            "to test the model; add a few."
        )
    return notes
