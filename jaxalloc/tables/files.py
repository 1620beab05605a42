"""Read a table of candidates from CSV, TSV, xlsx or Parquet, as people save them."""

import codecs
import contextlib
import io
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxalloc._extras import optional
from jaxalloc._typing import DataFrame
from jaxalloc.tables import layout, workbook
from jaxalloc.tables.columns import MAX_ROWS, UNNAMED, check_rows, clean_name
from jaxalloc.tables.encoding import as_utf8
from jaxalloc.tables.output import unguarded
from jaxalloc.tables.rows import drop_rows

MAX_BYTES = 2 * 10**9
_LABEL = r"0\d+|\d{16,}"  # such as 007, which stays as it was written
_OWN_HEADER = re.compile(rb"(\xef\xbb\xbf)?((design_)*run,|[^\n]*,(design_)*count\r?\n)")


class Dialect(NamedTuple):
    """What the user has settled about a file. None means that it is to be detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None  # counted from 1
    sheet: str | None = None


def read_table(source: str, dialect: Dialect, dropped: str | None = None) -> DataFrame:
    """The table in a file, or in standard input for "-". Its index holds the file's row numbers."""
    with _named(source) as name:
        frame, hidden = _read(_content(source), dialect, name)
        frame.attrs["can_drop_rows"] = True
        return _without_rows(frame, dropped, hidden, name)


def read_beside(source: str, dialect: Dialect) -> DataFrame:
    """A second table, such as the runs already made. It is taken to be written like the first,
    unless it is a design as `output` writes them."""
    with _named(source) as name:
        content = _content(source)
        if content.startswith(codecs.BOM_UTF8):
            dialect = dialect._replace(encoding=None)
        dialect = dialect._replace(header_row=None, sheet=None)
        if _OWN_HEADER.match(content):
            dialect = Dialect(dialect.encoding, delimiter=",", decimal=".", header_row=1)
        frame, hidden = _read(content, dialect, name)
        return _without_rows(frame, None, hidden, name)


@contextlib.contextmanager
def _named(source: str) -> Iterator[str]:
    """Gives the file's name, and puts it before any complaint."""
    optional("pandas", "Reading a table")
    name = "standard input" if source == "-" else source
    try:
        yield name
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _content(source: str) -> bytes:
    if source != "-":
        _check_bytes(Path(source).stat().st_size)
    content = sys.stdin.buffer.read(MAX_BYTES + 1) if source == "-" else Path(source).read_bytes()
    _check_bytes(len(content))
    return content


def _read(content: bytes, dialect: Dialect, name: str) -> tuple[DataFrame, set[int]]:
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return _read_parquet(content), set()
    if content.startswith(b"PK\x03\x04"):
        return _read_xlsx(content, dialect)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old or password-protected Excel file; save it as xlsx or CSV")
    return _read_delimited(as_utf8(content, dialect.encoding, name), dialect), set()


def _without_rows(frame: DataFrame, listed: str | None, hidden: set[int], name: str) -> DataFrame:
    kept = drop_rows(frame, listed, hidden, name)
    return kept if kept is frame else _retyped(kept)


def _retyped(frame: DataFrame) -> DataFrame:
    """With numbers again where only the rows that were dropped had made a column text."""
    pandas = optional("pandas", "Reading a table")
    frame = frame.copy()
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        if column.dtype.kind != "O" or frame.attrs.get("decimal") == ",":
            continue
        if not column.astype(str).str.fullmatch(f"{_LABEL}|True|False").any():
            with contextlib.suppress(ValueError, TypeError):
                frame.isetitem(position, pandas.to_numeric(column))
    return frame


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MAX_BYTES // 10**9} GB; keep fewer rows or columns"
        )


def _read_delimited(content: bytes, dialect: Dialect) -> DataFrame:
    pandas = optional("pandas", "Reading a table")
    if content.count(b"\n", 0) > MAX_ROWS + layout.SAMPLE_ROWS:
        check_rows(content.count(b"\n"))
    content, delimiter = _with_delimiter(content, dialect.delimiter)
    sample = _sample(content)
    rows = layout.split_rows(sample, delimiter)
    header = _header(rows, dialect)
    body = rows[header + 1 :]
    decimal = (
        dialect.decimal
        or {",": ".", ".": ","}.get(dialect.thousands or "")
        or layout.find_decimal(body, delimiter)
    )
    width = max(map(len, rows[header:]))
    padded = {j for row in body for j, cell in enumerate(row) if re.fullmatch(_LABEL, cell)}
    try:
        with warnings.catch_warnings():
            # Mixed columns are reported when they are used.
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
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
    if b"'" in content:
        for position in frame.select_dtypes(["object", "string"]):
            frame[position] = frame[position].map(unguarded)
    frame = _tidy(frame, [unguarded(name) for name in rows[header]])
    frame.attrs["decimal"] = decimal
    _note_roles(frame, rows, header)
    return frame


def _sample(content: bytes) -> str:
    return content[: 1 << 20].decode(errors="ignore")


def _with_delimiter(content: bytes, given: str | None) -> tuple[bytes, str]:
    """The content as pandas is to read it, and the separator that was given or is detected."""
    delimiter = {"\\t": "\t", "tab": "\t"}.get(given or "", given)
    if hint := re.match(rb'"?sep=(.)"?\n', content):  # Excel's own way of naming the delimiter
        content = b"\n" + content[hint.end() :]
        delimiter = delimiter or hint[1].decode()
    content = layout.without_stans_comments(content)
    sample = _sample(content)
    if not sample.strip():
        raise ValueError("it holds no table")
    words = None if delimiter else layout.words_in_columns(sample)
    if delimiter == "space" or (words is not None and layout.is_spaced(words)):
        return layout.spaces_as_tabs(content), "\t"
    if words is not None and len({row[-1] for row in words[1:]}) > 1:
        warnings.warn(
            f"each row has {len(words[0])} words, which are read as one column; if they are "
            "columns, add --delimiter space",
            stacklevel=2,
        )
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"--delimiter must be one character, tab or space, not {delimiter!r}")
    return content, delimiter or layout.find_delimiter(sample)


def _note_roles(frame: DataFrame, rows: layout.Rows, header: int) -> None:
    """Where a row above the header declares the responses, the row below it holds the units."""
    responses = layout.declared_responses(rows, header)
    if responses is None:
        return
    names = rows[header]
    frame.attrs["responses"] = [clean_name(names[at]) for at in responses if at < len(names)]
    if (units := layout.find_units(rows, header)) is not None:
        frame.attrs["units_row"] = units + 1


def _read_xlsx(content: bytes, dialect: Dialect) -> tuple[DataFrame, set[int]]:
    """The table, and the numbers of its hidden rows."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        _check_bytes(sum(item.file_size for item in archive.infolist()))
        sheet = workbook.read_sheet(content, dialect.sheet)
    except (zipfile.BadZipFile, LookupError, SyntaxError, OSError) as error:
        raise ValueError(
            f"it is not a readable xlsx file ({error}); save it again as xlsx or CSV"
        ) from error
    rows = [
        [cell.strip() if isinstance(cell, str) else "" if cell is None else cell for cell in row]
        for row in sheet.cells.head(layout.SAMPLE_ROWS).to_numpy().tolist()
    ]
    header = _header(rows, dialect)
    text = [[cell for cell in row if isinstance(cell, str)] for row in rows[header + 1 :]]
    frame = _tidy(sheet.below(header + 1), rows[header]).infer_objects()
    frame.attrs["decimal"] = dialect.decimal or layout.find_decimal(text, "")
    _note_roles(frame, rows, header)
    return frame, sheet.hidden


def _read_parquet(content: bytes) -> DataFrame:
    arrow = optional("pyarrow", "Reading a Parquet file")
    parquet = optional("pyarrow.parquet", "Reading a Parquet file")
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


def _tidy(frame: DataFrame, header: Sequence[object]) -> DataFrame:
    """Name the columns, trim the text, and drop rows and unnamed columns that hold nothing."""
    names = [clean_name(name) for name in header] + [""] * (frame.shape[1] - len(header))
    frame = frame.set_axis(range(len(names)), axis=1)
    for position in frame.select_dtypes(["object", "string"]):
        column = frame[position]
        if column.dtype == object:
            trimmed = column.map(lambda cell: cell.strip() if isinstance(cell, str) else cell)
        else:
            trimmed = column.str.strip()
        frame[position] = trimmed.mask(trimmed == "")
    blank = frame.isna()
    kept = [position for position, name in enumerate(names) if name or not blank[position].all()]
    empty = blank.all(axis=1)
    frame = (frame[~empty] if empty.any() else frame)[kept]
    if frame.empty:
        raise ValueError("it has a header but no rows")
    # An empty row makes pandas read whole numbers as floats.
    for position in frame.select_dtypes("float") if empty.any() else ():
        if ((frame[position] % 1 == 0) & (frame[position].abs() < 2**53)).all():
            frame[position] = frame[position].astype("int64")
    frame.attrs["from_file"] = True
    labels = [names[position] or f"{UNNAMED}{position + 1}" for position in kept]
    return frame.set_axis(labels, axis=1)
