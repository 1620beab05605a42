"""Optimal weights in long double, by a plain barrier method that shares nothing with the package.

It knows no support and no active set. Every array has a leading axis for a batch of problems.
"""

from typing import NamedTuple

import numpy as np

# On Windows and on Apple's processors a long double is a double, and would check nothing.
IS_WIDE = np.finfo(np.longdouble).eps < np.finfo(np.float64).eps
TOO_NARROW = "long double has no more digits than double here"

# A cone's slack is a difference of scores, which leaves it fewer digits.
_LAST_BARRIER, _LAST_CONE_BARRIER = 1e-16, 1e-13
_MOST_STEPS, _FINAL_STEPS = 500, 6


class Problems(NamedTuple):
    """Maximise a score over 0 <= w <= cap, with costs · w <= budget."""

    rows: np.ndarray  # (batch, scenarios, k, p), well conditioned
    target: np.ndarray | None  # (batch, scenarios, p, s) K, for variances K'M⁻¹K; None for D
    rule: str  # "mean" or "worst" of the scenarios' scores, "largest" variance, or "eigenvalue"
    costs: np.ndarray  # (batch, k)
    budget: np.ndarray
    cap: np.ndarray
    fixed_total: bool  # whether the weights keep the sum that they start with


def solve_linear(matrix, right):
    """Gauss-Jordan elimination on positive definite matrices, in their own dtype.

    Also returns the logarithms of their determinants, which are NaN if they are indefinite.
    """
    p, shape = matrix.shape[-1], np.broadcast_shapes(matrix.shape[:-1], right.shape[:-1])
    both = np.concatenate([matrix, np.broadcast_to(right, (*shape, right.shape[-1]))], -1)
    log_determinant = 0
    for j in range(p):
        log_determinant = log_determinant + np.log(both[..., j, j])
        row = both[..., j, :] / both[..., j, j, None]
        both = both - both[..., :, j, None] * row[..., None, :]
        both[..., j, :] = row
    return both[..., p:], log_determinant


def optimum(problems, start):
    """The weights and their score, from a strictly feasible `start`."""
    references = np.zeros(problems.rows.shape[:2], np.longdouble)
    if problems.rule == "worst":  # each scenario is measured against its own optimum
        for index in range(references.shape[1]):
            own = problems._replace(
                rows=problems.rows[:, [index]],
                target=None if problems.target is None else problems.target[:, [index]],
                rule="mean",
            )
            references[:, index] = optimum(own, start)[1]
    elif problems.rule != "mean":
        references = references[:, :1]
    with np.errstate(all="ignore"):
        scores = _parts(problems, start)[0] - references
        level = np.exp(scores[:, 0]) / 2 if problems.rule == "eigenvalue" else scores.min(1) - 1
        point = _followed_path(problems, references, np.column_stack([start, level]))
        if problems.rule == "mean":
            return point[:, :-1], _parts(problems, point[:, :-1])[0].mean(1)
    return point[:, :-1], np.log(point[:, -1]) if problems.rule == "eigenvalue" else point[:, -1]


def _followed_path(problems, references, point):
    """Each problem's barrier weakens whenever it is near the path. NaN for one that gets lost."""
    barrier, settled = np.ones(len(point), np.longdouble), np.zeros(len(point), int)
    last = _LAST_BARRIER if problems.rule == "mean" else _LAST_CONE_BARRIER
    for _ in range(_MOST_STEPS):
        live = np.flatnonzero(settled < _FINAL_STEPS)
        if not len(live):
            break
        some = Problems(
            *(part[live] if isinstance(part, np.ndarray) else part for part in problems)
        )
        point[live], decrement = _newton_step(some, references[live], point[live], barrier[live])
        settled[live] += (barrier[live] == last) & (decrement < 0.1)
        barrier[live] = np.maximum(barrier[live] / np.where(decrement < 0.5, 8, 1), last)
    return np.where(settled[:, None] == _FINAL_STEPS, point, np.nan)


def _newton_step(problems, references, point, barrier):
    """The point after a damped step, and Newton's decrement."""
    _, gradient, hessian = _barrier_function(problems, references, point, barrier)
    summed = np.append(np.ones(point.shape[1] - 1), 0)
    if problems.fixed_total:  # what the total's multiplier explains would only cost digits
        gradient -= np.outer((gradient * point) @ summed / (point @ summed), summed)
    pulls = np.stack([gradient, gradient * 0 + summed], -1)
    step, along = np.moveaxis(solve_linear(-hessian, pulls)[0], -1, 0)
    if problems.fixed_total:
        step -= along * ((step @ summed) / (along @ summed))[:, None]
    decrement = np.sqrt(np.abs((step * gradient).sum(1)) / barrier)
    step = np.nan_to_num(step / (1 + decrement[:, None]))
    for _ in range(8):
        inside = _barrier_function(problems, references, point + step, barrier)[0]
        if inside.all():
            break
        step[~inside] /= 4
    return np.where(inside[:, None], point + step, point), decrement


def _outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :]


def _information(rows, weights):
    return (rows.mT * weights[:, None, None]) @ rows


def _parts(problems, weights):
    """Each part's score, with its gradient and Hessian in the weights. For E, those of A."""
    rows, p = problems.rows, problems.rows.shape[-1]
    solved, log_determinant = solve_linear(_information(rows, weights), rows.mT)
    pairs = rows @ solved
    if problems.target is None:
        return log_determinant / p, np.diagonal(pairs, 0, -2, -1) / p, -(pairs**2) / p
    dual = solve_linear(_information(rows, weights), problems.target)[0]
    variances, focused = (problems.target * dual).sum(-2), rows @ dual
    if problems.rule == "largest":
        variances, focused = variances[:, 0], _outer(focused[:, 0].mT)
    else:
        variances, focused = variances.sum(-1), focused @ focused.mT
    focused = focused / variances[..., None, None]
    gradients = np.diagonal(focused, 0, -2, -1)
    return -np.log(variances), gradients, _outer(gradients) - 2 * pairs * focused


def _barrier_function(problems, references, point, barrier):
    """Whether the weights and the level are inside, and the function's first two derivatives."""
    weights, level = point[:, :-1], point[:, -1]
    inside, gradient, hessian = _criterion(problems, references, weights, level, barrier)
    room = problems.cap[:, None] - weights
    spare = problems.budget - (problems.costs * weights).sum(1)
    charges, places = problems.costs / spare[:, None], np.arange(weights.shape[1])
    gradient[:, :-1] += barrier[:, None] * (1 / weights - 1 / room - charges)
    hessian[:, :-1, :-1] -= barrier[:, None, None] * _outer(charges)
    hessian[:, places, places] -= barrier[:, None] * (weights**-2 + room**-2)
    return inside & (weights > 0).all(1) & (room > 0).all(1) & (spare > 0), gradient, hessian


def _criterion(problems, references, weights, level, barrier):
    count, k = weights.shape
    gradient = np.zeros((count, k + 1), np.longdouble)
    hessian = np.zeros((count, k + 1, k + 1), np.longdouble)
    if problems.rule == "eigenvalue":  # log level + barrier · log det (M − level · KK')
        rows, target = problems.rows[:, 0], problems.target[:, 0]
        slack = (
            _information(problems.rows, weights)[:, 0] - level[:, None, None] * target @ target.mT
        )
        columns = np.concatenate([rows.mT, target], -1)
        solved, log_determinant = solve_linear(slack, columns)
        pairs = columns.mT @ solved
        owners = np.zeros((columns.shape[-1], k + 1))
        owners[:k, :k], owners[k:, k] = np.eye(k), -1
        gradient += barrier[:, None] * (np.diagonal(pairs, 0, -2, -1) @ owners)
        hessian -= barrier[:, None, None] * (owners.T @ pairs**2 @ owners)
        gradient[:, k] += 1 / level
        hessian[:, k, k] -= level**-2
        return np.isfinite(log_determinant) & (level > 0), gradient, hessian
    scores, gradients, hessians = _parts(problems, weights)
    if problems.rule == "mean":  # the level takes no part
        gradient[:, :k], hessian[:, :k, :k], hessian[:, k, k] = (
            gradients.mean(1),
            hessians.mean(1),
            -1,
        )
        return np.isfinite(scores).all(1), gradient, hessian
    slacks = scores - references - level[:, None]  # level + barrier · Σ log slack
    emphasis = barrier[:, None] / slacks
    slopes = np.concatenate([gradients, -np.ones_like(slacks)[..., None]], -1)
    gradient += (emphasis[..., None] * slopes).sum(1)
    gradient[:, k] += 1
    hessian[:, :k, :k] = (emphasis[..., None, None] * hessians).sum(1)
    hessian -= ((emphasis / slacks)[..., None, None] * _outer(slopes)).sum(1)
    return (slacks > 0).all(1), gradient, hessian
