"""A list of information matrices."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc._arrays import STATIC, pytree

_MOST_FOLDED = 10_000  # XLA takes seconds to fold a longer constant, and logs an alarm about it


@pytree
class Information:
    """A list of information matrices A_l: the candidates', or those that add up to a prior."""

    array: Array  # (k, r, p) factors F_l with A_l = F_l'F_l; or (k, p, p), the A_l, if `squared`
    mask: Array | None = None  # (k,) False for an entry to ignore, which may hold anything
    parameters: Array | None = None  # () the problem's own p, where columns are padded
    squared: bool = field(default=False, metadata=STATIC)

    @property
    def k(self) -> int:
        return self.array.shape[-3]

    @property
    def r(self) -> int:
        return self.array.shape[-2]

    @property
    def p(self) -> int:
        return self.array.shape[-1]

    @property
    def present(self) -> Array:
        """(k,) True for each entry that is neither masked nor padding."""
        if self.mask is not None:
            return self.mask
        everything = jnp.ones(self.k, bool)
        return lax.optimization_barrier(everything) if self.k > _MOST_FOLDED else everything

    @property
    def own_p(self) -> Array:
        """The number of parameters, padding excluded."""
        return jnp.asarray(self.p if self.parameters is None else self.parameters, jnp.int32)

    @property
    def identity(self) -> Array:
        """(p, p) the identity, with zeros for padded parameters."""
        return jnp.diag(jnp.arange(self.p) < self.own_p).astype(self.array.dtype)
