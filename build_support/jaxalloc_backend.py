"""The build backend: scikit-build-core, given a compiler, or told to leave the kernels out.

jaxalloc works without its kernels, so an installation goes on if they cannot be built. It fails
instead where they were asked for: by JAXALLOC_KERNELS, JAXALLOC_CUDA or an editable install. Under
CI a missing tool is forgiven, but an error from the compiler is not.
"""

import functools
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, TypeAlias

from scikit_build_core import build as scikit_build
from scikit_build_core.errors import NotFoundError

Settings: TypeAlias = dict[str, Any] | None

# Zig's own wheel holds Clang, a linker and the C++ library, and needs nothing from the system.
ZIG = "ziglang>=0.17,<0.18"

_CHOICES = ("host", "all", "none")
_NO_KERNELS = {"wheel.cmake": "false", "wheel.platlib": "true"}  # the wheel keeps its tag
_PROBE = """
#include <optional>
#if defined(_WIN32) && !defined(__clang__)
#error GCC cannot align the stack for AVX on Windows
#endif
using Pair = double __attribute__((vector_size(16)));
int main() { return std::optional<Pair>().has_value(); }
"""

build_sdist = scikit_build.build_sdist
get_requires_for_build_sdist = scikit_build.get_requires_for_build_sdist


def get_requires_for_build_wheel(config_settings: Settings = None) -> list[str]:
    """CMake, Ninja and Zig, each only if the machine has nothing to serve in its place."""
    if _choice() == "none":
        return []
    _prefer_ninja()
    tools = scikit_build.get_requires_for_build_wheel(config_settings)
    return tools if _system_compiler() else [*tools, ZIG]


get_requires_for_build_editable = get_requires_for_build_wheel


def prepare_metadata_for_build_wheel(
    metadata_directory: str, config_settings: Settings = None
) -> str:
    settings = (config_settings or {}) | _NO_KERNELS | {"build-dir": ""}
    return scikit_build.prepare_metadata_for_build_wheel(metadata_directory, settings)


prepare_metadata_for_build_editable = prepare_metadata_for_build_wheel


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    settings = _with_toolchain(config_settings, _kernels_are_required())
    try:
        return scikit_build.build_wheel(wheel_directory, settings, metadata_directory)
    except NotFoundError as error:  # a tool is there, but too old
        if _kernels_are_required():
            raise
        _say_left_out(f"a tool is missing ({error})")
    except SystemExit:  # CMake failed, and has said why
        if _kernels_are_required() or _is_set("CI"):
            raise
        _say_left_out("they did not compile")
    return scikit_build.build_wheel(wheel_directory, settings | _NO_KERNELS, metadata_directory)


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    settings = _with_toolchain(config_settings, required=True)
    return scikit_build.build_editable(wheel_directory, settings, metadata_directory)


def _with_toolchain(given: Settings, required: bool) -> dict[str, Any]:
    """The caller's settings, with a compiler in CXX, or with no CMake step if a tool is missing."""
    settings = dict(given or {})
    if not os.access(".", os.W_OK):
        settings.setdefault("build-dir", "")  # a temporary one
    if _choice() == "none":
        return settings | _NO_KERNELS
    _prefer_ninja()
    compiler = _system_compiler() or _zig()
    missing = _missing_build_tool() if compiler else "no working GCC or Clang"
    if not missing:
        os.environ["CXX"] = str(compiler)
        return settings
    if required:
        raise SystemExit(
            f"jaxalloc's kernels cannot be built, since there is {missing}. Install that (pip has "
            "ziglang, cmake and ninja), or set JAXALLOC_KERNELS=none to do without them"
        )
    _say_left_out(f"there is {missing}")
    return settings | _NO_KERNELS


def _choice() -> str | None:
    choice = os.environ.get("JAXALLOC_KERNELS") or None
    if choice not in (None, *_CHOICES):
        raise SystemExit(f"JAXALLOC_KERNELS must be one of {', '.join(_CHOICES)}, not {choice!r}")
    if choice == "none" and _is_set("JAXALLOC_CUDA"):
        raise SystemExit("JAXALLOC_CUDA asks for kernels, and JAXALLOC_KERNELS=none. Unset one")
    return choice


def _is_set(variable: str) -> bool:
    return os.environ.get(variable, "").lower() not in ("", "0", "false", "no", "off")


def _kernels_are_required() -> bool:
    return _choice() is not None or _is_set("JAXALLOC_CUDA")


def _prefer_ninja() -> None:
    """On Windows CMake would look for Visual Studio, whose compiler has no vector types."""
    if sys.platform == "win32":
        os.environ.setdefault("CMAKE_GENERATOR", "Ninja")


@functools.cache
def _system_compiler() -> str | None:
    """The first command that can build a program with the features that the kernels need."""
    named = os.environ.get("CXX")
    if named and _builds_probe(named):
        return named
    if named:
        print(f"CXX={named} cannot build jaxalloc's kernels, and is passed over", file=sys.stderr)
    # A Clang on the PATH of Windows imitates Visual Studio, and is untested.
    usual = [] if sys.platform == "win32" else ["c++", "g++", "clang++"]
    return next(filter(_builds_probe, usual), None)


def _builds_probe(command: str) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.cc")
        source.write_text(_PROBE, encoding="ascii")
        arguments = ["-std=c++17", str(source), "-o", str(source.with_suffix(".out"))]
        try:
            words = [command] if shutil.which(command) else shlex.split(command)
            return subprocess.run([*words, *arguments], capture_output=True).returncode == 0
        except (OSError, ValueError):  # no such program, or an open quotation
            return False


def _zig() -> str | None:
    """Zig as a C++ compiler. Unless told otherwise, it builds for this very processor."""
    module = importlib.util.find_spec("ziglang")
    if module is None or module.origin is None:
        return None
    program = Path(module.origin).with_name("zig.exe" if sys.platform == "win32" else "zig")
    return f'"{program.as_posix()}" c++ -mcpu=baseline'


def _missing_build_tool() -> str | None:
    def present(tool: str) -> bool:
        module = importlib.util.find_spec(tool)
        return bool(shutil.which(tool) or (module and module.origin))

    if not (os.environ.get("CMAKE_EXECUTABLE") or present("cmake")):
        return "no CMake"
    has_make = sys.platform != "win32" and shutil.which("make")
    if not (os.environ.get("CMAKE_MAKE_PROGRAM") or present("ninja") or has_make):
        return "no Ninja or Make"
    return None


def _say_left_out(reason: str) -> None:
    print(f"jaxalloc is built without its compiled kernels, since {reason}", file=sys.stderr)
