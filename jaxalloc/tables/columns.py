"""Read a table's columns as numbers or as categories. Nothing is dropped or retyped in silence."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._text import nearest
from jaxalloc._typing import DataFrame, Series
from jaxalloc.tables.levels import level_name
from jaxalloc.tables.scales import Scale, are_signs, could_be_either_date

MAX_ROWS = 20_000_000
UNNAMED = "Unnamed: "
UNCOMPUTED = "#UNCOMPUTED"  # stands for a spreadsheet's formula that was saved without its value
_ERROR_CELL = r"#(N/A|NV|(DIV/0|VALUE|REF|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL)!|NAME\?|UNCOMPUTED)"
_ROWS_NAMED = 3  # in a message about many


class Categories(NamedTuple):
    """A column as positions in a list of levels."""

    codes: np.ndarray
    levels: list[str]


def clean_name(name: object) -> str:
    """A column's name without stray spaces or line breaks."""
    text = unicodedata.normalize("NFC", str(name)).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(text.split())


def check_rows(count: int) -> None:
    """Raise if there are too many candidates."""
    if count > MAX_ROWS:
        raise ValueError(
            f"{count:,} candidates are more than the limit of {MAX_ROWS:,}; use fewer levels"
        )


class Columns:
    """Typed access to a data frame. `label` names it in messages.

    A table that is `like` another is read in that one's units.
    """

    def __init__(self, frame: DataFrame, label: str, like: "Columns | None" = None) -> None:
        self.pandas = optional("pandas", "A design from a table")
        if not isinstance(frame, self.pandas.DataFrame):
            raise TypeError(f"{label} must be a pandas DataFrame, not {type(frame).__name__}")
        check_rows(len(frame))
        self.frame = frame
        self.label = label
        self._like = like
        self.names = [clean_name(name) for name in frame.columns]
        self.unique_names = [name for name, count in Counter(self.names).items() if count == 1]
        self._scales: dict[str, Scale] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def series(self, name: str) -> Series:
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
        if series.dtype.kind in "iufcmM" or self.scale(name).description:
            return True
        return bool(np.isfinite(self._read(name, self.distinct(name)[1])).any())

    def scale(self, name: str) -> Scale:
        """How the column's cells become numbers."""
        if self._like is not None and name in self._like.names:
            theirs = self._like.scale(name)
            if theirs != Scale() or self.series(name).dtype.kind in "iufb":
                return theirs
            text = self.distinct(name)[1]
            return Scale(signs=self._like.is_numeric(name) and are_signs(text[text != ""]))
        if self.series(name).dtype.kind in "iufb":
            return Scale()
        if name not in self._scales:
            text = self.distinct(name)[1]
            self._scales[name] = Scale.of(text[(text != "") & ~text.str.fullmatch(_ERROR_CELL)])
        return self._scales[name]

    def distinct(self, name: str) -> tuple[np.ndarray, Series]:
        """For each row, its position in a list of the column's cells as text. Blank is ""."""
        codes, cells = self.pandas.factorize(self.series(name))
        text = self.pandas.Series([*map(str, cells), ""], dtype=object).str.strip()
        return codes, text  # a missing cell has the code -1

    def blank(self, name: str) -> np.ndarray:
        """True for each empty cell."""
        series = self.series(name)
        if series.dtype.kind in "iufb":
            return series.isna().to_numpy()
        codes, text = self.distinct(name)
        return (text == "").to_numpy()[codes]

    def numbers(self, name: str, blank: float | None = None) -> np.ndarray:
        """The column as finite floats. An empty cell is `blank`, or an error if that is None."""
        values = self.numbers_or_nan(name)
        wrong = ~np.isfinite(values)
        if blank is not None:
            empty = self.blank(name)
            wrong = np.isnan(values) & ~empty
            values = np.where(empty, blank, values)
        if wrong.any():
            raise self._complaint(name, wrong)
        return values

    def numbers_or_nan(self, name: str) -> np.ndarray:
        """The column as floats, with NaN for anything else."""
        series = self.series(name)
        if series.dtype.kind in "iufb":
            return series.to_numpy(float, na_value=np.nan)
        codes, text = self.distinct(name)
        return self._read(name, text)[codes]

    def number_of(self, name: str, text: str) -> float:
        """The number that `text` would be in this column, or NaN."""
        return float(self._read(name, self.pandas.Series([text.strip()], dtype=object))[0])

    def cell_of(self, name: str, number: float) -> object:
        """What stands for the number in this column: itself, or text in the column's unit."""
        plain = int(number) if number.is_integer() else float(f"{number:.15g}")
        if self.series(name).dtype.kind in "mM":
            return plain
        return self.scale(name).write(plain, self._decimal)

    def categories(self, name: str, allow_blank: bool = False) -> Categories:
        """The column's levels in their own order if it has one, else sorted. Blank is code -1."""
        series = self.series(name)
        empty = self.blank(name)
        if empty.any() and not allow_blank:
            raise self._complaint(name, empty)
        codes, cells = self.pandas.factorize(series, sort=series.dtype != object)
        labels = [level_name(level) for level in cells]
        broken = self.pandas.Series([*labels, ""], dtype=object).str.fullmatch(_ERROR_CELL)
        if broken.any() and not allow_blank:
            raise self._complaint(name, broken.to_numpy(bool)[codes])
        levels = sorted(set(labels)) if series.dtype == object else list(dict.fromkeys(labels))
        position = {level: index for index, level in enumerate(filter(None, levels))}
        positions = np.array([position.get(label, -1) for label in [*labels, ""]], int)
        return Categories(positions[codes], list(position))

    def place(self, row: int, name: str | None = None) -> str:
        """Where a cell is, as its owner counts rows."""
        column = "" if name is None else f", column {name!r}"
        return f"row {self.frame.index[row]}{column} of {self.label}"

    def how_to_drop(self, row: int) -> str:
        """The way to leave one row out."""
        if self.frame.attrs.get("can_drop_rows"):
            return f"leave it out with --drop-rows {self.frame.index[row]}"
        return "remove it"

    def _read(self, name: str, text: Series) -> np.ndarray:
        return self.scale(name).read(text, self._decimal)

    @property
    def _decimal(self) -> str | None:
        """The decimal mark of the file that the cells came from."""
        inherited = None if self._like is None else self._like._decimal
        return self.frame.attrs.get("decimal", inherited)

    def _complaint(self, name: str, wrong: np.ndarray) -> ValueError:
        """The error for cells that cannot be used, with the likeliest cause of the first."""
        rows = np.flatnonzero(wrong)
        row = int(rows[0])
        if row == 0 and self._begins_with_units():
            return ValueError(
                f"{self.place(0)} looks like a row of units, not of values; {self.how_to_drop(0)}"
            )
        others = ""
        if len(rows) > 1:
            named = ", ".join(map(str, self.frame.index[rows[1 : 1 + _ROWS_NAMED]]))
            more = ", ..." if len(rows) > 1 + _ROWS_NAMED else ""
            others = f". This affects {len(rows):,} rows; next come {named}{more}"
        return ValueError(f"{self.place(row, name)} {self._cause(name, row)}{others}")

    def _cause(self, name: str, row: int) -> str:
        cell = str(self.series(name).iloc[row]).strip()
        if self.blank(name)[row]:
            return "is blank; fill it in, or remove the row"
        if cell == UNCOMPUTED:
            return (
                "holds a formula that was saved without its value; open the file in a "
                "spreadsheet and save it again, or type the value"
            )
        if re.fullmatch(_ERROR_CELL, cell):
            return f"holds the spreadsheet error {cell}; mend its formula, or type the value"
        otherwise = f"or write C({name}) if the column is categories"
        if could_be_either_date(cell):
            return (
                f"holds {cell!r}, which could have the day or the month first. Write dates as "
                f"2025-03-04, {otherwise}"
            )
        flags = ""
        if "from_file" in self.frame.attrs:
            flags = " (--decimal, --thousands and --header-row say how the file is written)"
        unit = self.scale(name).description
        expected = f"a number in {unit}" if unit else "a finite number"
        return f"holds {cell!r}, which is not {expected}. Correct it{flags}, {otherwise}"

    def _begins_with_units(self) -> bool:
        """Whether the first row has text, and no number, over all the columns of numbers."""
        columns = {name: self.numbers_or_nan(name) for name in self.unique_names}
        numeric = [name for name, values in columns.items() if np.isfinite(values[1:]).all()]
        labelled = [name for name in numeric if not self.blank(name)[0]]
        if len(self) < 3 or not labelled or any(np.isfinite(columns[n][0]) for n in labelled):
            return False
        return not any(re.match(_ERROR_CELL, str(self.series(n).iloc[0])) for n in labelled)
