"""The kind of device that code is being traced for. It decides a program's shape, not its answer.

A CPU gains from small arrays and from skipping work. A GPU gains from large arrays, and waits for
the host at every trip of a loop whose length depends on the data, and at every `cond`.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import jax

# `jax.make_user_context` would put this in the key of JAX's caches, but making one empties them
# all, the caller's too. So a jitted function that depends on it takes it as a static argument.
_platform: ContextVar[str | None] = ContextVar("platform", default=None)


@contextlib.contextmanager
def traced_for(platform: str | None) -> Iterator[None]:
    """Shape what is traced inside for this platform, whichever device will run it."""
    token = _platform.set(platform)
    try:
        yield
    finally:
        _platform.reset(token)


def named_platform() -> str | None:
    """What the innermost `traced_for` named."""
    return _platform.get()


def on_cpu() -> bool:
    """Whether the program is to have a CPU's shape."""
    return (named_platform() or jax.default_backend()) == "cpu"
