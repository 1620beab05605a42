"""Standard output in an encoding that may lack some of the user's characters."""

import codecs
import io
import sys
import warnings


def escape_unencodable() -> None:
    """Print such a character as its code, as Python does on standard error, rather than fail."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("jaxalloc", _bytes_or_code)
        sys.stdout.reconfigure(errors="jaxalloc")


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
    stream.buffer.write(codecs.BOM_UTF8 + text.encode(errors="surrogateescape"))


def _bytes_or_code(error: UnicodeError) -> tuple[str | bytes, int]:
    """An argument that the locale could not decode goes out as the bytes that came in."""
    assert isinstance(error, UnicodeEncodeError)
    try:
        return codecs.lookup_error("surrogateescape")(error)
    except UnicodeError:
        return codecs.backslashreplace_errors(error)


def _fits(text: str, encoding: str) -> bool:
    try:
        encoded = text.encode(encoding, "surrogateescape")
        return encoded.decode(encoding, "surrogateescape") == text  # cp932 swaps in look-alikes
    except UnicodeError:
        return False
