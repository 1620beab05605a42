"""The worst of several parts, as a smooth function near a design at which some of them tie.

The parts are scenarios, the rows of `Largest`, or the eigenvalues of M⁻¹. While those that are tied
stay tied, any mean of them is the worst, to every order. So each function here gives that mean,
under the optimum's emphasis, and the gaps between the parts, of which those that are `kept` must
stay zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero, numerics
from jaxalloc._linalg import svd
from jaxalloc.solver.derivative.local import inverse_at_identity, log_change


class Ranking(NamedTuple):
    """Of n scenarios or rows."""

    emphasis: Array  # (n,) it sums to 1
    lead: Array  # (n,) 1 for the part that the others are compared with, and otherwise 0
    kept: Array  # (n,) True for the others that tie with it

    def near(self, changes: Array) -> tuple[Array, Array]:
        """The change in the worst score, and the gaps, from the changes in the parts' scores."""
        return self.emphasis @ changes, changes - self.lead @ changes

    def emphasis_from(self, multipliers: Array) -> Array:
        """What multipliers of the gaps add to the emphasis."""
        return multipliers - self.lead * multipliers.sum()


def ranking_of(scores: Array, emphasis: Array, counts: Array | bool = True) -> Ranking:
    """A part is tied with the worst if its emphasis outweighs its advantage.

    Unless the result `counts` in the objective, the emphasis means nothing, and no tie is kept.
    """
    places = jnp.arange(len(scores))
    emphasis = jnp.where(counts, emphasis / nonzero(emphasis.sum()), places == scores.argmin())
    tied = emphasis > scores - scores.min()
    is_lead = places == jnp.where(tied, emphasis, -1).argmax()
    return Ranking(emphasis, lead=is_lead.astype(scores.dtype), kept=tied & ~is_lead)


class Spectrum(NamedTuple):
    """Of M⁻¹, in the coordinates of its eigenvectors, with the largest eigenvalue first."""

    errors: Array  # (p,) the roots of the eigenvalues, as shares of the first
    tied: Array  # (p,)
    inverse_gaps: Array  # (p,) 1 / (1 − errors²), or 0 where tied
    emphasis: Array  # (p, p) the dual matrix, of trace 1
    kept: Array  # (p, p) the upper triangle of the tied block, but for its first entry

    def near(self, information: Array) -> tuple[Array, Array]:
        """The change in the score of E, and the gaps: the tied block must stay a multiple of I."""
        covariance = self.errors[:, None] * inverse_at_identity(information) * self.errors
        top = _top_of_diagonal(covariance, self)
        common = top.excess[0, 0] * jnp.eye(len(covariance), dtype=covariance.dtype)
        return log_change(top.level), common - top.excess


def along_eigenvectors(transform: Array) -> tuple[Array, Array, Array]:
    """T turned so that its columns are orthogonal; their directions; and their lengths.

    The directions are the eigenvectors of TT' = M⁻¹.
    """
    vectors, errors, turn = svd(transform)
    return transform @ turn.T, vectors, errors


def spectrum_of(errors: Array, dual: Array, counts: Array) -> Spectrum:
    """As `ranking_of`. The `dual` is a root of the emphasis, in the eigenvectors' coordinates."""
    errors /= nonzero(errors[0])
    gaps, is_first = 1 - errors**2, jnp.arange(len(errors)) == 0
    root = jnp.where(counts, dual / nonzero(jnp.abs(dual).max()), is_first[:, None])
    emphasis = root @ root.T / nonzero(jnp.square(root).sum())
    tied = is_first | (jnp.where(counts, jnp.diag(emphasis), epsilon(gaps) ** 0.5) > gaps)
    block = tied[:, None] & tied
    emphasis = jnp.where(block, emphasis, 0)
    return Spectrum(
        errors=errors,
        tied=tied,
        inverse_gaps=jnp.where(tied, 0, 1 / nonzero(gaps)),
        emphasis=emphasis / nonzero(jnp.trace(emphasis)),
        kept=jnp.triu(block) & ~is_first & counts,
    )


def untied_spectrum(errors: Array) -> Spectrum:
    """For a design that nothing keeps tied. At a tie, all derivatives but the first are NaN."""
    errors /= nonzero(errors[0])
    gaps, is_first = 1 - errors**2, jnp.arange(len(errors)) == 0
    inverses = jnp.where(gaps >= epsilon(gaps) ** 0.5, 1 / nonzero(gaps), jnp.nan)
    return Spectrum(
        errors=errors,
        tied=is_first,
        inverse_gaps=jnp.where(is_first, 0, inverses),
        emphasis=jnp.diag(is_first).astype(errors.dtype),
        kept=jnp.zeros((len(errors), len(errors)), bool),
    )


class _Top(NamedTuple):
    """With C in blocks, the tied one first: its Schur complement S = C₁₁ + C₁₂RC₂₁ at a level λ.

    λ is an eigenvalue as often as there are tied parts exactly if S = λI.
    """

    level: Array  # λ, at which the emphasis on S − λI is zero
    excess: Array  # S − λI
    vectors: Array  # V, which is I above RC₂₁
    resolvent: Array  # R = (λI − C₂₂)⁻¹


@jax.custom_jvp
def _top_of_diagonal(matrix: Array, spectrum: Spectrum) -> _Top:
    """For a matrix known to be diagonal, with the `spectrum`."""
    known = (0, jnp.diag(spectrum.tied), jnp.diag(spectrum.inverse_gaps))
    # The `where`, which XLA drops, batches the results like the argument under `vmap`.
    return _Top(matrix[0, 0], *(jnp.where(False, matrix, part) for part in known))


@_top_of_diagonal.defjvp
@numerics
def _top_jvp(
    primals: tuple[Array, Spectrum], tangents: tuple[Array, Spectrum]
) -> tuple[_Top, _Top]:
    top, emphasis, change = _top_of_diagonal(*primals), primals[1].emphasis, tangents[0]
    vectors, resolvent = top.vectors, top.resolvent
    along = vectors @ emphasis @ vectors.T
    rise = (along * change).sum() / nonzero(jnp.trace(along))
    relative = change - rise * jnp.eye(len(change), dtype=change.dtype)
    return top, _Top(
        level=rise,
        excess=vectors.T @ relative @ vectors,
        vectors=resolvent @ relative @ vectors,
        resolvent=resolvent @ relative @ resolvent,
    )
