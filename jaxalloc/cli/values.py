"""The values of the flags, from the text that users type."""

import argparse
import re

Guess = float | tuple[float, float]
_MOST_SIZES = 200
_GROUPED = r"[1-9]\d{0,2}(,\d{3})+"


def number_or_name(text: str) -> float | str:
    try:
        return float(text.replace(",", "") if re.fullmatch(_GROUPED, text) else text)
    except ValueError:
        return text


def items(text: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    return [item.strip() for item in re.split(r",(?![^\[(]*[\])])", text)]


def pairs(text: str, flag: str) -> dict[str, str]:
    found = [item.rpartition("=") for item in items(text)]
    if not all(name and value for name, _, value in found):
        raise ValueError(f"{flag} takes NAME=VALUE pairs with commas between them, not {text!r}")
    return {name.strip().strip("`"): value.strip() for name, _, value in found}


def numbers(text: str, flag: str) -> dict[str, float]:
    return {name: number(value, flag) for name, value in pairs(text, flag).items()}


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError as error:
        raise ValueError(f"{flag} holds {text!r}, which is not a number") from error


def guess(text: str, flag: str) -> Guess:
    """A number, or a range such as 10:40."""
    low, colon, high = text.partition(":")
    return (number(low, flag), number(high, flag)) if colon else number(text, flag)


def guesses_in(texts: list[str] | None, flag: str) -> dict[str, Guess] | None:
    """By name, from a flag that may be given several times."""
    if not texts:
        return None
    return {name: guess(value, flag) for name, value in pairs(",".join(texts), flag).items()}


def beta(text: str) -> dict[str, Guess] | list[Guess] | None:
    if "=" in text:
        return guesses_in([text], "--beta")
    return [guess(item, "--beta") for item in items(text)]


def runs(text: str) -> int | str | list[int]:
    """N, auto, or several sizes: FIRST:LAST:STEP or A,B,C."""
    if text == "auto":
        return text
    if re.fullmatch(r"[1-9],[1-9]\d\d", text):
        raise argparse.ArgumentTypeError(
            f"{text} could be one number or two. Write {text.replace(',', '')}, or "
            f"'{text.replace(',', ', ')}'"
        )
    try:
        if re.fullmatch(r"[1-9]\d{0,2}(,0\d\d)+", text):  # thousands, since no size is 000
            return int(text.replace(",", ""))
        if ":" not in text:
            return int(text) if "," not in text else _sizes(list(map(int, text.split(","))), text)
        first, last, *step = map(int, text.split(":"))
        return _sizes(list(range(first, last + 1, *step)[: _MOST_SIZES + 1]), text)
    except (ValueError, TypeError) as error:
        raise argparse.ArgumentTypeError(
            f"takes a number, auto, a list such as 8,12,16, or FIRST:LAST:STEP, not {text!r}"
        ) from error


def _sizes(sizes: list[int], text: str) -> list[int]:
    if not 1 <= len(sizes) <= _MOST_SIZES:
        raise argparse.ArgumentTypeError(
            f"{text} must give 1 to {_MOST_SIZES} numbers of runs, with FIRST no more than LAST"
        )
    return sizes


def blocks(text: str) -> int | list[int]:
    """Their number, or their sizes."""
    try:
        return [int(size) for size in text.split(",") if size] if "," in text else int(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(
            f"takes a number, or sizes such as 4,4,6, not {text!r}"
        ) from error
