"""From a table to its problem: the information, the criterion, the size and the limits."""

import numpy as np

from jaxalloc.planning.blocks import Blocks
from jaxalloc.planning.bounds import Size, bound_of
from jaxalloc.planning.centre import centre_limits
from jaxalloc.planning.criterion import NamedCriterion, criterion_of
from jaxalloc.planning.existing import already_run
from jaxalloc.planning.limits import Limit, budget_limits, check_whole_quotas, quota_limits
from jaxalloc.planning.request import Request
from jaxalloc.planning.table import Table
from jaxalloc.planning.table_problem import TableProblem


def problem_of(
    request: Request, table: Table, capped: bool = True, criterion: NamedCriterion | None = None
) -> TableProblem:
    """Unless it is `capped`, it heeds only those upper bounds that are zero.

    The `criterion` need not be worked out again, if it is known.
    """
    candidates = table.candidates
    blocks = Blocks.of(request.blocks, request.runs, table.made)
    budgets = budget_limits(request.budget, candidates)
    quotas = quota_limits(request.quota, candidates)
    size = _size(request, blocks, budgets, quotas)
    if size.whole:
        check_whole_quotas(quotas, size.runs)

    lower, lower_notes = bound_of("lower", request.lower, candidates, size)
    upper, upper_notes = bound_of("upper", request.upper, candidates, size)
    centre_added = len(candidates) > table.listed
    if lower is not None and centre_added:  # a lower bound is only for the rows that were given
        lower = np.where(np.arange(len(candidates)) < table.listed, lower, 0)
    if upper is not None and not capped:
        upper = np.where(upper > 0, np.inf, 0)
    if capped and not request.repeats:
        upper = np.minimum(_without_repeats(request, table), np.inf if upper is None else upper)

    factors, prior = _factors(table, blocks)
    limits = budgets + quotas
    in_blocks: list[Limit] = []
    if table.central is not None:
        in_all, in_blocks = centre_limits(table.central, request.centre_runs, centre_added, blocks)
        limits.append(in_all)
    if blocks is not None and blocks.sizes:
        limits = blocks.limits(limits, lower, upper, candidates) + in_blocks
        lower = None  # it is among the limits now
        if upper is not None:
            upper = np.tile(np.broadcast_to(upper, len(candidates)), blocks.new)
    return TableProblem(
        table=table,
        blocks=blocks,
        draws=table.response.draws,
        factors=factors,
        prior=prior,
        criterion=criterion or criterion_of(request, table, blocks),
        size=size,
        lower=lower,
        upper=upper,
        limits=limits,
        notes=lower_notes + upper_notes,
    )


def _size(
    request: Request, blocks: Blocks | None, budgets: list[Limit], quotas: list[Limit]
) -> Size:
    if blocks is not None and blocks.sizes:
        return Size(whole=True, total=sum(blocks.sizes))
    if request.runs is not None:
        return Size(whole=True, total=None if request.runs == "auto" else int(request.runs))
    limits_count_runs = budgets or any(quota.limit >= 1 for quota in quotas)
    return Size(whole=False, total=None if limits_count_runs else 1)


def _without_repeats(request: Request, table: Table) -> np.ndarray:
    """The most runs at each candidate. The centre is there to be repeated."""
    allowed = np.ones(len(table.candidates))
    if table.made is not None:
        variables = [*table.response.numeric, *table.response.categorical]
        allowed -= already_run(table.made, table.candidates, variables, request.limiting_columns)
    if table.central is not None:
        allowed[table.central] = request.centre_runs
    return allowed


def _factors(table: Table, blocks: Blocks | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Those of the candidates' information, and of all the runs already made."""
    response, made = table.response, table.made
    factors = response.factors(table.candidates)
    prior = None
    if made is not None:
        prior = response.factors(made.table)
        if blocks is not None:
            prior = blocks.earlier_factors(prior, response, made)
        prior = prior * made.counts[:, None, None] ** 0.5
    return factors if blocks is None else blocks.factors(factors, response), prior
