"""`report`: judge any design."""

from collections.abc import Mapping, Sequence

import jax

from jaxalloc._options import either, option
from jaxalloc._typing import DataFrame, FamilyName, Link
from jaxalloc.formulas.coding import coding_for
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.formulas.spellings import has_dot, named_columns
from jaxalloc.formulas.standard import Standard
from jaxalloc.planning import roles, terms
from jaxalloc.planning.draws import Guess
from jaxalloc.planning.existing import Made, read_runs
from jaxalloc.planning.linear_report import linear_report
from jaxalloc.planning.precision import in_own_units, precision_report
from jaxalloc.planning.report_result import Report
from jaxalloc.planning.request import Assumptions, check_assumptions
from jaxalloc.planning.response import FormulaResponse, MeanResponse, Response
from jaxalloc.planning.runs import Runs
from jaxalloc.tables.columns import UNNAMED, Columns, clean_name


def report(
    runs: DataFrame,
    model: str | None = None,
    *,
    candidates: DataFrame | None = None,
    effect: float = 2.0,
    level: float = 0.05,
    blocks: str | Sequence[str] | None = None,
    family: FamilyName = "gaussian",
    link: Link | None = None,
    beta: Sequence[Guess] | Mapping[str, Guess] | None = None,
    sigma: Guess | None = None,
    alpha: Guess | None = None,
    censor_time: float | str | None = None,
    mean: str | None = None,
    theta: Mapping[str, Guess] | None = None,
    draws: DataFrame | None = None,
    worst_case: bool = False,
) -> Report:
    """Judge a design: its efficiencies, and each term's standard error and power.

    Without planning values it is for a linear model in coded units, taken from the candidates if
    there are any and else from the runs. With them it gives each parameter's asymptotic precision,
    in your own units. A design that cannot fit the model raises `ValueError`, naming the terms.

    Args:
        runs: a data frame with a row for each run, or with a `count` column.
        model: a formula, as in `design`. A dot, the default, leaves out run orders and the like.
        candidates: a data frame of the conditions that could have been run.
        effect: in coded units, the change that a test should find, from a factor's low level to its
            high one, in standard deviations of the error. For a category it is that between two
            levels.
        level: of the tests.
        blocks: the column, or columns, that say which fixed block each run was in. By default it
            is one named `block` or `blocks`, unless the model has it; `[]` is none.
        family: as in `design`; and so are `link`, `beta`, `sigma`, `alpha`, `censor_time`, `mean`,
            `theta`, `draws` and `worst_case`.
    """
    assumed = Assumptions(
        model=model,
        family=family,
        link=link,
        beta=beta,
        sigma=sigma,
        alpha=alpha,
        censor_time=censor_time,
        mean=mean,
        theta=theta,
        draws=draws,
        worst_case=worst_case,
    )
    check_assumptions(assumed)
    table = None if candidates is None else Columns(candidates, "the candidates")
    judged, matrix = _read(runs, table, blocks, assumed)
    with jax.enable_x64(True):
        response: Response
        if matrix is None:
            reference = judged.parts[0].table if table is None else table
            response = MeanResponse(assumed, str(mean), reference)
        else:
            response = FormulaResponse(assumed, coding_for(matrix, [judged.parts[0].table]))
    if unused_value_notes(response):
        raise ValueError(
            "to judge a linear model at planning values, give the errors' standard deviation "
            f"({option('sigma')})"
        )
    return report_on(judged, response, matrix, terms.Test(effect=effect, level=level))


def report_on(
    runs: Runs, response: Response, model: ModelMatrix | None, test: terms.Test
) -> Report:
    """`model` is the response's formula, if it has one, fixed to these runs."""
    test.check()
    if model is None:
        return precision_report(runs, response, None, test)
    coding = Standard(coding_for(model))
    if in_own_units(response):
        return precision_report(runs, response, coding, test)
    runs = runs._replace(notes=[*runs.notes, *unused_value_notes(response)])
    return linear_report(runs, coding, test)


def unused_value_notes(response: Response) -> list[str]:
    """A note if the report is in coded units, though the coefficients have planning values."""
    if in_own_units(response) or not response.draws.values.size:
        return []
    return [f"These figures do not use the planning values. For that, give {option('sigma')} too."]


def _read(
    frame: DataFrame,
    candidates: Columns | None,
    blocks: str | Sequence[str] | None,
    assumed: Assumptions,
) -> tuple[Runs, ModelMatrix | None]:
    """The runs, and the formula if there is no mean."""
    text = assumed.mean or ("." if assumed.model is None else assumed.model)
    takes_all = assumed.mean is None and has_dot(text)
    named = named_columns(text, Columns(frame, "the runs").names)
    made = read_runs(frame, "the runs", candidates, assumed.family == "poisson", factors=named)
    if made is None:
        raise ValueError("the table of runs has no runs")
    reference = made.table if candidates is None else candidates
    factors = [*named, *(candidates.names if candidates is not None and takes_all else [])]
    chosen = _block_names(blocks, made, named, factors)
    labels = [name for name in roles.label_columns(reference) if name not in named]
    taken = [*labels, *chosen, *([made.counted_by] if made.counted_by else [])]
    if blocks is not None and not chosen:  # they are to be ignored, and so are no factor either
        taken += _block_names(None, made, named, factors)
    if isinstance(assumed.censor_time, str):
        taken.append(clean_name(assumed.censor_time))
    matrix = None if assumed.mean else ModelMatrix(text, reference, made.table, taken)
    if matrix is not None and takes_all and candidates is None:
        roles.warn_of_unlikely_factors(matrix, made.table)
    notes = []
    left_out = [name for name in labels if not name.startswith(UNNAMED)]
    if takes_all and left_out:
        notes.append(
            f"These columns are no factors, and are left out: {', '.join(left_out)}. To keep one, "
            f"name it in {option('model')}."
        )
    if blocks is None and chosen:
        none = either("--blocks none", "blocks=[]")
        notes.append(f"Column {chosen[0]!r} is taken as fixed blocks; {none} ignores it.")
    codes = {name: made.table.categories(name).codes for name in chosen}
    return Runs(parts=[made], blocks=codes, candidates=candidates, notes=notes), matrix


def _block_names(
    given: str | Sequence[str] | None, made: Made, named: list[str], factors: list[str]
) -> list[str]:
    """`named` are the columns in the formula, and `factors` also those that its dot means."""
    if given is None:
        found = made.in_blocks(factors)
        return [] if found.blocked_by is None else [found.blocked_by]
    names = [clean_name(name) for name in ([given] if isinstance(given, str) else given)]
    if both := [name for name in names if name in named]:
        raise ValueError(f"{both[0]} is both in the model and in {option('blocks')}; give it once")
    return list(dict.fromkeys(names))
