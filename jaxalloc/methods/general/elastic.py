"""Constraints as two more variables each, and Newton's system with them.

With c = rows · w + offsets, a constraint is c + s − t = 0 for s, t >= 0. The excess t costs the
penalty, and for an equality so does s. Any weights then fit, and there is always an interior. The
optimum meets the constraints if they can be met and the penalty exceeds their multipliers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc._linalg import factorise_and_solve, solve_factorised
from jaxalloc.methods.newton import DAMPING

LIMIT_NOISE = 16  # a violation below this many ε of its terms is rounding
LIMIT_ROUNDING = 2  # and this many ε of them may be wrong in a certificate
SCHUR_RIDGE = 8  # times ε√m of the diagonal: quotas repeat the row of the total


class Rules(NamedTuple):
    """rows · w + offsets <= 0, or = 0 where `equal`."""

    rows: Array  # (m, n)
    offsets: Array
    sizes: Array  # of the terms that are not in rows · w
    equal: Array
    penalty: Array

    @property
    def costs(self) -> Array:
        """(2m,) of the s, then the t."""
        return self.penalty * jnp.concatenate([self.equal, jnp.ones_like(self.equal)])

    def values(self, weights: Array) -> Array:
        return self.rows @ weights + self.offsets

    def noise(self, weights: Array) -> Array:
        """ε times the size of each constraint's terms."""
        return epsilon(weights) * (jnp.abs(self.rows) @ weights + self.sizes)

    def violations(self, weights: Array) -> Array:
        values = self.values(weights)
        sizes = jnp.where(self.equal, jnp.abs(values), values)
        return jnp.maximum(sizes - LIMIT_NOISE * self.noise(weights), 0)

    def excess(self, weights: Array) -> Array:
        """The penalty that the weights incur."""
        return self.penalty * self.violations(weights).sum()

    def start(self, weights: Array, count: Array) -> tuple[Array, Array]:
        """The s and t, and their duals, on the central path."""
        values = self.values(weights)
        product = (1 + self.excess(weights)) / (count + 2 * len(values))
        width, half = product / (self.penalty * (1 + self.equal)), jnp.abs(values) / 2
        lesser = width + width**2 / (jnp.hypot(width, half) + half)
        slacks = jnp.tile(lesser, 2) + jnp.maximum(jnp.concatenate([-values, values]), 0)
        return slacks, product / slacks

    def multipliers(self, duals: Array, weights: Array, loose: Array) -> Array:
        """Those that the duals stand for. Where nothing is `loose`, only violations have any."""
        of_s, of_t = jnp.split(duals, 2)
        full = self.penalty * jnp.sign(self.values(weights)) * (self.violations(weights) > 0)
        return jnp.where(loose, jnp.where(self.equal, (of_s - of_t) / 2, of_s), full)


def solver(
    rules: Rules, hessian: Array, barrier: Array, free: Array
) -> Callable[[Array, Array, Array], Array]:
    """Factorise Newton's system on the `free` weights and the elastic variables.

    The result takes a pull on all the variables, a forced move, and the amounts (m + 1,) by which
    the constraints and the total miss. It gives the move that balances the pull and meets those.
    """
    (m, n), eps = rules.rows.shape, epsilon(hessian)
    diagonal = barrier[:n] + DAMPING * n**0.5 * eps * jnp.abs(jnp.diag(hessian))
    matrix = jnp.where(free[:, None] & free, hessian, 0) + jnp.diag(jnp.where(free, diagonal, 1))
    rows = jnp.vstack([rules.rows, jnp.ones(n, hessian.dtype)])
    root, solved = factorise_and_solve(matrix, (rows * free).T)
    links = jnp.hstack([jnp.eye(m + 1, m, dtype=rows.dtype), -jnp.eye(m + 1, m, dtype=rows.dtype)])
    whole, responses = jnp.hstack([rows, links]), jnp.vstack([solved, links.T / barrier[n:, None]])
    schur = whole @ responses
    raised = nonzero(jnp.diag(schur) * (1 + SCHUR_RIDGE * eps * m**0.5))
    schur = jnp.fill_diagonal((schur + schur.T) / 2, raised, inplace=False)
    schur_root = factorise_and_solve(schur, raised[:, None])[0]

    def solve(pull: Array, forced: Array, misses: Array) -> Array:
        weights = solve_factorised(root, (pull[:n] * free)[:, None])[:, 0] + forced
        move = jnp.concatenate([weights, pull[n:] / barrier[n:]])
        for _ in range(2):  # again, against the ridge
            move -= responses @ solve_factorised(schur_root, (whole @ move + misses)[:, None])[:, 0]
        return move

    return solve
