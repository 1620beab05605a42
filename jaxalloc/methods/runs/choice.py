"""The best move of one step of the tabu search, over the scenarios."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalloc.methods.prepare.prepared import Prepared
from jaxalloc.methods.runs import guide

JUDGED = 8  # the moves that a sharp guide puts forward


def uses(problem: Prepared, views: list[guide.View]) -> Array:
    """(k,) the candidates' sensitivities under the guide."""
    rows = [view.relative.z if view.relative.y is None else view.relative.y for view in views]
    sensitivities = jnp.concatenate([jnp.square(some).sum((2, 3)) for some in rows])
    return (problem.objective.shares / problem.basis.degree) @ sensitivities


def smooth_gains(problem: Prepared, views: list[guide.View], leaving: Array | None) -> Array:
    """The guide's score after each move, up to a constant. A worst case counts as an average."""
    changes, objective = _changes(views, leaving), problem.objective
    if objective.is_worst_case:
        return changes.mean(-1)
    if objective.rule == "log":  # the present scores would only cost digits
        return objective.combine(changes)
    assert problem.relative_shifts is not None
    scores = jnp.concatenate([view.relative.score for view in views])
    return objective.combine(changes + scores + problem.relative_shifts)


def guided_gains(
    problem: Prepared, views: list[guide.View], leaving: Array, matrices: Array, is_sharp: Array
) -> Array:
    """The same; but a sharp guide mixes a worst case's average with its least score."""
    gains = smooth_gains(problem, views, leaving)
    if not problem.objective.is_worst_case:
        return gains
    scores = guide.rough_scores(problem, matrices)
    least = (_changes(views, leaving) + scores - scores.min()).min(-1)
    sharp = guide.SMOOTHING * gains + (1 - guide.SMOOTHING) * least
    return jnp.where(is_sharp, sharp, gains)


def best_move(
    problem: Prepared, matrices: Array, leaving: Array, gains: Array, worth: Array, is_sharp: Array
) -> tuple[Array, Array]:
    """A row and a column of `worth`, which is the `gains` less their penalties."""
    if not problem.objective.has_kinks:
        return _best(worth)
    return lax.cond(
        is_sharp,
        lambda: _best_judged(problem, matrices, leaving, gains, worth),
        lambda: _best(worth),
    )


def _changes(views: list[guide.View], leaving: Array | None) -> Array:
    return jnp.concatenate([guide.changes(view, leaving) for view in views], -1)


def _best(worth: Array) -> tuple[Array, Array]:
    """The row and the column of the largest entry."""
    row = jnp.argmax(worth.max(1))
    return row, jnp.argmax(worth[row])


def _best_judged(
    problem: Prepared, matrices: Array, leaving: Array, gains: Array, worth: Array
) -> tuple[Array, Array]:
    """The same, by the objective itself, among the few moves of the highest `worth`."""
    places = lax.top_k(worth.ravel().astype(jnp.float32), min(JUDGED, worth.size))[1]
    rows, targets = jnp.divmod(places.astype(int), worth.shape[1])

    def score_after(source: Array, target: Array) -> Array:
        lost, gained = problem.factors[:, source], problem.factors[:, target]
        moved = matrices + gained.mT @ gained - lost.mT @ lost
        return problem.objective.combine(guide.rough_scores(problem, moved))

    scores = jax.vmap(score_after)(leaving[rows], targets)
    judged = worth[rows, targets] + (1 - guide.SMOOTHING) * (scores - gains[rows, targets])
    best = jnp.argmax(jnp.where(judged > -jnp.inf, judged, -jnp.inf))
    return rows[best], targets[best]
