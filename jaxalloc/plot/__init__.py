"""Pictures. Each function returns a Matplotlib figure, and saves it if given a path."""

from jaxalloc.plot.designs import design, sensitivity
from jaxalloc.plot.reports import report
from jaxalloc.plot.solves import convergence, study

__all__ = ["convergence", "design", "report", "sensitivity", "study"]
