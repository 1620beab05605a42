"""A criterion made of parts: the scenarios, or the rows of `Largest`.

Each part has a score and sensitivities, as in `assess`. An emphasis ρ on the parts, summing to 1,
gives the sensitivities Σ ρ g. No design can then beat Σ ρ score + log(the best response to those).
"""

from dataclasses import field
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import STATIC, nonzero, pytree
from jaxalloc._linalg import eigh, qr_triangle
from jaxalloc.methods.assess import Assessment, assess_weights, curvature, pair_curvature
from jaxalloc.methods.whiten import Basis

Kind: TypeAlias = Literal["log", "mean", "worst", "largest", "eigenvalue"]

_HESSIAN_ENTRIES = 1 << 20  # of the scenarios whose Hessians are formed at once


@pytree
class Model:
    """Every array has a leading axis for the scenarios."""

    factors: Array  # (S, n, r, p) whitened
    basis: Basis
    shares: Array  # the probabilities
    shifts: Array  # what each score needs, to be comparable with the others
    kind: Kind = field(metadata=STATIC)


class Look(NamedTuple):
    """One design, as the parts see it."""

    found: Assessment  # for each scenario
    scores: Array  # (parts,)
    slopes: Array  # (parts, n)
    score: Array  # of the whole
    rounding: Array  # the relative error that a certificate may have

    @property
    def trusted(self) -> Array:
        return self.found.trusted.all() & jnp.isfinite(self.score)


class Witness(NamedTuple):
    """A dual H for each scenario: no score exceeds `score` + log max Σ |F H|², prior included."""

    sensitivities: Array  # (n,)
    score: Array
    dual: Array  # (S, p, s)
    emphasis: Array  # (parts,)


def look_at(model: Model, weights: Array) -> Look:
    """Assess the weights in every scenario."""
    found, slopes = jax.vmap(assess_weights, (0, None, 0))(model.factors, weights, model.basis)
    scores, rounding = found.score + model.shifts, found.rounding
    if model.kind == "log":
        score = model.shares @ scores
    elif model.kind == "mean":
        score = -jax.nn.logsumexp(-scores, b=model.shares)
    elif model.kind == "worst":
        score = scores.min()
    elif model.kind == "largest":
        variances, sizes = _variances(found), jnp.square(found.dual[0]).sum(0)
        scores = scores[0] - jnp.log(variances)
        slopes = (jnp.square(model.factors[0] @ found.dual[0]).sum(1) / variances).T
        score, rounding = scores.min(), rounding * sizes.max() / sizes.sum() / variances.max()
    else:
        largest = eigh(found.focus[0] @ found.focus[0].T)[0][-1]
        score, rounding = scores[0] - jnp.log(largest), rounding / largest
    return Look(found, scores, slopes, score, (rounding + model.basis.rounding).max())


def natural_emphasis(model: Model, look: Look) -> Array:
    """The derivative of an average in its parts' scores."""
    if model.kind == "log":
        return model.shares
    return jnp.where(model.shares > 0, model.shares * jnp.exp(look.score - look.scores), 0)


def witness_of(model: Model, look: Look, emphasis: Array) -> Witness:
    """The certificate that an emphasis gives. For an average it must be the natural one."""
    score = look.score if model.kind in ("log", "mean") else emphasis @ look.scores
    if model.kind == "largest":
        dual = _compressed(look.found.dual[0] * jnp.sqrt(emphasis / _variances(look.found)))[None]
    else:
        dual = look.found.dual * jnp.sqrt(emphasis)[:, None, None]
    return Witness(emphasis @ look.slopes, score, dual, emphasis)


def blended_curvature(model: Model, look: Look, emphasis: Array) -> Array:
    """Σ ρ H, with H the Hessian of a part's −score; for "mean", that of exp(−score)."""
    n = model.factors.shape[1]
    if model.kind == "largest":
        focus = _compressed(look.found.focus[0] * jnp.sqrt(emphasis / _variances(look.found)))
        total = pair_curvature(model.factors[0] @ look.found.inverse_root[0].T, focus, 0)
    else:
        count = len(emphasis)
        size = min(max(_HESSIAN_ENTRIES // (n * model.factors.shape[2]) ** 2, 1), count)

        def add(step: Array, total: Array) -> Array:
            places = step * size + jnp.arange(size)
            part = jax.tree.map(
                lambda leaf: leaf.take(places, 0, mode="clip"),
                (model.factors, look.found, model.basis),
            )
            shares = emphasis.take(places, mode="fill", fill_value=0)
            return total + jnp.tensordot(shares, jax.vmap(curvature)(*part), 1)

        total = add(jnp.asarray(0), jnp.zeros((n, n), emphasis.dtype))
        if size < count:
            total = jax.lax.fori_loop(1, -(-count // size), add, total)
    # The curvature of a trace is that of the variance, and already has the outer products.
    outer = int(model.kind == "mean") - int(not model.basis.determinant)
    return total + outer * (look.slopes.T * emphasis) @ look.slopes if outer else total


def _variances(found: Assessment) -> Array:
    """Each row's share of the total variance."""
    shares = jnp.square(found.focus[0]).sum(0)
    return jnp.maximum(shares, jnp.finfo(shares.dtype).eps ** 2 * nonzero(shares.max()))


def _compressed(matrix: Array) -> Array:
    """At most p columns with the same product with their transpose."""
    return matrix if matrix.shape[1] <= len(matrix) else qr_triangle(matrix.T).T
