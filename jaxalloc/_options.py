"""Options as the caller spells them: flags in the command, and arguments in Python."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

_in_command = ContextVar("in_command", default=False)
_FLAGS = {"ranges": "--range"}  # those that are not named after their argument


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    """Messages that are made inside name flags."""
    token = _in_command.set(True)
    try:
        yield
    finally:
        _in_command.reset(token)


def option(name: str, value: object = None) -> str:
    """The argument `name`, with a value if one is given: `--runs auto`, or `runs='auto'`."""
    if not _in_command.get():
        return f"{name}=" + ("" if value is None else repr(value))
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    return flag if value is None else f"{flag} {value}"


def either(command: str, python: str) -> str:
    """Advice that differs by more than an option's spelling."""
    return command if _in_command.get() else python
