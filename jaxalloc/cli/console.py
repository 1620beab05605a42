"""Standard output in an encoding that may lack some of the user's characters."""

import codecs
import io
import sys
import warnings


def escape_unencodable() -> None:
    """Print such a character as its code, as Python does on standard error, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def write_data(text: str) -> None:
    """Write text that a program will read. If it cannot be encoded unchanged, it goes as UTF-8."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.isatty() or _fits(text, stream.encoding):
        stream.write(text)
        return
    warnings.warn(
        f"the output is in UTF-8, since {stream.encoding} lacks some of its characters",
        stacklevel=2,
    )
    stream.flush()
    stream.buffer.write(codecs.BOM_UTF8 + text.encode(errors="backslashreplace"))


def _fits(text: str, encoding: str) -> bool:
    try:
        return text.encode(encoding).decode(encoding) == text  # cp932 swaps some for look-alikes
    except UnicodeError:
        return False
