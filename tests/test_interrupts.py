import importlib
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import jaxalloc as ja
from jaxalloc.cli import main
from tests import signals
from tests.helpers import needs_posix, output_of, python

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


# Each call would take hours. The process knows by its processor time that a kernel is at work.
ENDLESS = """
import os, signal, threading, time, jax, numpy as np, jaxalloc as ja
signal.signal(signal.SIGINT, signal.default_int_handler)
rows = np.random.default_rng(0).normal(size=(300, 20)).astype("float32")
paper = lambda n: ja.solve(rows, stop="step", tol=0, max_iter=n).value
jitted = jax.jit(paper)
step = lambda _, scale: ja.solve(scale * rows).efficiency_bound
loop = jax.jit(lambda n: jax.lax.fori_loop(0, n, step, np.float32(1)))
calls = {
    "solve": lambda: paper(updates),
    "jitted": lambda: float(jitted(updates)),
    "loop": lambda: loop(updates),
    "exact": lambda: ja.exact(rows, 25, starts=2**31 - 1, upper=min(updates, 1)).counts,
}

def press():
    begun = time.process_time()
    while time.process_time() < begun + 0.3:
        time.sleep(0.02)
    os.kill(os.getpid(), signal.SIGINT)

for name, call in calls.items():
    updates = 0
    np.asarray(call())
    updates = 2**31 - 1
    threading.Thread(target=press).start()
    try:
        np.asarray(call())
    except KeyboardInterrupt:
        print(name, bool(ja.solve(rows).converged))
"""


@needs_posix
def test_ctrl_c_ends_a_compiled_call_and_the_next_one_works():
    printed = output_of(python("-c", ENDLESS, env={"JAX_PLATFORMS": "cpu"}))
    assert printed.splitlines() == ["solve True", "jitted True", "loop True", "exact True"]


def test_a_programs_own_handler_lets_a_compiled_call_finish(rng):
    seen, rows = [], rng.normal(size=(300, 20))
    signal.signal(signal.SIGINT, lambda number, _: seen.append(number))
    with ThreadPoolExecutor() as pool:  # it takes far longer than a call's grace period
        solving = pool.submit(ja.solve, rows, stop="step", tol=0, max_iter=60_000)
        while not solving.done():
            signal.raise_signal(signal.SIGINT)
            time.sleep(0.02)
    assert solving.result().iterations == 60_000
    assert seen
