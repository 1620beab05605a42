"""The expected information of any log density: Σ h p(y) s s', over outcomes y with the score s.

The width h is 1 for an atom, a quadrature weight, or 1 / (n p(y)) for one of n draws. The factor's
rows are the scores, scaled by √(hp): unlike a mean of Hessians, their sum cannot be indefinite.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalloc._arrays import numerics, select
from jaxalloc._inputs import as_array, check_entries, check_product, check_whole
from jaxalloc._typing import ArrayLike
from jaxalloc.candidates import Candidates
from jaxalloc.models import functions, inputs
from jaxalloc.models.factors import reduced
from jaxalloc.models.jacobian import jacobian_of, value_of
from jaxalloc.models.shield import all_finite, shielded

# The tails hold large scores, so a cut tail puts an error in the information of thousands of times
# its probability. In float32, the rounding of a log density leaves no room for a tighter test.
_MISSING_PROBABILITY = {"float64": 1e-10, "float32": 2e-4}
# A log density may itself be inexact, as JAX's betaln is by 1e-6, which does no harm. A cut tail is
# told from that by the next outcome past an end of the list, which holds some of what is missing.
_INEXACT_DENSITY = 1e-5
_SHARE_OF_A_TAIL = 1e-5
_MEAN_SCORE = {"float64": 1e-4, "float32": 2e-3}  # in the score's standard deviations
_STANDARD_ERRORS = 6  # by which the mean of sampled scores may miss 0
_MOST_DRAWS = 10**7
_SCORES_AT_ONCE = 2**22  # numbers; more candidates than that holds are taken in turns

LogDensity = Callable[[Any, Array, Array], Array]
Outcomes = Callable[[Array, Array], tuple[Any, Array]]  # from a point and θ: values and widths


class _Scores(NamedTuple):
    """Of each candidate. They are 0 where any is not finite."""

    factors: Array  # (at most p, p)
    mass: Array  # the probability that the outcomes hold
    beyond: Array  # that of the next outcome past either end of their list
    mean: Array  # (p,)
    deviation: Array  # (p,) the root mean square
    finite: Array


@numerics
def likelihood(
    log_density: Callable[[Any, Array, Any], ArrayLike],
    points: ArrayLike,
    theta: Any,
    *,
    outcomes: ArrayLike | Callable[[Array, Any], tuple[ArrayLike, ArrayLike]] | None = None,
    sample: Callable[[Array, Array, Any], Any] | None = None,
    key: Array | None = None,
    n: int = 4096,
) -> Candidates:
    """Any model whose likelihood is a JAX function. Give either `outcomes` or `sample`.

    A candidate is invalid unless its outcomes hold all the probability, and their score has a mean
    of 0. Outside `jit`, a warning then says by how much they miss.

    Args:
        log_density: `(y, point, theta)` gives the log probability, or density, of one run's outcome
            y, with all its constants.
        points: as in `nonlinear`.
        theta: as in `nonlinear`.
        outcomes: every value that y can take, along the first axis. Or a function `(point, theta)`
            that returns such values and their widths: 1 for an atom, or a quadrature's weights.
        sample: `(key, point, theta)` draws one y. The information is then that of `n` draws, and so
            is a design's certificate.
        key: of the draws. All the candidates share it, which cancels most of the noise.
        n: the number of draws.
    """
    if (outcomes is None) == (sample is None):
        raise ValueError("give either outcomes, to sum over them, or sample, to simulate them")
    if outcomes is not None and key is not None:
        raise ValueError("key is for sample; outcomes are summed without any draws")
    given = functions.arguments(points, theta)

    def of_vectors(y: Any, point: Array, theta: Array) -> Array:
        found = jnp.asarray(log_density(y, given.own_point(point), given.own_theta(theta)))
        if found.size != 1:
            raise ValueError(
                f"log_density must return one number for one outcome, not shape {found.shape}; "
                "add up those of a run's independent responses"
            )
        return found.reshape(1).astype(theta.dtype)

    listed = _listed(outcomes, given) if sample is None else _drawn(sample, key, n, given)
    (count,) = given.shape_of(lambda point, theta: listed(point, theta)[1])
    k, p = given.points.shape[-2], given.theta.shape[-1]
    check_entries((count, p), "one candidate's scores")
    check_product((k, min(count, p), p), **given.batches)
    drawn = sample is not None
    one = functools.partial(_scores, of_vectors, listed, drawn)
    at_once = max(_SCORES_AT_ONCE // (count * p), 1)

    @jax.jit
    def build(points: Array, theta: Array) -> tuple[Candidates, _Scores, Array, Array]:
        scores = _in_turns(one, points, theta, at_once)
        whole, centred = _checks(scores, n if drawn else None)
        return inputs.finished(scores.factors, whole & centred), scores, whole, centred

    candidates, scores, whole, centred = build(given.points, given.theta)
    if not isinstance(whole, jax.core.Tracer):
        _warn_of_faults(scores, np.asarray(whole), np.asarray(centred), drawn)
    return candidates


def _listed(outcomes: Any, given: functions.Arguments) -> Outcomes:
    def listed(point: Array, theta: Array) -> tuple[Array, Array]:
        found = (outcomes, 1)
        if callable(outcomes):
            found = outcomes(given.own_point(point), given.own_theta(theta))
        if not isinstance(found, tuple | list) or len(found) != 2:
            raise ValueError("a function for outcomes must return a pair, (values, widths)")
        values = jnp.asarray(as_array(found[0], "outcomes"))
        widths = jnp.asarray(found[1], theta.dtype)
        if values.ndim < 1 or len(values) == 0 or widths.shape not in ((), values.shape[:1]):
            raise ValueError(
                "outcomes must lie along the first axis, with one width for each; not of shape "
                f"{values.shape}, with widths of shape {widths.shape}"
            )
        if jnp.issubdtype(values.dtype, jnp.floating):
            values = values.astype(theta.dtype)
        return values, jnp.broadcast_to(widths, values.shape[:1])

    return listed


def _drawn(sample: Callable, key: Array | None, n: int, given: functions.Arguments) -> Outcomes:
    check_whole(n, "n", 2, _MOST_DRAWS)
    seed = jax.random.key(0) if key is None else key

    def drawn(point: Array, theta: Array) -> tuple[Any, Array]:
        point, theta = lax.stop_gradient((point, theta))
        own = (given.own_point(point), given.own_theta(theta))
        values = jax.vmap(lambda key: sample(key, *own))(jax.random.split(seed, n))
        return lax.stop_gradient(values), jnp.full(n, 1 / n, theta.dtype)

    return drawn


def _scores(
    log_density: LogDensity, outcomes: Outcomes, drawn: bool, point: Array, theta: Array
) -> _Scores:
    """Of one candidate."""
    scaled = functools.partial(_scaled_scores, log_density, outcomes, drawn)
    roots, rows = shielded(scaled)(point, theta)
    finite = all_finite((roots, rows))
    roots = jnp.where(finite, roots, 0)
    rows = jnp.where(finite, rows, 0)
    beyond = jnp.zeros((), roots.dtype) if drawn else _beyond(log_density, outcomes, point, theta)
    return _Scores(
        factors=reduced(rows),
        mass=lax.stop_gradient(roots @ roots),
        beyond=beyond,
        mean=lax.stop_gradient(roots @ rows),
        deviation=jnp.linalg.norm(lax.stop_gradient(rows), axis=0),
        finite=finite,
    )


def _beyond(log_density: LogDensity, outcomes: Outcomes, point: Array, theta: Array) -> Array:
    """The probability one more step past the ends of the list; 0 where there is no such outcome."""
    values, widths = lax.stop_gradient(outcomes(point, theta))
    ends, neighbours = np.array([0, -1]), np.array([1, -2]) % len(values)
    further = (2 * values[ends] - values[neighbours]).astype(values.dtype)
    logs = _fixed_logs(log_density, further, point, theta)
    return jnp.nan_to_num(widths[ends] * jnp.exp(logs)).max()


def _fixed_logs(log_density: LogDensity, values: Array, point: Array, theta: Array) -> Array:
    """The log density of each value, with no derivative."""
    logs = jax.vmap(log_density, (0, None, None))(*lax.stop_gradient((values, point, theta)))
    return lax.stop_gradient(logs[:, 0])


def _scaled_scores(
    log_density: LogDensity, outcomes: Outcomes, drawn: bool, point: Array, theta: Array
) -> tuple[Array, Array]:
    """√(hp) for each outcome (n,), and its score times that (n, p)."""
    values, widths = outcomes(point, theta)
    never = jnp.zeros(len(widths), bool)
    if not drawn:  # an outcome that never occurs may have no score, so a likely one stands in
        logs = _fixed_logs(log_density, values, point, theta)
        never = (widths == 0) | (jnp.exp(logs / 2) == 0)
        likeliest = jnp.where(never, -jnp.inf, logs).argmax()
        values = select(never, values[likeliest, None], values)

    def at(y: Any) -> tuple[Array, Array]:
        of_theta = functools.partial(log_density, y)
        return value_of(of_theta, point, theta)[0], jacobian_of(of_theta, point, theta)[0]

    logs, scores = jax.vmap(at)(values)
    if drawn:  # the draws stay where they are when theta moves, so their weights must change
        logs -= lax.stop_gradient(logs)
    roots = jnp.where(never, 0, jnp.sqrt(jnp.where(never, 1, widths)) * jnp.exp(logs / 2))
    return roots, roots[:, None] * scores


def _in_turns(one: Callable[..., _Scores], points: Array, theta: Array, at_once: int) -> _Scores:
    """Of all the candidates, (..., k)."""
    theta = theta[..., None, :]
    shape = jnp.broadcast_shapes(points.shape[:-1], theta.shape[:-1])
    count = math.prod(shape)
    turns = max(math.ceil(count / at_once), 1)
    size = math.ceil(count / turns)

    def in_rows(array: Array) -> Array:
        flat = jnp.broadcast_to(array, (*shape, array.shape[-1])).reshape(count, array.shape[-1])
        return jnp.resize(flat, (turns, size, array.shape[-1]))  # repeats fill the last turn

    each = jax.vmap(one) if turns == 1 else jax.checkpoint(jax.vmap(one))
    found = lax.map(lambda pair: each(*pair), (in_rows(points), in_rows(theta)))

    def in_shape(leaf: Array) -> Array:
        return leaf.reshape(turns * size, *leaf.shape[2:])[:count].reshape(shape + leaf.shape[2:])

    return jax.tree.map(in_shape, found)


def _checks(scores: _Scores, draws: int | None) -> tuple[Array, Array]:
    """Whether each candidate's outcomes hold all the probability, and whether its score is centred.

    The mean is held against the problem's largest scores, since a candidate that tells next to
    nothing has only noise.
    """
    precision = scores.mass.dtype.name
    missing = jnp.abs(1 - scores.mass)
    excused = jnp.where(scores.beyond > _SHARE_OF_A_TAIL * missing, 0, _INEXACT_DENSITY)
    whole = scores.finite & (missing <= jnp.maximum(excused, _MISSING_PROBABILITY[precision]))
    allowed = _MEAN_SCORE[precision] if draws is None else _STANDARD_ERRORS / draws**0.5
    scale = jnp.where(whole[..., None], scores.deviation, 0).max(-2, keepdims=True)
    return whole, (jnp.abs(scores.mean) <= allowed * scale).all(-1)


def _warn_of_faults(scores: _Scores, whole: np.ndarray, centred: np.ndarray, drawn: bool) -> None:
    """Name the first. Impossible values are left to the status, as in the other models."""
    missing = np.asarray(scores.finite) & ~whole
    faulty = missing if missing.any() else whole & ~centred
    if not faulty.any():
        return
    *problem, point = map(int, np.argwhere(faulty)[0])
    place = f"point {point}" + (f" of problem {', '.join(map(str, problem))}" if problem else "")
    if missing.any():
        mass = float(scores.mass[(*problem, point)])
        fault = (
            f"the outcomes {'miss' if mass < 1 else 'have an excess of'} {abs(1 - mass):.2g} of "
            "the probability. List more of them, give a continuous response widths, and keep "
            "every constant in log_density"
        )
    elif drawn:
        fault = "the score's mean is not 0. Check that sample draws from log_density, or raise n"
    else:
        fault = (
            "the score's mean is not 0. Refine the outcomes, and check that log_density is smooth "
            "there, and normalised for every theta on a range that does not depend on it"
        )
    count = f"{faulty.sum():,} of {faulty.size:,} candidates are invalid"
    warnings.warn(f"{count}: at {place} (counted from 0), {fault}", stacklevel=4)
