"""Wording shared by messages and accounts."""

import difflib
import html
import math
from collections.abc import Iterable, Sequence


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


def some_of(names: Sequence[str], most: int) -> str:
    """The first `most` names, and a count of the rest."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a terminal does not obey them."""
    return "".join(c if c.isprintable() or c == "\u00a0" else repr(c)[1:-1] for c in text)


def at_least(bound: float) -> str:
    """A bound on an efficiency as a percentage, never rounded up."""
    digits = 4 if bound > 0.9999 else 2
    return f"{math.floor(bound * 10 ** (digits + 2)) / 10**digits:.{digits}f}%"


def as_html(facts: Iterable[tuple[str, str]], table: str, legend: Iterable[str] = ()) -> str:
    """Labelled sentences over a table that is HTML already.

    The classes keep a notebook from reading the text between two dollar signs as mathematics.
    """
    left = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
        for label, text in facts
    )
    below = "".join(f"<p>{html.escape(line)}</p>" for line in legend)
    return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{table}{below}</div>'
