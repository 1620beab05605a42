"""Check one problem's values and whiten it. A bad value becomes a fault code, never an error."""

from dataclasses import field, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import STATIC, epsilon, nonzero, pytree
from jaxalloc._linalg import matrix_root
from jaxalloc.methods.rank import find_dependence, within_span
from jaxalloc.methods.whiten import Basis, Mean, Spectrum, decompose, whiten
from jaxalloc.problem import Information, Problem
from jaxalloc.solution import Status

SUM_NOISE = 16  # bounds whose sum misses 1 by at most this many ε are taken to meet it


@pytree
class Prepared:
    """One problem, ready for a method."""

    factors: Array  # (k, r, p) as given, so masked ones may hold NaN
    basis: Basis
    lower: Array  # (k,)
    upper: Array  # (k,) zero for a candidate that can have no weight; infinite for no cap
    total: Array  # the weights' sum: 1, or the share that a working set holds
    init: Array | None  # (k,) summing to 1
    tol: Array
    max_iter: Array
    estimable: Array  # whether any design can estimate the criterion
    fault: Array  # a Status code; 0 for none
    capped: bool = field(metadata=STATIC)  # otherwise each upper bound is zero or infinite

    def whitened(self) -> Array:
        """The factors in whitened coordinates, zero for candidates that can have no weight."""
        return jnp.where(self.upper[:, None, None] > 0, self.factors, 0) @ self.basis.transform


class Bounds(NamedTuple):
    lower: Array  # (k,)
    upper: Array  # (k,)
    valid: Array
    feasible: Array


def prepare(problem: Problem, also_usable: Array | None = None) -> Prepared:
    """`also_usable` marks candidates that the basis must span even if the bounds exclude them."""
    mask, bounds = problem.candidates.present, bounds_of(problem)
    usable = bounds.upper > 0 if also_usable is None else mask & ((bounds.upper > 0) | also_usable)
    mean = mean_of(problem, usable)
    spectrum = decompose(mean)
    target = _target(problem, mean, spectrum)
    basis = whiten(mean, spectrum, problem.goal, target, problem.candidates.own_p)

    valid = spectrum.finite & bounds.valid & mask.any()
    valid &= (problem.tol >= 0) & (problem.max_iter >= 0)
    if problem.bounded:  # the spectrum saw usable rows only
        valid &= (jnp.isfinite(mean.factors).all((1, 2)) | ~mask).all()
    estimable = spectrum.kept.sum() >= problem.candidates.own_p
    if target is not None and not problem.goal.full_rank:
        valid &= jnp.isfinite(target).all() & (target != 0).any()
        estimable = within_span(target, spectrum, find_dependence(mean, spectrum))
        valid &= jnp.isfinite(basis.offset) | ~estimable  # a determinant's K is independent
    init = None
    if problem.init is not None:
        init = jnp.where(mask, problem.init, 0)
        valid &= (jnp.isfinite(init) & (init >= 0)).all() & (init > 0).any()
        init /= nonzero(init.max())
        init /= nonzero(init.sum())
    fault = jnp.where(bounds.feasible, jnp.where(estimable, 0, Status.SINGULAR), Status.INFEASIBLE)
    return Prepared(
        factors=mean.factors,
        basis=basis,
        lower=bounds.lower,
        upper=bounds.upper,
        total=jnp.ones((), problem.dtype),
        init=init,
        tol=problem.tol,
        max_iter=problem.max_iter,
        estimable=estimable,
        fault=jnp.where(valid, fault, Status.INVALID_INPUT).astype(jnp.int32),
        capped=problem.capped,
    )


def bounds_of(problem: Problem) -> Bounds:
    """The bounds on every weight, given or not."""
    mask, dtype = problem.candidates.present, problem.dtype
    lower = jnp.where(mask, 0 if problem.lower is None else problem.lower, 0).astype(dtype)
    upper = jnp.where(mask, jnp.inf if problem.upper is None else problem.upper, 0).astype(dtype)
    if not problem.bounded:
        return Bounds(lower, upper, jnp.asarray(True), jnp.asarray(True))
    slack = SUM_NOISE * epsilon(lower)
    valid = ((lower >= 0) & ~jnp.isnan(upper)).all()
    feasible = (lower <= upper).all() & (lower.sum() <= 1 + slack) & (upper.sum() >= 1 - slack)
    return Bounds(lower, jnp.where(lower.sum() >= 1 - slack, lower, upper), valid, feasible)


def mean_of(problem: Problem, chosen: Array) -> Mean:
    """The prior plus the mean information of the `chosen` candidates."""
    candidates, prior, root = problem.candidates, problem.prior, None
    if prior is not None:
        rows = jnp.where(prior.present[:, None, None], factors_of(prior), 0)
        root = rows.reshape(-1, prior.p) * jnp.diag(candidates.identity)
    return Mean(
        factors_of(candidates),
        _equal_shares(chosen, problem),
        root,
        squared=candidates.squared,
        squared_prior=prior is not None and prior.squared,
    )


def factors_of(listed: Information) -> Array:
    """(k, r, p) factors; NaN for a matrix that is asymmetric or indefinite."""
    return matrix_root(listed.array) if listed.squared else listed.array


def _equal_shares(chosen: Array, problem: Problem) -> Array:
    return chosen.astype(problem.dtype) / jnp.maximum(chosen.sum(), 1).astype(problem.dtype)


def _target(problem: Problem, mean: Mean, spectrum: Spectrum) -> Array | None:
    """K, of shape (p, s). None stands for the determinant of all of M."""
    goal = problem.goal
    if goal.target is not None:
        return matrix_root(goal.target).T if goal.kind == "matrix" else goal.target
    if goal.kind == "all":
        return None if goal.determinant else problem.candidates.identity
    if problem.prior is None and not problem.bounded:
        return spectrum.root
    shares = _equal_shares(problem.candidates.present, problem)
    own = decompose(replace(mean, shares=shares, prior=None))
    # A direction that the candidates barely see still counts, if the prior makes it estimable.
    return own._replace(kept=own.kept | spectrum.kept.all()).root
