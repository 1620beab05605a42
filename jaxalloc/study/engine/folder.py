"""A sweep's folder: its manifest, its lock, and which of its parts can be trusted."""

import contextlib
import errno
import json
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

import jaxalloc
from jaxalloc._extras import optional
from jaxalloc._files import SCRATCH_PREFIX, write_atomically
from jaxalloc.study.engine import probes
from jaxalloc.study.engine.parts import Part, list_parts
from jaxalloc.study.engine.tally import Record

FORMAT_VERSION = 1
# Readers of Parquet data sets pass over names that begin with an underscore or a dot.
MANIFEST, LOCK = "_manifest.json", ".lock"
_FREE_TO_CHANGE = ("replicates", "backend")
_FUNCTIONS = ("candidates", "measure")


def new_manifest(
    config: Record,
    cells: list[Record],
    measures: list[str],
    weights: bool,
    prober: probes.Prober | None,
) -> Record:
    """The description of a sweep, as it reads back from JSON."""
    manifest = {
        "format_version": FORMAT_VERSION,
        "jaxalloc_version": jaxalloc.__version__,
        "jax_version": jax.__version__,
        "seed": config["seed"],
        "config": config,
        "weights": weights,
        "measures": measures,
        "cells": cells,
    }
    if prober is not None:
        manifest["probe_version"] = probes.VERSION
        manifest["probes"] = prober(probes.VERSION)
    return json.loads(json.dumps(manifest))


def read_manifest(folder: Path) -> Record:
    """The folder's manifest, if this release can read its format."""
    path = folder / MANIFEST
    if not path.is_file():
        raise ValueError(f"{folder} is not a stored sweep: it has no {MANIFEST}")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
        if not newer:
            _ = manifest["config"]["replicates"] + len(manifest["cells"] + manifest["measures"])
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(path, error) from error
    if newer:
        raise ValueError(
            f"{folder} has format version {manifest['format_version']}, and this jaxalloc reads "
            f"up to {FORMAT_VERSION}; upgrade jaxalloc"
        )
    return manifest


@contextlib.contextmanager
def claimed(folder: Path, manifest: Record, prober: probes.Prober | None) -> Iterator[None]:
    """Hold the folder for this sweep, cleared of debris. A folder that is refused is untouched."""
    _stored_manifest(folder, manifest, prober)
    _make_writable(folder)
    with locked(folder / LOCK):
        for other in folder.glob(f"{LOCK}-*"):  # a host that has outlived its first process
            with locked(other):
                pass
        stored = _stored_manifest(folder, manifest, prober)
        if stored is None or stored["config"]["replicates"] < manifest["config"]["replicates"]:
            write_atomically(folder / MANIFEST, json.dumps(manifest, indent=1).encode())
        for scratch in folder.glob(f"{SCRATCH_PREFIX}*"):
            scratch.unlink()
        for part in sound_parts(folder, "It will be computed again")[1]:
            part.path.replace(part.path.with_name(f".damaged-{part.path.stem}"))
        yield


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock file, or raise at once. The system frees it if the process is killed."""
    filelock = optional("filelock", "Storing a sweep")
    try:
        held = filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout as error:
        raise ValueError(
            f"{path.parent} is in use by a run that is still in progress; wait for it, or stop it"
        ) from error
    with held:
        yield


def sound_parts(folder: Path, remedy: str) -> tuple[list[Part], list[Part]]:
    """The parts that count, and those that are damaged or repeat another, with a warning each."""
    good: list[Part] = []
    bad = []
    for part in list_parts(folder):
        if not part.intact():
            warnings.warn(f"{part.path} is damaged. {remedy}.", stacklevel=2)
            bad.append(part)
        elif good and part.first < good[-1].end:
            warnings.warn(f"{part.path} overlaps {good[-1].path.name}. {remedy}.", stacklevel=2)
            bad.append(part)
        else:
            good.append(part)
    return good, bad


def _stored_manifest(folder: Path, wanted: Record, prober: probes.Prober | None) -> Record | None:
    """The manifest already there, if any. Raises if the folder holds anything else."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; name a folder for the results")
    if not (folder / MANIFEST).exists():
        if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
            raise ValueError(f"{folder} holds other files and no {MANIFEST}; use an empty folder")
        return None
    stored = read_manifest(folder)
    old, new = (
        {**m["config"], "weights": m.get("weights"), "measures": m["measures"]}
        for m in (stored, wanted)
    )
    # Folders without probes know their functions by name alone.
    probed = "probes" in stored and "probes" in wanted
    free = (*_FREE_TO_CHANGE, *_FUNCTIONS) if probed else _FREE_TO_CHANGE
    changes = [
        f"{key} is {old.get(key)!r} there and {new.get(key)!r} here"
        for key in old | new
        if key not in free and old.get(key) != new.get(key)
    ]
    if changes or stored["cells"] != wanted["cells"]:
        reason = "; ".join(changes) or "its cells differ"
        raise ValueError(f"{folder} holds a different config: {reason}. Use a new folder")
    if probed and prober is not None and (edited := _edited_functions(folder, stored, prober)):
        raise ValueError(
            f"{folder} was begun with a different program: {' and '.join(edited)} gave other "
            "results then, on the same keys. Restore the function, or use a new folder"
        )
    return stored


def _edited_functions(folder: Path, stored: Record, prober: probes.Prober) -> list[str]:
    version = stored.get("probe_version", 1)
    if version not in range(1, probes.VERSION + 1):
        raise ValueError(
            f"{folder} has probe version {version}, and this jaxalloc resumes up to "
            f"{probes.VERSION}; upgrade jaxalloc"
        )
    fresh = prober(version)
    try:
        return probes.changed(stored["probes"], fresh, stored["config"]["dtype"])
    except (ValueError, KeyError, TypeError) as error:
        raise _damaged(folder / MANIFEST, error) from error


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is damaged ({error!r}); restore it, or use a new folder")


def _make_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(prefix=SCRATCH_PREFIX, dir=folder).close()
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise type(error)(error.errno, error.strerror, str(folder)) from error
        advice = f"cannot write a sweep here ({error.strerror}); choose a writable folder"
        raise type(error)(error.errno, advice, str(folder)) from error
