"""The build backend, on a copy of the project whose C++ is cut down to compile at once."""

import os
import shutil
import sys
import zipfile

import pytest

from tests.helpers import ROOT, ending_of, python

KERNELS = "jaxalloc/native/libjaxalloc_kernels.so"
SETTINGS = ("CI", "CXX", "JAXALLOC_KERNELS", "JAXALLOC_CUDA", "CMAKE_GENERATOR")
NO_COMPILER = {"PATH": "", "CXX": 'no-such-compiler "-O2'}
BUILD = """
import sys
sys.path.insert(0, "build_support")
sys.modules["ziglang"] = None
import jaxalloc_backend as backend
print(*backend.get_requires_for_build_wheel())
prepared = backend.prepare_metadata_for_build_wheel("metadata")
print(backend.build_wheel("dist", metadata_directory=f"metadata/{prepared}"))
"""
needs_tools = pytest.mark.skipif(
    sys.platform == "win32" or not all(map(shutil.which, ["c++", "cmake", "make"])),
    reason="no C++ compiler, CMake or Make",
)


class Project:
    def __init__(self, folder):
        self.folder, self.cpp = folder, folder / "jaxalloc/native/cpp"
        for name in ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE"):
            shutil.copy(ROOT / name, folder)
        for name in ("build_support", "jaxalloc/native/cpp"):
            shutil.copytree(ROOT / name, folder / name)
        (folder / "jaxalloc/__init__.py").touch()
        (self.cpp / "word.h").write_text('#define WORD "first word"\n')
        self.source("tasks.cc").write_text("")
        self.source("binding.cc").write_text(
            f'#include "{(self.cpp / "word.h").as_posix()}"\n'
            '[[gnu::visibility("default")]] const char* word() { return WORD; }\n'
        )

    def source(self, name):
        return next(self.cpp.rglob(f"cpu/{name}"))

    def build(self, **settings):
        """The wheel's files, or None if the build failed; and all that it printed."""
        shutil.rmtree(self.folder / "metadata", ignore_errors=True)
        process = python("-c", BUILD, env=settings, cwd=self.folder)
        out, err = ending_of(process)
        if process.returncode:
            return None, out + err
        with zipfile.ZipFile(self.folder / "dist" / out.split()[-1]) as wheel:
            return {name: wheel.read(name) for name in wheel.namelist()}, out + err


@pytest.fixture
def project(tmp_path, monkeypatch):
    for name in SETTINGS:
        monkeypatch.delenv(name, raising=False)
    return Project(tmp_path)


@pytest.mark.parametrize("under_ci", ["", "true"])
def test_with_no_tool_at_all_it_asks_for_zig_and_can_do_without(project, under_ci):
    files, printed = project.build(PATH="", CI=under_ci)
    assert "jaxalloc/__init__.py" in files, printed
    assert KERNELS not in files
    assert "ziglang" in printed
    assert "no working GCC or Clang" in printed


@needs_tools
def test_a_compiler_without_a_make_program_installs_too(project, tmp_path):
    (tools := tmp_path / "tools").mkdir()
    for tool in ("c++", "as", "ld", "cmake"):
        (tools / tool).symlink_to(shutil.which(tool))
    files, printed = project.build(PATH=str(tools), CI="true")
    assert "jaxalloc/__init__.py" in files, printed
    assert KERNELS in files or "no Ninja or Make" in printed  # Ninja may be a Python package


@needs_tools
def test_an_old_cmake_leaves_the_kernels_out(project, tmp_path):
    (old := tmp_path / "cmake").write_text("#!/bin/sh\necho cmake version 3.16.0\n")
    old.chmod(0o755)
    files, printed = project.build(CMAKE_EXECUTABLE=str(old))
    assert "jaxalloc/__init__.py" in files, printed
    assert KERNELS not in files


def test_declining_the_kernels_needs_no_tool(project):
    files, printed = project.build(JAXALLOC_KERNELS="none", **NO_COMPILER)
    assert KERNELS not in files
    assert "ziglang" not in printed


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"JAXALLOC_CUDA": "1"}, "no working GCC or Clang"),
        ({"JAXALLOC_KERNELS": "host"}, "no working GCC or Clang"),
        ({"JAXALLOC_KERNELS": "yes"}, "one of host, all, none"),
        ({"JAXALLOC_KERNELS": "none", "JAXALLOC_CUDA": "1"}, "Unset one"),
    ],
)
def test_a_request_that_cannot_be_met_fails_and_says_why(project, settings, message):
    files, printed = project.build(**settings, **NO_COMPILER)
    assert files is None
    assert message in printed


@needs_tools
def test_an_error_in_the_source_fails_under_ci_and_otherwise_leaves_the_kernels_out(project):
    project.source("binding.cc").write_text("#error a mistake of ours\n")
    files, printed = project.build(CI="true")
    assert files is None
    assert "a mistake of ours" in printed
    files, printed = project.build()
    assert KERNELS not in files
    assert "did not compile" in printed


@needs_tools
def test_a_second_build_compiles_nothing_unless_a_header_changed_whatever_its_date(project):
    files, printed = project.build()
    assert b"first word" in files[KERNELS]
    assert "Building CXX" in printed
    files, printed = project.build()
    assert b"first word" in files[KERNELS]
    assert "Building CXX" not in printed

    header = project.cpp / "word.h"
    before = header.stat()
    header.write_text('#define WORD "other word"\n')
    os.utime(header, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert b"other word" in project.build()[0][KERNELS]
