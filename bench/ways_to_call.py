"""Each kind of problem, called in each way: values and derivatives must not depend on the way.

Two of the ways need two devices, so run `disagreements` in a process that has them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxalloc as ja

TWO_DEVICES = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
POINTS = np.linspace(-1, 1, 21)
ROWS = np.vander(POINTS, 3, increasing=True)
COSTS = 2 + POINTS
TIMES = np.array([0.1, 0.6])  # no support may change within a step of these
_STEP = 1e-4
_ALLOWED = {"float64": 2e-5, "float32": 2e-3}
_VALUES_ALLOWED = {"float64": 2e-5, "float32": 5e-2}  # a worst case's default tol is 1e-2


def _tilted(t):
    return ROWS.astype(t.dtype) * jnp.exp(t[..., None] * POINTS.astype(t.dtype))[..., None]


def _rows(t):
    return ROWS.astype(t.dtype)


def _scenarios(t):
    return jnp.stack([_tilted(t), _tilted(-2 * t)], -3)


# Each gives the arguments of `solve` for a number t, or for a batch of them. Where only a limit
# depends on t, only that limit is sharded on a mesh.
KINDS = {
    "plain": lambda t: {"candidates": _tilted(t), "criterion": "A"},
    "bounds": lambda t: {"candidates": _rows(t), "criterion": "A", "upper": 0.3 + t[..., None] / 9},
    "total": lambda t: {"candidates": _rows(t), "criterion": "A", "total": 2 + t, "upper": 0.9},
    "constraints": lambda t: {
        "candidates": _tilted(t),
        "criterion": "A",
        "constraints": [ja.AtMost(COSTS, 1.6 + t / 9)],
    },
    "free total": lambda t: {
        "candidates": _rows(t),
        "constraints": [ja.AtMost(COSTS, 20 + t), ja.AtMost(POINTS < 0, 4)],
        "total": None,
    },
    "average": lambda t: {
        "candidates": ja.average(_scenarios(t), jnp.stack([t / 2, 1 - t / 2], -1)),
        "criterion": "A",
    },
    "worst case": lambda t: {"candidates": ja.worst_case(_scenarios(t)), "criterion": "A"},
    # On the whole grid two neighbours tie to 1e-4, which is finer than float32 settles under E.
    "E": lambda t: {"candidates": _tilted(t)[..., ::2, :], "criterion": "E"},
    "Largest": lambda t: {
        "candidates": _rows(t),
        "criterion": ja.Largest(_tilted(t)[..., [0, 8, 18], :]),
    },
    "list of criteria": lambda t: {
        "candidates": ja.average(_scenarios(t), jnp.stack([t / 2, 1 - t / 2], -1)),
        "criterion": ["D", "E"],
    },
    "floors": lambda t: {
        "candidates": _rows(t),
        "constraints": [ja.Floor(_tilted(t)[..., :2], "A", 0.9 + t / 20)],
    },
    "many free weights": lambda t: {
        "candidates": _tilted(t)[..., ::10, :].repeat(20, -2),
        "criterion": "A",
        "constraints": [ja.AtMost(COSTS[::10].repeat(20), 1.6 + t / 9)],
    },
}


def _outcome(kind, backend, t, **options):
    found = ja.solve(**KINDS[kind](t), backend=backend, **options)
    fields = (found.weights, found.value[..., None], found.prices, found.least_favourable)
    return jnp.stack([_mixed(field) for field in fields if field is not None], -1)


def _mixed(array):
    """One number in which each entry of the last axis has a part."""
    return (array * np.cos(np.arange(array.shape[-1]) ** 2).astype(array.dtype)).sum(-1)


def _forward(function):
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))


def _backward(function):
    """As `_forward`, in reverse mode. Each problem of a batch depends on its own t alone."""

    def both(t):
        values, pull_back = jax.vjp(function, t)
        units = jnp.eye(values.shape[-1], dtype=t.dtype)
        slopes = [pull_back(jnp.zeros_like(values) + unit)[0] for unit in units]
        return values, jnp.stack(slopes, -1)

    return both


def _one_by_one(function, times):
    return tuple(map(np.stack, zip(*map(function, jnp.asarray(times)), strict=True)))


def _in_shard_map(function, times):
    mesh = jax.make_mesh((2,), ("i",), (AxisType.Auto,))
    split = PartitionSpec("i")
    mapped = functools.partial(jax.shard_map, mesh=mesh, in_specs=split, out_specs=split)
    inside = jax.jit(mapped(jax.vmap(_forward(function))))(times)
    outside = jax.jit(_backward(mapped(function)))(times)
    return tuple(np.stack(pair) for pair in zip(inside, outside, strict=True))


def _on_explicit_mesh(function, times):
    mesh = jax.make_mesh((2,), ("i",), (AxisType.Explicit,))
    with jax.set_mesh(mesh):
        sharded = jax.device_put(times, NamedSharding(mesh, PartitionSpec("i")))
        return jax.jit(_backward(function))(sharded)


def _stopped_early(function, times):
    """Its values are those of the second update, but its derivatives are the optimum's."""
    return None, jax.jit(_forward(functools.partial(function, max_iter=2)))(times)[1]


# Each gives the values and their derivatives at the times.
WAYS = {
    "eager": lambda function, times: _one_by_one(_backward(function), times),
    "jit": lambda function, times: _one_by_one(jax.jit(_forward(function)), times),
    "vmap": lambda function, times: jax.jit(jax.vmap(_backward(function)))(times),
    "scan": lambda function, times: jax.jit(_backward(lambda t: jax.lax.map(function, t)))(times),
    "shard_map": _in_shard_map,
    "explicit mesh": _on_explicit_mesh,
    "max_iter": _stopped_early,
}


@functools.cache
def _differences(kind):
    """Values, and their central differences, in float64."""
    times = jnp.asarray(TIMES + _STEP * np.array([[-1], [0], [1]]))
    below, at, above = np.asarray(jax.jit(lambda t: _outcome(kind, "auto", t, tol=1e-11))(times))
    return at, (above - below) / (2 * _STEP)


def disagreements(cases):
    """A line for each (kind, way, backend, dtype) that does not agree with the differences."""
    lines = []
    for kind, way, backend, dtype in cases:
        function = functools.partial(_outcome, kind, backend)
        with jax.enable_x64(dtype == "float64"):
            found = WAYS[way](function, TIMES.astype(dtype))
        parts = zip(("values", "derivatives"), found, _differences(kind), strict=True)
        for name, got, expected in parts:
            allowed = (_VALUES_ALLOWED if name == "values" else _ALLOWED)[dtype]
            if got is not None and not np.allclose(got, expected, rtol=allowed, atol=allowed):
                case = f"{kind}, {way}, {backend}, {dtype}"
                lines.append(f"{case}: {name} {np.asarray(got).tolist()}, not {expected.tolist()}")
    return lines
