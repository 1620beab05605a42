"""Work out a saved table's layout from its first rows: separators and the header's place."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Sequence

Rows = Sequence[Sequence[object]]  # of a sheet, or of text
TextRows = list[list[str]]

SAMPLE_ROWS = 1000
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
_WORD = r'"[^"]*"|\S+'
_STAN_HEADER = re.compile(rb'(?:"?#.*\n|[ ,;\t]*\n)*+( *"?lp__.*\n)')
_ROLE = r"(factor|component|response) \d+"
_FRACTION = {mark: re.compile(rf"[-+−]?\d*[{mark}]\d+([eE][-+]?\d+)?") for mark in ".,"}
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ".,"}


def split_rows(text: str, delimiter: str) -> TextRows:
    """The first rows of delimited text, with the spaces around each cell removed."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        return [[cell.strip() for cell in row] for row in itertools.islice(reader, SAMPLE_ROWS)]
    except csv.Error as error:
        raise ValueError(
            f"row {reader.line_num} cannot be read ({error}); look for an unclosed quote"
        ) from error


def without_stans_comments(content: bytes) -> bytes:
    """Stan's files have # comments among their rows, and may have draws from the warm-up.

    Both become empty lines, so the rows keep their numbers. In other files a # is text.
    """
    header = _STAN_HEADER.match(content)
    if header is None:
        return content
    body = content[header.end() :]
    warm_up = max(body.find(b"# Adaptation terminated"), 0)
    draws = re.sub(rb"^#.*", b"", body[warm_up:], flags=re.MULTILINE)
    above, skipped = content.count(b"\n", 0, header.start(1)), body.count(b"\n", 0, warm_up)
    return b"\n" * above + header[1] + b"\n" * skipped + draws


def words_in_columns(text: str) -> TextRows | None:
    """The rows' words, if there is no other separator and each row has as many, two or more."""
    lines = [line for line in text.splitlines()[:SAMPLE_ROWS] if line.strip()]
    if len(lines) < 2 or set(lines[0]) & set(",;\t|"):
        return None
    header, *rows = [re.findall(_WORD, line) for line in lines]
    widths = {len(row) for row in rows}
    if header[0] == "#" and widths == {len(header) - 1}:  # as NumPy writes it
        del header[0]
    counted = [row[0] for row in rows] == [str(number + 1) for number in range(len(rows))]
    numbered = (header[0].startswith('"') or counted) and widths == {len(header) + 1}  # by R
    return [header, *rows] if len(header) > 1 and (widths == {len(header)} or numbered) else None


def is_spaced(words: TextRows) -> bool:
    """Whether they are surely columns, and not phrases such as 5 mg or North Lab."""
    columns = list(zip(*words[1:], strict=True))
    numbers = [c for c in columns if all(is_number(cell) or cell in ("+", "-") for cell in c)]
    grouped = any(re.fullmatch(r"0\d\d", cell) for column in numbers for cell in column)
    quoted = all(word.startswith('"') for word in words[0])
    joined = any(len(set(c)) == 1 and c not in numbers for c in columns[1:-1])  # as in 2 x 100
    return quoted or (len(numbers) > 1 and not grouped and not joined)


def spaces_as_tabs(content: bytes) -> bytes:
    """With one tab between words. A header that is a word short gets an empty first name."""
    rows = [re.findall(_WORD.encode(), line) for line in content.split(b"\n")]
    filled = [row for row in rows[:SAMPLE_ROWS] if row]
    if len(filled) > 1 and len(filled[0]) == len(filled[1]) - 1:
        filled[0].insert(0, b'""')
    elif len(filled) > 1 and len(filled[0]) == len(filled[1]) + 1 and filled[0][0] == b"#":
        del filled[0][0]
    return b"\n".join(b"\t".join(row) for row in rows)


def declared_responses(rows: Rows, header: int) -> list[int] | None:
    """Design-Expert says above each name whether it is a factor or a response. These are the
    responses' positions; None if there is no such row."""
    above = next((row for row in reversed(rows[:header]) if _is_filled(row)), [])
    roles = [re.fullmatch(_ROLE, str(cell).lower()) for cell in above]
    if not any(roles):
        return None
    return [place for place, role in enumerate(roles) if role and role[1] == "response"]


def find_units(rows: Rows, header: int) -> int | None:
    """The position of the first row of data, if it holds no number where the next row does."""
    filled = [at for at in range(header + 1, len(rows)) if _is_filled(rows[at])]
    has_numbers = [any(map(is_number, rows[at])) for at in filled[:2]]
    return filled[0] if has_numbers == [False, True] else None


def find_delimiter(text: str) -> str:
    """The separator that splits the most rows into one and the same number of cells."""
    lines = [line.strip() for line in text.splitlines()[:SAMPLE_ROWS] if line.strip()]
    if not set(lines[0]) & set(",;\t|") and all(map(_NUMBER.fullmatch, lines[1:])):
        return "\t"  # one column, whose commas are decimal ones

    def agreement(delimiter: str) -> int:
        widths = collections.Counter(map(len, split_rows(text, delimiter)))
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;,|"}
    if scores[";"] > 1 and scores[";"] >= scores[","] - 3:
        scores[";"] += 3  # decimal commas, and commas in a title, also split rows evenly
    return max(scores, key=scores.__getitem__)


def find_header(rows: Rows) -> int:
    """The position of the header: the fullest row of text above the data."""
    filled = [sum(cell != "" for cell in row) for row in rows]
    widths = collections.Counter(count for count in filled if count)
    if not widths:
        raise ValueError("it holds no table")
    width = max(widths, key=lambda count: (widths[count], count))
    numeric = [any(map(is_number, row)) for row in rows]
    data = next((i for i in range(len(rows)) if numeric[i] and filled[i] >= width), None)
    above = [i for i in range(len(rows) if data is None else data) if filled[i] and not numeric[i]]
    if data is not None:
        above = [i for i in above if filled[i] >= width - 1] or [
            i for i in above if len(rows[i]) >= width and filled[i] > 1
        ]
    if not above:
        raise ValueError(
            f"row {(data or 0) + 1} holds numbers, and no row of column names comes before it. "
            "Add one, or name the header's row with --header-row"
        )
    if data is None:  # all text, so position is the only clue; an index column has no name
        return next(i for i in above if filled[i] + (rows[i][0] == "" and filled[i] > 1) >= width)
    if declared := [i for i in above if declared_responses(rows, i)]:
        return declared[0]
    fullest = [i for i in above if filled[i] == max(filled[j] for j in above)]
    return next((i for i in fullest[:-1] if filled[i + 1]), fullest[-1])


def find_decimal(rows: TextRows, delimiter: str) -> str:
    """The decimal mark of the data rows. Raises if it could as well be a thousands separator."""
    cells = [cell for row in rows for cell in row]
    seen = {mark: [cell for cell in cells if _FRACTION[mark].fullmatch(cell)] for mark in ".,"}
    certain = {
        mark: sum(not _GROUPED[mark].fullmatch(cell) for cell in seen[mark]) for mark in ".,"
    }
    if certain[","] or certain["."]:
        return "," if certain[","] > certain["."] else "."
    doubtful = seen["."] if delimiter == ";" else seen[","]
    if doubtful:
        raise ValueError(
            f"{doubtful[0]!r} could be a fraction or a whole number of thousands. "
            "Name the decimal mark with --decimal, or the separator of thousands with --thousands"
        )
    return "," if seen[","] else "."


def _is_filled(row: Sequence[object]) -> bool:
    return any(cell != "" for cell in row)


def is_number(cell: object) -> bool:
    """Whether a cell of a file or of a sheet holds a number."""
    if isinstance(cell, str):
        return bool(_NUMBER.fullmatch(cell))
    return isinstance(cell, int | float) and not isinstance(cell, bool)
