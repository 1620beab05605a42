"""Write a table for a spreadsheet, in which the user's text must stay text."""

import io
import re
from pathlib import Path

from jaxalloc._extras import optional
from jaxalloc._files import check_destination, write_atomically
from jaxalloc._typing import DataFrame

# What a spreadsheet would run: not signed numbers, nor the bare + and - of a factorial's levels.
# Text that already looks guarded is guarded again, so that reading can take one apostrophe off.
_FORMULA = re.compile(r"'*\s*([=@]|[-+](?![\d.,]*([eE][-+]?\d+)?$))")


def check_output(path: str) -> None:
    """Raise now if `write_table` could not write here later."""
    if check_destination(path, (".csv", ".xlsx")) == ".xlsx":
        optional("openpyxl", "Writing an xlsx file")


def as_csv(table: DataFrame) -> str:
    """CSV has no types, so text that looks like a formula gets a leading apostrophe."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    cells = table.astype(object).map(guarded)
    header = [guarded(str(name)) for name in table.columns]
    return str(cells.to_csv(index=False, header=header, lineterminator="\n"))


def unguarded(cell: object) -> object:
    """A cell without the apostrophe that `as_csv` gave it."""
    if isinstance(cell, str) and cell.startswith("'") and _FORMULA.match(cell):
        return cell[1:]
    return cell


def write_table(table: DataFrame, path: str) -> None:
    """Write CSV or xlsx, by the file's ending."""
    if Path(path).suffix.lower() == ".xlsx":
        content = _as_xlsx(table)
    else:
        text = as_csv(table)
        content = text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark
    write_atomically(Path(path), content)


def cells_of(table: DataFrame) -> list[list[object]]:
    """The rows as Python's own objects, with None for a blank."""
    return table.astype(object).where(table.notna(), None).to_numpy().tolist()


def _as_xlsx(table: DataFrame) -> bytes:
    openpyxl = optional("openpyxl", "Writing an xlsx file")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("design")

    def cell(value: object) -> object:
        is_exact = isinstance(value, float) or (isinstance(value, int) and abs(value) < 1e15)
        is_local_date = hasattr(value, "year") and not getattr(value, "tzinfo", None)
        if value is None or is_exact or is_local_date:
            return value
        legal = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        text = openpyxl.cell.WriteOnlyCell(sheet, legal)
        text.data_type = "s"
        return text

    for row in [list(table.columns), *cells_of(table)]:
        sheet.append([cell(value) for value in row])
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()
