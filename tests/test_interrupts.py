import importlib
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import jaxalloc as ja
from jaxalloc.cli import main
from tests import signals

pytestmark = pytest.mark.usefixtures("interruptible")
anywhere = pytest.mark.parametrize(
    "send",
    [
        signals.plainly,
        signals.while_collecting,
        signals.under_a_bare_except,
        signals.reported_as_a_failure,
    ],
)


def sweep(**options):
    return ja.study.run(sizes=[(6, 2)], criteria=["D"], replicates=6, block_size=1, **options)


@anywhere
def test_ctrl_c_stops_a_sweep_wherever_it_lands(tmp_path, send):
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        sweep(out=tmp_path, progress=lambda done, _: done == 2 and send(signal.SIGINT))
    assert len(list(tmp_path.glob("*.parquet"))) in (1, 2)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert sys.unraisablehook is hook
    assert sweep(out=tmp_path).records == sweep().records


@anywhere
def test_an_interrupted_design_writes_nothing(tmp_path, monkeypatch, capsys, send):
    module = importlib.import_module("jaxalloc.planning.design")
    design = module.design

    def interrupted(*arguments, **options):
        send(signal.SIGINT)
        return design(*arguments, **options)

    monkeypatch.setattr(module, "design", interrupted)
    monkeypatch.setattr("jaxalloc.cli.design.speed_up_compilation", lambda: None)
    assert main(["design", "--grid", "x=0:1/5", "--output", str(tmp_path / "out.csv")]) == 130
    assert tuple(capsys.readouterr()) == ("", "jaxalloc: interrupted: stopped before the end\n")
    assert not list(tmp_path.iterdir())


def test_an_import_is_allowed_to_finish(tmp_path, monkeypatch):
    (tmp_path / "pressing.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        sweep(progress=lambda *_: importlib.import_module("pressing"))
    assert sys.modules.pop("pressing").signal is signal


def test_a_programs_own_handler_is_left_in_charge():
    seen = []
    signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
    summary = sweep(progress=lambda done, _: done == 2 and signals.plainly(signal.SIGINT))
    assert seen == [signal.SIGINT]
    assert summary.records == sweep().records


def test_a_sweep_runs_in_another_thread():
    with ThreadPoolExecutor() as pool:
        assert pool.submit(sweep).result().records == sweep().records
