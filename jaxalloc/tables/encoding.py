"""Turn saved text, in any encoding and with any line ending, into plain UTF-8."""

import codecs
import re
import warnings

from jaxalloc._extras import optional

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)


def as_utf8(content: bytes, encoding: str | None, name: str) -> bytes:
    """`encoding` is detected if it is None. `name` is for a warning."""
    encoding = encoding or next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is not None or not content.isascii():
        try:
            text = content.decode(encoding or "utf-8")
        except (UnicodeDecodeError, LookupError) as error:
            if encoding is not None:
                raise ValueError(
                    f"it cannot be read as {encoding} ({error}); try another --encoding"
                ) from error
            text = _guess_code_page(content, name)
        content = text.lstrip("\ufeff").encode()
    if b"\0" in content:
        raise ValueError("it is not text, xlsx or Parquet; if it is text, name its --encoding")
    if b"\r\r" in content:
        content = re.sub(rb"\r+\n", b"\n", content)
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")


def _guess_code_page(content: bytes, name: str) -> str:
    detector = optional("charset_normalizer", "Reading a file that is not UTF-8")
    windows = [f"cp{page}" for page in _CODE_PAGES]
    lines = dict.fromkeys(line for line in content.splitlines() if not line.isascii())
    matches = list(detector.from_bytes(b"\n".join(list(lines)[:2000]), cp_isolation=windows))
    # A few accents or unit signs cannot tell code pages apart; Western text is then the likeliest.
    western = not re.search(rb"[\x80-\xff]{3}", content) or not matches
    guesses = [match.encoding for match in matches]
    for encoding in ["cp1252", *guesses] if western else guesses:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        warnings.warn(
            f"{name} is not UTF-8 and was read as {encoding}; if its text looks wrong, "
            "use --encoding",
            stacklevel=2,
        )
        return text
    raise ValueError("its encoding could not be detected; name it with --encoding")
