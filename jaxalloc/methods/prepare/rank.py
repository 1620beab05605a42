"""Tell columns that really are dependent from a direction that was lost to rounding.

Dummy codes beside an intercept have a null direction, and a criterion may do without it. Raw powers
of a date seem to have one too, but doing without that would certify a model of lower degree. A
dependence is taken to be real only on evidence:

- A clear gap. The singular values of raw powers fall geometrically, so if the next has sunk below
  ε, the last one seen is below about √ε. Only the columns that take part are looked at.
- A residual, found in extra precision, that the rounding of the inputs explains: overall, and in
  every row, however faint.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import epsilon, nonzero, select
from jaxalloc._batching import if_needed
from jaxalloc._linalg import right_svd
from jaxalloc.methods.prepare.passes import map_blocks
from jaxalloc.methods.prepare.whiten import Mean, Spectrum, rank_noise

CLEAR_GAP = 16  # in units of √ε. An evenly spread quadratic is lost at 3.
ROW_ALLOWANCE = 4  # one row's residual may be this many times the rounding that all rows average
MATRIX_PRIOR_ALLOWANCE = 32  # the root of a matrix keeps its null space only to some ε
VECTOR_NOISE = 64  # a null vector's entries are found to within this many times ε·condition
LARGEST_NOISE = 1e-2  # an entry above this takes part in the dependence, whatever the condition
LARGEST_LEAK = 1e-3  # and a target that leaves the span by more than this is never estimable


class Dependence(NamedTuple):
    """The null space of the scaled columns."""

    vectors: Array  # (p, p) an orthonormal basis, among columns of zeros
    columns: Array  # (p,) those that take part
    noise: Array  # the error in the vectors' entries
    proven: Array  # False if a direction may merely have been lost to rounding


def find_dependence(mean: Mean, spectrum: Spectrum) -> Dependence:
    """The dependence among the columns. It costs nothing where there is none."""
    zero = jnp.zeros_like(spectrum.vectors)
    independent = Dependence(zero, jnp.zeros_like(spectrum.kept), zero[0, 0], jnp.asarray(True))
    return if_needed(~spectrum.kept.all(), lambda: _examine(mean, spectrum), independent)


def within_span(target: Array, spectrum: Spectrum, dependence: Dependence) -> Array:
    """Whether the combinations K (p, s) can be estimated in spite of the dependence."""
    scaled = target / nonzero(spectrum.scale)[:, None]
    outside = jnp.abs(dependence.vectors.T @ (scaled / nonzero(jnp.abs(scaled).max(0))))
    on_empty_column = (spectrum.scale == 0)[:, None] & (target != 0)
    inside = (outside <= jnp.minimum(dependence.noise, LARGEST_LEAK)).all()
    return dependence.proven & inside & ~on_empty_column.any()


def _examine(mean: Mean, spectrum: Spectrum) -> Dependence:
    eps = epsilon(spectrum.lengths)
    reach = jnp.linalg.norm(jnp.where(spectrum.kept, 0, spectrum.vectors), axis=1)
    columns = reach > jnp.minimum(VECTOR_NOISE * eps * spectrum.condition, LARGEST_NOISE)
    own = _among(columns, spectrum, mean.squared)
    own = select(own.kept.sum() == spectrum.kept.sum(), own, spectrum)

    vectors = jnp.where(own.kept, 0, own.vectors)
    gap = CLEAR_GAP * eps**0.5
    clear = (~own.kept | (own.lengths > (gap**0.5 if mean.squared else gap))).all()
    noise = VECTOR_NOISE * eps * jnp.linalg.norm(jnp.where(own.kept, 1 / nonzero(own.lengths), 0))
    return Dependence(vectors, columns, noise, clear & _explained(mean, spectrum, vectors))


def _among(columns: Array, spectrum: Spectrum, squared: bool) -> Spectrum:
    """The spectrum of these columns alone; each of the others counts as a unit vector."""
    root = spectrum.lengths[:, None] * spectrum.vectors.T
    lengths, right = right_svd(
        jnp.concatenate([root * columns, jnp.diag(~columns).astype(root.dtype)])
    )
    kept = lengths > rank_noise(spectrum.scale, squared)
    return spectrum._replace(lengths=lengths, vectors=right.T, kept=kept)


def _explained(mean: Mean, spectrum: Spectrum, vectors: Array) -> Array:
    """Whether the rows' residuals along `vectors` are no larger than their own rounding."""
    p, transform = len(vectors), spectrum.transform
    unit = _power_of_two(nonzero(spectrum.scale))
    null = vectors * (unit / nonzero(spectrum.scale))[:, None]
    size = jnp.abs(vectors).sum(0)
    rounding = epsilon(vectors) ** (0.5 if mean.squared else 1)
    if mean.squared_prior and not mean.squared:
        rounding *= MATRIX_PRIOR_ALLOWANCE

    def over_rows(function: Callable[[Array, Array], Array]) -> Array:
        """The sum of `function(rows, shares)` over blocks of the candidates' and prior's rows."""

        def on_block(block: Array, shares: Array) -> Array:
            return function(block.reshape(-1, p), jnp.repeat(shares, block.shape[1])[:, None])

        total = map_blocks(on_block, mean.factors, mean.shares).sum(0)
        if mean.prior is None:
            return total
        return total + function(mean.prior, jnp.ones_like(mean.prior[:, :1]))

    # The vectors have errors of their own, which show as a residual inside the columns' span.
    error = over_rows(
        lambda rows, shares: (shares * (rows @ transform)).T @ _precise_product(rows / unit, null)
    )

    def measure(rows: Array, shares: Array) -> Array:
        whitened = rows @ transform
        residuals = _precise_product(rows / unit, null) - whitened @ error
        own = jnp.abs(rows / unit) @ jnp.abs(null) + jnp.abs(whitened).sum(1, keepdims=True) * size
        excess = jnp.abs(residuals) > ROW_ALLOWANCE * rounding * own
        return jnp.stack([(shares * residuals**2).sum(0), excess.sum(0).astype(rows.dtype)])

    squares, excesses = over_rows(measure)
    return ((jnp.sqrt(squares) <= rounding * size) & (excesses == 0)).all()


def _precise_product(rows: Array, vectors: Array) -> Array:
    """rows @ vectors, with the product of the leading bits exact, so that cancelling costs little.

    The entries of `vectors` are at most 1.
    """
    spare = jnp.finfo(rows.dtype).nmant - int(np.ceil(np.log2(len(vectors)))) - 1
    grain = 2.0 ** -(spare // 2)
    row_grain = grain * _power_of_two(nonzero(jnp.abs(rows).max(1, keepdims=True)))
    row_grain = jnp.maximum(row_grain, jnp.finfo(rows.dtype).tiny)
    row_heads = jnp.round(rows / row_grain) * row_grain
    vector_heads = jnp.round(vectors / grain) * grain
    tails = (rows - row_heads) @ vectors + row_heads @ (vectors - vector_heads)
    return row_heads @ vector_heads + tails


def _power_of_two(positive: Array) -> Array:
    """The largest power of two that is no greater. Dividing by it is exact."""
    bits = jnp.finfo(positive.dtype).nmant
    whole = lax.bitcast_convert_type(positive, f"int{8 * positive.dtype.itemsize}")
    return lax.bitcast_convert_type(whole >> bits << bits, positive.dtype)
