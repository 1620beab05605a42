"""The dense algebra of a restoring move: a system H, J that may be singular in either."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._batching import if_needed
from jaxalloc._linalg import divide_by_root, eigh, svd
from jaxalloc.methods.weights.multipliers import DEPENDENT_POWER

# Ties between parts repeat each other only as exactly as the optimum is known.
_REPEATED_TIE = {"float64": 1e-6, "float32": 1e-4}
# A search cannot place the optimum along a direction with less than this share of the curvature,
# such as that between two candidates which differ by its square root.
_FLAT = {"float64": 1e-10, "float32": 2e-6}
_MARGIN = 10  # a system is plainly regular if it is this many times further from being flat


class Support(NamedTuple):
    """The conditions' derivatives along n moves, each in a unit that gives it curvature about 1."""

    hessian: Array  # (n, n) of minus the Lagrangian
    limits: Array  # (m + 1, n) the gradients of the balances and of the total
    ties: Array  # (ties, n)
    sensitivities: Array  # (n,)
    unmet: Array  # (n,) as in `ActiveSet`
    present: Array  # (n,) False for an empty place


class Inverse(NamedTuple):
    """The moves that balance a unit pull in each place, and that change each equation by a unit."""

    on_pull: Array  # (n, n)
    on_miss: Array  # (n, equations)


def inverse_of(support: Support) -> Inverse:
    """`least_moves`, by a quicker way where there is only one move."""
    inverse, is_regular = _only_moves(support)
    return if_needed(~is_regular, lambda: least_moves(support), inverse)


def least_moves(support: Support) -> Inverse:
    """The limits are restored first, then the ties, and then the sensitivities.

    Each is by the least move among those that the earlier ones leave open.
    """
    hessian, limits, ties = support.hessian, support.limits, support.ties
    dtype = hessian.dtype
    of_limits, of_ties = _lengths(support)
    open_moves = jnp.diag(support.present).astype(dtype)  # a projector
    noise = epsilon(hessian) ** DEPENDENT_POWER
    on_miss, open_moves = _inverse_within(limits, of_limits, open_moves, noise)
    if len(ties):
        on_tie, open_moves = _inverse_within(ties, of_ties, open_moves, _REPEATED_TIE[dtype.name])
        on_miss = jnp.hstack([on_miss - on_tie @ (ties @ on_miss), on_tie])

    spectrum, vectors = eigh(open_moves @ hessian @ open_moves)
    vectors = open_moves @ vectors
    # A direction without curvature belongs to an optimum that is not unique, and gets no move. Nor
    # does one so flat that the search ended more than a unit away from the optimum along it.
    curved = spectrum > jnp.maximum(_flat(hessian), jnp.abs(support.unmet @ vectors))
    on_pull = (vectors * jnp.where(curved, 1 / nonzero(spectrum), 0)) @ vectors.T
    return Inverse(on_pull, on_miss - on_pull @ (hessian @ on_miss))


def _only_moves(support: Support) -> tuple[Inverse, Array]:
    """By Cholesky factors of K = H + J'J and of S = JK⁻¹J'; and whether that is `least_moves`.

    The traces of their inverses bound every singular value that `least_moves` would test.
    """
    hessian, present = support.hessian, support.present
    lengths = jnp.concatenate(_lengths(support))
    rows = jnp.vstack([support.limits, support.ties]) / lengths[:, None]
    is_absent = ~rows.any(1)
    stiffened = hessian + rows.T @ rows + jnp.diag(~present)
    root = divide_by_root(stiffened, jnp.diag(present).astype(hessian.dtype))[1]
    across = rows @ root.T
    schur = across @ across.T + jnp.diag(is_absent)
    schur_root = divide_by_root(schur, jnp.diag(~is_absent).astype(hessian.dtype))[1]
    held = schur_root @ across @ root
    on_pull = root.T @ root - held.T @ held
    growth = jnp.square(root).sum() * jnp.square(schur_root).sum()
    is_regular = _MARGIN * _flat(hessian) * growth < 1
    is_regular &= jnp.square(on_pull @ support.unmet).sum() < 1
    return Inverse(on_pull, held.T @ schur_root / lengths), is_regular


def _flat(hessian: Array) -> Array:
    return _FLAT[hessian.dtype.name] * jnp.maximum(jnp.linalg.norm(hessian), 1)


def _lengths(support: Support) -> tuple[Array, Array]:
    """The sizes that set the rounding errors of the limits' gradients, and of the ties'.

    A tie is a difference of two scores, and has the errors of those.
    """
    of_ties = jnp.linalg.norm(support.ties, axis=1) + 2 * jnp.linalg.norm(support.sensitivities)
    return nonzero(jnp.linalg.norm(support.limits, axis=1)), nonzero(of_ties)


def _inverse_within(
    rows: Array, lengths: Array, projector: Array, noise: float
) -> tuple[Array, Array]:
    """The rows' pseudo-inverse on the projector's range, and the projector on what is left.

    A direction in which they have less than `noise` times their `lengths` is left.
    """
    left, values, right = svd(rows / lengths[:, None] @ projector)
    fixed = jnp.where(values[:, None] > noise, right @ projector, 0)
    return (fixed.T / nonzero(values)) @ left.T / lengths, projector - fixed.T @ fixed
