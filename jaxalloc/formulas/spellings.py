"""A formula's tokens, and the ways in which R's and patsy's users spell its functions."""

import ast
import re
from collections.abc import Sequence

from jaxalloc._extras import optional
from jaxalloc.formulas.expressions import alias, aliased
from jaxalloc.tables.columns import clean_name

_DOT = r"(?<![\w.'\")])\.(?![\w.])"
_SUM, _TREATMENT = ("Sum", "sum", "contr.sum"), ("Treatment", "treatment", "contr.treatment")


def tokens_of(formula: str, names: Sequence[str], spare: Sequence[str]) -> list[str]:
    """The tokens right of any ~. A dot becomes the `spare` columns that are not left of it."""
    response, _, text = aliased(formula, names).rpartition("~")
    others = [alias(name, names) for name in spare if alias(name, names) not in response]
    if not others and re.search(_DOT, text):
        raise ValueError(f"the dot in {formula!r} stands for the other columns, and there are none")
    text = re.sub(r"\b(quad|quadratic)\( ?\. ?\)", f"quadratic({', '.join(others)})", text)
    text = re.sub(_DOT, f"({' + '.join(others)})", text)
    return _tokens(re.sub(r"\bas[._]factor\(", "factor(", text), formula)


def has_dot(formula: str) -> bool:
    """Whether the formula takes in all the spare columns."""
    return bool(re.search(_DOT, re.sub("`[^`]*`", "", formula)))


def named_columns(formula: str, names: Sequence[str]) -> list[str]:
    """Those among `names` that the formula spells out. It may name others too."""
    quoted = [clean_name(name) for name in re.findall("`([^`]*)`", formula)]
    known = [*names, *quoted]
    text = aliased(formula, known)
    return [name for name in names if alias(name, known) in text]


def degree_of(call: ast.Call) -> int:
    """The degree of a call of `poly`. Its terms are the raw powers, whatever `raw` says."""
    named = {keyword.arg: keyword.value for keyword in call.keywords if keyword.arg != "raw"}
    match [*call.args[1:], *named.values()]:
        case [ast.Constant(value=int() as degree)] if degree > 0 and set(named) <= {"degree"}:
            return degree
    raise ValueError("poly takes one column and a whole degree, as in poly(x, 2)")


def is_sum_coded(call: ast.Call) -> bool:
    """Whether a call of `C` asks for effects that sum to zero."""
    given = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    match [ast.unparse(node).strip("'").removesuffix("()") for node in given]:
        case []:
            return False
        case [coding] if coding in _SUM + _TREATMENT:
            return coding in _SUM
    raise ValueError(
        "C takes a column, and optionally Sum or Treatment, as in C(batch, Sum). The coding "
        "changes no D- or I-optimal design"
    )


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
