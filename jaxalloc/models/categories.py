"""Responses that fall in one of a few categories: choices, and ordered grades.

With probabilities π_j and scores s_j, a run's information is Σ π_j s_j s_j'. So its factor has the
rows √π_j s_j'.
"""

from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import numerics
from jaxalloc._inputs import as_real, check_product, one_of
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import Candidates
from jaxalloc.models import inputs
from jaxalloc.models.distributions import (
    EXTREME_VALUE,
    FAR,
    LOGISTIC,
    NORMAL,
    Distribution,
    intervals,
)

_LATENT_ERRORS = {"logit": LOGISTIC, "probit": NORMAL, "cloglog": EXTREME_VALUE}


@numerics
def choice(X: ArrayLike, beta: ArrayLike) -> Candidates:
    """A discrete choice: alternative j of a set is taken with odds exp(x_j'beta).

    Args:
        X: (..., k, alternatives, p) the attributes of each alternative, in each of k choice sets.
            A column that is the same within every set, such as an intercept, cannot be estimated.
        beta: (..., p).
    """
    sets = as_real(X, "X")
    if sets.ndim < 3 or sets.shape[-2] < 2 or 0 in sets.shape[-3:]:
        raise ValueError(
            "X must have shape (..., k, alternatives, p), with at least two alternatives in each "
            f"choice set, not {sets.shape}"
        )
    beta = inputs.coefficients(beta, sets)
    check_product(sets.shape[-3:], X=sets.shape[:-3], beta=beta.shape[:-1])
    return _choice(sets, beta)


@numerics
def ordinal(
    X: Rows, beta: ArrayLike, cuts: ArrayLike, link: Literal["logit", "probit", "cloglog"] = "logit"
) -> Candidates:
    """Ordered grades, with link(P(Y ≤ j)) = cuts[j] − x'beta. The parameters are (beta, cuts).

    Args:
        X: (..., k, p) regressor rows, without an intercept: the cuts take its place.
        beta: (..., p).
        cuts: (..., m) strictly increasing, for m + 1 grades.
        link: "logit", "probit" or "cloglog".
    """
    one_of(link, "link", tuple(_LATENT_ERRORS))
    rows, finite = inputs.regressors(X)
    location, known = inputs.predictor(rows, beta)
    cuts = as_real(cuts, "cuts", rows.dtype)
    if cuts.ndim < 1 or cuts.shape[-1] < 1:
        raise ValueError(f"cuts must have shape (..., m), for m + 1 grades, not {cuts.shape}")
    k, p = rows.shape[-2:]
    m = cuts.shape[-1]
    check_product((k, m, p + m), **{"X and beta": location.shape[:-1], "cuts": cuts.shape[:-1]})
    return _ordinal(_LATENT_ERRORS[link], rows, location, cuts, finite & known)


@jax.jit
def _choice(sets: Array, beta: Array) -> Candidates:
    finite = jnp.isfinite(sets).all((-2, -1))
    known = jnp.isfinite(beta).all(-1, keepdims=True)
    sets = jnp.where(finite[..., None, None], sets, 0)
    beta = jnp.where(known, beta, 0)[..., None, None, :]

    # Attributes count from the likeliest alternative's, so that its small score keeps its digits.
    likeliest = jax.nn.one_hot((sets * beta).sum(-1).argmax(-1), sets.shape[-2], dtype=sets.dtype)
    differences = sets - (likeliest[..., None] * sets).sum(-2, keepdims=True)
    roots = jnp.exp(jax.nn.log_softmax((differences * beta).sum(-1)) / 2)
    scores = differences - (roots[..., None] ** 2 * differences).sum(-2, keepdims=True)
    return inputs.finished(_one_row_fewer(roots[..., None] * scores, roots), finite & known)


@jax.jit(static_argnums=0)
def _ordinal(
    error: Distribution, rows: Array, location: Array, cuts: Array, valid: Array
) -> Candidates:
    m = cuts.shape[-1]
    ordered = jnp.isfinite(cuts).all(-1, keepdims=True) & (jnp.diff(cuts) > 0).all(
        -1, keepdims=True
    )
    cuts = jnp.where(ordered, cuts, jnp.arange(m, dtype=cuts.dtype))
    grades = intervals(error, jnp.clip(cuts[..., None, :] - location[..., None], -FAR, FAR))
    upper, lower = grades.upper[..., None], grades.lower[..., None]
    by_beta = (lower - upper) * rows[..., None, :]
    cut_above = jnp.eye(m + 1, m, dtype=cuts.dtype)
    cut_below = jnp.eye(m + 1, m, -1, dtype=cuts.dtype)
    factors = jnp.concatenate([by_beta, upper * cut_above - lower * cut_below], -1)
    return inputs.finished(_one_row_fewer(factors, grades.roots), valid & ordered)


def _one_row_fewer(factors: Array, roots: Array) -> Array:
    """The same information from one row fewer, so that a choice between two has a single row.

    The scores' mean is 0, so the reflection that takes √π to the last axis empties the last row.
    """
    shares = roots[..., :-1] / (1 + roots[..., -1:])
    return factors[..., :-1, :] - shares[..., None] * factors[..., -1:, :]
