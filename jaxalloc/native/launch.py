"""What a launch on a grid of threads needs beside its problems, whichever method it runs.

`threads.py` plans the certified method's launches, and `warps.py` those of the paper's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxalloc._batching import batch_size
from jaxalloc.problem.information import Information

WARP = 32
QUEUES = 4
MOST_BYTES_EACH = 1 << 20  # a problem that usually needs more keeps the `jax.numpy` form
MOST_BYTES = 1 << 31  # of scratch, for the whole launch

COUNTERS = jax.ShapeDtypeStruct((QUEUES,), np.uint32)  # `claimed` in cpp/platform/grid/launch.h


class Launch(NamedTuple):
    """These follow the solve's own, in the order in which cpp/platform/grid/binding.cc reads."""

    arguments: list[ArrayLike | None]
    buffers: list[jax.ShapeDtypeStruct]
    settings: dict[str, np.generic]


def true_sizes(candidates: Information) -> tuple[Array, Array]:
    """Each problem's k and p, without masked candidates and padding."""
    k = jnp.atleast_1d(candidates.present.sum(-1, dtype=np.int32))
    p = jnp.atleast_1d(candidates.own_p)
    p = p.reshape(len(p), -1).max(1)  # over the scenarios, if any
    return k, p.clip(1, candidates.p)  # the kernel reports a p that makes no sense


def by_size(candidates: Information, count: int, lanes: ArrayLike = 0) -> Array | None:
    """The problems from the most `lanes` and the largest down, so that a warp's are alike.

    None if all are of one size.
    """
    if batch_size((candidates.mask, candidates.parameters)) == 1:
        return None
    k, p = true_sizes(candidates)
    size = (lanes * (candidates.p + 1) + p) * (candidates.k + 1) + k
    return jnp.argsort(jnp.broadcast_to(size, count), descending=True).astype(np.int32)
