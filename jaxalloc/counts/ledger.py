"""Constraints as the search for whole runs adds them up.

Both forms add in float64. A constraint whose entries are whole numbers is met exactly. Any other
was rounded on its way in, so that three costs of 0.1 exceed 0.3, and it is allowed that much.
"""

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc.problem.problem import Constraints, Problem

# In units of ε. An equality, or a limit in float64, may also have come from a little arithmetic.
_TYPED_NOISE, _COMPUTED_NOISE = 0.5, 4
_MOST_SKEW = 16  # a row's scale is at most this many times the geometric mean of its entries


def in_runs(problem: Problem, k: int) -> tuple[Constraints | None, Array]:
    """The constraints on k candidates, and the share of each one's terms that may be rounding."""
    constraints = problem.constraints
    if constraints is None:
        return None, jnp.zeros(0, problem.dtype)
    rows, eps = (
        jnp.pad(constraints.rows, ((0, 0), (0, k - constraints.rows.shape[1]))),
        epsilon(constraints.rows),
    )
    typed = ~constraints.equal & (problem.dtype == jnp.float32)
    allowances = eps * jnp.where(typed, _TYPED_NOISE, _COMPUTED_NOISE).astype(problem.dtype)

    whole, nearest = (rows == jnp.round(rows)).all(1), jnp.round(constraints.limits)
    near = jnp.abs(constraints.limits - nearest) <= allowances * jnp.abs(nearest)
    limits = jnp.where(whole & near, nearest, constraints.limits)
    scales = _scales(rows)
    scaled = Constraints(
        rows=rows / scales[:, None],
        limits=limits / scales,
        equal=constraints.equal,
        sizes=jnp.abs(limits) / scales,
    )
    return scaled, jnp.where(whole, 0, allowances)


def _scales(rows: Array) -> Array:
    """About what one run uses of each constraint, as a power of 2, so that sums stay exact."""
    sizes = jnp.abs(rows)
    counts = nonzero((sizes > 0).sum(1, dtype=rows.dtype))
    geometric = jnp.exp(jnp.log(nonzero(sizes)).sum(1) / counts)
    typical = jnp.minimum(nonzero(sizes.sum(1) / counts), _MOST_SKEW * geometric)
    return jnp.ldexp(jnp.ones_like(typical), jnp.frexp(typical)[1] - 1)
