"""A sweep's root key. Stored sweeps are resumed by later releases, so it must never change."""

import jax
import numpy as np
from jax import Array


def seed_words(seed: int) -> np.ndarray:
    """The seed as the two words of a key."""
    return np.array(divmod(seed, 2**32), np.uint32)


def root_key(words: Array) -> Array:
    """The key of a whole sweep, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")
