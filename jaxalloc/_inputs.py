"""Turn what users pass into arrays, without changing a number on the way in.

With x64 off, JAX wraps an int64 array to int32 as it enters `jit`. So integers become floats, or
are clipped to int32, here on the host.
"""

import math
import numbers
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxalloc._typing import ArrayLike, DataFrame, Rows

MAX_ENTRIES = 500_000_000
"""The most numbers that one problem's candidates may hold (4 GB in float64)."""
MAX_PARAMETERS = 2000

_INT32 = np.iinfo(np.int32)


def as_array(value: Rows, name: str) -> np.ndarray | Array:
    """`value` as a NumPy or JAX array of real numbers, copying nothing that already is one."""
    array = value if isinstance(value, jax.Array | np.ndarray) else _converted(value, name)
    if array.dtype == object:
        array = _unboxed(np.asarray(array), name)
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values")
    return array


def as_floats(value: Rows, name: str) -> np.ndarray | Array:
    """As `as_array`, but safe to pass through `jit`: integers on the host become floats."""
    array = as_array(value, name)
    if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
        return array.astype(float)
    return array


def as_real(value: Rows, name: str, dtype: DTypeLike | None = None) -> Array:
    """`value` as a float32 or float64 JAX array: of `dtype` if given, else of its own."""
    array = as_floats(value, name)
    return jnp.asarray(array, real_dtype(array, name) if dtype is None else dtype)


def real_dtype(array: np.ndarray | Array, name: str) -> np.dtype:
    """float32 or float64: what JAX would compute with for this array."""
    floating = jnp.issubdtype(array.dtype, jnp.floating)
    if floating and array.dtype.itemsize not in (4, 8):
        raise TypeError(f"{name} must be float32 or float64, not {array.dtype}; use astype")
    return jax.dtypes.canonicalize_dtype(array.dtype if floating else float)


def as_whole(value: ArrayLike, name: str) -> np.ndarray | Array:
    """`value` as int32. A number outside that range becomes the nearest one inside it."""
    if isinstance(value, int) and not isinstance(value, bool):
        return np.asarray(min(max(value, _INT32.min), _INT32.max), np.int32)
    array = as_array(value, name)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must be a whole number (an integer), not {array.dtype}")
    if array.dtype == np.int32:
        return array
    own = np.iinfo(array.dtype)
    return array.clip(max(own.min, _INT32.min), min(own.max, _INT32.max)).astype(np.int32)


def check_entries(shape: tuple[int, ...], name: str) -> None:
    """Refuse a problem of this shape, batch axes excluded, before anything is allocated."""
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"{name} of shape {shape} hold {math.prod(shape):,} numbers; the limit for one "
            f"problem is {MAX_ENTRIES:,}. Use a coarser grid, then refine it near the support"
        )


def check_product(core: tuple[int, ...], **batches: tuple[int, ...]) -> None:
    """Refuse a model's result before it is formed: each input may be small, and it too large."""
    check_batches(**batches)
    shape = (*jnp.broadcast_shapes(*batches.values()), *core)
    if math.prod(shape) > MAX_ENTRIES:
        raise ValueError(
            f"the model's candidates would have the shape {shape}, and hold "
            f"{' × '.join(f'{size:,}' for size in shape)} = {math.prod(shape):,} numbers; the "
            f"limit is {MAX_ENTRIES:,}. Use fewer planning values or points, or take them in parts"
        )


def declared_shape(value: object) -> tuple[int, ...]:
    """The shape of an array, table or sparse matrix, before it is converted; () for a list."""
    return tuple(getattr(value, "shape", ()))


def check_candidates(shape: tuple[int, ...], own_axes: int, name: str) -> None:
    """Refuse candidates that are past a limit. One problem has the last `own_axes` of the shape."""
    if len(shape) < own_axes:
        return
    check_entries(shape[-own_axes:], name)
    if shape[-1] > MAX_PARAMETERS:
        raise ValueError(
            f"the candidates have {shape[-1]:,} parameters; the limit is {MAX_PARAMETERS:,}. "
            "Check that the last two axes are (candidates, parameters)"
        )


def check_batches(**shapes: tuple[int, ...]) -> None:
    """Raise unless the named leading axes broadcast."""
    try:
        jnp.broadcast_shapes(*shapes.values())
    except ValueError as error:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
        raise ValueError(f"the leading (batch) axes do not broadcast: {listed}") from error


def check_whole(value: object, name: str, least: int, most: float = math.inf) -> None:
    """Raise unless `value` is an integer within the limits."""
    if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
        span = f"from {least} to {most:,}" if most < math.inf else f"of at least {least}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")


def one_of(value: object, name: str, choices: Sequence[str]) -> None:
    """Raise unless `value` is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _converted(value: object, name: str) -> np.ndarray | Array:
    if hasattr(value, "toarray") and hasattr(value, "shape"):
        check_entries(value.shape, name)
        return np.asarray(value.toarray())
    if hasattr(value, "dtypes") and hasattr(value, "to_numpy"):
        return _from_pandas(value, name)
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        leaves = jax.tree.leaves(value)
        huge = any(
            isinstance(leaf, numbers.Integral) and abs(int(leaf)) > _INT32.max for leaf in leaves
        )
        return jnp.asarray(value, float if huge else None)
    except ValueError as error:
        raise ValueError(
            f"{name} must be a rectangular array; for problems of different sizes use ja.stack"
        ) from error


def _from_pandas(table: DataFrame, name: str) -> np.ndarray:
    """A table or a column. Mixed and nullable columns would otherwise become objects."""
    array = np.asarray(table)
    if array.dtype != object or not hasattr(table, "iloc"):
        return array
    columns = table.dtypes.items() if table.ndim == 2 else [(table.name, table.dtype)]
    kinds = {column: dtype.kind for column, dtype in columns}
    if set(kinds.values()) <= set("biuf"):
        return table.to_numpy(float, na_value=np.nan)
    for position, column in enumerate(table.columns if table.ndim == 2 else ()):
        _unboxed(array[:, position], f"column {column!r} of {name}")
    return array


def _unboxed(array: np.ndarray, name: str) -> np.ndarray:
    """Floats from Python objects, such as integers too large for int64, or fractions."""
    for item in array.flat:
        if isinstance(item, complex) or not isinstance(item, numbers.Number | np.bool_):
            raise TypeError(
                f"{name} must hold real numbers, not {item!r}; for categories use "
                "pandas.get_dummies, or ja.design"
            )
    return array.astype(float)
