import io

import pandas as pd
import pytest

from jaxalloc.tables.columns import Columns
from jaxalloc.tables.files import Dialect, read_table

CLEAN = "Temp (°C),dose,kind,id\n20,0.5,café,007\n30,1.25,NA,008\n40,10,None,009\n"
FRAME = pd.DataFrame(
    {
        "Temp (°C)": [20, 30, 40],
        "dose": [0.5, 1.25, 10],
        "kind": ["café", "NA", "None"],
        "id": ["007", "008", "009"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def workbook(**sheets):
    with pd.ExcelWriter(content := io.BytesIO()) as writer:
        for name, row in sheets.items():
            FRAME.to_excel(writer, sheet_name=name, index=False, startrow=row, startcol=row)
            if row:
                writer.sheets[name]["A1"] = "Trial of 2024"
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, **dialect):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(tmp_path / "table"), Dialect(**dialect))

    return read


SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , "),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "title": "Trial of 2024, second attempt\n\n" + CLEAN,
    "padded title": "Trial;;;\nDate:;2024;;\n" + EUROPEAN,
    "xlsx": workbook(plan=0),
    "xlsx with a title": workbook(plan=2),
    "parquet": FRAME.to_parquet(),
}


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, form):
    assert read(SAVED[form]).to_dict("list") == FRAME.to_dict("list")


def test_a_cyrillic_code_page_is_detected_and_reported(read):
    with pytest.warns(UserWarning, match="cp1251.*--encoding"):
        frame = read("температура,давление\n1,2\n".encode("cp1251"))
    assert list(frame) == ["температура", "давление"]


def test_one_column_with_decimal_commas(read):
    assert read("dose\n0,5\n1\n2,25\n").dose.tolist() == [0.5, 1, 2.25]


@pytest.mark.parametrize(
    ("content", "flag", "dialect", "first"),
    [
        ("a\tb\n1,250\t1\n2,500\t2\n", "--decimal", {"decimal": ","}, 1.25),
        ("a;b\n1.250;1\n2.500;2\n", "--thousands", {"thousands": "."}, 1250),
        ("1,2\n3,4\n", "--header-row", {"header_row": 1}, 3),
        (workbook(old=0, new=2), "--sheet", {"sheet": "new"}, 20),
    ],
    ids=["comma", "point", "header", "sheets"],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, flag, dialect, first):
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert read(content, **dialect).iloc[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        ("a,b\n", "no rows"),
        ("a,b\n1,2\n1,2,3\n4,5\n", "row 3 has more cells"),
        (b"PK\x03\x04junk", "not a readable xlsx"),
        (b"PAR1\0junk", "not a readable Parquet"),
        ("Title\n\na,b\n1,2\n\n3,oops\n", r"row 6, column 'b'.*'oops'.*C\(b\)"),
        ("a,b\n1,2\n3,\n", "row 3, column 'b'.* is blank"),
        ("a;b\n1,5;1.250\n2,5;950\n", "'1.250'.*--thousands"),
        ("b,b\n1,2\n", "2 columns.*named 'b'"),
    ],
)
def test_bad_files_and_cells_are_reported_where_they_are(read, content, message):
    with pytest.raises(ValueError, match=message):
        Columns(read(content), "the file").numbers("b")


def test_a_workbook_with_notes_and_decimal_commas_as_text(read):
    with pd.ExcelWriter(content := io.BytesIO()) as writer:
        pd.DataFrame({"About": ["made by us", "in May"]}).to_excel(
            writer, sheet_name="notes", index=False
        )
        pd.DataFrame({"dose": ["0,5", 2]}).to_excel(writer, sheet_name="plan", index=False)
    assert Columns(read(content.getvalue()), "the file").numbers("dose").tolist() == [0.5, 2]
