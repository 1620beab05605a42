"""Certified optimal allocation for regression experiments, batched and differentiable in JAX.

The public interface is the names in `__all__`. They load on first use, so that the command line
can answer `--help` without waiting for JAX.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jaxalloc import models, plot, study
    from jaxalloc.candidates import Candidates, from_factors, from_matrices, stack
    from jaxalloc.constraints import AtLeast, AtMost, Exactly, Floor
    from jaxalloc.counts.exchange import ExactDesign, exact
    from jaxalloc.counts.rounding import apportion
    from jaxalloc.criteria import Contrast, Determinant, Largest, Linear, Subset
    from jaxalloc.native.library import backend_info
    from jaxalloc.planning.design import design
    from jaxalloc.planning.report import report
    from jaxalloc.planning.result import Design
    from jaxalloc.regions.locate import locate
    from jaxalloc.scenarios import average, worst_case
    from jaxalloc.solution import Solution, SolveError, Status
    from jaxalloc.solver.evaluate import Evaluation, dependent_columns, evaluate
    from jaxalloc.solver.solve import solve

__all__ = [
    "AtLeast",
    "AtMost",
    "Candidates",
    "Contrast",
    "Design",
    "Determinant",
    "Evaluation",
    "ExactDesign",
    "Exactly",
    "Floor",
    "Largest",
    "Linear",
    "Solution",
    "SolveError",
    "Status",
    "Subset",
    "apportion",
    "average",
    "backend_info",
    "dependent_columns",
    "design",
    "evaluate",
    "exact",
    "from_factors",
    "from_matrices",
    "locate",
    "models",
    "plot",
    "report",
    "solve",
    "stack",
    "study",
    "worst_case",
]

_HOMES = {
    "candidates": ("Candidates", "from_factors", "from_matrices", "stack"),
    "counts.exchange": ("ExactDesign", "exact"),
    "counts.rounding": ("apportion",),
    "constraints": ("AtLeast", "AtMost", "Exactly", "Floor"),
    "regions.locate": ("locate",),
    "scenarios": ("average", "worst_case"),
    "criteria": ("Contrast", "Determinant", "Largest", "Linear", "Subset"),
    "planning.design": ("design",),
    "planning.report": ("report",),
    "planning.result": ("Design",),
    "native.library": ("backend_info",),
    "solution": ("Solution", "SolveError", "Status"),
    "solver.evaluate": ("Evaluation", "dependent_columns", "evaluate"),
    "solver.solve": ("solve",),
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'jaxalloc' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f"jaxalloc.{home}"), name)
            return globals()[name]
    return importlib.import_module(f"jaxalloc.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
