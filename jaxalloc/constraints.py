"""Linear constraints on the weights, such as budgets and quotas."""

from collections.abc import Iterable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxalloc._inputs import as_floats, check_batches, check_entries, declared_shape
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.problem.problem import Constraints

MAX_CONSTRAINTS = 2000


class Constraint:
    """Base of the constraints. A subclass is a pytree of its `rows` and `limits`."""

    _sign: ClassVar[int] = 1
    _equal: ClassVar[bool] = False

    def __init__(self, rows: Rows, limits: ArrayLike) -> None:
        _check_size(declared_shape(rows)[-2:])
        self.rows, self.limits = as_floats(rows, "rows"), as_floats(limits, "limits")
        if self.rows.ndim == 0:
            raise ValueError("rows must have shape (k,) or (..., m, k), not ()")
        if self.rows.ndim == 1:  # then each of its limits is another problem's
            self.rows, self.limits = self.rows[None], self.limits[..., None]
        m = self.rows.shape[-2]
        _check_size(self.rows.shape[-2:])
        if self.limits.shape[-1:] not in ((), (1,), (m,)):
            raise ValueError(
                f"limits must be a scalar or have shape (..., {m}), one for each row, "
                f"not {self.limits.shape}"
            )

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda self: ((self.rows, self.limits), None), cls._rebuild
        )

    @classmethod
    def _rebuild(cls, _: None, children: Iterable[Array]) -> Self:
        constraint = object.__new__(cls)
        constraint.rows, constraint.limits = children
        return constraint

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.rows}, {self.limits})"


class AtMost(Constraint):
    """rows · w <= limits. Rows are (k,) for one, or (..., m, k) with limits (..., m)."""


class AtLeast(Constraint):
    """rows · w >= limits, with shapes as in `AtMost`."""

    _sign = -1


class Exactly(Constraint):
    """rows · w = limits, with shapes as in `AtMost`."""

    _equal = True


def as_constraints(given: Constraint | Iterable[Constraint] | None) -> tuple[Constraint, ...]:
    """The constraints that have any rows. Raises if there are too many."""
    listed = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(item, Constraint) for item in listed):
        raise TypeError("constraints must be a list of ja.AtMost, ja.AtLeast and ja.Exactly")
    k = max((item.rows.shape[-1] for item in listed), default=0)
    _check_size((sum(item.rows.shape[-2] for item in listed), k))
    return tuple(item for item in listed if item.rows.shape[-2])


def with_own_signs(prices: Array | None, listed: Sequence[Constraint] | None) -> Array | None:
    """The prices of the user's own rows, where `joined` negated them."""
    if prices is None or listed is None:
        return prices
    signs = np.concatenate([np.full(item.rows.shape[-2], item._sign) for item in listed])
    return prices * signs.astype(prices.dtype)


def joined(listed: Sequence[Constraint], k: int, dtype: DTypeLike) -> Constraints:
    """All the rows in order, as upper limits and equalities."""
    for item in listed:
        if item.rows.shape[-1] != k:
            raise ValueError(
                f"a constraint's rows must have shape ({k},) or (..., m, {k}), with an entry for "
                f"each candidate, not {item.rows.shape}"
            )
    rows = [item._sign * jnp.asarray(item.rows, dtype) for item in listed]
    limits = [
        item._sign * jnp.asarray(item.limits, dtype) + jnp.zeros(item.rows.shape[-2], dtype)
        for item in listed
    ]
    equal = np.concatenate([np.full(item.rows.shape[-2], item._equal) for item in listed])
    return Constraints(
        rows=_concatenated(rows, 2),
        limits=_concatenated(limits, 1),
        equal=jnp.asarray(equal),
        sizes=jnp.zeros(len(equal), dtype),  # `standardise` sets them
    )


def _concatenated(arrays: list[Array], own: int) -> Array:
    shapes = {f"constraint {index}": array.shape[:-own] for index, array in enumerate(arrays)}
    check_batches(**shapes)
    batch = jnp.broadcast_shapes(*shapes.values())
    return jnp.concatenate([jnp.broadcast_to(a, batch + a.shape[-own:]) for a in arrays], -own)


def _check_size(shape: tuple[int, ...]) -> None:
    """Raise if rows of this shape, (k,) or (m, k), are past a limit."""
    count = shape[0] if len(shape) == 2 else 1
    if count > MAX_CONSTRAINTS:
        raise ValueError(
            f"there are {count:,} constraints; the limit is {MAX_CONSTRAINTS:,}. A limit on one "
            "candidate's weight belongs in lower or upper"
        )
    check_entries(shape, "the constraints' rows")
