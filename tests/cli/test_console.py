"""Standard output that is not UTF-8."""

import contextlib
import io
import shlex

import pytest

from jaxalloc.cli import main

TABLE = "温度,métal\n1,α\n2,α\n1,β\n2,β\n"


def printed(line, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    with contextlib.redirect_stdout(stream):
        assert main(shlex.split(line)) == 0
    return stream.buffer.getvalue()


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs.csv").write_text(TABLE, encoding="utf-8")


@pytest.mark.parametrize("encoding", ["ascii", "cp1251", "cp437"])
def test_text_that_the_console_lacks_is_shown_by_its_code(encoding):
    assert b"\\" not in printed("info", encoding)
    for command in ("design", "report"):
        assert b"\\u6e29\\u5ea6" in printed(f"{command} runs.csv --model 温度+métal", encoding)


@pytest.mark.parametrize("command", ["design", "report"])
def test_csv_that_the_encoding_cannot_hold_is_written_whole_in_utf8(command, capsys):
    line = f"{command} runs.csv --model 温度+métal --format csv"
    assert (
        printed(line, "cp1252").decode("utf-8-sig").split()
        == printed(line, "utf-8").decode().split()
    )
    assert "the output is in UTF-8" in capsys.readouterr().err


def test_a_character_is_not_swapped_for_a_look_alike():
    assert "10〜20".encode() in printed("design --grid m=10〜20,b --model m --format csv", "cp932")


def test_arguments_that_the_locale_could_not_decode_come_out_whole_or_get_a_remedy(capsys):
    stream = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    with contextlib.redirect_stdout(stream):
        status = main(["design", "--grid", "m=\udcce\udcb1,b", "--model", "m", "--format", "csv"])
    if status:  # pandas 3 cannot hold such text
        assert "PYTHONUTF8=1" in capsys.readouterr().err
    else:
        assert "α,0.5".encode() in stream.buffer.getvalue()


def test_csv_that_it_can_hold_keeps_the_encoding():
    assert "métal".encode("cp1252") in printed(
        "design --grid métal=1,2 --model métal --format csv", "cp1252"
    )
