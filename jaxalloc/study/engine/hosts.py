"""What the processes of a `jax.distributed` run say to each other. Alone, each is a no-op."""

import contextlib
import json
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np

T = TypeVar("T")
_SPACE = ord(" ")


def gather(value: T) -> list[T]:
    """Every process's JSON-ready `value`, in order. It also waits for all of them."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(json.dumps(value).encode(), np.uint8)
    try:
        longest = int(process_allgather(np.int32(len(message))).max())
        padded = np.pad(message, (0, longest - len(message)), constant_values=_SPACE)
        rows = process_allgather(padded)
    except (ValueError, jax.errors.JaxRuntimeError) as error:  # Gloo's failures come as either
        raise ConnectionError(
            f"another process was lost ({str(error).splitlines()[0]}). "
            "If the run has a folder, the same command resumes it"
        ) from error
    return [json.loads(row.tobytes()) for row in rows]


class Pace:
    """Keeps the hosts near each other, since a wait of 30 minutes counts as a lost process."""

    def __init__(self) -> None:
        self._loss: ConnectionError | None = None

    def wait(self) -> None:
        """Wait for the others. Once one is lost, this host finishes its share alone."""
        if self._loss is None:
            try:
                gather(None)
            except ConnectionError as error:
                self._loss = error

    def check(self) -> None:
        """Raise if a process was lost."""
        if self._loss is not None:
            raise self._loss


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """If any process fails in this block, all of them raise, and none is left waiting."""
    try:
        yield
    except (ValueError, OSError, ImportError) as error:
        gather(str(error))
        raise
    for index, message in enumerate(gather(None)):
        if message is not None:
            raise ValueError(f"process {index} stopped: {message}")
