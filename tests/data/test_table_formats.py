"""Every format, encoding and dialect gives the same numbers, within the size limits."""

import csv
import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sample_tables import AB, CLEAN, FRAME, PLOTS, VALUES, load, read

from aisle.data.tables.columns import select_columns
from aisle.data.tables.formats import opened, sheet_from_frame
from aisle.data.tables.layout import Row, filled_rows
from aisle.data.tables.load import load_table
from aisle.data.tables.sheet import MAX_BYTES
from aisle.errors import InputError

GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("3400", "3.400").replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("3400.5", '"3,400.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "windows": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "titles": "My study, 2024\nExported,2024,\n\n" + CLEAN,
    "padded title": "My study,,\n,,\n" + CLEAN,
    "comments": "# made today\n" + CLEAN + "# the end\n",
    "empty rows": CLEAN.replace("\n3.0", "\n\n,,\n  \n3.0"),
    "dashes for units": CLEAN.replace("ok\n", "ok\n-,-,-\n"),
    "empty entry": CLEAN.replace("NA", ""),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "booleans": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",FALSE\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "totals": CLEAN + "Total,6500.5,3\n",
    "summaries": CLEAN + "Mean,1625,0.6\nSD,1190,0.5\n",
    "repeated header": CLEAN.replace("\n3.0", "\ngröße,mass,ok\n3.0"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "repeating index": FRAME.set_axis([0, 1, 2, 0, 1]).to_csv(),
    "customer numbers": FRAME.assign(CustomerID=[7, 3, 9, 1, 4]).to_csv(index=False),
    "pandas index": FRAME.to_csv(),
    "R row names": FRAME.to_csv(index_label=False),
    "text column": FRAME.assign(note="a, b").to_csv(index=False),
    "parquet": FRAME.set_axis([5, 3, 9, 1, 2]).assign(note="a").to_parquet(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_table_as_people_save_it(form):
    table = load(SAVED_AS[form]).table
    assert table.names == list(FRAME)
    np.testing.assert_array_equal(table.values, VALUES)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True))
def test_any_dialect_gives_the_same_numbers(tmp_path_factory, random):
    pick, draws = random.choice, np.random.default_rng(random.getrandbits(32))
    shape = pick([8, 20, 40]), pick([2, 3, 7])
    values = (draws.normal(size=shape) * 10.0 ** draws.integers(0, 6, shape[1])).round(2)
    values[2:, 1:][draws.random((shape[0] - 2, shape[1] - 1)) < 0.1] = np.nan
    separator = pick(",;\t| ")
    marks = str.maketrans(".,", pick([".,", ",.", ",\u00a0", ".'"]))
    grouping, missing = pick(["", ","]), pick(["NA", "n/a", "?", "" if separator != " " else "."])
    names = [pick(["größe", "mass (g)", "a, b", "µ"]) + str(i) for i in range(shape[1])]
    rows = [names] + [
        [missing if np.isnan(v) else f"{v:{grouping}.2f}".translate(marks) for v in row]
        for row in values
    ]
    if pick([True, False]):
        rows.append([f"{v:.2f}".translate(marks) for v in np.nansum(values, 0)])
    if pick([True, False]):
        rows = [[f"plot {'x' * i}", *row] for i, row in enumerate(rows)]
    rows = [
        *pick([[], [["My study"], []], [["# a comment"]]]),
        *rows,
        *pick([[], [["Source: me"]]]),
    ]
    text, quoting = io.StringIO(), pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    ending = pick(["\n", "\r\n", "\r"])
    csv.writer(text, delimiter=separator, quoting=quoting, lineterminator=ending).writerows(rows)
    encoding = pick(["utf-8", "utf-8-sig", "cp1252", "utf-16"])
    path = tmp_path_factory.getbasetemp() / "dialect"
    path.write_bytes(text.getvalue().encode(encoding))
    ambiguous = separator == " " and "," in f"{1000:{grouping}.2f}".translate(marks)  # 1,5 2,5
    table, _ = read(path, separator="space" if ambiguous else None)
    assert table.names == names
    np.testing.assert_array_equal(table.values, values)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("β1,−x,10³", "utf-8"),
        ("âge,temp °C,price £", "cp1252"),
        ("рост,вес,возраст", "cp1251"),
        ("身長①,体重②,年齢", "cp932"),  # signs that plain Shift JIS lacks
        ("身長,体重～,年齢", "cp932"),  # plain Shift JIS reads another sign here
        ("身高,体重,年龄", "gbk"),
        ("ส่วนสูง,น้ำหนัก,อายุ", "cp874"),
        ("ส่วนสูง,น้ำหนัก,อายุ", "utf-16"),
    ],
)
def test_names_in_any_script(names, encoding):
    content = CLEAN.replace("größe,mass,ok", names).encode(encoding)
    assert load(content).table.names == names.split(",")


def test_rows_are_not_split_at_their_decimal_commas():
    table = load("mass, g;length, cm\n1,5;2,5\n3,25;4,5\n2,75;7,1\n").table
    assert table.values.tolist() == [[1.5, 2.5], [3.25, 4.5], [2.75, 7.1]]


def test_only_the_notes_that_raise_no_doubt_are_routine(tmp_path):
    (path := tmp_path / "table.csv").write_text("My study\n" + CLEAN, encoding="utf-8")
    with opened(str(path), missing=3) as sheet:
        doubts = [str(note) for note in sheet.notes if not note.routine]
    assert len(sheet.notes) == 5
    assert len(doubts) == 1 and "no row of data" in doubts[0]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32"])
def test_a_rare_encoding_must_be_named(encoding):
    with pytest.raises(InputError, match=r"data\.encoding"):
        load(CLEAN.encode(encoding))
    assert load(CLEAN.encode(encoding), encoding=encoding).digest == load(CLEAN).digest


def test_line_breaks_in_prose_are_no_swallowed_rows():
    content = PLOTS.assign(note="Wet, mostly.\nSee the map.").to_csv(index=False)
    np.testing.assert_array_equal(read(content)[0].values, AB)


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book"
    book.active.append(["Read the next sheet"])
    page = book.create_sheet("data")
    days = [datetime.date(2020, 1, day) for day in (1, 2, 3)]
    rows = zip(days, [1.234, 900, None], ["1,5", "#N/A", "2,5"], [True, False, True], strict=True)
    for row in (["My study"], [], ["day", "a", "b", "ok"], *rows, ["Source: a survey"]):
        page.append(row)
    book.save(path)
    table, notes = read(path, sheet="data")
    np.testing.assert_array_equal(
        table.values, [[1.234, 1.5, 1], [900, np.nan, 0], [np.nan, 2.5, 1]]
    )
    assert table.row_numbers.tolist() == [4, 5, 6] and "text columns: day." in notes
    with pytest.raises(InputError, match=r"no sheet 'x'.*'data'"):
        read(path, sheet="x")
    page["B6"] = "=B4+B5"
    book.save(path)
    with pytest.raises(InputError, match="formula in B6 has no stored result"):
        read(path, sheet="data")

    def with_result(result):
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
            for name in old.namelist():
                part = old.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
                new.writestr(name, part.replace(b"<v />", result))
        return tmp_path / "new"

    assert read(with_result(b"<v>901.234</v>"), sheet="data")[0].values[2, 0] == 901.234


@pytest.mark.parametrize("other", [["1,5", "2,5", "3,5"], [1, 2, 4]])
def test_a_stored_number_among_text_takes_no_decimal_mark(tmp_path, other):
    frame = pd.DataFrame({"a": [1.234, 900, "NA"], "b": other})
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        frame.to_excel(writer, sheet_name="s", index=False, startrow=1, startcol=1)
        writer.sheets["s"]["B7"] = "Source: a survey"
    for table in read(tmp_path / "t.xlsx")[0], select_columns(sheet_from_frame(frame), []):
        np.testing.assert_array_equal(table.values[:, 0], [1.234, 900, np.nan])


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_files(tmp_path, version):
    frame = FRAME.set_axis(["size", "mass", "ok"], axis=1).astype({"ok": "int8"})
    frame = frame.assign(who=list("abcde"), day=pd.date_range("2020-01-01", periods=5))
    path, labels = tmp_path / "survey", {"ok": {0: "no", 1: "yes"}}
    frame.to_stata(path, version=version, write_index=False, value_labels=labels)
    table, notes = read(path)
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.names == ["size", "mass", "ok"] and "not their labels" in notes
    with pytest.raises(InputError, match="no whole Stata file"):
        load(path.read_bytes()[:300])


@pytest.mark.parametrize(
    ("start", "name"),
    [(b"$FL2@(#)", "SPSS"), (b"$FL3@(#)", "SPSS"), (b"HEADER RECORD*******LIBRARY", "SAS")],
)
def test_another_packages_file_is_named(start, name):
    with pytest.raises(InputError, match=f"{name} file. Save the table as CSV"):
        load(start + bytes(200))


def test_an_object_array_is_not_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="objects"):
        load_table(str(tmp_path / "objects.npy"))


def test_the_size_limit(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="100 MB"):
        load_table(str(tmp_path / "huge.csv"))


def test_the_limits_come_before_the_parsing(tmp_path):
    endless = iter(lambda: Row(1, ["1"] * 100_000), None)
    with pytest.raises(InputError, match="10,000,000 entries"):
        filled_rows(endless, {})
    with zipfile.ZipFile(
        tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as bomb:
        bomb.writestr("xl/worksheets/sheet1.xml", bytes(MAX_BYTES + 1))
    with pytest.raises(InputError, match="unpacked, it is over 100 MB"):
        read(tmp_path / "bomb.xlsx")
