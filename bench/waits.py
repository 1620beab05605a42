"""How often a program would make a GPU wait for the host, counted by running it on any device.

XLA's GPU runtime copies a predicate to the host before each trip of a loop whose length it does not
know, and at each `cond`. A `scan` has a known length, and costs no wait.
"""

import contextlib
import functools

import jax
from jax import lax
from jax.extend import core

from jaxalloc import _device
from jaxalloc._arrays import select
from jaxalloc.solver import dispatch

_in_gpu_shape = jax.make_user_context(False)  # keeps the two shapes apart in JAX's caches


@contextlib.contextmanager
def gpu_shaped():
    """What is traced inside takes a GPU's shape, whichever device will run it."""
    with _device.traced_for("cuda"), _in_gpu_shape(True):
        yield


def count(function, *arguments):
    """The waits in one call of `function` in its GPU shape, and its result."""
    with gpu_shaped():
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        counted = jax.jit(functools.partial(_Counter().run, program))
        results, waits = counted(jax.tree.leaves(arguments))
    return int(waits), jax.tree.unflatten(jax.tree.structure(shapes), results)


def places(function, *arguments):
    """The number of loops and conditionals at which `count` counts."""
    counter = _Counter()
    with gpu_shaped():
        program = jax.make_jaxpr(function)(*arguments)
        jax.eval_shape(functools.partial(counter.run, program), jax.tree.leaves(arguments))
    return counter.places


class _Counter:
    """An interpreter that gives back a program's results and its waits."""

    places = 0

    def run(self, program, arguments):
        jaxpr, waits = program.jaxpr, 0
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *arguments], strict=True)
        )

        def read(name):
            return name.val if isinstance(name, core.Literal) else values[name]

        for equation in jaxpr.eqns:
            with equation.ctx.manager:
                results, more = self.step(equation, [read(name) for name in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
            waits += more
        return [read(name) for name in jaxpr.outvars], waits

    def step(self, equation, inputs):
        primitive, settings = equation.primitive, equation.params
        if primitive.name == "while":
            return self.loop(inputs, **settings)
        if primitive.name == "scan":
            return self.scan(inputs, **settings)
        if primitive.name == "cond" and "branches_platforms" not in settings:
            self.places += 1
            branches = [functools.partial(self.run, branch) for branch in settings["branches"]]
            results, waits = lax.switch(inputs[0], branches, inputs[1:])
            return results, waits + 1
        if primitive.name == "jaxalloc_task":
            expanded = functools.partial(dispatch._apply, **settings, platform="other")
            return self.run(jax.make_jaxpr(expanded)(*inputs), inputs)
        for name in ("jaxpr", "call_jaxpr", "call"):
            if isinstance(settings.get(name), core.ClosedJaxpr):
                return self.run(settings[name], inputs)
        results = primitive.bind(*inputs, **primitive.get_bind_params(settings))
        return (results if primitive.multiple_results else [results]), 0

    def loop(self, inputs, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
        self.places += 1
        for_cond, rest = inputs[:cond_nconsts], inputs[cond_nconsts:]
        for_body, start = rest[:body_nconsts], rest[body_nconsts:]

        def live(carry):
            return self.run(cond_jaxpr, for_cond + carry)[0][0]

        def trip(state):
            carry, waits = state
            following, more = self.run(body_jaxpr, for_body + carry)
            if cond_jaxpr.out_avals[0].shape:  # a mapped loop freezes the entries that have ended
                following = select(live(carry), following, carry)
            return following, waits + more + 1

        return lax.while_loop(lambda state: live(state[0]).any(), trip, (start, 1))

    def scan(self, inputs, jaxpr, num_consts, num_carry, length, reverse, **_):
        constants, rest = inputs[:num_consts], inputs[num_consts:]

        def trip(carry, slices):
            results, waits = self.run(jaxpr, constants + carry + slices)
            return results[:num_carry], (results[num_carry:], waits)

        carry, (stacked, waits) = lax.scan(
            trip, rest[:num_carry], rest[num_carry:], length=length, reverse=reverse
        )
        return carry + stacked, waits.sum()
