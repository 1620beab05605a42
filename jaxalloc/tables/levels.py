"""The levels of a category: their labels, and which one a user means."""

import contextlib
import datetime
import difflib
import re
import unicodedata
import warnings
from collections.abc import Hashable, Sequence

import numpy as np

_CLOSE = 0.5  # of the letters in common: 'Pb' is close to 'Pd'


def level_name(level: object) -> str:
    """A category's label: 2 and 2.0 are the same level."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return unicodedata.normalize("NFC", str(level)).strip()


def find_level(label: str, levels: Sequence[str]) -> int | None:
    """The position of the level, or of the only one that is the same number, date or time."""
    if label in levels:
        return levels.index(label)
    meaning = _meaning(label)
    same = [index for index, level in enumerate(levels) if _meaning(level) == meaning]
    return same[0] if len(same) == 1 else None


def look_alike(label: str, levels: Sequence[str]) -> str | None:
    """A level that differs from `label` only in case, spaces or punctuation."""
    key = _bare(label)
    return next((level for level in levels if key and _bare(level) == key), None)


def is_near(label: str, levels: Sequence[str]) -> bool:
    """Whether `label` is likely to be one of the levels, mistyped."""
    key, keys = _bare(label), [_bare(level) for level in levels]
    begun = any(known.startswith(key) or key.startswith(known) for known in keys if known)
    return begun or bool(difflib.get_close_matches(key, keys, cutoff=_CLOSE))


def warn_of_look_alikes(name: str, levels: list[str]) -> None:
    """Warn if two levels may be one level typed two ways. Both may be meant, as AA and Aa."""
    seen: dict[str, str] = {}
    for level in levels:
        key = _bare(level)
        if key and seen.setdefault(key, level) != level:
            warnings.warn(
                f"column {name!r} has the levels {seen[key]!r} and {level!r}, which are taken to "
                "be different; if they are the same, spell them alike",
                stacklevel=2,
            )


def _bare(level: str) -> str:
    plain = re.sub(r"\x1b\[[\d;]*m|</?\w+>", "", unicodedata.normalize("NFKC", level).casefold())
    return "".join(c for c in plain if c.isprintable() and c != " ").strip(".,;:*_'\"")


def _meaning(label: str) -> Hashable:
    """What a label stands for, in whichever way a program has written it."""
    if label.casefold() in ("true", "false"):
        return label.casefold()
    with contextlib.suppress(ValueError):
        return float(label)
    with contextlib.suppress(ValueError):
        return datetime.datetime.fromisoformat(label)
    if clock := re.fullmatch(r"(?:(\d+) days?,? )?(\d+):(\d\d)(?::(\d\d))?", label):
        days, hours, minutes, seconds = (int(part or 0) for part in clock.groups())
        return 24 * days + hours, minutes, seconds
    return " ".join(label.split())
