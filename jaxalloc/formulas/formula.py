"""Rewrite a model formula as one over plain factors, which formulaic can expand without `eval`.

Here powers become true powers, `quadratic` and `poly` are spelt out, and the number of terms is
bounded before any is built.
"""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxalloc._extras import optional
from jaxalloc.formulas.expressions import aliased, column_of, parse, readable
from jaxalloc.tables.columns import Columns

MAX_TERMS = 300


class Factor(NamedTuple):
    """One expression of a formula."""

    tree: ast.expr
    label: str
    categorical: bool


class _Part(NamedTuple):
    """A piece of the rewritten formula."""

    text: str
    terms: int  # at most this many
    factor: Factor | None = None  # if it is a single one


def rewrite(formula: str, columns: Columns) -> tuple[str, list[Factor]]:
    """The formula over the names f0, f1, ..., and the factors that they stand for."""
    rewriter = _Rewriter(formula, columns)
    try:
        whole = rewriter.sum()
    except RecursionError as error:
        raise ValueError("the formula is nested too deeply; simplify it") from error
    if rewriter.tokens:
        raise rewriter.unexpected()
    return whole.text, rewriter.factors


def check_terms(count: float) -> None:
    """Raise if a model has too many terms."""
    if count > MAX_TERMS:
        raise ValueError(
            f"the model has up to {count:,.0f} terms; the limit is {MAX_TERMS}. "
            "Drop interactions, or columns that only label the rows"
        )


class _Rewriter:
    """Recursive descent over formulaic's tokens."""

    def __init__(self, formula: str, columns: Columns) -> None:
        self.formula, self.columns, self.names = formula, columns, columns.names
        self.factors: list[Factor] = []
        self.tokens = _tokens(aliased(formula, self.names).rpartition("~")[2], formula)

    def sum(self) -> _Part:
        parts: list[_Part] = []
        signs = []
        while not parts or self._peek() in ("+", "-"):
            signs.append(self.tokens.pop(0) if self._peek() in ("+", "-") else "")
            parts.append(self._product())
        if signs == [""]:
            return parts[0]
        return _bounded(
            " ".join(f"{s} {p.text}" for s, p in zip(signs, parts, strict=True)),
            sum(p.terms for p in parts),
        )

    def _product(self, operators: Sequence[str] = ("*", "/")) -> _Part:
        def operand() -> _Part:
            return self._power() if ":" in operators else self._product([":"])

        left = operand()
        seen = [left.factor]
        while self._peek() in operators:
            operator, right = self.tokens.pop(0), operand()
            if right.factor is not None and any(right.factor is factor for factor in seen):
                label = right.factor.label
                raise ValueError(
                    f"in a formula {label}{operator}{label} is plain {label}; write "
                    f"{label}^2 for its square"
                )
            if any(part.text in ("0", "1") for part in (left, right)):
                raise self._arithmetic()
            terms = left.terms * right.terms + (operator != ":") * (left.terms + right.terms)
            left, seen = (
                _bounded(f"{left.text}{operator}{right.text}", terms),
                [*seen, right.factor],
            )
        return left

    def _power(self) -> _Part:
        base = self._atom()
        if self._peek() != "**":
            return base
        self.tokens.pop(0)
        exponent = "".join(
            self.tokens.pop(0) for _ in range(1 + (self._peek() == "-")) if self.tokens
        )
        if not re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", exponent):
            raise ValueError(
                f"in {self.formula!r} a power must be a plain number, as in x^2; otherwise "
                "write I(x^(...))"
            )
        if base.factor is not None:
            return self._raised(base.factor, exponent)
        distinct = set(re.findall(r"f\d+", base.text))
        if (
            not exponent.isdigit()
            or not 1 <= int(exponent) <= 8
            or len(distinct) < 2
            or base.terms < 2
        ):
            raise self._arithmetic()
        if base.terms ** int(exponent) > 10**6:
            raise ValueError(
                f"the power {exponent} in {self.formula!r} makes too many products to "
                "expand; lower it"
            )
        return _bounded(
            f"{base.text}**{exponent}",
            sum(math.comb(base.terms, n + 1) for n in range(int(exponent))),
        )

    def _atom(self) -> _Part:
        if not self.tokens or self._peek() in (")", "+", "-", "*", "/", ":", "**"):
            raise self.unexpected()
        token = self.tokens.pop(0)
        if token == "(":
            inner = self.sum()
            if self._peek() != ")":
                raise self.unexpected()
            self.tokens.pop(0)
            return inner._replace(text=f"({inner.text})")
        if token in ("0", "1"):
            return _Part(token, 1)
        return self._expand(parse(token, self.names))

    def _expand(self, tree: ast.expr) -> _Part:
        match tree:
            case ast.Call(func=ast.Name(id="quadratic"), args=[_, *_] as arguments, keywords=[]):
                check_terms(len(arguments) * (len(arguments) + 3) / 2)
                mains = [self._factor(argument) for argument in arguments]
                squares = [
                    self._raised(m.factor, "2")
                    for m in mains
                    if m.factor and not m.factor.categorical
                ]
                terms = [part.text for part in mains + squares]
                terms += [f"{a.text}:{b.text}" for a, b in itertools.combinations(mains, 2)]
            case ast.Call(
                func=ast.Name(id="poly"),
                args=[argument, ast.Constant(value=int() as degree)],
                keywords=[],
            ) if degree > 0:
                check_terms(degree)
                base = self._factor(argument)
                assert base.factor is not None
                terms = [
                    base.text,
                    *(self._raised(base.factor, str(n)).text for n in range(2, degree + 1)),
                ]
            case _:
                return self._factor(tree)
        return _Part(f"({' + '.join(terms)})", len(terms))

    def _raised(self, factor: Factor, exponent: str) -> _Part:
        if factor.categorical:
            raise ValueError(f"{factor.label} is categories, and has no power; remove ^{exponent}")
        return self._factor(ast.BinOp(factor.tree, ast.Pow(), parse(exponent, self.names)))

    def _factor(self, tree: ast.expr) -> _Part:
        match tree:
            case ast.Constant():
                raise self._arithmetic()
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]) if not isinstance(
                inner, ast.Name
            ):
                tree, categorical = inner, False
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name() as inner], keywords=[]):
                tree, categorical = inner, True
            case _:
                name = column_of(tree, self.names)
                categorical = name is not None and not self.columns.is_numeric(name)
        factor = Factor(
            tree,
            column_of(tree, self.names) or readable(ast.unparse(tree), self.names),
            categorical,
        )
        known = [(ast.dump(f.tree), f.categorical) for f in self.factors]
        if (ast.dump(tree), categorical) not in known:
            known.append((ast.dump(tree), categorical))
            self.factors.append(factor)
        index = known.index((ast.dump(tree), categorical))
        return _Part(f"f{index}", 1, self.factors[index])

    def _peek(self) -> str:
        return self.tokens[0] if self.tokens else ""

    def _arithmetic(self) -> ValueError:
        return ValueError(
            f"in {self.formula!r}, arithmetic on columns must go inside I(...), as in I(1/x) "
            "or I((a*b)^2)"
        )

    def unexpected(self) -> ValueError:
        found = repr(readable(self._peek(), self.names)) if self.tokens else "the end"
        return ValueError(
            f"cannot read the formula {self.formula!r} at {found}; join terms with +, : or *"
        )


def _bounded(text: str, terms: int) -> _Part:
    if terms > 10 * MAX_TERMS:  # the count includes repeats; the exact one is checked later
        check_terms(terms)
    return _Part(text, terms)


def _tokens(text: str, formula: str) -> list[str]:
    formulaic = optional("formulaic", "A model formula")
    tokenize = optional("formulaic.parser.algos.tokenize", "A model formula").tokenize
    try:
        found = list(tokenize(text))
    except formulaic.errors.FormulaicError as error:
        raise ValueError(
            f"cannot read the formula {formula!r}; check its brackets and quotes"
        ) from error
    tokens: list[str] = []
    after_name = False
    for token in found:
        if token.kind.value == "operator":
            tokens += re.findall(r"\*\*|\S", token.token)
        elif after_name and token.kind.value == "name":  # a misspelt name with a space in it
            tokens[-1] += f" {token.token}"
        else:
            tokens.append(token.token)
        after_name = token.kind.value == "name"
    return tokens
