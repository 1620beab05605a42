"""The `jaxalloc` command. JAX loads only after the arguments have been parsed."""

import argparse
import difflib
import errno
import os
import re
import sys
import warnings
from collections.abc import Sequence

from jaxalloc import __version__, _interrupts
from jaxalloc._extras import MissingExtraError
from jaxalloc._options import as_flags
from jaxalloc.cli import check, compilation, console, design, report, study

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
STOPPED = "stopped before the end"


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="jaxalloc",
        description="Optimal allocation for regression experiments.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxalloc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    design.add_commands(commands)
    report.add_commands(commands)
    study.add_commands(commands)
    check.add_commands(commands)
    info = commands.add_parser("info", help="show the versions, devices and kernels in use")
    info.set_defaults(run=_info)
    console.escape_unencodable()
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        parser.error(_unrecognised(unknown, commands.choices[arguments.command]))
    compilation.silence_xla()
    try:
        with _interrupts.remembered(), as_flags(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _warn(str(message))
            warnings.filterwarnings("always", compilation.CACHE_TROUBLE)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except UnicodeEncodeError as error:
        _say("error", f"the locale cannot read {error.object!a}. Set PYTHONUTF8=1, and try again")
        return BAD_INPUT
    except (ValueError, MissingExtraError) as error:
        _say("error", error)
        return BAD_INPUT
    except (ConnectionError, check.CheckFailed) as error:
        _say("error", error)
        return FAILED
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space and run the same command again"
            _say("error", f"{error.filename}: {error.strerror}. {remedy}")
            return FAILED
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return BAD_INPUT
    except KeyboardInterrupt:
        resumable = getattr(arguments, "out", None)
        _say("interrupted", "run the same command to resume" if resumable else STOPPED)
        return INTERRUPTED
    return 0


def _unrecognised(words: list[str], command: argparse.ArgumentParser) -> str:
    """With the flag that may have been meant."""
    flags = re.findall(r"^  (--[a-z-]+)", command.format_help(), re.MULTILINE)
    typed = [word.partition("=")[0].replace("_", "-") for word in words if word.startswith("--")]
    close = difflib.get_close_matches(typed[0], flags, 1, 0.75) if typed else []
    if close:
        hint = f"Did you mean {close[0]}?"
    elif typed:
        hint = f"{command.prog} --help lists the flags"
    else:
        hint = "Put quotes around a value that has spaces"
    return f"unrecognized arguments: {' '.join(words)}. {hint}"


def _warn(message: str) -> None:
    if not compilation.heal_cache(message):
        _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(line(kind, message), file=sys.stderr)


def line(kind: str, message: object) -> str:
    """How the command words an error, a warning or an interruption."""
    return f"jaxalloc: {kind}: {message}"


def _info(_: argparse.Namespace) -> None:
    import jax

    from jaxalloc.cli import machine
    from jaxalloc.native.library import REMEDY, backend_info, runs_on_spare

    info = backend_info()
    print(f"jaxalloc {__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}")
    device = machine.default_device()
    if device is None:
        raise check.CheckFailed(f"JAX has no device.{machine.listed(machine.why_no_gpu())}")
    print(f"devices: {jax.local_device_count()} x {device.device_kind}")
    if device.platform != "gpu" and machine.expects_gpu():
        print(f"GPU: none is used{machine.listed(machine.why_no_gpu())}")
    if not info.native:
        kernels = f"XLA only; {info.reason}. {REMEDY}"
    elif runs_on_spare():
        kernels = f"native, baseline; slow, since they were built for a wider set. {REMEDY}"
    else:
        kernels = f"native, {info.instruction_set}"
    print(f"CPU kernels: {kernels}")
    print(f"CUDA kernel: {machine.about_cuda_kernel()}")
