"""Signals that arrive at an exact moment, so that no test depends on timing."""

import contextlib
import gc
import signal

plainly = signal.raise_signal


def while_collecting(number):
    """In a callback of the garbage collector, such as JAX's. Python discards what it raises."""

    def callback(*_):
        signal.raise_signal(number)

    gc.callbacks.append(callback)
    gc.collect(0)
    gc.callbacks.remove(callback)


def under_a_bare_except(number):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


def reported_as_a_failure(number):
    """As native code does, which puts its own exception in the place of any other."""
    try:
        signal.raise_signal(number)
    except KeyboardInterrupt:
        raise RuntimeError("the call failed") from None
