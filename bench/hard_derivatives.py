"""Derivatives on the hard families and in raw units, against central differences in long double.

One number t scales the rows, each by its own power, and moves the budget and the cap.
"""

import collections
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxalloc as ja
from bench import hard_problems, long_double

STEP = 1e-5
ALLOWED = {"float32": 2e-2, "float64": 1e-3}  # of the largest change, or of _SLIGHT
_SLIGHT = 1e-2
_KINK = 1e-2  # the two one-sided differences are further apart than this
_JUMP = 1e-3  # so large a move of a weight, within the step, is the breaking of a tie


class Kind(NamedTuple):
    criterion: str
    scenarios: int = 1
    rule: str = "mean"
    limited: bool = True  # by a budget, as well as by the cap
    free_total: bool = False


KINDS = {
    "D, capped": Kind("D", limited=False),
    "A, capped": Kind("A", limited=False),
    "D, a budget": Kind("D"),
    "A, a budget": Kind("A"),
    "D, a free total": Kind("D", free_total=True),
    "A, a free total": Kind("A", free_total=True),
    "average": Kind("D", 3),
    "worst case": Kind("D", 3, "worst"),
    "E": Kind("E", rule="eigenvalue"),
    "Largest": Kind("Largest", rule="largest"),
}


def raw_powers(rng, k, p):
    top = 10 ** rng.uniform(1, 4)
    return np.vander(top * np.linspace(rng.choice([0, 0.1]), 1, k), p, increasing=True)


def doses_over_decades(rng, k, p):
    doses = np.geomspace(1e-2, 1e4, k)[:, None]
    return (doses / (doses + 10 ** rng.uniform(0, 2))) ** np.arange(p) * 10 ** rng.uniform(-3, 3, p)


FAMILIES = [*hard_problems.FAMILIES, raw_powers, doses_over_decades]


class Inputs(NamedTuple):
    rows: np.ndarray  # (count, scenarios, k, p)
    powers: np.ndarray  # (count, scenarios, k); equal for equal rows
    contrasts: np.ndarray  # (count, 4, p)
    costs: np.ndarray
    budget: np.ndarray
    cap: np.ndarray


def draw(rng, count, k, p, kind, dtype):
    """The problems, and for each a design that is strictly inside its limits."""
    families = [FAMILIES[index % len(FAMILIES)] for index in range(count)]
    rows = np.array([[family(rng, k, p) for _ in range(kind.scenarios)] for family in families])
    scaled = rows / np.abs(rows).max(-2, keepdims=True)
    if kind.scenarios > 1:  # the grids would otherwise share one optimum
        rows *= np.exp(np.square(scaled @ rng.normal(size=(count, kind.scenarios, p, 1))) / -9)
    decades = rng.choice([0.5, 3, 3 if dtype == np.float32 else 6], (count, 1))
    costs = 10 ** (decades * rng.random((count, k)) + rng.uniform(-6, 6, (count, 1)))
    costs[:, [0, k // 2, -1]] = costs.min(1, keepdims=True)
    start = costs**-0.5 / (costs**-0.5).sum(1, keepdims=True)
    inputs = Inputs(
        rows=rows,
        powers=np.cos(scaled @ np.arange(2, 2 + p)),
        contrasts=rng.normal(size=(count, 4, k)) @ rows[:, 0],
        costs=costs,
        budget=(costs * start).sum(1) * (1.05 if kind.limited else 1e9),
        cap=np.where(rng.random(count) < 0.5, np.maximum(1.1 * start.max(1), 0.3), 1e6),
    )
    return Inputs(*(array.astype(dtype) for array in inputs)), start, families


def moved(inputs, t, xp):
    rows = inputs.rows * xp.exp(t * inputs.powers)[..., None]
    return inputs._replace(rows=rows, budget=inputs.budget * (1 + t), cap=inputs.cap * (1 - t / 2))


@functools.partial(jax.jit, static_argnums=(1, 2))
def derivatives(inputs, kind, backend):
    """The package's weights and score, their derivatives, and the statuses."""

    def outcome(t):
        at = moved(inputs, t, jnp)
        wrap = ja.worst_case if kind.rule == "worst" else ja.average
        found = ja.solve(
            wrap(at.rows) if kind.scenarios > 1 else at.rows[:, 0],
            ja.Largest(at.contrasts) if kind.criterion == "Largest" else kind.criterion,
            upper=at.cap[:, None],
            constraints=[ja.AtMost(at.costs[:, None], at.budget[:, None])] * kind.limited,
            total=None if kind.free_total else 1.0,
            backend=backend,
        )
        if kind.criterion == "D" and kind.rule == "mean":
            score = found.value / (at.rows.shape[-1] if kind.scenarios == 1 else 1)
        else:
            score = jnp.log(found.value) * (-1 if kind.criterion in ("A", "Largest") else 1)
        return (found.weights, score), found.status

    zero = jnp.zeros((), inputs.rows.dtype)
    return jax.jvp(outcome, (zero,), (zero + 1,), has_aux=True)


def optima(inputs, start, kind):
    """The weights and scores at t = −STEP, 0 and STEP, and the whitened rows."""
    rows = inputs.rows.astype(float)
    scale = np.abs(rows).max(-2, keepdims=True)
    basis = (np.linalg.inv(np.linalg.qr(rows / scale, mode="r")) / scale.mT).astype(np.longdouble)
    exact = Inputs(*(array.astype(np.longdouble) for array in inputs))
    exact = exact._replace(rows=exact.rows @ basis)
    target = basis.mT @ exact.contrasts[:, None].mT if kind.criterion == "Largest" else basis.mT
    three = [moved(exact, np.longdouble(t), np) for t in (-STEP, 0, STEP)]
    at = Inputs(*map(np.concatenate, zip(*three, strict=True)))
    problems = long_double.Problems(
        rows=at.rows,
        target=None if kind.criterion == "D" else np.concatenate([target] * 3),
        rule=kind.rule,
        costs=at.costs,
        budget=at.budget,
        cap=at.cap,
        fixed_total=not kind.free_total,
    )
    start = start.astype(np.longdouble)
    start /= start.sum(1, keepdims=True)
    weights, scores = long_double.optimum(problems, np.tile(start, (3, 1)))
    return weights.reshape(3, len(rows), -1), scores.reshape(3, -1), exact.rows


def trial(seed, count, k, p, name, dtype, backends):
    """Weights are compared through their information, which repeated rows leave unique."""
    kind, allowed, tally = KINDS[name], ALLOWED[np.dtype(dtype).name], collections.Counter()
    inputs, start, families = draw(np.random.default_rng(seed), count, k, p, kind, dtype)
    weights, scores, whitened = optima(inputs, start, kind)

    def information(weights):
        matrices = (whitened.mT * weights[:, None, None]) @ whitened
        return matrices.reshape(count, -1).astype(float)

    def largest(array):
        return np.abs(array).max(1)

    size = largest(information(weights[1]))
    behind, ahead = (information(step) / STEP / size[:, None] for step in np.diff(weights, axis=0))
    expected, slope = (behind + ahead) / 2, ((scores[2] - scores[0]) / (2 * STEP)).astype(float)
    scale = np.maximum(largest(expected), _SLIGHT)
    smooth = largest(ahead - behind) < _KINK * scale
    smooth &= largest(weights[2] - weights[0]) < _JUMP * weights[1].sum(1)
    for backend in backends:
        (found, _), (changes, gains), status = jax.device_get(derivatives(inputs, kind, backend))
        unique = largest(information(found - weights[1])) < 1e-2 * size
        compared = smooth & unique & (status == ja.Status.CONVERGED)
        errors = np.maximum(
            largest(information(changes) / size[:, None] - expected) / scale,
            np.abs(gains - slope) / np.maximum(np.abs(slope), _SLIGHT),
        )
        wrong = compared & (errors > allowed)
        for index in np.flatnonzero(wrong):
            where = f"{name}, {np.dtype(dtype).name}, {backend}, seed {seed}, problem {index}"
            print(f"  wrong derivative: {where} ({families[index].__name__}): {errors[index]:.2g}")
        tally.update(
            problems=count,
            compared=int(compared.sum()),
            wrong=int(wrong.sum()),
            not_a_number=int((compared & np.isnan(errors)).sum()),
        )
    return tally
