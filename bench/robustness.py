"""Seeded hard problems, with every certificate checked in extended precision by other means."""

import collections
import itertools
import os

import mpmath
import numpy as np

import jaxalloc as ja
from bench import hard_derivatives, hard_kinks, hard_limits, hard_problems, raw_units, ways_to_call
from bench.long_double import IS_WIDE, TOO_NARROW, solve_linear
from bench.measure import Row, isolated
from tests import oracle

BOTH = ["auto", "xla"]  # on a CPU, the compiled form and the definition

# Problems, k, p, criterion, with bounds, backends.
PLAN = [
    *[(11_000, k, p, name, False, BOTH) for k, p in ((6, 6), (21, 5), (40, 8)) for name in "DA"],
    *[(5_500, 21, 5, name, False, BOTH) for name in ("D", "A", "I", "Contrast", "Subset")],
    *[(2_200, 21, 5, name, True, BOTH) for name in ("D", "A", "Contrast", "Subset")],
    *[(550, 1000, 4, name, False, BOTH) for name in ("D", "A", "Contrast")],
    (55, 1000, 4, "Contrast", True, BOTH),
    *[(550, 1000, p, name, False, BOTH) for p, name in ((3, "Contrast"), (4, "Subset"))],
]


# Problems, k, p, criterion, scenarios.
LIMITED_PLAN = [
    (4200, 21, 4, "D", 1),
    (2100, 400, 5, "I", 1),
    (1260, 300, 3, "D", 5),
    (1260, 30, 4, "I", 6),
]


# Problems of each kind in `hard_kinks`, k, p, with bounds.
KINKED_PLAN = [(2200, 21, 5, False), (2200, 21, 5, True), (550, 300, 4, False), (110, 300, 4, True)]


def recomputed(rows, weights, target, determinant, lower, upper, refinements=0):
    """Lower bounds on the efficiencies, in long double; NaN where M is nearly singular.

    Any design's equivalence theorem puts a ceiling on the optimum. The ceiling is that of the
    weights themselves or, without bounds, the lowest met in `refinements` multiplicative updates.
    """
    scale = np.linalg.norm(rows, axis=1, keepdims=True)
    basis = (np.linalg.inv(np.linalg.qr(rows / scale, mode="r")) / scale.mT).astype(np.longdouble)
    rows, target = rows @ basis, basis.mT @ target
    weights = weights / weights.sum(1, keepdims=True, dtype=np.longdouble)
    if determinant:  # only the target's span matters
        target = target @ np.linalg.inv(np.linalg.qr(target.astype(float), mode="r"))

    def assess(weights):
        dual = solve_linear((rows.mT * weights[:, None]) @ rows, target)[0]
        seen, covariance = rows @ dual, target.mT @ dual
        if not determinant:
            variance = np.linalg.trace(covariance)
            return 1 / variance, (seen * seen).sum(-1) / variance[:, None]
        g = (seen * solve_linear(covariance, seen.mT)[0].mT).sum(-1) / target.shape[-1]
        return np.linalg.det(covariance.astype(float)) ** (-1 / target.shape[-1]), g

    regular = np.linalg.cond(((rows.mT * weights[:, None]) @ rows).astype(float)) < 1e7
    with np.errstate(all="ignore"):
        merit, g = assess(weights)
        ceiling = merit * [
            oracle.most(*one) for one in zip(g.astype(float), lower, upper, strict=True)
        ]
        for _ in range(refinements):
            weights = weights * g**0.5 / (weights * g**0.5).sum(1, keepdims=True)
            better, g = assess(weights)
            ceiling = np.minimum(ceiling, better * g.max(1))
    return np.where(regular, merit / ceiling, np.nan).astype(float)


def singular_efficiency(rows, weights, target, determinant, lower, upper):
    """A lower bound for a (nearly) singular design, from its value and a dual found by CVXPY.

    Any dual H gives a true ceiling on the optimum, so CVXPY's accuracy affects only its sharpness.
    """
    import cvxpy as cp

    with mpmath.workdps(60):
        scale = np.linalg.norm(rows, axis=0)
        basis = mpmath.matrix(
            np.linalg.inv(np.linalg.qr(rows / scale / len(rows) ** 0.5, mode="r")) / scale[:, None]
        )
        X, K = mpmath.matrix(rows) * basis, basis.T * mpmath.matrix(target)
        if determinant:
            K = K * mpmath.inverse(mpmath.cholesky(K.T * K)).T
        K /= mpmath.mnorm(K, "f")
        used = np.flatnonzero(weights)
        support = mpmath.matrix([list(X[int(i), :] * mpmath.sqrt(weights[i])) for i in used])
        # The ridge forgives a target that lies outside the support's span by rounding error only.
        dual = mpmath.inverse(support.T * support + 1e-15 * mpmath.eye(X.cols)) * K
        covariance, X, K = (np.array(m.tolist(), float) for m in (K.T * dual, X, K))
    H, level = cp.Variable(K.shape), cp.Variable()
    if determinant:  # with the design's covariance as the metric, the trace bounds the determinant
        K = K @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    variance = K.shape[1] if determinant else np.trace(covariance)
    g = cp.sum(cp.square(X @ H), axis=1)
    reach = lower @ g + (1 - lower.sum()) * level + np.minimum(upper - lower, 1) @ cp.pos(g - level)
    problem = cp.Problem(cp.Minimize(reach), [cp.trace(K.T @ H) == variance**0.5])
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    reach = oracle.most(np.square(X @ H.value).sum(1), lower, upper)
    return np.trace(K.T @ H.value) ** 2 / reach / variance


def trial(seed, count, k, p, name, bounded, backend):
    rng = np.random.default_rng(seed)
    rows, families = hard_problems.draw(rng, count, k, p)
    contrasts, (lower, upper) = (
        hard_problems.contrasts(rng, rows),
        hard_problems.bounds(rng, count, k),
    )
    identity = np.broadcast_to(np.eye(p), (count, p, p))
    criterion, target = {
        "I": ("I", rows.mT),
        "Contrast": (ja.Contrast(contrasts), contrasts[..., None]),
        "Subset": (ja.Subset([1, p - 1]), identity[..., [1, p - 1]]),
    }.get(name, (name, identity))
    found = ja.solve(
        rows, criterion, backend=backend, **({"lower": lower, "upper": upper} if bounded else {})
    )
    if not bounded:
        lower, upper = 0 * lower, np.ones_like(upper)
    weights, converged = np.asarray(found.weights), np.asarray(found.converged)
    claimed, determinant = np.asarray(found.efficiency_bound), name in ("D", "Subset")
    assert np.allclose(weights[converged].sum(1), 1, rtol=0, atol=1e-12)
    assert ((weights >= lower) & (weights <= upper))[converged].all()
    checked = recomputed(rows, np.nan_to_num(weights, nan=1), target, determinant, lower, upper)
    doubted = checked < claimed - 1e-12
    if doubted.any() and not bounded:  # a design's own ceiling is not always the sharpest
        problems = (rows[doubted], weights[doubted], target[doubted], determinant)
        checked[doubted] = recomputed(*problems, lower[doubted], upper[doubted], 2000)
    singular = converged & np.isnan(checked)
    for i in np.flatnonzero(singular | (checked < claimed - 1e-11) & bounded):
        # That check is only as sharp as CVXPY's answer.
        checked[i] = (
            singular_efficiency(rows[i], weights[i], target[i], determinant, lower[i], upper[i])
            + 1e-7
        )
    false = converged & ~(checked >= claimed - 1e-11)
    for label, which in (("not converged", ~converged), ("unconfirmed", false)):
        for i in np.flatnonzero(which):
            print(
                f"  {label}: seed {seed}, {backend}, problem {i} ({families[i]}), "
                f"{1 - claimed[i]:.1e}, {1 - checked[i]:.1e}",
                flush=True,
            )
    return collections.Counter(
        problems=count, singular=singular.sum(), failed=(~converged).sum(), false=false.sum()
    )


def run():
    if IS_WIDE:
        yield from certificates()
        yield from kinks()
        yield from derivatives()
    else:
        yield Row("Hard problems, and their derivatives", f"skipped: {TOO_NARROW}")
    yield from raw_units_and_limits()
    yield from ways()


def derivatives():
    for dtype in (np.float64, np.float32):
        total = collections.Counter()
        for seed, (name, kind) in enumerate(hard_derivatives.KINDS.items()):
            count = 260 if kind.rule == "mean" else 104  # the check of the others is the slowest
            total += hard_derivatives.trial(seed, count, 12, 3, name, dtype, BOTH)
        wrong = total["wrong"] + total["not_a_number"]
        result = f"{wrong} of {total['compared']:,} compared, in {total['problems']:,} problems"
        yield Row(f"Derivatives in {dtype.__name__} that are wrong or NaN", result, "0", not wrong)


def ways():
    """Each kind has a process of its own, with two devices."""
    count, lines = 0, []
    for kind in ways_to_call.KINDS:
        cases = list(itertools.product([kind], ways_to_call.WAYS, BOTH, ("float64", "float32")))
        environment = os.environ | ways_to_call.TWO_DEVICES
        lines += isolated("bench.ways_to_call", "disagreements", cases, env=environment)
        count += len(cases)
    print(*(f"  {line}\n" for line in lines), end="", flush=True)
    yield Row("Ways to call that change a result", f"{len(lines)} of {count}", "0", not lines)


def certificates():
    total = collections.Counter()
    for seed, (*entry, backends) in enumerate(PLAN):
        for backend in backends:
            total += trial(seed, *entry, backend)
    result = (
        f"{total['false']} of {total['problems']:,} ({total['singular']:,} with singular optima)"
    )
    yield Row("Hard problems whose bound was not confirmed", result, "0", total["false"] == 0)
    yield Row(
        "hard problems that did not converge", str(total["failed"]), "0", total["failed"] == 0
    )


def kinks(backends=BOTH):
    """The `jax.numpy` form gets a tenth as many problems."""
    total = collections.Counter()
    for seed, ((count, k, p, bounded), name) in enumerate(
        itertools.product(KINKED_PLAN, hard_kinks.KINDS)
    ):
        for backend in backends:
            own = count // 10 if backend == "xla" else count
            total += hard_kinks.trial(seed, own, k, p, name, bounded, backend)
    result = f"{total['false']} of {total['problems']:,}"
    yield Row("Kinks and several aims: bounds not confirmed", result, "0", not total["false"])
    yield Row("those that did not converge", str(total["failed"]), "0", not total["failed"])


def raw_units_and_limits():
    total = collections.Counter()
    names = ("D", "A", "I", "Contrast", "Subset", "Linear")
    for seed, (name, dtype) in enumerate(itertools.product(names, (np.float32, np.float64))):
        for backend in BOTH:
            total += raw_units.trial(seed, 450, name, dtype, backend)
    result = f"{total['false']} of {total['certified']:,} bounds, in {total['problems']:,} problems"
    yield Row(
        "Raw units: bounds that are false of the whole model", result, "0", not total["false"]
    )
    yield Row("truly dependent columns refused", str(total["refused"]), "0", not total["refused"])
    total = collections.Counter()
    for seed, (count, *shape) in enumerate(LIMITED_PLAN):
        total += hard_limits.trial(seed, count, *shape, "auto")
        total += hard_limits.trial(seed, count // 10, *shape, "xla")
    wrong = total["false"] + total["unconfirmed"]
    result = f"{wrong} of {total['problems']:,}"
    yield Row("Constraints and scenarios: answers not confirmed", result, "0", not wrong)
    yield Row(
        "neither solved nor proved infeasible", str(total["failed"]), "0", not total["failed"]
    )
