"""Writing a file so that it is either complete or untouched."""

import os
import uuid
from pathlib import Path

SCRATCH_PREFIX = ".writing-"


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` with `content`. A crash or a full disk leaves what was there before."""
    scratch = path.with_name(f"{SCRATCH_PREFIX}{uuid.uuid4().hex}")
    try:
        with scratch.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)
