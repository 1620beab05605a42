"""The candidate conditions of an experiment, each with its information matrix A_l."""

import dataclasses
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import STATIC, numerics
from jaxalloc._inputs import as_array, as_real, check_candidates, declared_shape
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.problem.information import Information


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Candidates:
    """k candidates for p parameters, with any leading batch axes. An immutable pytree.

    Build one with `from_factors`, `from_matrices`, `stack` or a function of `jaxalloc.models`.
    """

    _array: Array  # (..., k, r, p) factors or (..., k, p, p) matrices
    _mask: Array | None = None  # (..., k); False marks a candidate to ignore
    _parameters: Array | None = None  # (...,) each problem's own p, where columns are padded
    _squared: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes."""
        return self._array.shape[:-3]

    @property
    def k(self) -> int:
        """The number of candidates, padding included."""
        return self._array.shape[-3]

    @property
    def p(self) -> int:
        """The number of parameters, padding included."""
        return self._array.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return self._array.dtype

    @property
    @numerics
    def matrices(self) -> Array:
        """The information matrices A_l, of shape (..., k, p, p)."""
        return self._array if self._squared else self._array.mT @ self._array

    def __repr__(self) -> str:
        if not hasattr(self._array, "shape"):  # JAX fills pytrees with placeholders
            return f"Candidates({self._array!r})"
        return f"Candidates(batch_shape={self.batch_shape}, k={self.k}, p={self.p}, {self.dtype})"


def from_factors(factors: ArrayLike) -> Candidates:
    """Candidates with information A_l = F_l' F_l, from factors F of shape (..., k, r, p)."""
    return Candidates(_checked(factors, "factors", ("k", "r", "p")))


def from_matrices(matrices: ArrayLike) -> Candidates:
    """Candidates from nonnegative definite information matrices of shape (..., k, p, p).

    Squaring loses half the digits of nearly dependent columns, so prefer rows or `from_factors`
    when you have them.
    """
    array = _checked(matrices, "matrices", ("k", "p", "p"))
    if array.shape[-1] != array.shape[-2]:
        raise ValueError(
            f"matrices must be square, of shape (..., k, p, p), not {array.shape}; "
            "for factors of shape (..., k, r, p) use ja.from_factors"
        )
    return Candidates(array, _squared=True)


def stack(problems: Iterable[Rows | Candidates]) -> Candidates:
    """Problems of different (k, p), as arrays of rows or `Candidates`, padded into one batch.

    The batch axis is new and comes first. Padding changes no result, and gets zero weight.
    Per-candidate and per-parameter arguments to `solve` take the padded sizes.
    """
    problems = list(problems)
    check_candidates(padded_shape(problems), 3, "the padded problems")
    items = [as_candidates(problem) for problem in problems]
    if not items:
        raise ValueError("stack needs at least one problem")
    shapes = {item.batch_shape for item in items}
    if len(shapes) > 1:
        raise ValueError(f"stacked problems must share their leading axes, not {sorted(shapes)}")
    squared = any(item._squared for item in items)
    arrays = [item.matrices if squared else item._array for item in items]
    shape = tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))
    check_candidates(shape, 3, "the padded problems")
    parts = [information_of(item) for item in items]
    masks = [jnp.broadcast_to(part.present, part.array.shape[:-2]) for part in parts]
    counts = [jnp.broadcast_to(part.own_p, part.array.shape[:-3]) for part in parts]
    return Candidates(
        _stack_padded(arrays, shape),
        _stack_padded(masks, shape[:-2]),
        _stack_padded(counts, shape[:-3]),
        squared,
    )


def as_candidates(candidates: Rows | Candidates) -> Candidates:
    """`candidates` itself, or the candidates of an array of regressor rows (..., k, p)."""
    if isinstance(candidates, Candidates):
        return candidates
    return Candidates(_checked(candidates, "candidates", ("k", "p"))[..., None, :])


def factors_shape(candidates: object) -> tuple[int, ...]:
    """(..., k, r, p), found without converting anything; () if it cannot be."""
    if isinstance(candidates, Candidates):
        return candidates._array.shape
    shape = declared_shape(candidates)
    return (*shape[:-1], 1, shape[-1]) if len(shape) > 1 else ()


def padded_shape(problems: Iterable[object]) -> tuple[int, ...]:
    """The (k, r, p) that `stack` would give, found in the same way."""
    shapes = [factors_shape(problem)[-3:] for problem in problems]
    return tuple(map(max, itertools.zip_longest(*shapes, fillvalue=1)))


def information_of(candidates: Candidates) -> Information:
    """The candidates as the rest of the package reads them."""
    return Information(
        candidates._array, candidates._mask, candidates._parameters, candidates._squared
    )


def _checked(value: Rows, name: str, axes: tuple[str, ...]) -> Array:
    check_candidates(declared_shape(value), len(axes), name)
    array = as_array(value, name)
    if array.ndim < len(axes) or 0 in array.shape[-len(axes) :]:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}) with each of these at least 1, "
            f"not {array.shape}"
        )
    check_candidates(array.shape, len(axes), name)
    return as_real(array, name)


def _stack_padded(arrays: list[Array], shape: tuple[int, ...]) -> Array:
    # Compiling a concatenation of thousands of operands is slow, so concrete arrays use NumPy.
    xp = jnp if any(isinstance(array, jax.core.Tracer) for array in arrays) else np
    if shape:
        arrays = [
            xp.pad(array, [(0, to - size) for size, to in zip(array.shape, shape, strict=True)])
            for array in arrays
        ]
    return jnp.asarray(xp.stack(arrays))
