"""Seeded families of problems that are hard for a design solver. Each draws rows (k, p)."""

import itertools

import numpy as np


def normal(rng, k, p):
    return rng.normal(size=(k, p))


def heavy_tails(rng, k, p):
    return rng.standard_t(rng.choice([1, 2]), size=(k, p))


def column_scales(rng, k, p):
    return normal(rng, k, p) * 10 ** rng.uniform(-8, 8, p)


def row_scales(rng, k, p):
    return normal(rng, k, p) * 10 ** rng.uniform(-3, 3, (k, 1))


def duplicates(rng, k, p):
    distinct = normal(rng, max(p, k // 3), p)
    return distinct[np.arange(k) % len(distinct)]


def near_duplicates(rng, k, p):
    return duplicates(rng, k, p) + 10 ** rng.uniform(-12, -3) * normal(rng, k, p)


def ties(rng, k, p):
    rows = rng.integers(-1, 2, (k, p)).astype(float)
    rows[:p] = np.eye(p)
    return rows


def sphere(rng, k, p):
    rows = normal(rng, k, p)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def polynomial_grid(rng, k, p):
    grid = np.linspace(rng.choice([-1, 0]), 1, k)
    return np.vander(grid, p, increasing=True)


def nearly_collinear(rng, k, p):
    rows = normal(rng, k, p)
    rows[:, -1] = rows[:, 0] + 10 ** rng.uniform(-6, -2) * rows[:, -1]
    return rows


def scaled_grid(rng, k, p):
    """With the A criterion its optimum is nearly singular: one parameter dominates."""
    return polynomial_grid(rng, k, p) * 10 ** rng.uniform(-8, 8, p)


FAMILIES = [
    normal,
    heavy_tails,
    column_scales,
    row_scales,
    duplicates,
    near_duplicates,
    ties,
    sphere,
    polynomial_grid,
    nearly_collinear,
    scaled_grid,
]


def draw(rng, count, k, p):
    """Rows (count, k, p), and the name of each problem's family."""
    families = list(itertools.islice(itertools.cycle(FAMILIES), count))
    rows = np.stack([family(rng, k, p) for family in families])
    return rows, np.array([family.__name__ for family in families])


def contrasts(rng, rows):
    """A third each: one parameter, one candidate's mean (a singular optimum), and a mixture."""
    count, k, p = rows.shape
    choices = [
        np.eye(p)[rng.integers(p, size=count)],
        rows[np.arange(count), rng.integers(min(k, p), size=count)],
        np.einsum("bk,bkp->bp", rng.normal(size=(count, k)), rows),
    ]
    return np.choose(rng.integers(3, size=(count, 1)), choices)


def bounds(rng, count, k):
    """Feasible bounds, most of them tight enough to be active."""
    upper = rng.uniform(0.5, 1.5, (count, k)) * rng.choice([2.2, 3, k / 3 + 2], (count, 1)) / k
    lower = rng.uniform(0, 0.5, (count, k)) / k * (rng.random((count, k)) < 0.2)
    return lower * (rng.random((count, 1)) < 0.5), upper
