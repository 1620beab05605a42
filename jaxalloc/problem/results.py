"""What the tasks of the two forms take beside a problem, and what they return."""

from dataclasses import field, replace
from typing import NamedTuple

from jax import Array

from jaxalloc._arrays import STATIC, pytree
from jaxalloc.problem.information import Information
from jaxalloc.solution import Path, Status


class Optimum(NamedTuple):
    """What a method found for a problem in standard form, with its certificate."""

    weights: Array  # (k,)
    score: Array
    value: Array
    bound: Array  # on the efficiency
    iterations: Array
    status: Array
    dual: Array  # the certificate's H, a multiple of M⁻K, in the `dual_shape` of the problem
    multipliers: Array  # (m,) of the constraints; a proof, if they conflict
    # The next two are empty unless the objective has scenarios and `has_kinks`.
    emphasis: Array  # (S,) the rivals' least favourable prior or shares; the floors' multipliers
    scores: Array  # (S,) each less its reference
    row_emphasis: Array  # (most_rows,) for each scenario: the least favourable prior of `Largest`
    faults: Array  # (S,) a Status code for each scenario
    path: Path | None = None  # with scores for its values
    free: Array | None = None  # (k,) as in `Multipliers`; added by `solver/optimum.py`

    @property
    def has_design(self) -> Array:
        """False for a problem that failed, whose weights and score are NaN."""
        return self.status < Status.SINGULAR

    def with_bound_times(self, share: Array) -> "Optimum":
        """With its bound, and those along its path, lowered to this share."""
        path = self.path
        if path is not None:
            path = replace(path, efficiency_bound=path.efficiency_bound * share)
        return self._replace(bound=self.bound * share, path=path)


class Multipliers(NamedTuple):
    """The least multipliers of an optimum's constraints."""

    values: Array  # (m,)
    free: Array  # (k,) the weights inside their bounds, and any that an eased limit would move


class Verdict(NamedTuple):
    """What a given design is worth."""

    value: Array  # the worst possible unless the design estimates the criterion; NaN if invalid
    sensitivities: Array  # (k,) NaN unless the value is finite
    efficiency_bound: Array


@pytree
class Linearised:
    """The optimum of a plain problem in its own coordinates, in which M is the identity.

    With Ã_l = T'A_l T, the products <N, Ã_l> fall as the weights rise, by the Hessian
    H_lm = 2 tr(Ã_l N Ã_m), less tr(Ã_l N Ã_m N) for a determinant.
    """

    candidates: Information
    free: Array  # (k,) the weights that are strictly inside their bounds
    transform: Array  # (p, p) T
    slope: Array  # (p, p) N
    determinant: bool = field(metadata=STATIC)


class RunRequest(NamedTuple):
    """What the search for whole runs needs, beside a problem that is per run and in standard form.

    That problem's `init` is its optimum, and its constraints count runs.
    """

    runs: Array  # () int32
    lower: Array  # (k,) int32
    upper: Array
    key: Array  # (2,) int32
    ceiling: Array  # the optimum's score; NaN for a problem that is not to be searched
    allowances: Array  # (m,) the share of each constraint's terms that may be rounding


class Counts(NamedTuple):
    """What that search found."""

    counts: Array  # (k,) int32; all zero if it found no design
    needed: Array  # the runs that would then estimate the criterion; 0 if the constraints failed
