"""Small aliases for the arguments that users pass."""

import os
from types import EllipsisType
from typing import TYPE_CHECKING, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series
else:  # these libraries are optional, and slow to import
    DataFrame, Series, Figure = (type(name, (), {}) for name in ("DataFrame", "Series", "Figure"))

__all__ = ["ArrayLike", "DataFrame", "Figure", "Series"]


class Sparse(Protocol):
    """A SciPy sparse matrix or array."""

    def toarray(self) -> ArrayLike: ...


Rows: TypeAlias = ArrayLike | Sparse
"""Regressor rows: an array, nested lists, a table of numbers or a sparse matrix."""

_OneIndex: TypeAlias = ArrayLike | slice | EllipsisType | None
Index: TypeAlias = _OneIndex | tuple[_OneIndex, ...]
PathLike: TypeAlias = str | os.PathLike[str]
CriterionName: TypeAlias = Literal["D", "A", "I", "E"]
Method: TypeAlias = Literal["auto", "multiplicative", "interior-point"]
Stop: TypeAlias = Literal["efficiency", "step"]
Backend: TypeAlias = Literal["auto", "xla", "native"]
GlmFamily: TypeAlias = Literal["binomial", "poisson", "negative_binomial", "gamma", "gaussian"]
Link: TypeAlias = Literal["logit", "probit", "cloglog", "log", "identity", "inverse"]
LifeTest: TypeAlias = Literal["normal", "weibull", "lognormal", "loglogistic", "birnbaum-saunders"]
FamilyName: TypeAlias = Literal["binomial", "poisson", "gamma", "gaussian", LifeTest]
