"""The definition of every method, in plain `jax.numpy`. `native` is its compiled twin."""
