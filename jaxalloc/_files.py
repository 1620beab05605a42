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


def check_destination(path: str | os.PathLike[str], endings: tuple[str, ...]) -> str:
    """The file's ending. Raises unless it is one of `endings`, in a folder that exists."""
    file = Path(path)
    if file.suffix.lower() not in endings:
        raise ValueError(f"{path} must end in {' or '.join(endings)}")
    if file.is_dir() or not file.parent.is_dir() or not os.access(file.parent, os.W_OK):
        raise ValueError(f"cannot write {path}: name a file in an existing, writable folder")
    return file.suffix.lower()
