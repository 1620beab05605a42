import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxalloc.formulas.filters import rows_where
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.tables.columns import Columns
from jaxalloc.tables.grid import build_grid, read_factors

x, C, flow = np.array([[1.0, 2, 3], [5, 7, 4], [0.1, 0.2, 0.3]])
TABLE = Columns(
    pd.DataFrame(
        {
            "x": x,
            "C": C,
            " Steam Flow (kg/h)": flow,
            "yield": ["b", "x", "b"],
            "note": ["1", "two", ""],
            "pct": ["5%", "6%", "7%"],
        }
    ),
    "the table",
)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("x^2", {"x^2": x**2}),
        ("y ~ x + x**2", {"x": x, "x^2": x**2}),
        ("(x) ^ 3 + x^-1", {"x^3": x**3, "x^(-1)": 1 / x}),
        ("I(x^2):C", {"x^2:C": x * x * C}),
        ("log(x)^2", {"log(x)^2": np.log(x) ** 2}),
        ("(x + C)^2", {"x": x, "C": C, "x:C": x * C}),
        ("poly(x, 2)", {"x": x, "x^2": x**2}),
        ("poly(x, degree=2)", {"x": x, "x^2": x**2}),
        ("poly(x, 2, raw=TRUE)", {"x": x, "x^2": x**2}),
        ("quad(x)", {"x": x, "x^2": x**2}),
        ("np.log(x) + pct", {"log(x)": np.log(x), "pct": x + 4}),
        ("as.factor(x)", {"x[2]": x == 2, "x[3]": x == 3}),
        ("C(x, Sum)", {"x[1]": [1, 0, -1], "x[2]": [0, 1, -1]}),
        ("C(x) + C", {"x[2]": x == 2, "x[3]": x == 3, "C": C}),
        (
            "Steam Flow (kg/h) + sqrt(`Steam Flow (kg/h)`)",
            {"Steam Flow (kg/h)": flow, "sqrt(Steam Flow (kg/h))": flow**0.5},
        ),
        (
            "quadratic(x, yield)",
            {"x": x, "yield[x]": x == 2, "x^2": x**2, "x:yield[x]": x * (x == 2)},
        ),
    ],
)
def test_formulas_mean_what_they_say(formula, terms):
    matrix = ModelMatrix(formula, TABLE)
    assert matrix.parameters == ["Intercept", *terms]
    assert_allclose(matrix.rows, np.column_stack([np.ones(3), *terms.values()]))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ .", "Intercept a b"),
        ("y ~ .^2", "Intercept a b a:b"),
        ("~ . - y", "Intercept a b"),
        ("y ~ quad(.)", "Intercept a b b^2 a:b"),  # a has two levels
        ("~ + -1 + a", "a"),
    ],
)
def test_the_dot_is_the_other_columns(formula, terms):
    table = Columns(pd.DataFrame({"a": [0, 1, 1], "b": x, "y": C}), "the table")
    assert ModelMatrix(formula, table).parameters == terms.split()


def test_the_intercept_can_be_removed():
    assert ModelMatrix("x - 1", TABLE).parameters == ModelMatrix("0 + x", TABLE).parameters == ["x"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("yeild", "Did you mean 'yield'"),
        ("quadratic(x, Steam Flw)", "Steam Flow"),
        ("x*x", r"x\^2"),
        ("(x:C)^2", r"I\(\.\.\.\)"),
        ("2*x", r"I\(\.\.\.\)"),
        ("yield^2", "categories"),
        ("note", "row 1, column 'note'.*'two'"),
        ("x + C + (x-C)^2", r"I\(\(a-b\)\^2\)"),
        ("cube(x)", "C.a., poly.a, 2. and quadratic"),
        ("log(x - 1)", "not finite in row 0"),
        ("x +", "the end"),
        ("(x", "cannot read"),
        ("poly(x, 100000)", "limit is 300"),
        ("*".join(f"I(x+{n})" for n in range(40)), "limit is 300"),
        ("I(9^9^9^9)", "not finite"),
        ("__import__('os')", "not allowed"),
        ("I(x.sum())", "not allowed"),
        ("{print(1)}", "not allowed"),
        ("I([c for c in x])", "not allowed"),
    ],
)
def test_mistakes_and_anything_but_arithmetic_are_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        ModelMatrix(formula, TABLE)


def test_a_column_name_is_never_evaluated():
    table = Columns(pd.DataFrame({"print(1/0)": x}), "the table")
    assert_allclose(ModelMatrix("`print(1/0)` - 1", table).rows[:, 0], x)


@pytest.mark.parametrize(
    ("condition", "kept"),
    [
        ("x^2 <= 4 and not yield == 'x'", [0]),
        ("1 < x < 3 or C in (4, 9)", [1, 2]),
        ("Steam Flow (kg/h) + 0.1 <= 0.3", [0, 1]),
        ("(x > 1) & (yield != 'b')", [1]),
    ],
)
def test_filters(condition, kept):
    assert list(np.flatnonzero(rows_where(TABLE, condition))) == kept


def test_grids_hold_exact_levels_and_refuse_to_grow_too_large():
    frame = build_grid(read_factors(["a=0:1:0.1", "b=-1:1/3", "c=Ni, Pd"]))
    assert len(frame) == 66
    assert [list(frame[name].unique()) for name in "abc"] == [
        [n / 10 for n in range(11)],
        [-1, 0, 1],
        ["Ni", "Pd"],
    ]
    for bad, message in (
        (["a=0:1e12:1"], "limit"),
        ([f"{n}=1:100:1" for n in "abcd"], "limit"),
        (["a=1:0:1"], "LOW"),
        (["a=0:1"], "LOW"),
        (["a"], "NAME"),
    ):
        with pytest.raises(ValueError, match=message):
            build_grid(read_factors(bad))


@pytest.mark.parametrize("variant", ["ni", "Ni.", "Ｎｉ", "N\ni", "<b>Ni</b>"])
def test_levels_that_look_alike_are_pointed_out(variant):
    with pytest.warns(UserWarning, match="spell them alike"):
        ModelMatrix("kind", Columns(pd.DataFrame({"kind": ["Ni", variant, "Pd"]}), "the table"))


@pytest.mark.parametrize(
    "formula", ["a:b", "a*b - 1", "x:a + x:b", "x + a:b:x - 1", "(a + b + x)^2", "a + a:b:c"]
)
def test_the_size_limit_counts_the_columns_that_formulaic_builds(formula):
    frame = pd.DataFrame({"a": [*"uvwu"], "b": [*"stuv"], "c": [*"uvuv"], "x": [1, 2, 3, 4]})
    model = ModelMatrix(formula, Columns(frame, "the candidates"))
    assert model._width() == model.rows.shape[1]


def test_a_product_of_many_categories_is_refused_before_it_is_built():
    frame = pd.DataFrame({f"c{n}": ["low", "high"] for n in range(30)})
    with pytest.raises(ValueError, match="1,073,741,824 terms; the limit is 300"):
        ModelMatrix(":".join(frame), Columns(frame, "the candidates"))
