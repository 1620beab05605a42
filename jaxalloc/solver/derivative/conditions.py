"""The optimality conditions, in the design's own coordinates, for JAX to differentiate.

They say that the Lagrangian, score + multipliers · equations, is stationary in the free weights and
in the multipliers. The equations are the m constraints' balances, the total, and the ties.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._batching import each, first_of
from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import Problem
from jaxalloc.solver.derivative import local as smooth
from jaxalloc.solver.derivative.active_set import ActiveSet
from jaxalloc.solver.derivative.local import Local
from jaxalloc.solver.derivative.parts import Parts, joined, localised, objective_near


class Point(NamedTuple):
    """The unknowns of the conditions; or their change."""

    weights: Array  # (k,)
    multipliers: Array  # (equations,)


class Conditions(NamedTuple):
    """What must not change at an optimum; or its change."""

    reduced: Array  # (k,) the Lagrangian's gradient in the weights
    equations: Array


class Near(NamedTuple):
    """A problem and a point near the optimum, as far as the conditions depend on them."""

    objective: Objective
    parts: Parts
    models: tuple[Local, ...]  # for each aim, with an axis for its scenarios
    rows: Array | None  # (m, k) zero for a constraint that does not bind
    balances: Array  # (m,) likewise
    total: Array
    multipliers: Array

    def moved(self, moves: Array) -> "Near":
        """After these changes in the weights."""

        def moved(model: Local) -> Local:
            more = each(smooth.summed, model.candidates, moves[None])
            return model._replace(information=model.information + more)

        return self._replace(
            models=tuple(map(moved, self.models)),
            balances=self.balances if self.rows is None else self.balances + self.rows @ moves,
            total=self.total + moves.sum(),
        )

    def among(self, places: Array) -> "Near":
        """With only the candidates at these positions able to move."""

        def among(model: Local) -> Local:
            members = model.candidates.array.take(places, -3, mode="clip")
            return model._replace(candidates=replace(model.candidates, array=members))

        return self._replace(
            models=tuple(map(among, self.models)),
            rows=None if self.rows is None else self.rows.take(places, 1, mode="clip"),
        )


def near_optimum(problem: Problem, point: Point, at: ActiveSet) -> Near:
    """A differentiable function of the problem and the point."""
    rows, balances = None, jnp.zeros(0, problem.dtype)
    if (constraints := problem.constraints) is not None:
        rows = jnp.where(at.binding[:, None], constraints.rows, 0)
        balances = jnp.where(at.binding, constraints.balances(point.weights), 0)
    return Near(
        objective=problem.objective,
        parts=at.parts,
        models=localised(problem, point.weights, at.parts, at.sound),
        rows=rows,
        balances=balances,
        total=point.weights.sum(),
        multipliers=point.multipliers,
    )


def conditions_at(near: Near) -> tuple[Array, Conditions]:
    """The Lagrangian, and the conditions."""
    objective, m = near.objective, len(near.balances)
    of_limits, of_ties = near.multipliers[: m + 1], near.multipliers[m + 1 :]
    limits = joined(near.balances, near.total)
    if not (m or objective.scenarios or objective.has_kinks):
        # A plain problem needs its sensitivities only up to a common factor and a common level.
        local = first_of(near.models[0])
        lagrangian = smooth.score_change(local, objective) + of_limits @ limits
        return lagrangian, Conditions(smooth.sensitivities(local, objective), limits)
    score, reduced, ties = objective_near(objective, near.models, near.parts, of_ties)
    reduced += of_limits[m]
    if near.rows is not None:
        reduced += of_limits[:m] @ near.rows
    return score + of_limits @ limits, Conditions(reduced, joined(limits, ties))
