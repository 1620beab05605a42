"""A nonlinear mean such as "emax * dose / (ed50 + dose)", as a JAX function."""

import ast
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxalloc.formulas.expressions import (
    ARITHMETIC,
    FUNCTIONS,
    aliased,
    column_of,
    columns_in,
    parse,
    readable,
)

_FUNCTIONS = {name: getattr(jnp, name) for name in FUNCTIONS if name != "I"} | {
    "tanh": jnp.tanh,
    "expit": jax.nn.sigmoid,
    "plogis": jax.nn.sigmoid,
}


class Mean:
    """Of the `offered` parameters, those that the text uses; the rest of its names are columns."""

    def __init__(self, text: str, columns: Sequence[str], offered: Sequence[str]) -> None:
        if both := [name for name in offered if name in columns]:
            raise ValueError(f"{both[0]!r} is both a column and a parameter; rename one of them")
        self._names = [*columns, *offered]
        self._tree = parse(aliased(text, self._names).rpartition("~")[2], self._names)
        used = columns_in(self._tree, self._names)
        self.variables = [name for name in columns if name in used]
        self.parameters = [name for name in offered if name in used]
        try:
            jax.eval_shape(self, jnp.ones(len(self.variables)), jnp.ones(len(self.parameters)))
        except RecursionError as error:
            raise ValueError("the mean is nested too deeply; simplify it") from error
        if not self.variables or not self.parameters:
            raise ValueError(
                f"the mean {text!r} needs at least one column, and one parameter from theta"
            )

    def __call__(self, point: Array, theta: Array) -> Array:
        values = dict(zip([*self.variables, *self.parameters], [*point, *theta], strict=True))
        return jnp.asarray(self._value(self._tree, values))

    def _value(self, node: ast.expr, values: dict[str, Array]) -> Array | float:
        match node:
            case ast.Name():
                try:
                    return values[column_of(node, self._names) or ""]
                except ValueError as error:
                    raise ValueError(
                        f"{error} If it is a parameter, give its value in theta"
                    ) from error
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return value if abs(value) < 2**31 else float(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._value(operand, values) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
                operation = getattr(jnp, ARITHMETIC[type(op)].__name__)
                return operation(self._value(left, values) * 1.0, self._value(right, values))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if (
                name in _FUNCTIONS
            ):
                return _FUNCTIONS[name](self._value(argument, values) * 1.0)
        raise ValueError(
            f"{readable(ast.unparse(node), self._names)!r} is not allowed in a mean. Only "
            f"arithmetic and the functions {', '.join(_FUNCTIONS)} are"
        )
