"""Optimality criteria.

Each is a function of K' M⁻ K, the covariance of the combinations K'θ that it cares about:
its log determinant, its trace, or its worst row or direction. A criterion names its family and
supplies K, its target.
"""

import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxalloc._inputs import as_real, check_entries, declared_shape
from jaxalloc._typing import ArrayLike, CriterionName
from jaxalloc.problem.objective import Aim, Family, Objective, TargetKind


class Criterion:
    """Base of the criteria. A subclass is a pytree whose only child is `_array`."""

    _family: ClassVar[Family] = "trace"
    _kind: ClassVar[TargetKind] = "columns"
    _axes: ClassVar[int] = 0  # trailing axes of `_array`, each of length p
    _array: Any = None
    _static: tuple[int, ...] | None = None  # the indices of a `Subset`

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda self: ((self._array,), self._static), cls._rebuild
        )

    @classmethod
    def _rebuild(cls, static: tuple[int, ...] | None, children: Iterable[Array | None]) -> Self:
        criterion = object.__new__(cls)
        (criterion._array,), criterion._static = children, static
        return criterion

    def _check(self, p: int) -> None:
        """Raise unless the criterion fits p parameters."""
        expected = (p,) * self._axes
        if expected and self._array.shape[-self._axes :] != expected:
            raise ValueError(
                f"{type(self).__name__} needs an array of shape "
                f"(..., {', '.join(map(str, expected))}) for candidates with {p} parameters, "
                f"not {self._array.shape}"
            )

    def _target(self, p: int) -> Array | np.ndarray | None:
        """`Objective.target`, with the criterion's leading axes."""
        return None

    def __repr__(self) -> str:
        shown = self._static if self._array is None else self._array
        return f"{type(self).__name__}({'' if shown is None else shown})"


class D(Criterion):
    """Maximise log det M."""

    _family = "determinant"
    _kind = "all"


class A(Criterion):
    """Minimise tr M⁻¹."""

    _kind = "all"


class E(Criterion):
    """Maximise the least eigenvalue of M."""

    _kind = "all"
    _family = "least eigenvalue"


class Integrated(Criterion):
    """Minimise tr(L M⁻) with L the mean of the A_l: the mean variance of prediction."""

    _kind = "mean"


class Linear(Criterion):
    """Minimise tr(L M⁻), for nonnegative definite `L` of shape (..., p, p)."""

    _kind = "matrix"
    _axes = 2

    def __init__(self, L: ArrayLike) -> None:
        check_entries(declared_shape(L)[-2:], "the rows of L")
        self._array = as_real(L, "L")
        if self._array.ndim < 2 or self._array.shape[-1] != self._array.shape[-2]:
            raise ValueError(f"L must have shape (..., p, p), not {self._array.shape}")

    def _target(self, p: int) -> Array:
        return self._array


class Contrast(Criterion):
    """Minimise c' M⁻ c, the variance of the estimate of c'θ, for `c` of shape (..., p)."""

    _axes = 1

    def __init__(self, c: ArrayLike) -> None:
        self._array = as_real(c, "c")
        if self._array.ndim < 1:
            raise ValueError("c must have shape (..., p), one entry for each parameter")

    def _target(self, p: int) -> Array:
        return self._array[..., None]


class Subset(Criterion):
    """Maximise −log det of the block of M⁻ for the parameters at `indices`, counted from 0."""

    _family = "determinant"

    _static: tuple[int, ...]

    def __init__(self, indices: Iterable[int]) -> None:
        try:
            listed = list(indices)
            if any(isinstance(index, bool) for index in listed):
                raise TypeError
            self._static = tuple(operator.index(index) for index in listed)
        except TypeError as error:
            raise TypeError(
                f"indices must be a list of concrete integers, such as [0, 2], not {indices!r}"
            ) from error
        if not listed or len(set(self._static)) < len(listed) or min(self._static) < 0:
            raise ValueError(
                f"indices must be one or more distinct positions from 0, not {self._static}"
            )

    def _check(self, p: int) -> None:
        if max(self._static) >= p:
            raise ValueError(
                f"Subset index {max(self._static)} is out of range: "
                f"the {p} parameters are numbered 0 to {p - 1}"
            )

    def _target(self, p: int) -> np.ndarray:
        return np.eye(p)[:, self._static]


class TotalVariance(Criterion):
    """Minimise tr K M⁻ K', for K of shape (..., s, p). Unlike `Linear`, it keeps K's digits."""

    _axes = 1

    def __init__(self, K: ArrayLike) -> None:
        check_entries(declared_shape(K)[-2:], f"the rows of {type(self).__name__}")
        self._array = as_real(K, type(self).__name__)
        if self._array.ndim < 2 or not self._array.shape[-2]:
            raise ValueError(
                f"{type(self).__name__} needs one or more rows, of shape (..., n, p), "
                f"not {self._array.shape}"
            )

    def _target(self, p: int) -> Array:
        return self._array.mT


class Determinant(TotalVariance):
    """Maximise −log det K M⁻ K', often called D_A, for independent rows `K` (..., s, p)."""

    _family = "determinant"

    def _check(self, p: int) -> None:
        super()._check(p)
        if self._array.shape[-2] > p:
            raise ValueError(
                f"Determinant needs independent rows, so at most {p}, not {self._array.shape[-2]}"
            )


class Largest(TotalVariance):
    """Minimise the largest c' M⁻ c over the rows of `C` (..., n, p).

    With the rows of a region this is the G criterion, and with the identity, MV.
    """

    _family = "largest variance"

    def __init__(self, C: ArrayLike) -> None:
        super().__init__(C)


class Compound(Criterion):
    """What a list of criteria becomes: one for each scenario."""

    def __init__(self, criteria: Sequence[CriterionName | Criterion]) -> None:
        if not criteria or any(isinstance(one, list | tuple | Compound) for one in criteria):
            raise ValueError("a list of criteria must have one criterion for each scenario")
        self._array = tuple(map(as_criterion, criteria))


Criteria: TypeAlias = CriterionName | Criterion | Sequence[CriterionName | Criterion]

_NAMED = {"D": D(), "A": A(), "I": Integrated(), "E": E()}

# Stored sweeps know criteria by these names, so they must never change.
_STORED_NAMES = {
    D: "D",
    A: "A",
    Integrated: "Integrated",
    Linear: "Linear",
    Contrast: "Contrast",
    Subset: "Subset",
    E: "E",
    Largest: "Largest",
    Determinant: "Determinant",
}


def as_criterion(criterion: Criteria) -> Criterion:
    """The criterion itself, the one that a letter names, or a list of them as one."""
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, list | tuple):
        return Compound(criterion)
    if isinstance(criterion, str) and criterion in _NAMED:
        return _NAMED[criterion]
    raise (ValueError if isinstance(criterion, str) else TypeError)(
        f"criterion must be {', '.join(map(repr, _NAMED))}, ja.Linear(L), ja.Contrast(c), "
        f"ja.Subset(indices), ja.Determinant(K) or ja.Largest(C), not {criterion!r}"
    )


def objective_of(criterion: Criterion, p: int, dtype: DTypeLike) -> Objective:
    """The criterion as the rest of the package reads it. Raises unless it fits p parameters."""
    if isinstance(criterion, Compound):
        raise ValueError(
            "a list of criteria needs a scenario for each; give the candidates as "
            "ja.average([X, X]) or ja.worst_case([X, X])"
        )
    criterion._check(p)
    target = criterion._target(p)
    if target is None:
        return Objective(None, aims=(Aim(criterion._kind, criterion._family),))
    aim = Aim(criterion._kind, criterion._family, columns=target.shape[-1])
    return Objective(jnp.asarray(target, dtype), aims=(aim,))


def members_of(criterion: Criterion) -> tuple[Criterion, ...]:
    """The criteria of a list; none for any other criterion."""
    return criterion._array if isinstance(criterion, Compound) else ()


def parameters_of(criterion: Criterion) -> int | None:
    """The number of parameters that the criterion's array is for, if it has one."""
    return criterion._array.shape[-1] if criterion._axes else None


def arrays_in(criterion: Criterion, has_scenario_axis: bool) -> Iterator[tuple[Array, int]]:
    """Each of its arrays, with the number of trailing axes that belong to one problem."""
    if isinstance(criterion, Compound):
        for member in members_of(criterion):
            yield from arrays_in(member, has_scenario_axis=False)
    elif criterion._array is not None:
        own = 2 if isinstance(criterion, TotalVariance) else criterion._axes
        yield criterion._array, own + has_scenario_axis


def stored_form(criterion: Criterion) -> tuple[str, object, Array | None]:
    """What a sweep's manifest keeps: the criterion's name, its indices and its array."""
    name = _STORED_NAMES.get(type(criterion), type(criterion).__name__)
    return name, criterion._static, criterion._array
