"""Optional dependencies, imported only when they are used."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def optional(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. "
            f'Run: pip install "jaxalloc[all]"   (or only this one: pip install {package})'
        ) from error
