"""Hard problems under E, `Largest`, worst cases, lists of criteria and floors.

Any matrix H gives a true ceiling: a criterion, in the form that doubles with M, is at most
c(H) · tr H'MH. So the solver's own duals serve as hints, and all else is recomputed in long double.
"""

import collections
import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxalloc as ja
from bench import hard_problems
from bench.long_double import solve_linear
from jaxalloc._batching import each
from jaxalloc.criteria import as_criterion
from jaxalloc.problem.problem import Options
from jaxalloc.solver import arguments, references
from jaxalloc.solver.standardise import standardise
from tests import oracle

CHECKED_TO = 1e-8  # the hints are rounded to float64, in the caller's own units
RIDGE = 1e-15  # forgives a target that lies outside the span of the support by rounding only


class Kind(NamedTuple):
    rule: str
    rivals: tuple
    floors: tuple = ()


KINDS = {
    "E": Kind("single", ("E",)),
    "G": Kind("single", ("G",)),
    "MV": Kind("single", ("MV",)),
    "few rows": Kind("single", ("few rows",)),
    "worst case": Kind("worst", ("D", "D", "D", "D")),
    "mixed worst case": Kind("worst", ("A", "E", "G")),
    "compound": Kind("average", ("D", "E", "G")),
    "floors": Kind("single", ("A",), ("D", "G")),
    "E with a floor": Kind("single", ("E",), ("D",)),
}


class Aim:
    """A criterion on a batch of problems, in coordinates that equal weights make well scaled."""

    def __init__(self, rng, name, rows):
        count, _, p = rows.shape
        identity = np.broadcast_to(np.eye(p), (count, p, p))
        target = {"G": rows, "MV": identity}.get(name, identity)
        if name == "few rows":
            target = np.stack([hard_problems.contrasts(rng, rows) for _ in range(2)], 1)
        self.name, self.given = name, rows
        self.criterion = name if name in "DAE" else ja.Largest(target)
        scale = np.linalg.norm(rows, axis=1, keepdims=True)
        basis = np.linalg.inv(np.linalg.qr(rows / scale, mode="r")) / scale.mT
        self.basis = basis.astype(np.longdouble)
        self.rows, self.target = rows @ self.basis, (target @ self.basis).mT
        self.shift = -2 * np.linalg.slogdet(basis)[1] / p

    def score(self, weights):
        p = self.rows.shape[-1]
        matrix = (self.rows.mT * weights[:, None]) @ self.rows + RIDGE * np.eye(p) / len(weights.T)
        dual, log_determinant = solve_linear(matrix, self.target)
        if self.name == "D":
            return log_determinant / p + self.shift
        if self.name == "E":
            return -np.log(np.linalg.eigvalsh((self.target.mT @ dual).astype(float))[:, -1])
        variances = (self.target * dual).sum(1)
        return -np.log(variances.sum(1) if self.name == "A" else variances.max(1))

    def polar(self, dual, row_emphasis):
        """log c(H), and |x'H|² for each candidate."""
        p, dual = self.rows.shape[-1], dual.astype(np.longdouble)
        sensitivities = np.square(self.given @ dual).sum(-1)
        if self.name == "E":
            return -np.log(np.square(dual).sum((1, 2))), sensitivities
        whitened = solve_linear(self.rows.mT @ self.rows, self.rows.mT @ (self.given @ dual))[0]
        if self.name == "D":
            volume = 2 * np.linalg.slogdet(whitened[..., :p].astype(float))[1] / p
            return self.shift - volume - np.log(p), sensitivities
        target = self.target
        if self.name != "A":
            target = target * np.sqrt(row_emphasis[:, None, : target.shape[-1]])
        nuclear = np.linalg.svd((target.mT @ whitened).astype(float), compute_uv=False).sum(-1)
        return -2 * np.log(nuclear), sensitivities


@functools.partial(jax.jit, static_argnums=0)
def hints(backend, candidates, criterion, given):
    """The solver's duals."""
    options = Options(backend=backend)
    flat = arguments.flatten(arguments.checked_problem(candidates, criterion, given))[0]

    def one(problem):
        return references.measured_optimum(standardise(problem, options).problem, options).optimum

    return each(one, flat)


def most(sensitivities, bounds):
    lower, upper = bounds.get("lower", 0 * sensitivities), bounds.get("upper", sensitivities**0)
    return np.array([oracle.most(*one) for one in zip(sensitivities, lower, upper, strict=True)])


def own_optimum(aim, bounds):
    """A score that some design has, and one that none exceeds. Constraints make it keep a dual."""
    given = bounds | {"tol": 1e-9, "constraints": (ja.AtMost(np.zeros(aim.given.shape[1]), 1),)}
    found = jax.device_get(hints("auto", aim.given, as_criterion(aim.criterion), given))
    polar, sensitivities = aim.polar(np.nan_to_num(found.dual), found.row_emphasis)
    return aim.score(np.nan_to_num(found.weights)), polar + np.log(most(sensitivities, bounds))


def confirmed_bound(kind, aims, weights, hint, efficiency, bounds):
    """A lower bound on the designs' efficiencies; zero for one that misses a floor."""
    count = len(kind.rivals)
    is_measured = [kind.rule == "worst" or n >= count for n in range(len(aims))]
    low, high = np.stack(
        [
            own_optimum(aim, bounds) if measured else np.zeros((2, len(weights)))
            for aim, measured in zip(aims, is_measured, strict=True)
        ],
        1,
    )
    low[count:] += np.log(efficiency)
    high[count:] += np.log(efficiency)
    scores = np.stack([aim.score(weights) for aim in aims])
    several = len(aims) > 1
    duals, rows = (np.moveaxis(a, 1, 0) if several else [a] for a in (hint.dual, hint.row_emphasis))
    polars, sensitivities = map(np.stack, zip(*map(Aim.polar, aims, duals, rows), strict=True))
    reach = most(sensitivities.sum(0), bounds) - np.exp(low - polars)[count:].sum(0)
    shares = hint.emphasis.T[:count] if several else np.ones((1, len(weights)))
    ceiling = (shares * (np.log(shares * reach) + (polars - low)[:count])).sum(0)
    score = (scores - high)[:count].min(0) if kind.rule == "worst" else scores[:count].mean(0)
    met = (scores >= low - CHECKED_TO)[count:].all(0)
    return np.where(met, np.exp(score - ceiling), 0).astype(float)


def trial(seed, count, k, p, name, bounded, backend):
    """Counts of the problems that were not solved, and of those whose bound was not confirmed."""
    rng, kind = np.random.default_rng(seed), KINDS[name]
    rows, families = hard_problems.draw(rng, count, k, p)
    # Rivals are further draws of the same family, and floors are on the first model.
    models = [rows] + [hard_problems.draw(rng, count, k, p)[0] for _ in kind.rivals[1:]]
    models += [rows] * len(kind.floors)
    aims = [Aim(rng, *both) for both in zip(kind.rivals + kind.floors, models, strict=True)]
    bounds = dict(zip(("lower", "upper"), hard_problems.bounds(rng, count, k), strict=True))
    bounds = bounds if bounded else {}
    rivals, efficiency = aims[: len(kind.rivals)], rng.uniform(0.3, 0.9, count)
    if bounded and len(kind.floors) > 1:  # under bounds D and G differ, and might conflict
        efficiency /= 2
    floors = [ja.Floor(aim.given, aim.criterion, efficiency) for aim in aims[len(rivals) :]]
    candidates, criterion = rows, aims[0].criterion
    if kind.rule != "single":
        wrap = ja.worst_case if kind.rule == "worst" else ja.average
        candidates = wrap([aim.given for aim in rivals])
        criterion = [aim.criterion for aim in rivals]
    found = jax.device_get(
        ja.solve(candidates, criterion, constraints=floors, backend=backend, **bounds)
    )
    given = bounds | {"constraints": tuple(floors)}
    hint = jax.device_get(hints(backend, candidates, as_criterion(criterion), given))
    hint = jax.tree.map(np.nan_to_num, hint)
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(found.weights, nan=1 / k)
        checked = confirmed_bound(kind, aims, weights, hint, efficiency, bounds)
    claimed, converged = found.efficiency_bound, found.converged
    false = (claimed > 0) & ~(checked >= claimed - CHECKED_TO)
    for label, which in (("not converged", ~converged), ("unconfirmed", false)):
        for i in np.flatnonzero(which):
            print(
                f"  {label}: {name}, seed {seed}, {backend}, problem {i} ({families[i]}), "
                f"{ja.Status(found.status[i]).name} after {found.iterations[i]}, "
                f"{1 - claimed[i]:.1e}, {1 - checked[i]:.1e}",
                flush=True,
            )
    return collections.Counter(
        problems=count, failed=(~converged).sum(), false=false.sum(), updates=found.iterations.sum()
    )
