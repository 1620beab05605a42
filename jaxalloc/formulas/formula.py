"""Rewrite a model formula as one over plain factors, which formulaic can expand without `eval`.

Here powers become true powers, `quadratic` and `poly` are spelt out, and the number of terms is
bounded before any is built.
"""

import ast
import itertools
import math
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxalloc.formulas.conditions import Conditions
from jaxalloc.formulas.expressions import column_of, parse, readable
from jaxalloc.formulas.spellings import degree_of, is_sum_coded, tokens_of
from jaxalloc.tables.columns import Columns

MAX_TERMS = 300


class Factor(NamedTuple):
    """One expression of a formula."""

    tree: ast.expr
    label: str
    categorical: bool
    sum_coded: bool = False  # its effects sum to zero; otherwise they are against the first level


class Rewritten(NamedTuple):
    """A formula over the names f0, f1, ..., and the factors that they stand for."""

    text: str
    factors: list[Factor]
    notes: list[str]


class _Part(NamedTuple):
    """A piece of the rewritten formula."""

    text: str
    terms: int  # at most this many
    factor: Factor | None = None  # if it is a single one


def rewrite(formula: str, tables: Sequence[Columns], spare: Sequence[str]) -> Rewritten:
    """The first of `tables` is the candidates. A dot in the formula stands for `spare` columns."""
    rewriter = _Rewriter(formula, tables, spare)
    try:
        whole = rewriter.sum()
    except RecursionError as error:
        raise ValueError("the formula is nested too deeply; simplify it") from error
    if rewriter.tokens:
        raise rewriter.unexpected()
    return Rewritten(text=whole.text, factors=rewriter.factors, notes=rewriter.notes)


def check_terms(count: float) -> None:
    """Raise if a model has too many terms."""
    if count > MAX_TERMS:
        raise ValueError(
            f"the model has up to {count:,.0f} terms; the limit is {MAX_TERMS}. "
            "Drop interactions, or columns that only label the rows"
        )


class _Rewriter:
    """Recursive descent over formulaic's tokens."""

    def __init__(self, formula: str, tables: Sequence[Columns], spare: Sequence[str]) -> None:
        self.formula = formula
        self.tables = tables
        self.names = tables[0].names
        self.factors: list[Factor] = []
        self.notes: list[str] = []
        self.tokens = tokens_of(formula, self.names, spare)

    def sum(self, bracketed: bool = False) -> _Part:
        parts: list[_Part] = []
        signs = []
        while not parts or self._peek() in ("+", "-"):
            run = []
            while self._peek() in ("+", "-"):
                run.append(self.tokens.pop(0))
            signs.append("-" if run.count("-") % 2 else "+" if parts else "")
            parts.append(self._product())
            if signs[-1] == "-":
                self._check_removal(parts, bracketed)
        if signs == [""]:
            return parts[0]
        text = " ".join(f"{sign} {part.text}" for sign, part in zip(signs, parts, strict=True))
        return _bounded(text, sum(part.terms for part in parts))

    def _check_removal(self, parts: list[_Part], bracketed: bool) -> None:
        """A minus that has nothing to remove was meant as arithmetic."""
        *earlier, removed = (set(re.findall(r"f\d+", part.text)) for part in parts)
        if removed <= set().union(*earlier) and (removed or not bracketed):
            return
        if bracketed and self.tokens[:2] == [")", "**"]:
            raise self._arithmetic()
        warnings.warn(
            f"in the formula {self.formula!r} a minus removes a term; for a difference write "
            "I(a - b)",
            stacklevel=2,
        )

    def _product(self, operators: Sequence[str] = ("*", "/")) -> _Part:
        def operand() -> _Part:
            return self._power() if ":" in operators else self._product([":"])

        left = operand()
        seen = [left.factor]
        while self._peek() in operators:
            operator = self.tokens.pop(0)
            right = operand()
            if right.factor is not None and any(right.factor is factor for factor in seen):
                label = right.factor.label
                raise ValueError(
                    f"in a formula {label}{operator}{label} is plain {label}; write "
                    f"{label}^2 for its square"
                )
            if any(part.text in ("0", "1") for part in (left, right)):
                raise self._arithmetic()
            if operator == "/" and left.factor is not None and not left.factor.categorical:
                warnings.warn(
                    f"in the formula {self.formula!r}, a/b means a + a:b; for a ratio write I(a/b)",
                    stacklevel=2,
                )
            terms = left.terms * right.terms + (0 if operator == ":" else left.terms + right.terms)
            left = _bounded(f"{left.text}{operator}{right.text}", terms)
            seen.append(right.factor)
        return left

    def _power(self) -> _Part:
        base = self._atom()
        if self._peek() != "**":
            return base
        self.tokens.pop(0)
        length = 2 if self._peek() == "-" else 1
        exponent = "".join(self.tokens[:length])
        del self.tokens[:length]
        if not re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", exponent):
            raise ValueError(
                f"in {self.formula!r} a power must be a plain number, as in x^2; otherwise "
                "write I(x^(...))"
            )
        if base.factor is not None:
            return self._raised(base.factor, exponent)
        distinct = set(re.findall(r"f\d+", base.text))
        order = int(exponent) if exponent.isdigit() else 0  # of the highest interactions
        if not 1 <= order <= 8 or len(distinct) < 2 or base.terms < 2:
            raise self._arithmetic()
        if base.terms**order > 10**6:
            raise ValueError(
                f"the power {exponent} in {self.formula!r} makes too many products to "
                "expand; lower it"
            )
        terms = sum(math.comb(base.terms, n + 1) for n in range(order))
        return _bounded(f"{base.text}**{exponent}", terms)

    def _atom(self) -> _Part:
        if not self.tokens or self._peek() in (")", "+", "-", "*", "/", ":", "**"):
            raise self.unexpected()
        token = self.tokens.pop(0)
        if token == "(":
            inner = self.sum(bracketed=True)
            if self._peek() != ")":
                raise self.unexpected()
            self.tokens.pop(0)
            return inner._replace(text=f"({inner.text})")
        if token in ("0", "1"):
            return _Part(token, 1)
        return self._expand(parse(token, self.names))

    def _expand(self, tree: ast.expr) -> _Part:
        match tree:
            case ast.Call(func=ast.Name(id="quadratic" | "quad"), args=[_, *_], keywords=[]):
                terms = self._quadratic(tree.args)
            case ast.Call(func=ast.Name(id="poly"), args=[argument, *_]):
                degree = degree_of(tree)
                check_terms(degree)
                base = self._factor(argument)
                assert base.factor is not None
                higher = (self._raised(base.factor, str(n)) for n in range(2, degree + 1))
                terms = [base.text, *(part.text for part in higher)]
            case _:
                return self._factor(tree)
        return _Part(f"({' + '.join(terms)})", len(terms))

    def _quadratic(self, arguments: list[ast.expr]) -> list[str]:
        check_terms(len(arguments) * (len(arguments) + 1) / 2)
        mains = [self._factor(argument) for argument in arguments]
        terms = [part.text for part in mains]
        numeric = [part.factor for part in mains if part.factor and not part.factor.categorical]
        for factor in numeric:
            values = [Conditions(table, self.names).number(factor.tree) for table in self.tables]
            every = np.hstack(values)
            if ((every > every.min()) & (every < every.max())).any() or np.isnan(every).any():
                terms.append(self._raised(factor, "2").text)
            else:
                self.notes.append(
                    f"{factor.label}^2 is left out, as {factor.label} has no more than two levels."
                )
        return terms + [f"{a.text}:{b.text}" for a, b in itertools.combinations(mains, 2)]

    def _raised(self, factor: Factor, exponent: str) -> _Part:
        if factor.categorical:
            raise ValueError(f"{factor.label} is categories, and has no power; remove ^{exponent}")
        return self._factor(ast.BinOp(factor.tree, ast.Pow(), parse(exponent, self.names)))

    def _factor(self, tree: ast.expr) -> _Part:
        sum_coded = False
        match tree:
            case ast.Constant():
                raise self._arithmetic()
            case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]) if not isinstance(
                inner, ast.Name
            ):
                tree, categorical = inner, False
            case ast.Call(func=ast.Name(id="C" | "factor"), args=[ast.Name() as inner, *_]):
                sum_coded = is_sum_coded(tree)
                tree, categorical = inner, True
            case _:
                name = column_of(tree, self.names)
                categorical = name is not None and not self.tables[0].is_numeric(name)
        label = column_of(tree, self.names) or readable(ast.unparse(tree), self.names)
        factor = Factor(tree=tree, label=label, categorical=categorical, sum_coded=sum_coded)
        known = [(ast.dump(f.tree), f.categorical) for f in self.factors]
        if (ast.dump(tree), categorical) not in known:
            known.append((ast.dump(tree), categorical))
            self.factors.append(factor)
        index = known.index((ast.dump(tree), categorical))
        if sum_coded:
            self.factors[index] = factor
        return _Part(f"f{index}", 1, self.factors[index])

    def _peek(self) -> str:
        return self.tokens[0] if self.tokens else ""

    def _arithmetic(self) -> ValueError:
        return ValueError(
            f"in {self.formula!r}, arithmetic on columns must go inside I(...), as in I(1/x) "
            "or I((a-b)^2)"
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
