"""`jaxalloc check`: try each form of the solver on this machine's own device."""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

_PROBLEMS = 2048
_AGREEMENT = 2e-6  # in the log of the efficiency: each answer may be 1e-6 from the optimum


class Trial(NamedTuple):
    name: str
    solve: Callable[[str], Any]  # given the backend
    optimum: float  # the value of the batch's first problem


class Disagreement(RuntimeError):
    """Some form gave a wrong answer."""


def add_commands(commands: Any) -> None:
    """Declare the command."""
    about = "test each form of the solver on this machine, and time it"
    commands.add_parser("check", help=about, description=about).set_defaults(run=_check)


def _trials() -> Iterator[Trial]:
    """The rows are random, but the first problem is a straight line on [−1, 1]."""
    import jax.numpy as jnp
    import numpy as np

    from jaxalloc.constraints import AtMost
    from jaxalloc.solver.solve import solve

    drawn, x = np.random.default_rng(0).uniform(-1, 1, (_PROBLEMS, 21, 2)), np.linspace(-1, 1, 21)
    drawn[0] = np.column_stack([np.ones(21), x])
    rows, fifth = jnp.asarray(drawn), [AtMost(x > 0, 0.2)]
    solved: Any = solve
    yield Trial("D", lambda form: solved(rows, backend=form), 0)
    yield Trial(
        "A, the paper's method",
        lambda form: solved(rows, "A", method="multiplicative", max_iter=2000, backend=form),
        2,
    )
    yield Trial(
        "D with a quota", lambda form: solved(rows, constraints=fifth, backend=form), np.log(0.65)
    )


def _check(_: argparse.Namespace) -> None:
    import jax
    import numpy as np

    from jaxalloc.native.library import backend_info

    device = jax.devices()[0]
    forms = ["native", "xla"] if backend_info().native and device.platform == "cpu" else ["xla"]
    print(f"{_PROBLEMS:,} problems of 21×2, in float64, on {device.device_kind}\n")
    print(f"{'problem':<24}{'form':<8}{'problems/s':>12}  agreement")
    failed = False
    with jax.enable_x64(True):
        for trial in _trials():
            reference = None
            for form in forms:
                jax.block_until_ready(trial.solve(form))
                start = time.perf_counter()
                found = jax.device_get(trial.solve(form))
                rate = _PROBLEMS / (time.perf_counter() - start)
                reference = found if reference is None else reference
                slack = 2 - found.efficiency_bound - reference.efficiency_bound + _AGREEMENT
                agrees = (
                    bool(found.converged[0])
                    and abs(found.value[0] - trial.optimum) <= 2 * _AGREEMENT
                )
                agrees &= bool(
                    (
                        np.abs(found.value - reference.value)
                        <= 2 * slack * np.maximum(np.abs(found.value), 1)
                    ).all()
                )
                failed |= not agrees
                print(
                    f"{trial.name:<24}{form:<8}{rate:>12,.0f}  {'yes' if agrees else 'NO'}",
                    flush=True,
                )
    if failed:
        raise Disagreement("a form disagrees with a known optimum, or with the other form")
