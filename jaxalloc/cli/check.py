"""`jaxalloc check`: try each form of the solver on this machine's own device."""

import argparse
import functools
import time
import warnings
from typing import TYPE_CHECKING

from jaxalloc._typing import Backend

if TYPE_CHECKING:
    from jaxalloc.cli.trials import Trial

_CPU_PROBLEMS, _GPU_PROBLEMS = 1 << 7, 1 << 14
_ROW = "{:<23} {:<8} {:<8} {:<7}{:>11}  {}"


class CheckFailed(RuntimeError):
    """A form failed or gave a wrong answer, or there was no device to test."""


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Declare the command."""
    about = "test each form of the solver on this machine, and time it"
    command = commands.add_parser("check", help=about, description=about)
    command.add_argument(
        "--gpu", action="store_true", help="exit with 1, and say why, unless a GPU is tested"
    )
    command.set_defaults(run=_check)


def _check(arguments: argparse.Namespace) -> None:
    import jax

    from jaxalloc.cli import machine
    from jaxalloc.cli.trials import trials

    device = machine.default_device()
    if device is None or (arguments.gpu and device.platform != "gpu"):
        subject = "no GPU was tested" if arguments.gpu else "JAX has no device"
        raise CheckFailed(f"{subject}.{machine.listed(machine.why_no_gpu())}")
    if device.platform != "gpu" and machine.expects_gpu():
        warnings.warn(f"no GPU is tested.{machine.listed(machine.why_no_gpu())}", stacklevel=1)
    # What fails on a GPU can break it for the rest of the process, so the untried kernel goes last.
    forms: list[Backend] = ["xla"]
    failures = []
    missing = machine.why_not_native(device)
    if missing is None:
        forms.append("native")
    elif missing.is_fault:
        failures.append(missing.reason)
    count = _CPU_PROBLEMS if device.platform == "cpu" else _GPU_PROBLEMS
    print(f"Up to {count:,} problems of each kind, on {device.device_kind}")
    if missing is not None:
        print(f"Only the form xla runs, since {missing.reason}.")
    print("\n" + _ROW.format("problem", "size", "dtype", "form", "problems/s", "right"))
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* the CUDA kernel only solves")
        for form in forms:
            faults = [_try(trial, form) for trial in trials(count, form)]
            failures += dict.fromkeys(f"the form {form} {fault}" for fault in faults if fault)
    if failures:
        raise CheckFailed(f"the check failed.{machine.listed(failures)}")


def _try(trial: "Trial", form: Backend) -> str | None:
    """Prints the trial's row. Returns what went wrong, if anything did."""
    import jax

    row = functools.partial(_ROW.format, trial.name, trial.size, trial.dtype, form)
    try:
        solve = jax.jit(lambda inputs: trial.solve(inputs, form))
        inputs = jax.device_put(trial.inputs)
        jax.block_until_ready(solve(inputs))  # compiles it
        start = time.perf_counter()
        answer = jax.block_until_ready(solve(inputs))
        seconds = time.perf_counter() - start
        right = trial.is_right(jax.device_get(answer))
    except Exception as error:  # a broken plugin or driver can raise anything
        print(row("", "FAILED"), flush=True)
        first_line = str(error).strip().partition("\n")[0]
        return f"raised {type(error).__name__}: {first_line}"
    print(row(f"{len(right) / seconds:,.0f}", "yes" if right.all() else "NO"), flush=True)
    if right.all():
        return None
    return f"got {(~right).sum():,} wrong of {len(right):,} ({trial.name}, {trial.dtype})"
