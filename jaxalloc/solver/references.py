"""Each scenario's own optimum, which its efficiency is measured against."""

from dataclasses import replace

import jax.numpy as jnp

from jaxalloc._batching import each
from jaxalloc.problem.problem import Options, Problem
from jaxalloc.problem.results import Optimum
from jaxalloc.solver.derivative.rule import optimum_of


def own_optima(standard: Problem, options: Options) -> Optimum:
    """With a leading axis for the scenarios of one problem in standard form."""
    options = options._replace(record=None)
    return each(lambda one: optimum_of(one, options), standard.by_scenario())


def measured_against(problem: Problem, own: Optimum) -> Problem:
    """The problem whose scores are log efficiencies against these optima."""
    references = jnp.where(own.has_design, own.score, 0)
    return replace(problem, objective=replace(problem.objective, references=references))
