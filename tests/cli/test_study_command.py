import csv
import io
import json
import signal
import socket
import time

import pytest

import jaxalloc as ja
from jaxalloc.cli import main
from tests.helpers import ROOT, output_of, python

SMALL = 'sizes = [[10, 4], [7, 3]]\ncriteria = ["A"]\n'


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """A config file, and the records of 300 replicates in one block on one device."""
    path = tmp_path_factory.mktemp("config") / "small.toml"
    path.write_text(SMALL)
    return path, ja.study.run(path, replicates=300).records


@pytest.fixture(autouse=True)
def _interruptible():
    """A background job ignores SIGINT, and so would its children."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def study(config, *flags, **options):
    return python(
        "-m",
        "jaxalloc",
        "study",
        config,
        "--replicates",
        300,
        "--format",
        "json",
        *flags,
        **options,
    )


def wait_for_parts(folder, process):
    while len(list(folder.glob("*.parquet"))) < 3 and process.poll() is None:
        time.sleep(0.002)


def two_hosts(config, *flags):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    flags = [*flags, "--coordinator", address, "--num-processes", 2, "--process-id"]
    return [study(config, *flags, index, env={"JAX_PLATFORMS": "cpu"}) for index in (0, 1)]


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
    assert "published" in (tmp_path / "study.svg").read_text()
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


@pytest.mark.parametrize("interruption", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes_on_other_devices_to_the_same_table(
    small, tmp_path, interruption
):
    config, expected = small
    first = study(config, "--out", tmp_path, "--block-size", 1)
    wait_for_parts(tmp_path, first)
    first.send_signal(interruption)
    assert "Traceback" not in first.communicate(timeout=60)[1]
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.parquet")}
    assert 3 <= len(kept) < 300
    second = study(config, "--out", tmp_path, env={"JAX_NUM_CPU_DEVICES": "3"})
    assert json.loads(output_of(second)) == expected
    assert all(path.stat().st_mtime_ns == modified for path, modified in kept.items())


def test_two_processes_on_loopback_give_the_same_table(small, tmp_path):
    config, expected = small
    first, second = two_hosts(config, "--out", tmp_path)
    try:
        assert json.loads(output_of(first)) == expected
        assert output_of(second) == ""
    finally:
        second.kill()
    assert len(list(tmp_path.glob("*.parquet"))) == 2


@pytest.mark.parametrize(("interruption", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_after_the_loss_of_a_host_the_other_stops_and_the_run_resumes(
    small, tmp_path, interruption, status
):
    config, expected = small
    first, second = two_hosts(config, "--out", tmp_path, "--block-size", 1)
    try:
        wait_for_parts(tmp_path, second)
        second.send_signal(interruption)
        out, err = first.communicate(timeout=80)
    finally:
        first.kill(), second.kill(), second.communicate()
    assert (first.returncode, second.returncode, out) == (1, status, "")
    assert "the same command resumes it" in err
    assert 3 <= len(list(tmp_path.glob("*.parquet"))) < 300
    assert ja.study.run(config, replicates=300, out=tmp_path).records == expected
