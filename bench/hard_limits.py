"""Hard constraints and scenarios. Linear programming gives the truth about feasibility and gaps."""

import collections

import numpy as np
from scipy.optimize import linprog

import jaxalloc as ja
from bench import hard_problems

FAMILIES = [
    hard_problems.normal,
    hard_problems.heavy_tails,
    hard_problems.column_scales,
    hard_problems.duplicates,
    hard_problems.ties,
    hard_problems.polynomial_grid,
]
CHECKED_TO = 1e-7  # a design's own ceiling, by HiGHS, is no sharper


# Each gives three rows of upper limits, three of equalities, and whether they can be met.
def costs(rng, k):
    rows = 10 ** rng.uniform(0, rng.choice([1, 5]), (3, k)) * 10 ** rng.uniform(-8, 8, (3, 1))
    return rows, rows @ rng.dirichlet(1 / rows[0] * rows[0].min() + 0.01), *_none(k), True


def margins(rng, k):
    """Quotas that repeat the total, under the same quotas as upper limits."""
    groups, shares = np.eye(3)[np.arange(k) % 3].T, rng.dirichlet([3, 3, 3])
    return groups, shares + rng.choice([0, 0.1]), groups, shares, True


def no_interior(rng, k):
    return np.eye(3)[np.arange(k) % 3].T, rng.dirichlet([3, 3, 3]), *_none(k), True


def tied_moments(rng, k):
    rows = rng.integers(-1, 2, (6, k)).astype(float)
    rows[1], rows[4] = rows[0], 2 * rows[3]
    limits = rows @ rng.dirichlet(np.ones(k))
    return rows[:3], limits[:3], rows[3:], limits[3:], True


def barely(rng, k):
    """A budget just above, or just below, the least possible."""
    rows, margin = rng.uniform(1, 5, (3, k)), rng.choice([-1, 1]) * 10 ** rng.uniform(-7, -2)
    return rows, np.array([rows[0].min() + margin, 9, 9]), *_none(k), margin > 0


def barely_together(rng, k):
    groups, margin = np.eye(3)[np.arange(k) % 3].T, rng.choice([-1, 1]) * 10 ** rng.uniform(-8, -2)
    return -groups, margin / 3 - rng.dirichlet([9, 9, 9]), *_none(k), margin > 0


def _none(k):
    return np.zeros((3, k)), np.zeros(3)


KINDS = [costs, margins, no_interior, tied_moments, barely, barely_together, costs]


def assess(rows, weights, name):
    """For rows (S, k, p), the mean score of D or I, up to a constant, and its sensitivities."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    root = np.linalg.qr(rows * weights[:, None] ** 0.5, mode="r")
    seen = rows @ np.linalg.inv(root)
    if name == "D":
        p = rows.shape[-1]
        return 2 * np.linalg.slogdet(root)[1].mean() / p, np.square(seen).sum(-1).mean(0) / p
    focus = np.linalg.qr(seen, mode="r").mT
    variances = np.square(focus).sum((1, 2))
    return -np.log(variances).mean(), (np.square(seen @ focus).sum(-1).T / variances).mean(1)


def ceiling(rows, weights, name, limits, prices):
    """A score that no design exceeds. Any multipliers give a true one, so this is the better of
    those from a linear programme's dual, and from the solver's own `prices`."""
    most, ceilings, exact, levels, _ = limits
    (score, g), sizes = assess(rows, weights, name), np.abs(most).max(1)
    centred = np.vstack([(most - ceilings[:, None]) / sizes[:, None], exact - levels[:, None]])
    found = linprog(-g, centred[:3], np.zeros(3), np.vstack([centred[3:], g**0]), [0, 0, 0, 1])
    tried = [np.r_[np.maximum(prices[:3], 0) * sizes, prices[3:]]]
    if found.success:
        tried.append(-np.r_[np.minimum(found.ineqlin.marginals, 0), found.eqlin.marginals[:3]])
    return score + min(np.log((g - multipliers @ centred).max()) for multipliers in tried)


def trial(seed, count, k, p, name, scenarios, backend):
    """Counts of the problems that were not solved, and of those whose answer was wrong."""
    rng, tally = np.random.default_rng(seed), collections.Counter(problems=count)
    kinds = [KINDS[index % len(KINDS)] for index in range(count)]
    families = [FAMILIES[index % len(FAMILIES)] for index in range(count)]
    rows = np.array([[family(rng, k, p) for _ in range(scenarios)] for family in families])
    limits = [kind(rng, k) for kind in kinds]
    most, ceilings, exact, levels, feasible = map(np.array, zip(*limits, strict=True))
    constraints = [ja.AtMost(most, ceilings), ja.Exactly(exact, levels)]
    candidates = ja.average(rows) if scenarios > 1 else rows[:, 0]
    found = ja.solve(candidates, name, constraints=constraints, backend=backend)
    rival = ja.solve(candidates, name, constraints=constraints, tol=1e-9)  # for a sharper ceiling
    for index, (weights, status) in enumerate(
        zip(np.asarray(found.weights), np.asarray(found.status), strict=True)
    ):
        verdict, claimed = None, float(np.asarray(found.efficiency_bound)[index])
        if status != (ja.Status.CONVERGED if feasible[index] else ja.Status.INFEASIBLE):
            mistaken = status in (ja.Status.CONVERGED, ja.Status.INFEASIBLE)
            verdict = "false" if mistaken else "failed"
        elif feasible[index]:
            slack = 1e-13 * (np.abs(most[index]) @ weights + np.abs(ceilings[index]))
            met = (most[index] @ weights <= ceilings[index] + slack).all()
            met &= np.allclose(exact[index] @ weights, levels[index], rtol=0, atol=1e-13)
            own = [
                (np.asarray(s.weights)[index], np.asarray(s.prices)[index]) for s in (found, rival)
            ]
            top = np.nanmin(
                [
                    ceiling(rows[index], w, name, limits[index], y)
                    for w, y in own
                    if np.isfinite(w).all()
                ]
            )
            bound = np.exp(assess(rows[index], weights, name)[0] - top)
            verdict = (
                "false" if not met else "unconfirmed" if bound < claimed - CHECKED_TO else None
            )
            claimed = claimed - bound if verdict else claimed
        if verdict:
            tally[verdict] += 1
            where = (
                f"seed {seed}, {backend}, {index} ({families[index].__name__}, "
                f"{kinds[index].__name__})"
            )
            print(
                f"  {verdict}: {where}: {ja.Status(status).name}, {claimed:.2g}, "
                f"{found.iterations[index]}"
            )
    return tally
