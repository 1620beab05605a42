"""Check one problem's values and whiten it. A bad value becomes a fault code, never an error."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import STATIC, epsilon, nonzero, pytree
from jaxalloc._batching import as_batch, each, end_to_end, first_of, part_of
from jaxalloc._linalg import matrix_root
from jaxalloc.methods.prepare.constraints import (
    FIRST_FLOORS_PENALTY,
    FIRST_PENALTY,
    Elastic,
    Floors,
)
from jaxalloc.methods.prepare.passes import squared_norms
from jaxalloc.methods.prepare.rank import find_dependence, within_span
from jaxalloc.methods.prepare.whiten import Basis, Mean, Spectrum, decompose, whiten
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import Aim, Objective
from jaxalloc.problem.problem import Problem, floor_allowance
from jaxalloc.solution import Status

T = TypeVar("T")

SUM_NOISE = 16  # bounds whose sum misses 1 by at most this many ε are taken to meet it


class Models(NamedTuple):
    """Neighbouring scenarios that have one aim, along a leading axis."""

    aim: Aim
    span: slice  # their places among all the scenarios
    factors: Array
    basis: Basis


@pytree
class Prepared:
    """One problem, ready for a method.

    With scenarios, `factors`, `basis` and `estimable` have a leading axis for them. If their aims
    differ, `basis` has their targets padded to one width, and only `by_aim` can read those.
    """

    factors: Array  # (k, r, p) as given, so masked ones may hold NaN
    basis: Basis
    objective: Objective  # for its rule and probabilities; the target is in the basis
    shift: Array  # added to a score in whitened coordinates, it gives the caller's
    # (S,) what makes the rivals' whitened scores comparable, and puts each floor at zero.
    relative_shifts: Array | None
    shifts_left: Array | None  # (S,) added to `Combined.scores`, they give `Optimum.scores`
    lower: Array  # (k,)
    upper: Array  # (k,) zero for a candidate that can have no weight; infinite for no cap
    total: Array  # the weights' sum: 1, or the share that a working set holds
    constraints: Elastic | None
    floors: Floors | None
    init: Array | None  # (k,) summing to 1
    tol: Array
    max_iter: Array
    estimable: Array  # whether any design can estimate the criterion
    fault: Array  # a Status code; 0 for none
    scenario_faults: Array | None  # (S,) likewise
    capped: bool = field(metadata=STATIC)  # otherwise each upper bound is zero or infinite
    wants_dual: bool = field(default=False, metadata=STATIC)  # as in `Problem`

    @property
    def k(self) -> int:
        return self.lower.shape[-1]

    @property
    def needs_multipliers(self) -> bool:
        """Whether a certificate takes multipliers, of constraints or of the worst parts.

        Weights do not determine those, so only the iterates of a search can supply one.
        """
        return self.constraints is not None or self.objective.has_kinks

    @property
    def is_penalised(self) -> bool:
        """Whether a design can break something: a constraint or a floor."""
        return self.constraints is not None or self.floors is not None

    def by_aim(self) -> list[Models]:
        """The scenarios, in order. A problem without any has one."""
        factors, basis, objective = self.factors, self.basis, self.objective
        if not objective.scenarios:
            factors, basis = as_batch((factors, basis))
        if len(objective.aims) == 1:
            return [Models(objective.aim, slice(0, len(factors)), factors, basis)]
        return [
            Models(aim, span, factors[span], _for_aim(part_of(basis, span), aim))
            for aim, span in objective.spans()
        ]

    def in_each_scenario(self, function: Callable[..., T], *more: object) -> T:
        """`function(factors, basis, *more)`, mapped over the scenarios if there are any."""
        if not self.objective.scenarios:
            return function(self.factors, self.basis, *more)
        mapped = jax.vmap(function)
        return end_to_end(
            [mapped(one.factors, one.basis, *part_of(more, one.span)) for one in self.by_aim()]
        )

    def summed(self, function: Callable[..., Array], *more: object) -> Array:
        """The same, added up over the scenarios."""
        results = self.in_each_scenario(function, *more)
        return results.sum(0) if self.objective.scenarios else results

    def sensitivities(self, dual: Array) -> Array:
        """(k,) under a whitened dual; zero for candidates that can have no weight."""
        norms = self.summed(lambda f, basis, h: squared_norms(f, basis.transform @ h), dual)
        return jnp.where(self.upper > 0, norms, 0)

    def whitened(self) -> "Prepared":
        """With factors in whitened coordinates, zero for candidates that can have no weight."""
        usable = self.upper[:, None, None] > 0
        factors = self.in_each_scenario(lambda f, basis: jnp.where(usable, f, 0) @ basis.transform)
        return replace(self, factors=factors)


class Bounds(NamedTuple):
    lower: Array  # (k,)
    upper: Array  # (k,)
    valid: Array
    feasible: Array


def prepare(problem: Problem) -> Prepared:
    """Any one problem in standard form."""
    prepared = _prepare_scenarios(problem) if problem.scenarios else prepare_scenario(problem)
    penalty = jnp.asarray(FIRST_PENALTY[problem.dtype.name], problem.dtype)
    if (given := problem.constraints) is not None:
        prepared = replace(prepared, constraints=Elastic(**vars(given), penalty=penalty))
    if (doubts := problem.objective.doubts) is not None:
        penalty = jnp.full_like(penalty, FIRST_FLOORS_PENALTY)
        prepared = replace(prepared, floors=Floors(penalty, floor_allowance(problem.tol), doubts))
    return prepared


def _prepare_scenarios(problem: Problem) -> Prepared:
    objective, rivals = problem.objective, problem.objective.rivals
    by_aim = [each(prepare_scenario, one) for _, one in replace(problem, constraints=None).by_aim()]
    bases = [one.basis for one in by_aim]
    if len(bases) > 1:
        bases = [_for_any_aim(basis, objective.full_rank) for basis in bases]
    basis = end_to_end(bases)
    factors, shifts, estimable, faults = end_to_end(
        [(one.factors, one.shift, one.estimable, one.fault) for one in by_aim]
    )
    if objective.references is not None:
        shifts -= objective.references
    if objective.rule == "single":
        shift = taken_out = shifts[0]
    elif objective.rule == "log":
        shift, taken_out = objective.shares @ shifts[:rivals], shifts[:rivals]
    else:
        shift = taken_out = jnp.where(objective.shares > 0, shifts[:rivals], jnp.inf).min()
    shifts_left = jnp.zeros_like(shifts).at[:rivals].set(taken_out)
    invalid = (faults == Status.INVALID_INPUT).any()
    return replace(
        first_of(by_aim[0]),
        factors=factors,
        basis=basis,
        objective=replace(objective, target=None, references=None, may_have_zeros=False),
        shift=shift,
        relative_shifts=shifts - shifts_left,
        shifts_left=shifts_left,
        estimable=estimable,
        fault=jnp.where(invalid, Status.INVALID_INPUT, faults.max()).astype(jnp.int32),
        scenario_faults=faults,
    )


def _for_any_aim(basis: Basis, full_rank: bool) -> Basis:
    """In a form that can be joined to those of other aims. `_for_aim` undoes it."""
    target = jnp.zeros_like(basis.transform) if basis.target is None else basis.target
    return replace(basis, target=target, family="trace", full_rank=full_rank)


def _for_aim(basis: Basis, aim: Aim) -> Basis:
    assert basis.target is not None
    is_d = aim.kind == "all" and aim.family == "determinant"
    target = None if is_d else basis.target[..., : aim.columns or basis.transform.shape[-1]]
    return replace(basis, target=target, family=aim.family, full_rank=aim.kind == "all")


def prepare_scenario(problem: Problem, also_usable: Array | None = None) -> Prepared:
    """A problem of one scenario, without its constraints.

    `also_usable` marks candidates that the basis must span even if the bounds exclude them.
    """
    mask = problem.candidates.present
    bounds = bounds_of(problem)
    usable = bounds.upper > 0 if also_usable is None else mask & ((bounds.upper > 0) | also_usable)
    mean = mean_of(problem, usable)
    spectrum = decompose(mean)
    target = _target(problem, mean, spectrum)
    basis, shift = whiten(mean, spectrum, problem.objective, target, problem.candidates.own_p)

    valid = spectrum.finite & bounds.valid & mask.any()
    valid &= (problem.tol >= 0) & (problem.max_iter >= 0)
    if problem.bounded:  # the spectrum saw usable rows only
        valid &= (jnp.isfinite(mean.factors).all((1, 2)) | ~mask).all()
    estimable = spectrum.kept.sum() >= problem.candidates.own_p
    if target is not None and not problem.objective.full_rank:
        valid &= jnp.isfinite(target).all() & (target != 0).any()
        estimable = within_span(target, spectrum, find_dependence(mean, spectrum))
        valid &= jnp.isfinite(shift) | ~estimable  # a determinant needs independent columns in K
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
        objective=replace(problem.objective, target=None),
        shift=shift,
        relative_shifts=None,
        shifts_left=None,
        lower=bounds.lower,
        upper=bounds.upper,
        total=jnp.ones((), problem.dtype),
        constraints=None,
        floors=None,
        init=init,
        tol=problem.tol,
        max_iter=problem.max_iter,
        estimable=estimable,
        fault=jnp.where(valid, fault, Status.INVALID_INPUT).astype(jnp.int32),
        scenario_faults=None,
        capped=problem.capped,
        wants_dual=problem.wants_dual,
    )


def bounds_of(problem: Problem) -> Bounds:
    """The bounds on every weight, given or not."""
    mask, dtype = problem.candidates.present, problem.dtype
    lower = jnp.where(mask, 0 if problem.lower is None else problem.lower, 0).astype(dtype)
    upper = jnp.where(mask, jnp.inf if problem.upper is None else problem.upper, 0).astype(dtype)
    if not problem.bounded:
        return Bounds(lower, upper, valid=jnp.asarray(True), feasible=jnp.asarray(True))
    slack = SUM_NOISE * epsilon(lower)
    valid = ((lower >= 0) & ~jnp.isnan(upper)).all()
    feasible = (lower <= upper).all() & (lower.sum() <= 1 + slack) & (upper.sum() >= 1 - slack)
    return Bounds(lower, jnp.where(lower.sum() >= 1 - slack, lower, upper), valid, feasible)


def mean_of(problem: Problem, chosen: Array) -> Mean:
    """The prior plus the mean information of the `chosen` candidates."""
    candidates, prior = problem.candidates, problem.prior
    root = None
    if prior is not None:
        rows = jnp.where(prior.present[:, None, None], factors_of(prior), 0)
        root = rows.reshape(-1, prior.p) * jnp.diag(candidates.identity)
    return Mean(
        factors=factors_of(candidates),
        shares=_equal_shares(chosen, problem),
        prior=root,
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
    objective = problem.objective
    if objective.target is not None:
        return matrix_root(objective.target).T if objective.kind == "matrix" else objective.target
    if objective.kind == "all":
        return None if objective.determinant else problem.candidates.identity
    if problem.prior is None and not problem.bounded:
        return spectrum.root
    shares = _equal_shares(problem.candidates.present, problem)
    own = decompose(replace(mean, shares=shares, prior=None))
    # A direction that the candidates barely see still counts, if the prior makes it estimable.
    return own._replace(kept=own.kept | spectrum.kept.all()).root
