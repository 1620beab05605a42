"""Values as users know them, and scores: logarithms that grow by log 2 when M doubles."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxalloc.problem import Problem


def score_of(problem: Problem, value: Array) -> Array:
    """For a problem without scenarios."""
    goal = problem.goal
    if goal.determinant:
        return value / _degree(problem)
    return jnp.log(value) if goal.largest and goal.full_rank else -jnp.log(value)


def value_of(problem: Problem, score: Array) -> Array:
    """For one problem of any kind."""
    goal, rule = problem.goal, None if problem.blend is None else problem.blend.rule
    if rule == "log":
        return score if goal.determinant else -score
    if rule == "standardised" or (goal.largest and goal.full_rank):
        return jnp.exp(score)
    if rule == "mean" or not goal.determinant:
        return jnp.exp(-score)
    return score * _degree(problem).max()


def blended(problem: Problem, scores: Array) -> Array:
    """One score from those of the scenarios. One of probability zero may have any score."""
    blend = problem.blend
    if blend is None:
        return scores[0]
    if blend.is_worst:
        return (scores if blend.references is None else scores - blend.references).min()
    finite, possible = jnp.isfinite(scores), blend.probabilities > 0
    failure = jnp.where(possible & ~finite, scores, 0).sum()
    if blend.weighted:
        change = blend.probabilities - lax.stop_gradient(blend.probabilities)
        failure += nan_if_moved(change, ~finite & ~possible)
    scores = jnp.where(finite, scores, 0)
    if blend.rule == "log":
        return blend.shares @ scores + failure
    least = lax.stop_gradient(jnp.where(possible, scores, jnp.inf).min())
    # Only a scenario of probability zero can be this far below the least.
    shortfalls = jnp.minimum(least - scores, math.log(jnp.finfo(scores.dtype).max) / 2)
    return least - jnp.log(blend.shares @ jnp.exp(shortfalls)) + failure


def nan_if_moved(change: Array, flagged: Array) -> Array:
    """NaN if a flagged entry of `change` is not zero, and otherwise 0.

    It marks the inputs in which there is no derivative, and spares all the others, as a product
    with NaN would not. JAX takes it for a linear function, so it works in reverse mode too.
    """

    def mark(_: object, vector: Array) -> Array:
        return jnp.where(flagged & (vector != 0), jnp.nan, jnp.zeros_like(vector))

    return lax.custom_linear_solve(lambda vector: vector, change, mark, symmetric=True).sum()


def _degree(problem: Problem) -> Array:
    target = problem.goal.target
    return jnp.asarray(
        problem.candidates.own_p if target is None else target.shape[-1], problem.dtype
    )
