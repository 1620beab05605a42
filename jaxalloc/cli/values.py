"""The values of the flags, from the text that users type."""

import argparse
import re

Guess = float | tuple[float, float]


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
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


def guesses(text: str, flag: str) -> dict[str, Guess]:
    return {name: guess(value, flag) for name, value in pairs(text, flag).items()}


def beta(text: str) -> dict[str, Guess] | list[Guess]:
    return (
        guesses(text, "--beta") if "=" in text else [guess(item, "--beta") for item in items(text)]
    )


def runs(text: str) -> int | str | range:
    """N, auto, or FIRST:LAST:STEP."""
    if text == "auto":
        return text
    try:
        first, *rest = map(int, text.split(":"))
        sizes = range(first, rest[0] + 1, *rest[1:]) if rest else first
    except (ValueError, TypeError) as error:
        raise argparse.ArgumentTypeError(
            f"takes a number, auto, or FIRST:LAST:STEP, not {text!r}"
        ) from error
    if isinstance(sizes, range) and (not sizes or sizes[200:]):
        raise argparse.ArgumentTypeError(
            f"{text} must give 1 to 200 numbers of runs, in rising order"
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
