import io
import json
import os
import sys

import openpyxl
import pandas as pd
import pytest

from jaxalloc.cli import main
from jaxalloc.cli.compilation import MAX_CACHE_BYTES
from tests.helpers import ending_of, needs_posix, output_of, python

TABLE = "x,note\n1,=1+1\n2,b\n3,c\n4,[bold]\x1b[31m\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.csv").write_text(TABLE, encoding="utf-8")
    return lambda line: (main(["design", *line.split()]), *capsys.readouterr())


def test_json_from_standard_input(command, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(TABLE.encode())))
    status, out, _ = command("- --model x --format json")
    found = json.loads(out)
    assert (status, found["criterion"], found["parameters"]) == (0, "D", ["Intercept", "x"])
    assert found["efficiency_bound"] > 1 - 1e-6
    assert found["design"][0] == {"x": 1, "note": "=1+1", "weight": pytest.approx(0.5)}


def test_text_stays_text_in_every_output(command, tmp_path):
    _, out, _ = command(
        "in.csv --model x --runs 6 --run-sheet --output sheet.xlsx --plot design.png"
    )
    assert "[bold]\\x1b[31m" in out
    rows = list(openpyxl.load_workbook(tmp_path / "sheet.xlsx").active.iter_rows(min_row=2))
    assert [row[0].value for row in rows] == [1, 2, 3, 4, 5, 6]
    assert [row[2].data_type for row in rows if row[2].value == "=1+1"] == ["s"] * 3
    assert (tmp_path / "design.png").read_bytes().startswith(b"\x89PNG")
    command("in.csv --model x --runs 6 --output out.csv")
    assert pd.read_csv(tmp_path / "out.csv").iloc[0].tolist() == [1, "'=1+1", 3]


def test_a_grid_with_a_filter_and_planning_values(command):
    _, out, _ = command("--grid x=0:5:1 --where x<4 --family poisson --beta -1,1 --format csv")
    assert pd.read_csv(io.StringIO(out)).x.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.csv --model xx --output out.csv", "Did you mean 'x'"),
        ("in.csv --model x --runs 1 --output out.csv", "2 runs are needed"),
        ("in.csv --model x --output ./in.csv", "would be overwritten"),
        ("in.csv --model x --output out.csv --plot nowhere/a.png", "existing, writable folder"),
        ("missing.csv", "missing.csv: No such file"),
        ("in.csv --grid x=1,2", "either a file"),
        ("in.csv --model x --contrast x", "NAME=VALUE"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(command, tmp_path, line, message):
    status, out, err = command(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert [(path.name, path.read_text(encoding="utf-8")) for path in tmp_path.iterdir()] == [
        ("in.csv", TABLE)
    ]


def test_a_missing_extra_says_how_to_install_it(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    status, _, err = command("in.csv --model x")
    assert status == 2
    assert "pip install" in err


def test_help_does_not_load_jax():
    code = (
        "import sys; from jaxalloc.cli import main\ntry: main(['design', '--help'])\nfinally: "
        "assert 'jax' not in sys.modules"
    )
    assert "--runs" in output_of(python("-c", code))


def test_the_cache_heals_is_bounded_and_keeps_quiet(tmp_path):
    def run():
        line = ["-m", "jaxalloc", "design", "--grid", "x=1,2,3", "--format", "csv", "--model", "x"]
        out, err = ending_of(python(*line, env={"XDG_CACHE_HOME": str(tmp_path)}))
        said = [line for line in err.splitlines() if "no compiled kernels" not in line]
        assert (out.count("\n"), said) == (3, [])
        return {entry: entry.stat().st_size for entry in (tmp_path / "jaxalloc").iterdir()}

    entries = run()
    damaged = max(entries, key=entries.get)
    damaged.write_bytes(damaged.read_bytes()[:20])
    with (stale := tmp_path / "jaxalloc/jit_old-0-cache").open("wb") as file:
        file.truncate(MAX_CACHE_BYTES)
    os.utime(stale, (0, 0))
    healed = run()
    assert healed.keys() == entries.keys()
    assert healed[damaged] > 20


@needs_posix
@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_ends_a_long_solve():
    code = """if True:
        import os, signal, sys, threading, numpy as np, jaxalloc as ja
        import jaxalloc.cli.design, jaxalloc.cli.process
        def endless(_):
            rows = np.random.default_rng(0).normal(size=(40, 20))
            solve = lambda n: ja.solve(rows, stop="step", tol=0, max_iter=n).check()
            threading.Timer(2, os.kill, (os.getpid(), signal.SIGINT)).start()
            solve(2**31 - 1)
        jaxalloc.cli.design._design, sys.argv = endless, ["jaxalloc", "design"]
        jaxalloc.cli.process.run()"""
    process = python("-c", code)
    assert "interrupted" in ending_of(process)[1]
    assert process.returncode == 130
