"""Random problems, drawn on the device. Each depends only on the seed, k, p and its replicate.

Stored studies are resumed by later releases, so the numbers drawn here must never change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalloc.candidates import Candidates
from jaxalloc.study.engine.keys import root_key

_CHUNK = 64  # numbers from one key: all sizes then share one call, and padding draws nothing


class Drawn(NamedTuple):
    """A padded batch with leading axes (replicates, sizes)."""

    candidates: Candidates
    random_start: Array


def draw(
    words: Array, replicates: Array, sizes: Sequence[tuple[int, int]], distribution: str, dtype: str
) -> Drawn:
    """A size's stream of U(0,1) numbers gives its k×p entries by rows, then k starting weights."""
    k, p = np.array(sizes).T
    chunks = -(-(k * p + k) // _CHUNK)
    first = (np.cumsum(chunks) - chunks) * _CHUNK
    positions = np.concatenate([np.arange(n) for n in chunks])
    labels = np.stack([k.repeat(chunks), p.repeat(chunks), positions])

    def chunk(replicate: Array, label: Array) -> Array:
        path = jnp.concatenate([replicate[None].astype(label.dtype), label])
        key = jax.lax.scan(
            lambda key, n: (jax.random.fold_in(key, n), None), root_key(words), path
        )[0]
        return jax.random.uniform(key, (_CHUNK,), dtype, minval=jnp.finfo(dtype).tiny)

    with jax.threefry_partitionable(True):
        chunks_of = jax.vmap(jax.vmap(chunk, (None, 1)), (0, None))
        stream = chunks_of(replicates, jnp.asarray(labels, jnp.uint32)).reshape(len(replicates), -1)
    entries = 2 * stream - 1 if distribution == "uniform" else jax.scipy.special.ndtri(stream)

    row, column = np.arange(k.max()), np.arange(p.max())
    mask = row < k[:, None]
    inside = mask[:, :, None] & (column < p[:, None, None])
    at = first[:, None, None] + row[:, None] * p[:, None, None] + column
    rows = jnp.where(inside, entries[:, np.where(inside, at, 0)], 0)
    start = jnp.where(mask, stream[:, np.where(mask, (first + k * p)[:, None] + row, 0)], 0)
    # Otherwise XLA spends seconds working out, for every replicate, all that follows from these.
    mask, p = jax.lax.optimization_barrier((mask, p.astype(np.int32)))
    return Drawn(Candidates(rows[..., None, :], mask, p), start)
