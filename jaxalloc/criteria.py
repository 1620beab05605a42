"""Optimality criteria.

Each is a function of K' M⁻ K, the covariance of the combinations K'θ that it cares about: either
its trace or its log determinant. A criterion names its family and supplies K, its target.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import as_real
from jaxalloc._linalg import matrix_root


class Space(NamedTuple):
    """What a criterion may need to know about one problem's parameters."""

    identity: Array  # (p, p), with zeros for padded parameters
    mean_root: Callable[[], Array]  # (p, p) K with KK' the mean of the A_l


class Criterion:
    """Base of the criteria. A subclass is a pytree whose only child is `_array`."""

    _determinant: ClassVar[bool] = False  # else the trace family
    _full_rank: ClassVar[bool] = False  # needs every parameter, so M is never singular
    _axes: ClassVar[int] = 0  # trailing axes of `_array`, each of length p
    _array: Any = None
    _static: Any = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda self: ((self._array,), self._static), cls._rebuild
        )

    @classmethod
    def _rebuild(cls, static: Any, children: Iterable[Any]) -> Self:
        criterion = object.__new__(cls)
        (criterion._array,), criterion._static = children, static
        return criterion

    def _check(self, p: int) -> None:
        """Raise unless the criterion fits p parameters."""
        if self._axes and self._array.shape[-self._axes :] != (p,) * self._axes:
            raise ValueError(
                f"{type(self).__name__} needs an array of shape (...{f', {p}' * self._axes}) for "
                f"candidates with {p} parameters, not {self._array.shape}"
            )

    def _target(self, space: Space) -> Array | None:
        """K, of shape (p, s); None stands for the determinant of all of M."""
        return None

    def _weighting(self, space: Space, basis: Array, mean: Array) -> Array:
        """KK' in the coordinates θ = basis · η, differentiably; `mean` is the mean A_l there."""
        target = self._target(space)
        assert target is not None
        return (basis.T @ target) @ (basis.T @ target).T

    def __repr__(self) -> str:
        shown = self._static if self._array is None else self._array
        return f"{type(self).__name__}({'' if shown is None else shown})"


class D(Criterion):
    """Maximise log det M."""

    _determinant = True
    _full_rank = True


class A(Criterion):
    """Minimise tr M⁻¹."""

    _full_rank = True

    def _target(self, space: Space) -> Array:
        return space.identity


class Integrated(Criterion):
    """Minimise tr(L M⁻) with L the mean of the A_l: the mean variance of prediction."""

    def _target(self, space: Space) -> Array:
        return space.mean_root()

    def _weighting(self, space: Space, basis: Array, mean: Array) -> Array:
        return mean


class Linear(Criterion):
    """Minimise tr(L M⁻), for nonnegative definite `L` of shape (..., p, p)."""

    _axes = 2

    def __init__(self, L: Any) -> None:
        self._array = as_real(L, "L")
        if self._array.ndim < 2 or self._array.shape[-1] != self._array.shape[-2]:
            raise ValueError(f"L must have shape (..., p, p), not {self._array.shape}")

    def _target(self, space: Space) -> Array:
        return matrix_root(self._array).T

    def _weighting(self, space: Space, basis: Array, mean: Array) -> Array:
        return basis.T @ (self._array + self._array.T) @ basis / 2


class Contrast(Criterion):
    """Minimise c' M⁻ c, the variance of the estimate of c'θ, for `c` of shape (..., p)."""

    _axes = 1

    def __init__(self, c: Any) -> None:
        self._array = as_real(c, "c")
        if self._array.ndim < 1:
            raise ValueError("c must have shape (..., p), one entry for each parameter")

    def _target(self, space: Space) -> Array:
        return self._array[:, None]


class Subset(Criterion):
    """Maximise −log det of the block of M⁻ for the parameters at `indices`, counted from 0."""

    _determinant = True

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

    def _target(self, space: Space) -> Array:
        identity = jnp.eye(len(space.identity), dtype=space.identity.dtype)
        return identity[:, jnp.array(self._static)]


_NAMED = {"D": D(), "A": A(), "I": Integrated()}


def as_criterion(criterion: Any) -> Criterion:
    """The criterion itself, or the one that a letter names."""
    if isinstance(criterion, Criterion):
        return criterion
    if isinstance(criterion, str) and criterion in _NAMED:
        return _NAMED[criterion]
    raise (ValueError if isinstance(criterion, str) else TypeError)(
        f"criterion must be {', '.join(map(repr, _NAMED))}, ja.Linear(L), ja.Contrast(c) or "
        f"ja.Subset(indices), not {criterion!r}"
    )


def relative_efficiency(criterion: Criterion, value: Any, reference: Any, p: Any) -> Any:
    """The efficiency of a design with `value` against one with `reference`."""
    if not criterion._determinant:
        return reference / value
    return jnp.exp((value - reference) / (len(criterion._static or ()) or p))
