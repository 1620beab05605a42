"""`jaxalloc check`: try each form of the solver on this machine's own device."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxalloc.solution import Solution

_CPU_PROBLEMS, _GPU_PROBLEMS = 1 << 11, 1 << 16  # fewer would leave most of a GPU idle
_AGREEMENT = 2e-6  # in the log of the efficiency: each answer may be 1e-6 from the optimum


class Trial(NamedTuple):
    name: str
    solve: Callable[..., "Solution"]  # it lacks only the backend
    optimum: float  # the value of the batch's first problem


class Disagreement(RuntimeError):
    """Some form gave a wrong answer."""


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Declare the command."""
    about = "test each form of the solver on this machine, and time it"
    commands.add_parser("check", help=about, description=about).set_defaults(run=_check)


def _trials(count: int) -> Iterator[Trial]:
    """The rows are random, but the first problem is a straight line on [−1, 1]."""
    import jax.numpy as jnp
    import numpy as np

    from jaxalloc.constraints import AtMost
    from jaxalloc.solver.solve import solve

    x = np.linspace(-1, 1, 21)
    drawn = np.random.default_rng(0).uniform(-1, 1, (count, 21, 2))
    drawn[0] = np.column_stack([np.ones(21), x])
    plain = functools.partial(solve, jnp.asarray(drawn))
    papers = functools.partial(plain, "A", method="multiplicative", max_iter=2000)
    with_quota = functools.partial(plain, constraints=[AtMost(x > 0, 0.2)])
    yield Trial(name="D", solve=plain, optimum=0)
    yield Trial(name="A, the paper's method", solve=papers, optimum=2)
    yield Trial(name="D with a quota", solve=with_quota, optimum=np.log(0.65))


def _check(_: argparse.Namespace) -> None:
    import jax

    from jaxalloc.native.library import is_compiled

    device = jax.devices()[0]
    count = _CPU_PROBLEMS if device.platform == "cpu" else _GPU_PROBLEMS
    forms = ["native", "xla"] if is_compiled("native") else ["xla"]
    print(f"{count:,} problems of 21 x 2, in float64, on {device.device_kind}\n")
    print(f"{'problem':<24}{'form':<8}{'problems/s':>12}  agreement")
    verdicts = []
    with jax.enable_x64(True):
        for trial in _trials(count):
            answers = []
            for form in forms:
                jax.block_until_ready(trial.solve(backend=form))  # compiles it
                start = time.perf_counter()
                answers.append(jax.device_get(trial.solve(backend=form)))
                rate = count / (time.perf_counter() - start)
                verdicts.append("yes" if _agrees(answers[-1], answers[0], trial.optimum) else "NO")
                print(f"{trial.name:<24}{form:<8}{rate:>12,.0f}  {verdicts[-1]}", flush=True)
    if "NO" in verdicts:
        raise Disagreement("a form disagrees with a known optimum, or with the other form")


def _agrees(found: "Solution", other: "Solution", optimum: float) -> bool:
    """Whether the first answer is the known one, and all are as close as their certificates say."""
    known = found.converged[0] and abs(found.value[0] - optimum) <= 2 * _AGREEMENT
    gaps = (1 - found.efficiency_bound) + (1 - other.efficiency_bound) + _AGREEMENT
    allowed = 2 * gaps * abs(found.value).clip(min=1)  # with two parameters, log det moves twice
    return bool(known and (abs(found.value - other.value) <= allowed).all())
