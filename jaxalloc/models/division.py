"""Differentiate a user's quotients without squaring their denominators.

JAX's rule for x / y forms x·dy / y². For a Hill curve in float32 that overflows, or worse, drops
to zero, long before the curve does. (dx − q·dy) / y, with q the quotient, lasts as long as q.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.extend.core.primitives import div_p


@jax.custom_jvp
def _divide(x: Array, y: Array) -> Array:
    return lax.div(x, y)


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    quotient = _divide(x, y)
    return quotient, (dx - quotient * dy) * _divide(jnp.ones_like(y), y)


class _Inline(Primitive):
    """Stands in an equation, and runs a Python function in its place."""

    multiple_results = True

    def __init__(self, function: Callable[..., list[Array]]) -> None:
        super().__init__("inline")
        self._function = function

    def bind(self, *arguments: Array, **_: object) -> list[Array]:
        return self._function(*arguments)


def with_steady_division(program: ClosedJaxpr) -> Callable[..., list[Array]]:
    """The program as a function, with the steadier rule for its divisions."""

    def rewrite(equation: JaxprEqn) -> JaxprEqn:
        if equation.primitive is div_p:
            return equation.replace(primitive=_Inline(lambda x, y: [_divide(x, y)]), params={})
        if equation.primitive.name == "jit":
            inner = with_steady_division(equation.params["jaxpr"])
            return equation.replace(primitive=_Inline(inner), params={})
        return equation

    steps = program.jaxpr.replace(eqns=list(map(rewrite, program.jaxpr.eqns)))
    return jaxpr_as_fun(ClosedJaxpr(steps, program.consts))
