import errno
import json
import os
import shutil
from fractions import Fraction

import filelock
import numpy as np
import pandas as pd
import pytest

import jaxalloc as ja
from jaxalloc.study.engine.tally import Tally
from tests.helpers import ROOT

STORED = ROOT / "tests/study/format-1"  # 6 replicates of SETTINGS, in two parts
SETTINGS = {
    "sizes": [(10, 4), (6, 2)],
    "criteria": ["D"],
    "seed": 7,
    "weights": True,
    "block_size": 3,
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "sweep")


def run(folder, replicates=6, **changes):
    return ja.study.run(out=folder, replicates=replicates, **SETTINGS | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_folder_of_format_1_opens_and_agrees_with_a_fresh_run(tmp_path):
    assert ja.study.load(STORED).records == run(tmp_path).records
    pd.testing.assert_frame_equal(pd.read_parquet(STORED), pd.read_parquet(tmp_path), rtol=1e-9)


def test_more_or_fewer_replicates_reuse_what_is_stored(folder, tmp_path):
    before = {
        name: content for name, content in contents(folder).items() if name.endswith("parquet")
    }
    assert (
        run(folder, 12).records
        == run(tmp_path / "fresh", 12).records
        == ja.study.load(folder).records
    )
    assert before.items() <= contents(folder).items()
    assert run(folder, 4).records == run(tmp_path / "four", 4).records
    assert ja.study.load(folder).config["replicates"] == 12


@pytest.mark.parametrize(
    "damage", [lambda b: b[:100], lambda b: b[:500] + bytes([b[500] ^ 1]) + b[501:]]
)
def test_a_damaged_part_is_reported_and_computed_again(folder, damage):
    part = min(folder.glob("*.parquet"))
    part.write_bytes(damage(part.read_bytes()))
    with pytest.warns(UserWarning, match="damaged|3 of 6"):
        assert ja.study.load(folder).records[0]["replicates"] == 3
    with pytest.warns(UserWarning, match="damaged.*computed again"):
        assert run(folder).records == ja.study.load(STORED).records
    assert len(pd.read_parquet(folder)) == 24


def test_a_full_disk_loses_nothing(folder, tmp_path, monkeypatch):
    calls = []

    def fsync(_):
        calls.append(None)
        if len(calls) > 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        run(folder, 12)
    assert len(pd.read_parquet(folder)) == 9 * 4
    assert run(folder, 12).records == run(tmp_path / "fresh", 12).records


def test_other_configs_newer_formats_and_runs_in_progress_are_refused_untouched(folder):
    def refused(message, **changes):
        before = contents(folder)
        with pytest.raises(ValueError, match=message):
            run(folder, 12, **changes)
        assert contents(folder) == before

    refused("seed is 7 there and 8 here", seed=8)
    for lock in (".lock", ".lock-1"):
        with filelock.FileLock(folder / lock):
            refused("still in progress")
    (folder / "_manifest.json").write_text(json.dumps({"format_version": 2}))
    refused("format version 2.*upgrade")
    (folder / "_manifest.json").write_text("{")
    refused("damaged")
    (folder / "_manifest.json").unlink()
    refused("other files")


def test_summaries_are_exact_however_they_are_split(rng):
    values = 1e9 + rng.normal(size=(50, 1)) * 1e-3
    block = {
        "status": np.zeros((50, 1), int),
        "efficiency_bound": rng.random((50, 1)),
        "value": values,
    }
    whole, parts, other = (Tally(1, ["value"]) for _ in range(3))
    whole.add(block)
    parts.add({name: column[13:] for name, column in block.items()})
    other.add({name: column[:13] for name, column in block.items()})
    parts.merge(json.loads(json.dumps(other.state())))
    assert parts.record(0) == whole.record(0)
    assert whole.record(0)["value_mean"] == float(sum(map(Fraction, values[:, 0])) / 50)
    assert whole.record(0)["value_sd"] == pytest.approx(np.std(values - 1e9, ddof=1), rel=1e-12)
