import contextlib
import csv
import io
import json
import signal
import socket
import sys
import time

import pytest

import jaxalloc as ja
from jaxalloc.cli import main
from tests.helpers import ROOT, ending_of, needs_posix, output_of, python

pytestmark = pytest.mark.usefixtures("interruptible")

SMALL = 'sizes = [[10, 4], [7, 3]]\ncriteria = ["A"]\n'
SIGNALLED = """
import itertools, signal
from jaxalloc.cli.process import run
from jaxalloc.study.engine import parts
from tests import signals

write, count = parts.write_part, itertools.count(1)

def write_part(*arguments):
    write(*arguments)
    if next(count) == 3:
        signals.{}(signal.{})

parts.write_part = write_part
run()
"""


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A config file, and the records of 300 replicates in one block on one device."""
    path = tmp_path_factory.mktemp("config") / "small.toml"
    path.write_text(SMALL)
    return path, ja.study.run(path, replicates=300).records


def study(config, *flags, signalled=None, **options):
    """Start the command. With `signalled`, it gets that signal once it has stored three parts."""
    start = ["-m", "jaxalloc"] if signalled is None else ["-c", SIGNALLED.format(*signalled)]
    return python(
        *start, "study", config, "--replicates", 300, "--format", "json", *flags, **options
    )


def host(index, address, config, *flags, **options):
    cluster = ["--coordinator", address, "--num-processes", 2, "--process-id", index]
    return study(config, *flags, *cluster, env={"JAX_PLATFORMS": "cpu"}, **options)


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def test_the_default_is_the_papers_study_in_every_format(capsys, tmp_path):
    assert main(["study", "--out", str(tmp_path / "out")]) == 0
    table = capsys.readouterr().out
    assert all(
        text in table
        for text in ("Table 2", "66.4 (8.3)", "fit the random one", "Not converged: 0 of 4,600")
    )
    assert (
        main(
            [
                "summary",
                str(tmp_path / "out"),
                "--format",
                "csv",
                "--plot",
                str(tmp_path / "study.svg"),
            ]
        )
        == 0
    )
    records = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert len(records) == 92
    assert ",".join(records[0]).startswith(
        "criterion,start,k,p,replicates,iterations_mean,iterations_sd"
    )
    assert "published" in (tmp_path / "study.svg").read_text(encoding="utf-8")
    assert ja.study.Config.from_toml(ROOT / "configs/paper.toml") == ja.study.Config(
        stop="step", tol=1e-4
    )
    assert all(ja.study.Config.from_toml(path) for path in (ROOT / "configs").iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("replicate = 3", "Did you mean 'replicates'"),
        ("sizes = [[3, 4]]", "at least 4"),
        ("sizes = [3, 4]", "pair"),
        ('criteria = ["E"]', "'D', 'A'"),
        ("tol = 0", "between 0 and 1"),
        ("seed = -1", "seed must be"),
        ('method = "interior-point"\nstop = "step"', "needs method"),
        ("sizes = ", "not valid TOML"),
    ],
)
def test_a_bad_config_gives_one_message_and_status_2(capsys, tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    assert main(["study", str(tmp_path / "bad.toml")]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@needs_posix
@pytest.mark.parametrize(
    ("signalled", "status"), [(("plainly", "SIGKILL"), -9), (("while_collecting", "SIGINT"), 130)]
)
def test_an_interrupted_run_resumes_on_other_devices_to_the_same_table(
    small, tmp_path, signalled, status
):
    config, expected = small
    first = study(config, "--out", tmp_path, "--block-size", 1, signalled=signalled)
    out, err = ending_of(first)
    assert (first.returncode, out) == (status, "")
    assert "Traceback" not in err
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.parquet")}
    assert len(kept) == 3
    second = study(config, "--out", tmp_path, env={"JAX_NUM_CPU_DEVICES": "3"})
    assert json.loads(output_of(second)) == expected
    assert all(path.stat().st_mtime_ns == modified for path, modified in kept.items())


@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no collectives there")
def test_two_processes_on_loopback_give_the_same_table(small, tmp_path, address):
    config, expected = small
    first, second = (host(index, address, config, "--out", tmp_path) for index in (0, 1))
    try:
        assert json.loads(output_of(first)) == expected
        assert output_of(second) == ""
    finally:
        second.kill()
    assert len(list(tmp_path.glob("*.parquet"))) == 2


@needs_posix
@pytest.mark.parametrize(
    ("signalled", "status"),
    [
        (("plainly", "SIGKILL"), -9),
        (("plainly", "SIGTERM"), -15),
        (("while_collecting", "SIGINT"), 130),
    ],
)
def test_after_the_loss_of_a_host_the_other_stops_and_the_run_resumes(
    small, tmp_path, address, signalled, status
):
    config, expected = small
    flags = config, "--out", tmp_path, "--block-size", 1
    first, second = host(0, address, *flags), host(1, address, *flags, signalled=signalled)
    try:
        ending_of(second)
        out, err = ending_of(first)
    finally:
        first.kill()
    assert (first.returncode, second.returncode, out) == (1, status, "")
    assert "the same command resumes it" in err
    assert len(list(tmp_path.glob("*.parquet"))) == 150 + 3
    assert ja.study.run(config, replicates=300, out=tmp_path).records == expected


@needs_posix
def test_ctrl_c_stops_a_host_that_is_waiting_for_the_others(small, address):
    alone = host(0, address, small[0])
    while alone.poll() is None:
        with contextlib.suppress(ConnectionError):
            socket.create_connection(address.split(":")).close()
            break
        time.sleep(0.05)
    alone.send_signal(signal.SIGINT)
    _, err = ending_of(alone)
    assert alone.returncode == 130
    assert "jaxalloc: interrupted" in err
