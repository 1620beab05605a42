"""The inner arithmetic, for one problem in `jax.numpy` and for a batch in C++."""
