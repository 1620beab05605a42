"""Arithmetic on columns, for formulas and filters.

Text is parsed by `ast` and walked here; it never reaches `eval`. Column names are first replaced
by aliases, so a name can hold any character, and nothing from a file is ever parsed as code.
"""

import ast
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxalloc._text import nearest
from jaxalloc.tables.columns import Columns, clean_name

MAX_LENGTH = 20_000
_OF_NUMPY = ("log", "log2", "log10", "exp", "sqrt", "abs", "sin", "cos", "tan")
FUNCTIONS = {"I": np.positive, **{name: getattr(np, name) for name in _OF_NUMPY}, "ln": np.log}
ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
}
_ALIAS = re.compile(r"_column(\d+)_")
_MODULE = r"(?<![\w.])(?:np|numpy|math)\.(?=\w+\s*\()"  # as in np.log(x)
ALLOWED = (
    f"Only arithmetic, comparisons and the functions {', '.join(FUNCTIONS)} are allowed; a "
    "formula's terms may also be C(a), poly(a, 2) and quadratic(a, b)"
)


def aliased(text: str, names: Sequence[str]) -> str:
    """`text` with an alias for each column that it names, in backticks or not, and ** for ^."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula or filter may have at most {MAX_LENGTH:,} characters")

    def reads_as_arithmetic(name: str) -> bool:
        words = re.findall(r"[^\W\d]\w*", name)
        has_operator = bool(re.search(r"[-+*/^:(]", name))
        return not words or (has_operator and all(w in names or w in FUNCTIONS for w in words))

    # Design-Expert puts a letter before each factor's name, and that may be left off.
    meant = {name[2:]: name for name in names if re.match(r"[A-Z]:\w", name)}
    meant |= {name: name for name in names}
    bare = sorted((name for name in meant if not reads_as_arithmetic(name)), key=len, reverse=True)
    spelt = "|".join(map(re.escape, bare)) or "(?!)"
    pattern = rf"""`([^`]*)`|(?<![\w.])({spelt})(?!\w|\s*\()|('[^']*'|"[^"]*")|(\^)|{_MODULE}"""

    def replace(match: re.Match[str]) -> str:
        if match[3] or match[4]:
            return match[3] or "**"
        if match[1] is None and match[2] is None:
            return ""
        name = match[2] or clean_name(match[1])
        if name not in meant:
            raise unknown_column(name, names)
        return alias(meant[name], names)

    return re.sub(pattern, replace, " ".join(unicodedata.normalize("NFC", text).split()))


def alias(name: str, names: Sequence[str]) -> str:
    """What stands for a column in aliased text."""
    return f"_column{names.index(name)}_"


def is_alias(node: ast.expr) -> bool:
    """Whether the node is a column."""
    return isinstance(node, ast.Name) and bool(_ALIAS.fullmatch(node.id))


def readable(text: str, names: Sequence[str]) -> str:
    """The inverse of `aliased`, for display."""
    text = re.sub(r"\s*\*\*\s*", "^", text)
    return _ALIAS.sub(
        lambda match: names[int(match[1])] if int(match[1]) < len(names) else match[0], text
    )


def parse(text: str, names: Sequence[str]) -> ast.expr:
    """The syntax tree of aliased text."""
    try:
        return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, RecursionError, MemoryError) as error:
        for words in re.findall(r"[^\W\d]\w*(?: +\w+)+", text):
            if not {"and", "or", "not", "in"} & set(words.split()):
                raise unknown_column(readable(words, names), names) from error
        raise ValueError(
            f"cannot read {readable(text, names)!r}; check its brackets and operators (== compares)"
        ) from error


def unknown_column(name: str, names: Sequence[str]) -> ValueError:
    """The error for a misspelt column."""
    return ValueError(f"there is no column {name!r}. {nearest(name, names)}")


def column_of(node: ast.expr, names: Sequence[str]) -> str | None:
    """The column that `node` is, if it is a bare name."""
    if not isinstance(node, ast.Name):
        return None
    match = _ALIAS.fullmatch(node.id)
    if not match or int(match[1]) >= len(names):
        raise unknown_column(node.id, names)
    return names[int(match[1])]


class Evaluator:
    """Evaluates arithmetic, whose aliases refer to `names`, on the rows of `columns`."""

    def __init__(self, columns: Columns, names: Sequence[str]) -> None:
        self.columns = columns
        self.names = names

    def number(self, node: ast.expr) -> np.ndarray:
        """A float array or scalar. True counts as 1."""
        with np.errstate(all="ignore"):
            return np.asarray(self.value(node), float)

    def value(self, node: ast.expr) -> np.ndarray | np.float64:
        """What one node comes to."""
        match node:
            case ast.Name():
                return self.column(column_of(node, self.names) or "")
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return np.float64(value)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self.number(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in ARITHMETIC:
                return ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.Call(func=ast.Name(id=name), args=[only], keywords=[]) if name in FUNCTIONS:
                return FUNCTIONS[name](self.number(only))
        raise ValueError(f"{self.show(node)!r} is not allowed. {ALLOWED}")

    def column(self, name: str) -> np.ndarray:
        """A column's numbers."""
        return self.columns.numbers(name)

    def show(self, node: ast.expr) -> str:
        """The node as the user wrote it."""
        return readable(ast.unparse(node), self.names)


def columns_in(tree: ast.AST, names: Sequence[str]) -> list[str]:
    """The columns that a tree reads."""
    nodes = (n for n in ast.walk(tree) if isinstance(n, ast.Name) and _ALIAS.fullmatch(n.id))
    return [column_of(node, names) or "" for node in nodes]
