"""Read a table's columns as numbers or as categories. Nothing is dropped or retyped in silence."""

import re
import unicodedata
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._text import nearest

MAX_ROWS = 20_000_000
UNNAMED = "Unnamed: "


class Categories(NamedTuple):
    """A column as positions in a list of levels."""

    codes: np.ndarray
    levels: list[str]


def clean_name(name: Any) -> str:
    """A column's name without stray spaces or line breaks."""
    return " ".join(
        unicodedata.normalize("NFC", str(name)).replace("\u200b", "").replace("\ufeff", "").split()
    )


def check_rows(count: int) -> None:
    """Raise if there are too many candidates."""
    if count > MAX_ROWS:
        raise ValueError(
            f"{count:,} candidates are more than the limit of {MAX_ROWS:,}; use fewer levels"
        )


class Columns:
    """Typed access to a data frame. `label` names it in messages."""

    def __init__(self, frame: Any, label: str) -> None:
        self.pandas = optional("pandas", "A design from a table")
        if not isinstance(frame, self.pandas.DataFrame):
            raise TypeError(f"{label} must be a pandas DataFrame, not {type(frame).__name__}")
        check_rows(len(frame))
        self.frame, self.label = frame, label
        self.names = [clean_name(name) for name in frame.columns]

    def series(self, name: str) -> Any:
        """The one column of this name."""
        if name not in self.names:
            raise ValueError(
                f"there is no column {name!r} in {self.label}. {nearest(name, self.names)}"
            )
        if self.names.count(name) > 1:
            raise ValueError(
                f"{self.names.count(name)} columns of {self.label} are named {name!r}; rename them"
            )
        return self.frame.iloc[:, self.names.index(name)]

    def is_numeric(self, name: str) -> bool:
        """Whether the column is meant as numbers: any cell of it is one, or all share a unit."""
        series = self.series(name)
        if series.dtype.kind == "b" or isinstance(series.dtype, self.pandas.CategoricalDtype):
            return False
        if series.dtype.kind in "iufcmM":
            return True
        text = self.pandas.Series(series.dropna().unique()).astype(str).str.strip()
        parts = text.str.extract(r"^([$€£]?)\s*[-+−]?[\d.,' \u00a0\u202f]*\d\s*(\D*)$")
        one_unit = parts.notna().all(axis=None) and len(parts.drop_duplicates()) == 1
        return bool(one_unit or np.isfinite(self._parsed(text)).any())

    def numbers(self, name: str, blank: float | None = None) -> np.ndarray:
        """The column as finite floats. An empty cell is `blank`, or an error if that is None."""
        series = self.series(name)
        if series.dtype.kind in "iufb":
            values = series.to_numpy(float, na_value=np.nan)
        else:
            values = self._parsed(series.astype(str).str.strip())
        wrong = ~np.isfinite(values)
        if blank is not None:
            values = np.where(self._blank(series), blank, values)
            wrong = np.isnan(values)
        if wrong.any():
            row = int(wrong.argmax())
            if self._blank(series)[row]:
                raise ValueError(f"{self.place(row, name)} is blank; fill it in, or remove the row")
            flags = " (--decimal, --thousands and --header-row say how the file is written)"
            raise ValueError(
                f"{self.place(row, name)} holds {str(series.iloc[row])!r}, which is not a "
                "finite number. "
                f"Correct it{flags * ('from_file' in self.frame.attrs)}, or write C({name}) "
                "if the column is categories"
            )
        return values

    def categories(self, name: str) -> Categories:
        """The column's levels in their own order if it has one, else sorted."""
        series = self.series(name)
        if (blank := self._blank(series)).any():
            raise ValueError(
                f"{self.place(int(blank.argmax()), name)} is blank; fill it in, or remove the row"
            )
        codes, distinct = self.pandas.factorize(series, sort=series.dtype != object)
        labels = [level_name(level) for level in distinct]
        levels = sorted(set(labels)) if series.dtype == object else list(dict.fromkeys(labels))
        position = {level: index for index, level in enumerate(levels)}
        return Categories(np.array([position[label] for label in labels], int)[codes], levels)

    def place(self, row: int, name: str | None = None) -> str:
        """Where a cell is, as its owner counts rows."""
        column = "" if name is None else f", column {name!r}"
        return f"row {self.frame.index[row]}{column} of {self.label}"

    def _blank(self, series: Any) -> np.ndarray:
        missing = series.isna()
        return (
            missing
            if series.dtype.kind in "iufb"
            else missing | (series.astype(str).str.strip() == "")
        ).to_numpy()

    def _parsed(self, text: Any) -> np.ndarray:
        text = text.str.replace("−", "-")
        if (
            self.frame.attrs.get("decimal") == ","
        ):  # where a point separates thousands, 1.250 is not 1.25
            text = text.mask(text.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}")).str.replace(",", ".")
        return self.pandas.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)


def level_name(level: Any) -> str:
    """A category's label: 2 and 2.0 are the same level."""
    if isinstance(level, float | np.floating) and float(level).is_integer():
        return str(int(level))
    return unicodedata.normalize("NFC", str(level)).strip()


def warn_of_look_alikes(name: str, levels: list[str]) -> None:
    """Warn if two levels may be one level typed two ways. Both may be meant, as AA and Aa."""
    seen: dict[str, str] = {}
    for level in levels:
        plain = re.sub(
            r"\x1b\[[\d;]*m|</?\w+>", "", unicodedata.normalize("NFKC", level).casefold()
        )
        key = "".join(c for c in plain if c.isprintable() and c != " ").strip(".,;:*_'\"")
        if key and seen.setdefault(key, level) != level:
            warnings.warn(
                f"column {name!r} has the levels {seen[key]!r} and {level!r}, which are taken to "
                "be different; if they are the same, spell them alike",
                stacklevel=2,
            )
