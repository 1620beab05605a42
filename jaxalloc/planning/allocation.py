"""The solver's answer to a table's problem: weights, or whole runs."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxalloc.counts.exchange import ExactDesign, exact
from jaxalloc.criteria import as_criterion
from jaxalloc.planning.failures import raise_if_failed
from jaxalloc.planning.table_problem import TableProblem
from jaxalloc.solution import Solution, Status
from jaxalloc.solver.solve import solve


class Allocation(NamedTuple):
    amounts: np.ndarray  # weights or runs
    value: float  # in coded units
    bound: float  # on the efficiency
    converged: bool
    prices: np.ndarray  # of the limits


def optimal_weights(problem: TableProblem, tol: float | None = None) -> Allocation:
    """The optimum with fractional runs."""
    found = jax.device_get(solve(**problem.arguments, total=problem.size.total, tol=tol))
    return _allocation(problem, found, found.weights)


def searched_runs(problem: TableProblem, seed: int) -> Allocation:
    """What the search for whole runs finds."""
    key = jax.device_put(np.array(divmod(seed, 2**32), np.uint32))  # the data of jax.random.key
    criterion = problem.criterion
    # In a linear model the blocks' own information is fixed, and plain D is searched faster.
    is_linear_d = criterion.name == "D" and problem.table.response.is_linear
    as_plain_d = is_linear_d and problem.blocks is not None and problem.prior is None
    arguments = problem.arguments.copy()
    if as_plain_d:
        arguments["criterion"] = as_criterion("D")
    found = exact(**arguments, runs=problem.size.runs, key=key)
    runs = _allocation(problem, found, found.counts)
    if not as_plain_d or criterion.degree is None:
        return runs
    bound = runs.bound ** (problem.factors.shape[-1] / criterion.degree)
    return runs._replace(value=float(problem.scores(runs.amounts).value), bound=bound)


def _allocation(problem: TableProblem, found: Solution | ExactDesign, amounts: Array) -> Allocation:
    raise_if_failed(problem, found)
    return Allocation(
        amounts=np.asarray(amounts),
        value=float(found.value),
        bound=float(found.efficiency_bound),
        converged=int(found.status) == Status.CONVERGED,
        prices=np.zeros(0) if found.prices is None else np.asarray(found.prices),
    )
