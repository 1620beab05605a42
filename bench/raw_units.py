"""Columns in raw units, at and past the edge of the precision, beside truly dependent ones.

Every bound is checked against the whole model, in 150 digits and with no ridge or cut-off. A check
that first decides the rank in floating point would share the solver's blind spot.
"""

import collections
import functools

import mpmath
import numpy as np

import jaxalloc as ja

K, P = 24, 5


def _offset(rng, eps, degree):
    """Points whose highest power keeps anything from none to most of its digits."""
    spread = (eps * 10 ** rng.uniform(-4, 6)) ** (1 / degree)
    return rng.choice([7.0, 1013.0, 2.46e6]) * (1 + spread * np.linspace(-1, 1, K))


def raw_quartic(rng, eps):
    return np.vander(_offset(rng, eps, 4), P, increasing=True), None


def raw_quadratic(rng, eps):
    powers = np.vander(_offset(rng, eps, 2), 3, increasing=True)
    return np.column_stack([powers, rng.integers(-1, 2, (K, 2))]), None


def raw_interaction(rng, eps):
    a, b = _offset(rng, eps, 2), rng.permutation(_offset(rng, eps, 2))
    return np.column_stack([np.ones(K), a, b, a * b, np.arange(K) % 2]), None


def arrhenius(rng, eps):
    t = _offset(rng, eps, 3)
    return np.column_stack([np.ones(K), t, 1 / t, np.log(t), np.arange(K) % 2]), None


def dummies_and_raw_powers(rng, eps):
    t, group = _offset(rng, eps, 2), np.arange(K) % 2
    return np.column_stack([np.ones(K), group, 1 - group, t, t * t]), 1


def faint_rows(rng, eps):
    rows = rng.integers(-3, 4, (K, P)).astype(float)
    rows[1:, 4], rows[0, 4] = rows[1:, 0], rows[0, 0] + 1
    rows[0] *= eps * 10 ** rng.uniform(-6, 6)
    return rows, None


def dummy_codes(rng, eps):
    covariate = rng.uniform(20, 80, K) * 10 ** rng.uniform(-6, 6)
    return np.column_stack([np.ones(K), np.eye(3)[np.arange(K) % 3], covariate]), 1


def mixture(rng, eps):
    parts = rng.dirichlet(np.ones(3), K)
    return np.column_stack([np.ones(K), parts, parts[:, 0] * parts[:, 1]]), 1


def two_scales(rng, eps):
    celsius = rng.uniform(-20, 120, K)
    others = rng.integers(-1, 2, (K, 2))
    return np.column_stack([np.ones(K), celsius, 1.8 * celsius + 32, others]), 2


# Each gives rows (K, P), and a column that truly depends on the others, or None.
DEPENDENT = [dummy_codes, mixture, two_scales]
FAMILIES = [
    *DEPENDENT,
    raw_quartic,
    raw_quadratic,
    raw_interaction,
    arrhenius,
    dummies_and_raw_powers,
    faint_rows,
]


def _exact(array):
    return np.vectorize(mpmath.mpf, otypes=[object])(np.asarray(array, float))


def _assess(rows, weights, target, determinant):
    """The criterion in the form that doubles with M, and the sensitivities."""
    inverse = np.array(mpmath.inverse(mpmath.matrix((rows.T * weights) @ rows)).tolist())
    dual = inverse @ target
    seen, covariance = rows @ dual, target.T @ dual
    if not determinant:
        return 1 / np.trace(covariance), (seen * seen).sum(1) / np.trace(covariance)
    s, covariance = len(covariance), mpmath.matrix(covariance)
    g = (seen @ np.array(mpmath.inverse(covariance).tolist()) * seen).sum(1) / s
    return mpmath.det(covariance) ** (mpmath.mpf(-1) / s), g


def efficiency_at_least(rows, weights, target, determinant, claimed):
    """Whether the design is as efficient as `claimed`, on exactly these rows.

    The rows are whitened in 150 digits. A float64 solve of those gives a rival, whose equivalence
    theorem, again in 150 digits, puts a ceiling on the optimum.
    """
    with mpmath.workdps(150):
        rows, target = _exact(rows), _exact(target)
        root = mpmath.cholesky(mpmath.matrix(rows.T @ rows))
        basis = np.array(mpmath.inverse(root).tolist()).T
        rows, target = rows @ basis, basis.T @ target
        if determinant:
            root = mpmath.cholesky(mpmath.matrix(target.T @ target))
            target = target @ np.array(mpmath.inverse(root).tolist()).T
        target = target / np.abs(target).max()
        # A singular design is judged with a speck of weight everywhere: a target that it cannot
        # estimate then has a vast variance, and any other keeps its own.
        speck = np.finfo(weights.dtype).eps ** 1.25
        support = rows[weights > 0]
        singular = abs(mpmath.det(mpmath.matrix(support.T @ support))) < 1e-100
        shares = _exact(weights) + (speck if singular else 0)
        merit, g = _assess(rows, shares / shares.sum(), target, determinant)
        if 1 / g.max() >= claimed:
            return True
        rival = _exact(_rival(rows.astype(float), target.astype(float), determinant))
        better, g = _assess(rows, rival / rival.sum(), target, determinant)
        return merit / (better * g.max()) >= claimed


def _rival(rows, target, determinant):
    """Nearly optimal weights, all positive, by a plain barrier method."""
    weights, s = np.full(len(rows), 1 / len(rows)), target.shape[1]
    for barrier in np.repeat(10.0 ** -np.arange(1, 13), 8):
        z = rows @ np.linalg.inv(np.linalg.qr(rows * weights[:, None] ** 0.5, mode="r"))
        focus = np.linalg.lstsq(rows.T @ (z * weights[:, None]), target)[0]
        focus = np.linalg.qr(focus)[0] if determinant else focus
        seen = z @ focus / np.linalg.norm(focus)
        products = seen @ seen.T
        hessian = (2 * z @ z.T - determinant * s * products) * products
        system = hessian * np.outer(weights, weights) + barrier * np.eye(len(rows))
        pull, unit = np.linalg.solve(
            system, np.c_[weights * np.diag(products) + barrier, weights]
        ).T
        growth = pull - unit * (weights @ pull) / (weights @ unit)
        weights = weights * (1 + growth / max(1, -growth.min() / 0.9))
    return weights


def trial(seed, count, name, dtype, backend):
    """Counts of the problems certified, of false bounds, and of real dependences refused."""
    rng, eps = np.random.default_rng(seed), float(np.finfo(dtype).eps)
    families = [FAMILIES[index % len(FAMILIES)] for index in range(count)]
    drawn, redundant = zip(*(family(rng, eps) for family in families), strict=True)
    rows = np.array(drawn).astype(dtype)
    point = rows[:, 3] / 4 + rows[:, 8] / 4 + rows[:, 20] / 2
    identity, last = np.tile(np.eye(P), (count, 1, 1)), np.diag([0, 0, 0, 1, 4]).astype(dtype)
    criterion, targets = {
        "I": ("I", rows.mT),
        "Contrast": (ja.Contrast(point), point[..., None]),
        "Subset": (ja.Subset([4]), identity[..., 4:]),
        "Linear": (ja.Linear(last), identity @ np.sqrt(last)[:, 3:]),
    }.get(name, (name, identity))
    found = ja.solve(rows, criterion, backend=backend)
    weights, bounds = np.asarray(found.weights), np.asarray(found.efficiency_bound, float)
    tally = collections.Counter(problems=count)
    for index, family in enumerate(families):
        complain = functools.partial(print, f"  seed {seed}, {name}, {family.__name__}, {index}:")
        if (
            family in DEPENDENT
            and name in ("I", "Contrast", "Subset")
            and not found.converged[index]
        ):
            tally["refused"] += 1
            complain("refused")
        if not bounds[index] > 0:
            continue
        tally["certified"] += 1
        own = [column for column in range(P) if column != redundant[index]]
        problem = rows[index][:, own], weights[index], targets[index][own]
        # The slack is the rival's own distance from the optimum.
        if not efficiency_at_least(*problem, name in ("D", "Subset"), bounds[index] - 1e-9):
            tally["false"] += 1
            complain(f"false bound {bounds[index]}")
    return tally
