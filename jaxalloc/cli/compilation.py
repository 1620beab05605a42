"""Keep the command line's compiled programs between runs. The library itself changes no setting."""

import contextlib
import importlib.metadata
import os
import re
import sys
from pathlib import Path

MAX_CACHE_BYTES = 100 * 10**6
CACHE_TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"
"""How JAX's warnings about its cache begin."""


def silence_xla() -> None:
    """XLA logs harmless things as errors, such as loading a program. Failures still raise."""
    if "jax" not in sys.modules:
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def speed_up_compilation() -> None:
    """Set JAX's own variables, unless the user has. They are read when JAX is first imported."""
    if "jax" in sys.modules:
        return
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        # Its older code generator compiles these programs in half the time, and runs them as fast.
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ.setdefault("XLA_FLAGS", flags)
    with contextlib.suppress(OSError, RuntimeError):  # the command works without a cache
        cache = _folder()
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            _trim(cache)
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def heal_cache(warning: str) -> bool:
    """If JAX warns of an entry in our cache, remove it, and return True.

    JAX writes entries in place and never repairs one that was cut short. It warns before it
    compiles the program afresh, so once the damaged entry is gone it stores a sound one.
    """
    trouble = re.match(CACHE_TROUBLE, warning)
    if not trouble or os.environ.get("JAX_COMPILATION_CACHE_DIR") != str(_folder()):
        return False
    with contextlib.suppress(OSError):
        for entry in _folder().iterdir():
            if entry.name.startswith(f"{trouble[2]}-"):
                entry.unlink(missing_ok=True)
    return True


def _folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxalloc"


def _trim(cache: Path) -> None:
    """Remove the entries that were used longest ago, down to the limit."""
    entries = [(entry.stat(), entry) for entry in cache.glob("*-cache")]
    kept = 0
    for facts, entry in sorted(entries, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        kept += facts.st_size
        if kept > MAX_CACHE_BYTES:
            entry.unlink(missing_ok=True)
