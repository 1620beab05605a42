"""Check one problem's values and whiten it. A bad value becomes a fault code, never an error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import epsilon, nonzero
from jaxalloc.candidates import Candidates, factors_of, parameter_count, present
from jaxalloc.criteria import Criterion, Space
from jaxalloc.kernels.whiten import Basis, Spectrum, decompose, whiten
from jaxalloc.solution import Status
from jaxalloc.solver.problem import Problem


class Prepared(NamedTuple):
    """One problem, ready for a method."""

    factors: Array  # (k, r, p) as given, so masked ones may hold NaN
    basis: Basis
    criterion: Criterion
    lower: Array  # (k,)
    upper: Array  # (k,) zero for a candidate that can have no weight; infinite for no cap
    init: Array | None  # (k,) summing to 1
    tol: Array
    max_iter: Array
    fault: Array  # a Status code; 0 for none

    def whitened(self) -> Array:
        """The factors in whitened coordinates, zero for candidates that can have no weight."""
        return jnp.where(self.upper[:, None, None] > 0, self.factors, 0) @ self.basis.transform


def prepare(problem: Problem, also_usable: Array | None = None) -> Prepared:
    """`also_usable` marks candidates that the basis must span even if the bounds exclude them."""
    candidates, factors = problem.candidates, factors_of(problem.candidates)
    mask = present(candidates)
    lower, upper, sound, feasible = bounds_of(problem)
    usable = upper > 0 if also_usable is None else mask & ((upper > 0) | also_usable)
    prior = prior_root(problem)
    spectrum = mean_spectrum(candidates, factors, usable, prior)

    def mean_root() -> Array:
        if prior is None and problem.lower is None and problem.upper is None:
            return spectrum.root
        return mean_spectrum(candidates, factors, mask, None).root

    basis = whiten(spectrum, problem.criterion, Space(identity_of(candidates), mean_root), prior)
    # Taking the root of a matrix puts an error of eps · diagonal into it.
    blurred = spectrum.scale if candidates._squared else jnp.zeros_like(spectrum.scale)
    if prior is not None and problem.prior is not None and problem.prior._squared:
        blurred = jnp.maximum(blurred, jnp.abs(prior).max(0))
    blur = epsilon(factors) * jnp.square(basis.transform * blurred[:, None]).sum()
    basis = basis._replace(rounding=basis.rounding + blur)

    sound &= mask.any() & (problem.tol >= 0) & (problem.max_iter >= 0)
    if problem.lower is not None or problem.upper is not None:  # the spectrum saw usable rows only
        sound &= (jnp.isfinite(factors).all((1, 2)) | ~mask).all()
    init = None
    if problem.init is not None:
        init = jnp.where(mask, problem.init, 0)
        sound &= (jnp.isfinite(init) & (init >= 0)).all() & (init > 0).any()
        init /= nonzero(init.max())
        init /= nonzero(init.sum())
    fault = jnp.where(
        basis.valid, jnp.where(basis.estimable, 0, Status.SINGULAR), Status.INVALID_INPUT
    )
    fault = jnp.where(sound, jnp.where(feasible, fault, Status.INFEASIBLE), Status.INVALID_INPUT)
    fault = fault.astype(jnp.int32)
    return Prepared(
        factors, basis, problem.criterion, lower, upper, init, problem.tol, problem.max_iter, fault
    )


def bounds_of(problem: Problem) -> tuple[Array, Array, Array, Array]:
    """Lower and upper bounds (k,), whether they are valid, and whether they are feasible."""
    mask, dtype = present(problem.candidates), problem.candidates.dtype
    lower = jnp.where(mask, 0 if problem.lower is None else problem.lower, 0).astype(dtype)
    upper = jnp.where(mask, jnp.inf if problem.upper is None else problem.upper, 0).astype(dtype)
    if problem.lower is None and problem.upper is None:
        return lower, upper, jnp.asarray(True), jnp.asarray(True)
    slack = 16 * epsilon(lower)
    sound = ((lower >= 0) & ~jnp.isnan(upper)).all()
    feasible = (lower <= upper).all() & (lower.sum() <= 1 + slack) & (upper.sum() >= 1 - slack)
    upper = jnp.where(lower.sum() >= 1 - slack, lower, upper)
    return lower, upper, sound, feasible


def mean_spectrum(
    candidates: Candidates, factors: Array, chosen: Array, prior: Array | None
) -> Spectrum:
    """The spectrum of the prior plus the mean information of the `chosen` candidates."""
    shares = chosen.astype(factors.dtype) / jnp.maximum(chosen.sum(), 1).astype(factors.dtype)
    return decompose(factors, shares, prior, candidates._squared)


def identity_of(candidates: Candidates) -> Array:
    """The identity matrix, with zeros for padded parameters."""
    return jnp.diag(jnp.arange(candidates.p) < parameter_count(candidates)).astype(candidates.dtype)


def prior_root(problem: Problem) -> Array | None:
    """Rows R, of shape (n, p), with R'R the prior on the problem's own parameters."""
    if problem.prior is None:
        return None
    rows = jnp.where(present(problem.prior)[:, None, None], factors_of(problem.prior), 0)
    return rows.reshape(-1, problem.prior.p) * jnp.diag(identity_of(problem.candidates))
