"""Keep the command line's compiled programs between runs. The library itself changes no setting."""

import importlib.metadata
import os
import sys
from pathlib import Path


def speed_up_compilation() -> None:
    """Set JAX's own variables, unless the user has. They are read when JAX is first imported."""
    if "jax" in sys.modules:
        return
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        # Its older code generator compiles these programs in half the time, and runs them as fast.
        flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
        os.environ.setdefault("XLA_FLAGS", flags)
    try:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxalloc"
        cache.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(cache, os.W_OK):
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
