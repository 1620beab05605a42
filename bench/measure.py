"""Timing, memory and the rows of the results table."""

import contextlib
import json
import subprocess
import sys
import time
import timeit
from typing import NamedTuple

import jax


class Row(NamedTuple):
    measure: str
    result: str
    target: str = ""
    met: bool | None = None


def at_least(measure, ratio, target, note=""):
    return Row(measure, f"{ratio:.3g}×{note}", f"≥ {target:g}×", bool(ratio >= target))


def at_most(measure, ratio, target, note="", unit="×"):
    return Row(measure, f"{ratio:.3g}{unit}{note}", f"≤ {target:g}{unit}", bool(ratio <= target))


def useful_fmas(k, p, criterion):
    """One update: form M, factorise it, one triangular solve for D or two for A, square."""
    triangle = p * (p + 1) // 2
    return k * triangle * (2 if criterion == "D" else 3) + p**3 // 6 + k * p


def once(function):
    """Seconds for one call, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def warm(function, repeats=3):
    """The least of `repeats` times after a first call that compiles, and the result."""
    _, result = once(function)
    return min(once(function)[0] for _ in range(repeats)), result


def in_turns(*functions, rounds, number=1):
    """Each function's least seconds per call, taken in turns so that all meet the same noise."""
    times = [[timeit.timeit(f, number=number) for f in functions] for _ in range(rounds + 1)]
    return [min(each) / number for each in zip(*times, strict=True)]


def side_by_side(*functions, rounds=3):
    """Each function's least warm seconds, for functions that use different thread pools."""

    def rested(function):
        time.sleep(0.2)  # the other way's BLAS threads spin for a while after their work
        return warm(function, 5)[0]

    times = [[rested(function) for function in functions] for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


def peak_megabytes():
    """This process's peak resident memory."""
    try:  # unlike ru_maxrss, this does not inherit the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except OSError:
        pass
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20  # macOS counts bytes


def resident_megabytes():
    """This process's memory now, from which Linux then counts the peak; elsewhere, the peak."""
    with contextlib.suppress(OSError), open("/proc/self/clear_refs", "w") as counters:
        counters.write("5")
    return peak_megabytes()


def isolated(module, function, *arguments, env=None):
    """Call a function of a benchmark module in a fresh process, and return its JSON result."""
    code = (
        "import json, jax; jax.config.update('jax_enable_x64', True); "
        f"from {module} import {function}; print(json.dumps({function}(*{arguments!r})))"
    )
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, env=env, check=True)
    return json.loads(done.stdout.splitlines()[-1])
