"""Constraints: linear ones on the weights, such as budgets and quotas, and floors on efficiency."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxalloc._inputs import as_floats, check_batches, check_entries, declared_shape
from jaxalloc._typing import ArrayLike, CriterionName, Rows
from jaxalloc.candidates import Candidates, as_candidates
from jaxalloc.criteria import Criterion, as_criterion
from jaxalloc.problem.problem import Constraints
from jaxalloc.scenarios import Scenarios

MAX_CONSTRAINTS = 2000
MAX_FLOORS = 32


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


class Floor:
    """The design must be at least this efficient for another aim. `solve` and `evaluate` take it.

    The efficiency is against that aim's own optimum, under the same bounds and linear constraints.

    Args:
        candidates: the other aim's rows or `Candidates`, on the same k conditions.
        criterion: the other aim's criterion, as in `solve`.
        efficiency: (...) from 0 to below 1.
        prior: the other aim's, as in `solve`. It is required if the problem itself has one.
    """

    def __init__(
        self,
        candidates: Rows | Candidates,
        criterion: CriterionName | Criterion,
        efficiency: ArrayLike,
        *,
        prior: Rows | Candidates | None = None,
    ) -> None:
        if any(isinstance(given, Scenarios) for given in (candidates, prior)):
            raise TypeError("a Floor takes no average or worst case; give each scenario a Floor")
        if isinstance(criterion, list | tuple):
            raise TypeError("a Floor takes one criterion, not a list; give each its own Floor")
        self.candidates = as_candidates(candidates)
        self.criterion = as_criterion(criterion)
        self.efficiency = as_floats(efficiency, "efficiency")
        self.prior = prior if isinstance(prior, Candidates | None) else as_floats(prior, "prior")
        if not isinstance(self.efficiency, jax.core.Tracer):
            _check_efficiencies(np.asarray(self.efficiency))

    @classmethod
    def _rebuild(cls, _: None, children: Iterable[Any]) -> Self:
        floor = object.__new__(cls)
        floor.candidates, floor.criterion, floor.efficiency, floor.prior = children
        return floor

    def __repr__(self) -> str:
        return f"Floor({self.candidates}, {self.criterion}, {self.efficiency})"


jax.tree_util.register_pytree_node(
    Floor,
    lambda floor: ((floor.candidates, floor.criterion, floor.efficiency, floor.prior), None),
    Floor._rebuild,
)

AnyConstraint: TypeAlias = Constraint | Floor


def as_constraints(
    given: AnyConstraint | Iterable[AnyConstraint] | None,
) -> tuple[AnyConstraint, ...]:
    """The floors, and the constraints that have any rows. Raises if there are too many."""
    listed = [] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not all(isinstance(item, Constraint | Floor) for item in listed):
        raise TypeError(
            "constraints must be a list of ja.AtMost, ja.AtLeast, ja.Exactly and ja.Floor"
        )
    linear, floors = linear_among(listed), floors_among(listed)
    k = max((item.rows.shape[-1] for item in linear), default=0)
    _check_size((sum(item.rows.shape[-2] for item in linear), k))
    if len(floors) > MAX_FLOORS:
        raise ValueError(
            f"there are {len(floors):,} floors; the limit is {MAX_FLOORS}. To guard many "
            "scenarios at once, use ja.worst_case"
        )
    return tuple(item for item in listed if isinstance(item, Floor) or item.rows.shape[-2])


def linear_among(listed: Iterable[AnyConstraint]) -> list[Constraint]:
    return [item for item in listed if isinstance(item, Constraint)]


def floors_among(listed: Iterable[AnyConstraint]) -> list[Floor]:
    return [item for item in listed if isinstance(item, Floor)]


def as_listed(prices: Array | None, listed: Sequence[AnyConstraint] | None) -> Array | None:
    """The prices with the user's order and signs. The solver's are of upper limits, floors last."""
    if prices is None or listed is None:
        return prices
    signs, is_floor = [], []
    for item in listed:
        count = 1 if isinstance(item, Floor) else item.rows.shape[-2]
        signs += [-1 if isinstance(item, Floor) else item._sign] * count
        is_floor += [isinstance(item, Floor)] * count
    if any(is_floor):
        solvers_order = np.argsort(is_floor, kind="stable")
        prices = prices[..., np.argsort(solvers_order)]
    return prices * np.array(signs, prices.dtype)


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


def _check_efficiencies(efficiencies: np.ndarray) -> None:
    outside = efficiencies[(efficiencies < 0) | (efficiencies >= 1)]
    if outside.size:
        raise ValueError(
            f"a Floor's efficiency must be from 0 to below 1, not {outside[0]:g}; "
            "write 90% as 0.9. To have all of an aim's efficiency, make it the criterion"
        )


def _check_size(shape: tuple[int, ...]) -> None:
    """Raise if rows of this shape, (k,) or (m, k), are past a limit."""
    count = shape[0] if len(shape) == 2 else 1
    if count > MAX_CONSTRAINTS:
        raise ValueError(
            f"there are {count:,} constraints; the limit is {MAX_CONSTRAINTS:,}. A limit on one "
            "candidate's weight belongs in lower or upper"
        )
    check_entries(shape, "the constraints' rows")
