"""Make sure that Ctrl-C is not lost.

Python raises `KeyboardInterrupt` wherever it happens to be. Often that is the callback that JAX
gives the garbage collector, where exceptions are discarded, or a library's bare `except`.
"""

import contextlib
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from types import FrameType


class _Handler:
    pressed = False

    def __call__(self, _: int, frame: FrameType | None) -> None:
        self.pressed = True
        # A native module may abort the process if its import is interrupted, so that waits.
        callers = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
        if "<frozen importlib._bootstrap>" not in callers:
            raise KeyboardInterrupt


@contextlib.contextmanager
def remembered() -> Iterator[None]:
    """After Ctrl-C, this block ends in `KeyboardInterrupt`, at the next `check` at the latest.

    A program that ignores the signal, or has a handler of its own, is left as it is.
    """
    if _current_handler() is not signal.default_int_handler:
        yield
        return
    handler, report = _Handler(), sys.unraisablehook

    def report_others(discarded: "sys.UnraisableHookArgs") -> None:
        if discarded.exc_type is not KeyboardInterrupt:
            report(discarded)

    try:
        sys.unraisablehook = report_others
        signal.signal(signal.SIGINT, handler)
        yield
    except Exception:  # native code may report the interrupt as a failure of its own
        check()
        raise
    else:
        check()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report


def check() -> None:
    """Raise `KeyboardInterrupt` if Ctrl-C was pressed in the enclosing `remembered` block."""
    handler = _current_handler()
    if isinstance(handler, _Handler) and handler.pressed:
        raise KeyboardInterrupt


def raises_keyboard_interrupt() -> bool:
    """Whether Ctrl-C does so at present. If the program handles it itself, no solve is ended."""
    handler = signal.getsignal(signal.SIGINT)
    return handler is signal.default_int_handler or isinstance(handler, _Handler)


def _current_handler() -> object:
    """None in other threads than the main one, since Ctrl-C is not meant for them."""
    main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if main else None
