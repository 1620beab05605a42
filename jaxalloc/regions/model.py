"""A user's function from points to candidates, called in batches of one shape, so compiled once."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc._arrays import numerics
from jaxalloc._linalg import matrix_root
from jaxalloc._typing import Rows
from jaxalloc.candidates import Candidates, as_candidates, information_of
from jaxalloc.scenarios import Scenarios, candidates_of

Model: TypeAlias = Callable[[Any], Rows | Candidates | Scenarios]

_BATCHES = {0: 64, 1: 64, 2: 256}  # by the number of continuous factors; otherwise the next
_LARGE_BATCH = 1024
_MOST_REMEMBERED = 8
_compiled: dict[bytes, Callable[..., Any]] = {}


def batch_for(factors: int) -> int:
    """About as many points as a step of the search asks for."""
    return _BATCHES.get(factors, _LARGE_BATCH)


def in_batches(function: Callable[[np.ndarray], Array], count: int, size: int) -> np.ndarray:
    """The factors (..., count, r, p), from `function(places)`, which always gets `size` places."""
    batches = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    begun = [function(places) for places in batches]  # JAX works on while the next is handed over
    return np.concatenate([np.asarray(part) for part in begun], -3)[..., :count, :, :]


class Evaluated:
    """`model` is compiled if it is a JAX function. A NumPy one is called as it is."""

    def __init__(self, model: Model, sample: np.ndarray) -> None:
        self._size = len(sample)

        def evaluate(points: Any) -> tuple[Array, Candidates | Scenarios]:
            return _taken_apart(model(points), len(points))

        try:
            self._evaluate = _compiled_for(jax.jit(evaluate), sample)
        except (TypeError, IndexError):  # it needs the points' values; any other cause comes again
            apart = jax.jit(_taken_apart, static_argnums=1)
            self._evaluate = lambda points: apart(_as_tree(model(points)), len(points))
        self._form = jax.device_get(self._evaluate(sample)[1])

    def factors(self, points: np.ndarray) -> np.ndarray:
        """(scenarios, n, r, p), with an axis for scenarios in any case."""
        return in_batches(lambda at: self._evaluate(points[at])[0], len(points), self._size)

    def wrapped(self, factors: np.ndarray) -> Candidates | Scenarios:
        """Such factors, in the form that the model returns."""
        form = self._form
        listed = form._candidates if isinstance(form, Scenarios) else form
        array = factors.mT @ factors if listed._squared else factors
        if isinstance(form, Scenarios):
            return dataclasses.replace(form, _candidates=dataclasses.replace(listed, _array=array))
        return dataclasses.replace(listed, _array=array[0])


def _as_tree(found: Rows | Candidates | Scenarios) -> Any:
    return found if isinstance(found, Candidates | Scenarios) else np.asarray(found, float)


@numerics
def _taken_apart(found: Rows | Candidates | Scenarios, count: int) -> tuple[Array, Any]:
    """The factors, and all the rest. A point that the model masks has no information."""
    form = found if isinstance(found, Scenarios) else as_candidates(found)
    listed = candidates_of(form) if isinstance(form, Scenarios) else information_of(form)
    if listed.array.ndim != 3 + isinstance(form, Scenarios) or listed.k != count:
        raise ValueError(
            "model must return one candidate for each point, for one problem; wrap scenarios in "
            "ja.average or ja.worst_case"
        )
    array = listed.array.astype(float)
    factors = matrix_root(array) if listed.squared else array
    if listed.mask is not None:
        factors = jnp.where(listed.mask[:, None, None], factors, 0)
    bare = Candidates(jnp.zeros(()), None, listed.parameters, listed.squared)
    if not isinstance(form, Scenarios):
        return factors[None], bare
    if form._probabilities is not None:
        factors = jnp.where(form._probabilities[:, None, None, None] == 0, 0, factors)
    return factors, dataclasses.replace(form, _candidates=bare)


def _compiled_for(function: Any, sample: np.ndarray) -> Callable[..., Any]:
    """A recent program if it computes the same, since compiling takes longer than the search."""
    traced = function.trace(sample)
    lowered = traced.lower()
    text = lowered.as_text()  # which holds the values that the model closes over
    if "callback" in text:  # what that calls is not in the text
        return lowered.compile()
    key = hashlib.sha256(f"{text}{lowered.out_tree}".encode()).digest()
    _compiled[key] = _compiled.pop(key) if key in _compiled else lowered.compile()
    if len(_compiled) > _MOST_REMEMBERED:
        del _compiled[next(iter(_compiled))]
    return _compiled[key]
