"""Cells that stand for numbers without being plain ones: money, percentages, dates and times."""

import re
from typing import NamedTuple, Self

import numpy as np

from jaxalloc._extras import optional
from jaxalloc._typing import Series

_WITH_UNIT = r"^([-+−]?)([$€£]?)\s*([-+−]?[\d.,' \u00a0\u202f]*\d)\s*(\D*)$"
_ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?([ T]\d\d?:\d\d.*)?"
_OTHER_DATE = r"^(\d\d?)([./-])(\d\d?)\2(\d{4})([ T]\d\d?:\d\d.*)?$"
_CLOCK = r"^(?:(-?\d+) days?,? \+?)?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$"
_NAMED_MONTH = r"(?:(\d\d?)\.?[ -])?([A-Za-z]{3,9})\.?(?: (\d\d?),?)?[ -](\d{4})"
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTHS = 12
_SIGNS = {"-": -1, "−": -1, "–": -1, "0": 0, "+": 1}


class Scale(NamedTuple):
    """How a column's text becomes numbers. Plain numbers are read as they are on any scale."""

    unit: str = ""  # that every cell carries, such as $ or mg
    signs: bool = False  # -, 0 and + for the coded levels
    hours: bool = False  # times of day, or durations
    origin: str | None = None  # the first of the dates, from which days are counted
    day_first: bool | None = None  # for dates that end with the year; None if it cannot be told

    @classmethod
    def of(cls, text: Series) -> Self:
        """The scale of a column, from its distinct cells as text."""
        if text.empty:
            return cls()
        if are_signs(text) and (text == "0").any():  # without a middle, they are two categories
            return cls(signs=True)
        text = _with_numbered_months(text)
        if (text.str.fullmatch(_ISO_DATE) | text.str.fullmatch(_OTHER_DATE)).all():
            day_first = _is_day_first(text)
            return cls(origin=str(_moments(text, day_first).min()), day_first=day_first)
        if text.str.fullmatch(_CLOCK).all() and not text.str.fullmatch(r"1:\d\d").all():
            return cls(hours=True)  # but 1:10 and 1:20 are dilutions
        units = units_of(text)
        is_shared = units.nunique(dropna=False) == 1 and units.notna().all()
        return cls(unit=units.iloc[0]) if is_shared else cls()

    @property
    def description(self) -> str | None:
        """What the numbers count, unless they are plain."""
        if self.origin is not None:
            return f"days since {self.origin.removesuffix(' 00:00:00')}"
        if self.signs:
            return "coded units, with - as -1 and + as 1"
        return "hours" if self.hours else self.unit or None

    def read(self, text: Series, decimal: str | None) -> np.ndarray:
        """The numbers; NaN for a cell that is not on this scale."""
        plain = _plain(text, decimal)
        if self.origin is not None:
            pandas = optional("pandas", "Reading dates")
            elapsed = _moments(text, self.day_first) - pandas.Timestamp(self.origin)
            found = (elapsed / pandas.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
        elif self.signs:
            found = text.map(_SIGNS).to_numpy(float, na_value=np.nan)
        elif self.hours:
            parts = text.str.extract(_CLOCK).astype(float)
            hours = parts.fillna(0).to_numpy() @ [24, 1, 1 / 60, 1 / 3600]
            found = np.where(parts[1].notna(), hours, np.nan)
        elif self.unit:
            parts = text.str.extract(_WITH_UNIT)
            digits = (parts[0] + parts[2]).where(units_of(text) == self.unit, "")
            found = _plain(_ungrouped(digits, decimal), decimal)
        else:
            return plain
        return np.where(np.isnan(found), plain, found)

    def write(self, number: float, decimal: str | None) -> float | str:
        """A cell that `read` takes for this number."""
        if self.origin is not None:
            pandas = optional("pandas", "Writing dates")
            moment = pandas.Timestamp(self.origin) + pandas.Timedelta(days=number)
            return str(moment).removesuffix(" 00:00:00")
        if self.hours and number >= 0:
            minutes, seconds = divmod(round(number * 3600, 6), 60)
            clock = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
            return clock.removesuffix(".000000").removesuffix(":00" if not seconds else "")
        if not self.unit:
            return number
        currency = self.unit[0] if self.unit[0] in "$€£" else ""
        digits = np.format_float_positional(number, trim="-").replace(".", decimal or ".")
        after = self.unit.removeprefix(currency).strip()
        return f"{currency}{digits}{'' if after in ('', '%') else ' '}{after}"


def are_signs(text: Series) -> bool:
    """Whether the cells are the - and + of a design's table, perhaps with 0."""
    return bool(text.isin(_SIGNS).all()) and {-1, 1} <= set(text.map(_SIGNS))


def units_of(text: Series) -> Series:
    """Each cell's unit: empty for a plain number, and missing if it is no number at all."""
    parts = text.str.extract(_WITH_UNIT)
    units = (parts[1] + " " + parts[3]).map(str.strip, na_action="ignore")
    return units.mask(parts[3].isin(["-", "−"]))  # 3.1- is how ledgers write -3.1, and no unit


def could_be_either_date(text: str) -> bool:
    """Whether the text is a date whose day and month cannot be told apart."""
    match = re.fullmatch(_OTHER_DATE, text)
    return match is not None and max(int(match[1]), int(match[3])) <= _MONTHS


def _plain(text: Series, decimal: str | None) -> np.ndarray:
    text = text.str.replace("−", "-")
    if decimal == ",":  # where a point separates thousands, 1.250 is not 1.25
        text = text.mask(text.str.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}")).str.replace(",", ".")
    numbers = optional("pandas", "Reading numbers").to_numeric(text, errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan)


def _ungrouped(digits: Series, decimal: str | None) -> Series:
    """Without separators of thousands. One that could be a decimal mark is left in."""
    digits = digits.str.replace("[' \u00a0\u202f](?=\\d{3})", "", regex=True)
    mark = "." if decimal == "," else ","
    grouped = digits.str.fullmatch(rf"-?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^{mark}]\d+)?")
    return digits.mask(grouped, digits.str.replace(mark, ""))


def _with_numbered_months(text: Series) -> Series:
    """With dates such as 4 Mar 2025 and March 4, 2025 in ISO's order."""

    def numbered(cell: str) -> str:
        words = re.fullmatch(_NAMED_MONTH, cell)
        month = words[2][:3].casefold() if words else ""
        if not words or month not in _MONTH_NAMES or bool(words[1]) == bool(words[3]):
            return cell
        return f"{words[4]}-{_MONTH_NAMES.index(month) + 1:02}-{int(words[1] or words[3]):02}"

    return text.map(numbered) if re.fullmatch(_NAMED_MONTH, text.iloc[0]) else text


def _is_day_first(text: Series) -> bool | None:
    parts = text.str.extract(_OTHER_DATE).dropna(subset=0)
    if (parts[1] == ".").any() or (parts[0].astype(int) > _MONTHS).any():
        return True
    return False if (parts[2].astype(int) > _MONTHS).any() else None


def _moments(text: Series, day_first: bool | None) -> Series:
    text = _with_numbered_months(text)
    if day_first is not None:
        order = r"\4-\3-\1\5" if day_first else r"\4-\1-\3\5"
        text = text.map(lambda cell: re.sub(_OTHER_DATE, order, cell))
    dates = text.where(text.str.fullmatch(_ISO_DATE))
    pandas = optional("pandas", "Reading dates")
    moments = pandas.to_datetime(dates, format="ISO8601", errors="coerce", utc=True)
    return moments.dt.tz_localize(None)
