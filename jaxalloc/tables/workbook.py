"""The cells of an xlsx sheet, and what its plain values do not show."""

import io
import re
import warnings
import zipfile
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

from jaxalloc._extras import optional
from jaxalloc._text import nearest
from jaxalloc._typing import DataFrame
from jaxalloc.tables.columns import UNCOMPUTED

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# Most sheets have none of these, and are then parsed only once.
_UNUSUAL = re.compile(rb"<(\w+:)?(f[ >/]|mergeCell )|hidden=")


class Sheet(NamedTuple):
    """Rows and columns are counted from 1."""

    cells: DataFrame
    hidden: set[int]  # rows
    merged: list[tuple[int, int, int, int]]  # left, top, right, bottom

    def below(self, header: int) -> DataFrame:
        """The rows under the header. A merged cell's value holds for all that it covers."""
        body = self.cells.loc[header + 1 :].copy()
        for left, top, right, bottom in self.merged:
            if top in body.index and left in body.columns:
                body.loc[top:bottom, left:right] = body.loc[top, left]
        return body


def read_sheet(content: bytes, name: str | None) -> Sheet:
    """The sheet of this name, or else the only visible one that holds a table."""
    openpyxl = optional("openpyxl", "Reading an xlsx file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        if name is not None and name not in book.sheetnames:
            raise ValueError(f"it has no sheet {name!r}. {nearest(name, book.sheetnames)}")
        shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        archive = zipfile.ZipFile(io.BytesIO(content))
        sheets = {
            sheet.title: _read(sheet, archive.read(sheet._worksheet_path))
            for sheet in (shown if name is None else [book[name]])
        }
    tables = {title: s for title, s in sheets.items() if len(s.cells.dropna(how="all")) > 1}
    # A sheet with a single column of text, beside one with a table, holds notes.
    tables = {title: s for title, s in tables.items() if not _is_prose(s.cells)} or tables
    if len(tables) > 1:
        raise ValueError(
            f"it has several sheets: {', '.join(map(repr, tables))}. Choose one with --sheet"
        )
    if not tables:
        raise ValueError("it holds no table")
    return next(iter(tables.values()))


def _read(worksheet: "ReadOnlyWorksheet", xml: bytes) -> Sheet:
    places = optional("openpyxl.utils", "xlsx")
    worksheet.reset_dimensions()  # some programs state them wrongly
    rows = [[_plain(cell) for cell in row] for row in worksheet.values]
    hidden = set()
    merged = []
    for _, element in ElementTree.iterparse(io.BytesIO(xml)) if _UNUSUAL.search(xml) else ():
        tag = element.tag.rpartition("}")[2]
        place = element.get("r")
        if tag == "c" and place and _is_uncomputed(element):
            row, column = places.cell.coordinate_to_tuple(place)
            rows[row - 1][column - 1] = UNCOMPUTED
        elif tag == "mergeCell":
            merged.append(places.range_boundaries(element.get("ref")))
        elif tag == "row":
            if place and element.get("hidden") in ("1", "true"):
                hidden.add(int(place))
            element.clear()
    cells = optional("pandas", "Reading a table").DataFrame(rows, dtype=object)
    cells.index, cells.columns = cells.index + 1, range(1, cells.shape[1] + 1)
    return Sheet(cells=cells, hidden=hidden, merged=merged)


def _plain(cell: object) -> object:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53:
        return int(cell)
    return None if cell == "" else cell


def _is_uncomputed(cell: ElementTree.Element) -> bool:
    """A formula whose value is the empty text has the type "str"."""
    has_formula = cell.find("{*}f") is not None
    return has_formula and not cell.findtext("{*}v") and cell.get("t") != "str"


def _is_prose(cells: DataFrame) -> bool:
    cells = cells.dropna(axis=1, how="all")
    return cells.shape[1] == 1 and all(isinstance(cell, str) for cell in cells.iloc[:, 0].dropna())
