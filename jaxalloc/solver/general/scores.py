"""Values as users know them, and scores: logarithms that grow by log 2 when M doubles."""

import jax.numpy as jnp
from jax import Array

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
    """One score from those of the scenarios. The probabilities sum to 1."""
    blend = problem.blend
    if blend is None:
        return scores[0]
    if blend.is_worst:
        return (scores if blend.references is None else scores - blend.references).min()
    if blend.rule == "log":
        return jnp.where(jnp.isfinite(scores), blend.probabilities * scores, scores).sum()
    least = jnp.where(jnp.isfinite(scores).all(), scores.min(), 0)
    return least - jnp.log(blend.probabilities @ jnp.exp(least - scores))


def _degree(problem: Problem) -> Array:
    target = problem.goal.target
    return jnp.asarray(
        problem.candidates.own_p if target is None else target.shape[-1], problem.dtype
    )
