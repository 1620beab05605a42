import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxalloc.formulas.filters import grid_where, rows_where
from jaxalloc.tables.columns import Columns
from jaxalloc.tables.grid import build_grid, read_factors

FRAME = pd.DataFrame(
    {
        "a": [1, 2, 3, 4, np.nan, 2],
        "b": [2.5, 2, 0, -1, 3, 4],
        "metal": ["Ni", "Pd", "Pt", "Ni", "Pd", None],
        "day": pd.date_range("2025-03-01", periods=6),
        "ok": [True, False] * 3,
    }
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(is blank in|no row has)")


def kept(text):
    return np.flatnonzero(rows_where(Columns(FRAME, "the table"), text)).tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a > 1 & b < 2 | metal == 'Pd'", [1, 2, 3, 4]),
        ("!(a > 1) && ok", [0, 4]),
        ("a >= 3 AND NOT metal = 'Pt' OR b <> b", [3]),
        ("metal %in% c('Ni', 'Pt')", [0, 2, 3]),
        ("!metal %in% c(“Ni”, “Pt”)", [1, 4, 5]),
        ("metal != Pd and metal != ''", [0, 2, 3]),
        ("!is.na(a) & ok == FALSE", [1, 3, 5]),
        ("a.isna() | metal.isin(['Pt']) | b.between(3.5, 9)", [2, 4, 5]),
        ("day != '2025-03-04' and day >= '2025-03-03'", [2, 4, 5]),
        ("a/10 + b/10 - 0.3 == 0", [2, 3]),
    ],
)
def test_filters_are_read_as_their_writers_mean_them(text, rows):
    assert kept(text) == rows


@pytest.mark.parametrize("text", ["metal != 'pd'", "metal != Pdd", "metal not in ['Ni', 'P d']"])
def test_a_mistyped_level_is_an_error_that_offers_the_right_one(text):
    with pytest.raises(ValueError, match="Did you mean 'Pd'"):
        kept(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [("metal != 'gold'", "no level"), ("b != 2.4", "nearest is 2.5"), ("a < 9", "blank in 1 rows")],
)
def test_a_filter_that_may_miss_its_mark_draws_a_warning(text, message):
    with pytest.warns(UserWarning, match=message):
        kept(text)


numbers = st.sampled_from(["a", "b", "a + b", "a * b - 1", "abs(b)"])
comparisons = st.one_of(
    st.tuples(numbers, st.sampled_from(["<", "<=", "==", "!=", ">"]), numbers | st.just("2")),
    st.tuples(st.just("metal"), st.sampled_from(["==", "!="]), st.sampled_from(["'Ni'", "'Pd'"])),
    st.tuples(st.just("metal"), st.sampled_from(["in", "not in"]), st.just("['Ni', 'Pt']")),
).map(" ".join)
conditions = st.recursive(
    comparisons,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["and", "or", "&", "|"]), inner).map(" ".join),
        inner.map("~({})".format),
        inner.map("({})".format),
    ),
    max_leaves=5,
)


@settings(max_examples=150)
@given(conditions)
def test_a_filter_keeps_the_rows_that_pandas_would(text):
    expected = FRAME.query(text, engine="python").index.tolist()
    if expected:
        assert kept(text) == expected
    else:
        with pytest.raises(ValueError, match="no candidate"):
            kept(text)


def test_a_grid_is_filtered_without_being_built():
    factors = read_factors(["A=0:1:0.02", "k=u,v", "B=0:1:0.02", "C=0:1:0.01"])
    text, whole = "A + B + C == 1 and k != u", build_grid(factors)
    pd.testing.assert_frame_equal(
        grid_where(factors, text), whole[rows_where(Columns(whole, "the grid"), text)]
    )
    simplex = read_factors([f"{name}=0:1:0.01" for name in "ABCD"])
    assert len(grid_where(simplex, "A+B+C+D==1")) == 176_851
