"""The problems of `jaxalloc check`. NumPy judges every answer."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxalloc._typing import Backend, CriterionName
from jaxalloc.candidates import Candidates
from jaxalloc.constraints import AtMost
from jaxalloc.solution import Solution
from jaxalloc.solver.solve import solve

_SLACK = {"float64": 1e-9, "float32": 1e-4}  # for rounding, in a value or a bound
_LONG = 16  # a batch of long problems has this many times fewer
_SIZES = ((10, 4), (40, 8), (20, 15), (40, 30))  # the CUDA kernel gives each other lanes


class Trial(NamedTuple):
    """A batch of problems, and the test of its answers."""

    name: str
    size: str
    dtype: str
    inputs: Any  # arrays on the host
    solve: Callable[[Any, Backend], Any]  # of the inputs on the device
    is_right: Callable[[Any], Any]  # for each problem, given the answer on the host


def trials(count: int, form: Backend) -> Iterator[Trial]:
    """Each has `count` problems, or fewer if they are long."""
    rng = np.random.default_rng(0)
    paper: dict[str, Any] = {"method": "multiplicative", "tol": 1e-2}
    yield _random("D", rng, count, [(40, 8)], "float32", tol=1e-3)
    yield _random("A", rng, count, [(40, 30)], "float64", **paper)
    yield _random("D", rng, count, list(_SIZES), "float32", **paper)
    yield _with_quota(rng, count)
    yield _gradient(rng, count)
    if form == "native":  # the CUDA kernel's rarer paths. The other form would compile for long.
        few = max(count // _LONG, len(_SIZES))
        yield _random("A", rng, few, list(_SIZES), "float64", tol=1e-6)
        yield _random("D", rng, few, [(900, 7)], "float64", **paper)  # beyond shared memory
        yield _random("D", rng, few, [(240, 3)], "float64", ties=True, tol=1e-6)


def _random(
    criterion: CriterionName,
    rng: np.random.Generator,
    count: int,
    sizes: list[tuple[int, int]],
    dtype: str,
    ties: bool = False,
    **options: Any,
) -> Trial:
    """Random rows. The problems take the sizes in turn.

    With `ties` the rows lie on a sphere, so that a search outgrows a GPU thread's first memory.
    """
    k, p = np.resize(sizes, (count, 2)).T
    rows = rng.uniform(-1, 1, (count, k.max(), p.max())).astype(dtype)
    rows *= np.arange(p.max()) < p[:, None, None]
    if ties:
        rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    padded: Any = rows[:, :, None], np.arange(k.max()) < k[:, None], p.astype(np.int32)

    def is_right(found: Solution) -> np.ndarray:
        right = np.zeros(count, bool)
        for first, (own_k, own_p) in enumerate(sizes):
            alike = slice(first, None, len(sizes))
            own = jax.tree.map(lambda leaf, alike=alike: leaf[alike], found)
            right[alike] = _is_certified(rows[alike, :own_k, :own_p], criterion, own)
        return right & (found.efficiency_bound >= 1 - options["tol"] - _SLACK[dtype])

    return Trial(
        name=criterion + ", the paper's method" * ("method" in options) + ", all tied" * ties,
        size=f"{k.max()} x {p.max()}" if len(sizes) == 1 else "mixed",
        dtype=dtype,
        inputs=rows if len(sizes) == 1 else Candidates(*padded),
        solve=lambda inputs, backend: solve(inputs, criterion, backend=backend, **options),
        is_right=is_right,
    )


def _is_certified(rows: np.ndarray, criterion: CriterionName, found: Solution) -> np.ndarray:
    """Whether the value is that of the weights, and the equivalence theorem gives the bound."""
    slack, (k, p) = _SLACK[rows.dtype.name], rows.shape[1:]
    weights = np.asarray(found.weights, float)[:, :k]
    is_design = found.converged & (weights >= 0).all(1) & (abs(weights.sum(1) - 1) <= slack)
    weights = np.where(is_design[:, None], weights, 1 / k)
    information = (rows * weights[..., None]).mT @ rows
    inverse = np.linalg.pinv(information, hermitian=True)
    if criterion == "D":
        error = (found.value - np.linalg.slogdet(information).logabsdet) / p
        sensitivities = (rows @ inverse * rows).sum(2) / p
    else:
        variance = np.trace(inverse, axis1=1, axis2=2)
        error = found.value / variance - 1
        sensitivities = ((rows @ inverse) ** 2).sum(2) / variance[:, None]
    is_true = found.efficiency_bound <= 1 / sensitivities.max(1) + slack
    return is_design & is_true & (abs(error) <= slack)


def _with_quota(rng: np.random.Generator, count: int) -> Trial:
    """A line on [−s, s] with a fifth of the runs above 0 has det M = 0.65 s² at best."""
    x, scales = np.arange(-10, 11) / 10, rng.uniform(0.5, 2, count)
    rows = np.stack([np.ones((count, len(x))), np.outer(scales, x)], -1)
    quota = [AtMost(x > 0, 0.2)]

    def is_right(found: Solution) -> Any:
        is_optimal = abs(found.value - np.log(0.65 * scales**2)) <= 4e-6
        is_feasible = found.weights @ (x > 0) <= 0.2 + 1e-9
        return is_optimal & is_feasible & found.converged & (found.efficiency_bound <= 1)

    return Trial(
        name="D with a quota",
        size="21 x 2",
        dtype="float64",
        inputs=rows,
        solve=lambda inputs, backend: solve(inputs, constraints=quota, backend=backend),
        is_right=is_right,
    )


def _gradient(rng: np.random.Generator, count: int) -> Trial:
    """With as many candidates as parameters, A's weights are as the norms of X⁻¹'s columns."""
    rows = np.eye(4) + rng.uniform(-0.2, 0.2, (count, 4, 4))
    direction, step = rng.normal(size=rows.shape), 1e-5

    def first_weight(at: np.ndarray) -> np.ndarray:
        norms = np.linalg.norm(np.linalg.inv(at), axis=1)
        return norms[:, 0] / norms.sum(1)

    rise = first_weight(rows + step * direction) - first_weight(rows - step * direction)

    def gradient(inputs: jax.Array, backend: Backend) -> jax.Array:
        return jax.grad(lambda x: solve(x, "A", backend=backend).weights[:, 0].sum())(inputs)

    return Trial(
        name="A, a weight's gradient",
        size="4 x 4",
        dtype="float64",
        inputs=rows,
        solve=gradient,
        is_right=lambda found: abs((found * direction).sum((1, 2)) - rise / (2 * step)) <= 1e-4,
    )
