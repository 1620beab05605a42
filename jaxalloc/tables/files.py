"""Read a table of candidates from CSV, TSV, xlsx or Parquet, as people save them."""

import io
import re
import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxalloc._extras import optional
from jaxalloc._text import nearest
from jaxalloc.tables import layout
from jaxalloc.tables.columns import MAX_ROWS, UNNAMED, check_rows, clean_name
from jaxalloc.tables.encoding import as_utf8

MAX_BYTES = 2 * 10**9


class Dialect(NamedTuple):
    """What the user has settled about a file. None means that it is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None  # counted from 1
    sheet: str | None = None


def read_table(source: str, dialect: Dialect) -> Any:
    """The table in a file, or in standard input for "-". Its index holds the file's row numbers."""
    optional("pandas", "Reading a table")
    name = "standard input" if source == "-" else source
    try:
        if source != "-":
            _check_bytes(Path(source).stat().st_size)
        content = (
            sys.stdin.buffer.read(MAX_BYTES + 1) if source == "-" else Path(source).read_bytes()
        )
        _check_bytes(len(content))
        if content.startswith(b"PAR1") and b"\0" in content[:4096]:
            return _read_parquet(content)
        if content.startswith(b"PK\x03\x04"):
            return _read_xlsx(content, dialect)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError(
                "it is an old or password-protected Excel file; save it as xlsx or CSV"
            )
        return _read_delimited(as_utf8(content, dialect.encoding, name), dialect)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES // 10**9} GB; keep fewer rows or columns"
        )


def _read_delimited(content: bytes, dialect: Dialect) -> Any:
    pandas = optional("pandas", "Reading a table")
    if content.count(b"\n", 0) > MAX_ROWS + layout.SAMPLE_ROWS:
        check_rows(content.count(b"\n"))
    delimiter = {"\\t": "\t", "tab": "\t"}.get(dialect.delimiter or "", dialect.delimiter)
    if hint := re.match(rb'"?sep=(.)"?\n', content):  # Excel's own way of naming the delimiter
        content, delimiter = b"\n" + content[hint.end() :], delimiter or hint[1].decode()
    sample = content[: 1 << 20].decode(errors="ignore")
    if not sample.strip():
        raise ValueError("it holds no table")
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, or tab, not {delimiter!r}")
    delimiter = delimiter or layout.find_delimiter(sample)
    rows = layout.split_rows(sample, delimiter)
    header = _header(rows, dialect)
    body = rows[header + 1 :]
    decimal = (
        dialect.decimal
        or {",": ".", ".": ","}.get(dialect.thousands or "")
        or layout.find_decimal(body, delimiter)
    )
    width = max(map(len, rows[header:]))
    # Labels such as 007 stay as they were written.
    padded = {
        j for row in body for j, cell in enumerate(row) if re.fullmatch(r"0\d+|\d{16,}", cell)
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", pandas.errors.DtypeWarning
            )  # mixed columns are reported when used
            frame = pandas.read_csv(
                io.BytesIO(content),
                sep=delimiter,
                decimal=decimal,
                thousands=dialect.thousands,
                header=None,
                names=range(width),
                skiprows=header + 1,
                dtype=dict.fromkeys(padded, str),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except pandas.errors.ParserError as error:
        raise ValueError(
            f"{str(error).strip()}. Look for a stray separator or quote there"
        ) from error
    frame.index = frame.index + header + 2
    beyond = frame.iloc[:, len(rows[header]) :].notna().any(axis=1)
    if beyond.any():
        raise ValueError(
            f"row {beyond.idxmax()} has more cells than the header in row {header + 1}. Quote text "
            f"that holds {delimiter!r}, or name the layout with --delimiter and --header-row"
        )
    frame = _tidy(frame, rows[header])
    frame.attrs["decimal"] = decimal
    return frame


def _read_xlsx(content: bytes, dialect: Dialect) -> Any:
    pandas = optional("pandas", "Reading a table")
    optional("openpyxl", "Reading an xlsx file")
    try:
        _check_bytes(
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(content)).infolist())
        )
        with (
            warnings.catch_warnings(),
            pandas.ExcelFile(io.BytesIO(content), engine="openpyxl") as book,
        ):
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            shown = [
                sheet.title for sheet in book.book.worksheets if sheet.sheet_state == "visible"
            ]
            if dialect.sheet is not None and dialect.sheet not in book.sheet_names:
                raise ValueError(
                    f"it has no sheet {dialect.sheet!r}. {nearest(dialect.sheet, book.sheet_names)}"
                )
            names = shown if dialect.sheet is None else [dialect.sheet]
            sheets = book.parse(
                names, header=None, dtype=object, keep_default_na=False, na_values=[""]
            )
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError) as error:
        raise ValueError(
            f"it is not a readable xlsx file ({error}); save it again as xlsx or CSV"
        ) from error
    tables = {name: sheet for name, sheet in sheets.items() if len(sheet.dropna(how="all")) > 1}
    # A sheet with a single column of text, beside one with a table, holds notes.
    tables = {name: sheet for name, sheet in tables.items() if not _is_prose(sheet)} or tables
    if len(tables) > 1:
        raise ValueError(
            f"it has several sheets: {', '.join(map(repr, tables))}. Choose one with --sheet"
        )
    if not tables:
        raise ValueError("it holds no table")
    (sheet,) = tables.values()
    sample = sheet.head(layout.SAMPLE_ROWS).fillna("").to_numpy().tolist()
    rows = [[cell.strip() if isinstance(cell, str) else cell for cell in row] for row in sample]
    header = _header(rows, dialect)
    text = [[cell for cell in row if isinstance(cell, str)] for row in rows[header + 1 :]]
    sheet.index = sheet.index + 1
    frame = _tidy(sheet.iloc[header + 1 :], rows[header]).infer_objects()
    frame.attrs["decimal"] = dialect.decimal or layout.find_decimal(text, "")
    return frame


def _is_prose(sheet: Any) -> bool:
    cells = sheet.dropna(axis=1, how="all")
    return cells.shape[1] == 1 and all(isinstance(cell, str) for cell in cells.iloc[:, 0].dropna())


def _read_parquet(content: bytes) -> Any:
    arrow, parquet = (
        optional(name, "Reading a Parquet file") for name in ("pyarrow", "pyarrow.parquet")
    )
    try:
        file = parquet.ParquetFile(arrow.BufferReader(content))
        check_rows(file.metadata.num_rows)
        frame = file.read().to_pandas()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"it is not a readable Parquet file ({error})") from error
    frame = frame.reset_index(drop=frame.index.names == [None])
    frame.index = frame.index + 1
    return _tidy(frame, list(frame.columns))


def _header(rows: layout.Rows, dialect: Dialect) -> int:
    if dialect.header_row is None:
        return layout.find_header(rows)
    if not 1 <= dialect.header_row <= len(rows):
        raise ValueError(f"--header-row must be from 1 to {len(rows)}, not {dialect.header_row}")
    return dialect.header_row - 1


def _tidy(frame: Any, header: list[Any]) -> Any:
    """Name the columns, trim the text, and drop rows and unnamed columns that hold nothing."""
    names = [clean_name(name) for name in header] + [""] * (frame.shape[1] - len(header))
    frame = frame.set_axis(range(len(names)), axis=1)
    for position in frame.select_dtypes(["object", "string"]):
        column = frame[position]
        trimmed = (
            column.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
            if column.dtype == object
            else column.str.strip()
        )
        frame[position] = trimmed.mask(trimmed == "")
    blank = frame.isna()
    kept = [position for position, name in enumerate(names) if name or not blank[position].all()]
    empty = blank.all(axis=1)
    frame = (frame[~empty] if empty.any() else frame)[kept]
    if frame.empty:
        raise ValueError("it has a header but no rows of candidates")
    # An empty row makes pandas read whole numbers as floats.
    for position in frame.select_dtypes("float") if empty.any() else ():
        if ((frame[position] % 1 == 0) & (frame[position].abs() < 2**53)).all():
            frame[position] = frame[position].astype("int64")
    frame.attrs["from_file"] = True
    return frame.set_axis(
        [names[position] or f"{UNNAMED}{position + 1}" for position in kept], axis=1
    )
