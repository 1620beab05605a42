"""The optimality conditions, in the design's own coordinates, for JAX to differentiate."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc.problem.objective import Objective
from jaxalloc.problem.problem import Problem
from jaxalloc.solver.derivative.active_set import ActiveSet
from jaxalloc.solver.derivative.local import Local, summed
from jaxalloc.solver.derivative.parts import localised, objective_near


class Conditions(NamedTuple):
    """What must not change at an optimum; or its change."""

    reduced: Array  # (k,) the sensitivities less the charges, up to what other multipliers explain
    equations: Array  # the m constraints' balances, the total, and the gaps between tied parts


class Near(NamedTuple):
    """A problem and a design near the optimum, as far as the conditions depend on them."""

    objective: Objective
    local: Local  # with a leading axis, if there are scenarios
    rows: Array | None  # (m, k) zero for a constraint that does not bind
    balances: Array  # (m,) likewise
    total: Array

    def moved(self, moves: Array) -> "Near":
        """After these changes in the weights."""
        add = jax.vmap(summed, (0, None)) if self.objective.scenarios else summed
        information = self.local.information + add(self.local.candidates, moves)
        return self._replace(
            local=self.local._replace(information=information),
            balances=self.balances if self.rows is None else self.balances + self.rows @ moves,
            total=self.total + moves.sum(),
        )

    def among(self, places: Array) -> "Near":
        """With only the candidates at these positions able to move; k marks an empty place."""
        listed = self.local.candidates
        members = replace(listed, array=listed.array.take(places, -3, mode="fill", fill_value=0))
        return self._replace(
            local=self.local._replace(candidates=members),
            rows=None
            if self.rows is None
            else self.rows.take(places, 1, mode="fill", fill_value=0),
        )


def near_optimum(problem: Problem, weights: Array, at: ActiveSet) -> Near:
    """A differentiable function of the problem and the weights."""
    rows, balances = None, at.multipliers
    if (constraints := problem.constraints) is not None:
        rows = jnp.where(at.binding[:, None], constraints.rows, 0)
        balances = jnp.where(at.binding, constraints.balances(weights), 0)
    local = localised(problem, weights, at.parts, at.sound)
    return Near(problem.objective, local, rows, balances, total=weights.sum())


def conditions_at(near: Near, at: ActiveSet) -> tuple[Array, Conditions]:
    """The Lagrangian, and the conditions."""
    score, reduced, ties = objective_near(near.objective, near.local, at.parts)
    lagrangian = score - at.level * near.total
    if near.rows is not None:
        lagrangian -= at.multipliers @ near.balances
        reduced -= at.multipliers @ near.rows
    return lagrangian, Conditions(reduced, jnp.hstack([near.balances, near.total, ties]))
