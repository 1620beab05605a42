"""One design for many scenarios: planning values that are uncertain, or rival models."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc._arrays import STATIC
from jaxalloc._inputs import as_real, check_entries
from jaxalloc._typing import ArrayLike, Rows
from jaxalloc.candidates import (
    Candidates,
    as_candidates,
    factors_shape,
    information_of,
    padded_shape,
    stack,
)
from jaxalloc.problem.information import Information
from jaxalloc.problem.objective import ScenarioRule


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Scenarios:
    """What `average` and `worst_case` return. An immutable pytree."""

    _candidates: Candidates  # the last batch axis lists the scenarios
    _probabilities: Array | None
    _rule: ScenarioRule = dataclasses.field(metadata=STATIC)
    # The p of each rival model, if they were given as a list.
    _sizes: tuple[int, ...] = dataclasses.field(default=(), metadata=STATIC)

    def __repr__(self) -> str:
        return f"Scenarios({self._rule!r}, {self._candidates!r})"


def average(
    candidates: Rows | Candidates | Sequence[Rows | Candidates],
    probabilities: ArrayLike | None = None,
    *,
    log: bool = True,
) -> Scenarios:
    """Ask `solve`, `evaluate` or `exact` for one design that is best on average over scenarios.

    The value is the mean of log det M / degree for a determinant, and of the log variance for a
    trace. The criterion's array may have the scenario axis too. A prior that differs between the
    scenarios is itself wrapped in `average`. With a list of criteria, one for each scenario, the
    value is the mean score: log det M / degree, −log variance, or for "E" the log eigenvalue.

    Args:
        candidates: rows or `Candidates` whose last batch axis lists the scenarios; or a list of
            rival models on the same k conditions, each with its own p.
        probabilities: (..., S), of any positive sum; equal by default. A scenario of probability 0
            is ignored, even if it holds NaN.
        log: if False, minimise the mean of the variances, or of det M to the power −1/degree.
    """
    listed = _listed(candidates)
    count = listed.batch_shape[-1]
    if probabilities is None:
        return Scenarios(listed, None, "log" if log else "mean", _sizes(candidates))
    shares = as_real(probabilities, "probabilities", listed.dtype)
    if shares.shape[-1:] != (count,):
        raise ValueError(
            f"probabilities must have shape (..., {count}), one for each scenario, "
            f"not {shares.shape}"
        )
    return Scenarios(listed, shares, "log" if log else "mean", _sizes(candidates))


def worst_case(
    candidates: Rows | Candidates | Sequence[Rows | Candidates], *, standardise: bool = True
) -> Scenarios:
    """Ask `solve`, `evaluate` or `exact` for the design whose worst scenario is best.

    Args:
        candidates: as in `average`.
        standardise: the value is the least efficiency, each against that scenario's own optimum
            under the same limits. If False, it is the worst of the criterion's values; or
            of the scores, for a list of criteria.
    """
    rule: ScenarioRule = "standardised" if standardise else "worst"
    return Scenarios(_listed(candidates), None, rule, _sizes(candidates))


def candidates_of(scenarios: Scenarios) -> Information:
    """Their information matrices, with an axis for the scenarios. They share one mask."""
    listed = information_of(scenarios._candidates)
    return listed if listed.mask is None else dataclasses.replace(listed, mask=listed.mask.any(-2))


def rule_of(scenarios: Scenarios) -> ScenarioRule:
    """How their scores are combined."""
    return scenarios._rule


def probabilities_of(scenarios: Scenarios) -> Array:
    """As given, or else all 1."""
    listed, given = scenarios._candidates, scenarios._probabilities
    return jnp.ones(listed.batch_shape[-1], listed.dtype) if given is None else given


def has_own_probabilities(scenarios: Scenarios) -> bool:
    """Whether the caller gave them."""
    return scenarios._probabilities is not None


def sizes_of(scenarios: Scenarios) -> tuple[int, ...]:
    """Each scenario's number of parameters, as far as it is known before tracing."""
    listed = scenarios._candidates
    return scenarios._sizes or (listed.p,) * listed.batch_shape[-1]


def _sizes(candidates: Rows | Candidates | Sequence[Rows | Candidates]) -> tuple[int, ...]:
    if not isinstance(candidates, list | tuple):
        return ()
    return tuple((factors_shape(rival) or (as_candidates(rival).p,))[-1] for rival in candidates)


def _listed(candidates: Rows | Candidates | Sequence[Rows | Candidates]) -> Candidates:
    if isinstance(candidates, list | tuple):
        check_entries((len(candidates), *padded_shape(candidates)), "the scenarios")
        rivals = [as_candidates(rival) for rival in candidates]
        if len(sizes := {rival.k for rival in rivals}) > 1:
            raise ValueError(
                f"rival models must be on the same conditions, not {sorted(sizes)} of them"
            )
        stacked = stack(rivals)
        listed = jax.tree.map(
            lambda leaf: jnp.moveaxis(leaf, 0, len(stacked.batch_shape) - 1), stacked
        )
    else:
        check_entries(factors_shape(candidates)[-4:], "the scenarios")
        listed = as_candidates(candidates)  # type: ignore[arg-type]
    if not listed.batch_shape or not listed.batch_shape[-1]:
        raise ValueError(
            "the candidates need a leading axis that lists one or more scenarios, as in (S, k, p); "
            "give a model planning values of shape (S, p)"
        )
    check_entries(information_of(listed).array.shape[-4:], "the scenarios")
    return listed
