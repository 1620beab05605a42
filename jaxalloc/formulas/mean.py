"""A nonlinear mean such as "emax * dose / (ed50 + dose)", as a JAX function."""

import ast
import math
import re
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxalloc._options import option
from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.expressions import (
    ARITHMETIC,
    FUNCTIONS,
    aliased,
    column_of,
    columns_in,
    parse,
    readable,
)
from jaxalloc.tables.columns import Columns

_OF_ONE: dict[str, Callable[..., Array]] = {
    **{name: getattr(jnp, FUNCTIONS[name].__name__) for name in FUNCTIONS if name != "I"},
    "tanh": jnp.tanh,
    "expit": jax.nn.sigmoid,
    "plogis": jax.nn.sigmoid,
    "pnorm": special.ndtr,
}
_OF_TWO: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("max", "pmax", "maximum"), jnp.maximum),
    **dict.fromkeys(("min", "pmin", "minimum"), jnp.minimum),
}
_ORDERS: dict[type, Callable[..., Array]] = {
    ast.Lt: jnp.less,
    ast.LtE: jnp.less_equal,
    ast.Gt: jnp.greater,
    ast.GtE: jnp.greater_equal,
}
_RESPONSE = re.compile(r"^.*~|^\s*\w+\s*=(?!=)")  # as in "y ~" and "y ="


class Mean:
    """Of the `offered` parameters, those that the text uses; the rest of its names are columns.

    A point holds its `inputs`: the columns of numbers, and then each condition on columns alone,
    such as arm == 'b', as 0 or 1.
    """

    def __init__(self, text: str, table: Columns, offered: Sequence[str]) -> None:
        columns = table.names
        if both := [name for name in offered if name in columns]:
            raise ValueError(f"{both[0]!r} is both a column and a parameter; rename one of them")
        self._names = [*columns, *offered]
        self._table = table
        self._tree = parse(_RESPONSE.sub("", aliased(text, self._names)), self._names)
        used = columns_in(self._tree, self._names)
        self.parameters = [name for name in offered if name in used]
        variables = [name for name in columns if name in used]
        self.numeric = [name for name in variables if table.is_numeric(name)]
        self.categorical = {
            name: table.categories(name).levels for name in variables if name not in self.numeric
        }
        comparisons = [node for node in ast.walk(self._tree) if isinstance(node, ast.Compare)]
        self._conditions = [c for c in comparisons if set(columns_in(c, self._names)) <= {*columns}]
        point = jnp.ones(len(self.numeric) + len(self._conditions))
        try:
            jax.eval_shape(self, point, jnp.ones(len(self.parameters)))
        except RecursionError as error:
            raise ValueError("the mean is nested too deeply; simplify it") from error
        if not variables or not self.parameters:
            raise ValueError(
                f"the mean {text!r} needs at least one column, and one parameter from "
                f"{option('theta')}"
            )

    def points(self, table: Columns) -> np.ndarray:
        """(rows, inputs)."""
        reader = Conditions(table, self._names, strict=table is self._table)
        met = [np.broadcast_to(reader.number(node), len(table)) for node in self._conditions]
        return np.column_stack([*map(table.numbers, self.numeric), *met])

    def __call__(self, point: Array, theta: Array) -> Array:
        inputs = [*self.numeric, *self._conditions, *self.parameters]
        values = dict(zip(inputs, [*point, *theta], strict=True))
        return jnp.asarray(self._value(self._tree, values))

    def _value(self, node: ast.expr, values: dict[object, Array]) -> Array | float:
        def real(operand: ast.expr) -> Array | float:
            return self._value(operand, values) * 1.0

        match node:
            case ast.Name(id="pi"):
                return math.pi
            case ast.Name():
                return values[self._known(node)]
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return value if abs(value) < 2**31 else float(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return real(operand) * (-1.0 if isinstance(sign, ast.USub) else 1.0)
            case ast.BinOp(left=left, op=ast.Div(), right=right) if power := _in_logistic(right):
                return real(left) * jax.nn.sigmoid(-real(power))  # exp overflows in a steep curve
            case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
                operation = getattr(jnp, ARITHMETIC[type(op)].__name__)
                return operation(real(left), self._value(right, values))
            case ast.Compare() if node in self._conditions:
                return values[node]
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _ORDERS:
                return _ORDERS[type(op)](real(left), real(right)) * 1.0
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in _OF_ONE:
                return _OF_ONE[name](real(only))
            case ast.Call(func=ast.Name(id=name), args=[a, b], keywords=[]) if name in _OF_TWO:
                return _OF_TWO[name](real(a), real(b))
        raise ValueError(
            f"{readable(ast.unparse(node), self._names)!r} is not allowed in a mean. Only "
            f"arithmetic, comparisons, the functions {', '.join(_OF_ONE)} of one value, and max "
            "and min of two are"
        )

    def _known(self, node: ast.Name) -> str:
        """The column of numbers, or the parameter, that a name stands for."""
        try:
            name = column_of(node, self._names) or ""
        except ValueError as error:
            raise ValueError(
                f"{error} If it is a parameter to estimate, give its value in {option('theta')}; "
                "if it is a constant, type its number in its place"
            ) from error
        if name in self.categorical:
            raise ValueError(
                f"{name} is categories, so a mean can only compare it, as in "
                f"shift*({name} == {self.categorical[name][-1]!r})"
            )
        return name


def _in_logistic(node: ast.expr) -> ast.expr | None:
    """The z of 1 + exp(z), if that is what the node is."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        for terms in ((node.left, node.right), (node.right, node.left)):
            match terms:
                case ast.Constant(value=1), ast.Call(
                    func=ast.Name(id="exp"), args=[z], keywords=[]
                ):
                    return z
    return None
