"""Monte Carlo sweeps of any size: the paper's study, or your own."""

from jaxalloc.study.config import Config
from jaxalloc.study.custom import sweep
from jaxalloc.study.paper import run
from jaxalloc.study.summary import Summary, load

__all__ = ["Config", "Summary", "load", "run", "sweep"]
