"""Wording shared by error messages."""

import difflib
from collections.abc import Iterable


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known names closest to `name`, or else lists them."""
    names = list(known)
    folded = {known_name.casefold(): known_name for known_name in names}
    close = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded)]
    close += [n for n in names if n.casefold().startswith(name.casefold()) and n not in close]
    close.sort(key=lambda known_name: known_name.casefold() != name.casefold())
    if close:
        return f"Did you mean {' or '.join(map(repr, close[:3]))}?"
    return (
        f"The choices are {', '.join(map(repr, names[:30]))}{', ...' if len(names) > 30 else ''}."
    )
