"""Parameters by the names that users type."""

import re
from collections.abc import Mapping

import numpy as np

from jaxalloc._text import nearest


def coefficients(named: Mapping[str, float], parameters: list[str]) -> np.ndarray:
    """A vector from values given by parameter name; zero for the others."""
    if not isinstance(named, Mapping):
        raise TypeError(f"give a dictionary from parameter names to numbers, not {named!r}")
    vector = np.zeros(len(parameters))
    for name, value in named.items():
        vector[positions(name, parameters, False)] = value
    return vector


def positions(name: str, parameters: list[str], all_levels: bool) -> list[int]:
    """Where a named parameter is. With `all_levels`, a category's name covers all its levels."""

    def key(text: str) -> list[str]:
        text = re.sub(r"[\s`]", "", str(text)).replace("**", "^").replace("[T.", "[")
        return sorted(re.sub(r"^[CI]\((.*)\)(\[.*\])?$", r"\1\2", part) for part in text.split(":"))

    found = [index for index, known in enumerate(parameters) if key(known) == key(name)]
    if not found and all_levels:
        bare = (re.sub(r"\[[^]]*\]", "", known) for known in parameters)
        found = [index for index, known in enumerate(bare) if key(known) == key(name)]
    if not found:
        raise ValueError(f"the model has no parameter {name!r}. {nearest(str(name), parameters)}")
    return found if all_levels else found[:1]
