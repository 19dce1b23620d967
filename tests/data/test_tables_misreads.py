"""Files that are easily misread give the right numbers, a warning or a refusal."""

import csv
import datetime
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aisle.data.tables import sheet as limits
from aisle.data.tables.columns import read_labels, select_columns
from aisle.data.tables.formats import opened, sheet_from_frame
from aisle.data.tables.groups import load_groups
from aisle.data.tables.layout import Row, filled_rows
from aisle.data.tables.load import load_series
from aisle.errors import InputError
from aisle.experiment.config.components import call

CASES = Path(__file__).parent / "cases"
PLOTS = pd.read_csv(CASES / "avg_sd_n.csv")[:12]
AB = PLOTS[["a", "b"]].to_numpy()


def read(path, **reading):
    with opened(str(path), **reading) as sheet:
        return select_columns(sheet, []), "\n".join(sheet.notes)


@pytest.fixture
def saved(tmp_path):
    def write(content):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "table"

    return write


@pytest.mark.parametrize(
    ("case", "reading", "names", "note"),
    [
        ("ditto", {"quotes": False}, "a b", ""),
        ("open_quote", {"quotes": False}, "a b", ""),
        ("superscript", {}, "a", "Left out text columns: colonies."),
        ("grades", {}, "a grade", "'2-' in grade"),
        ("total_then_source", {}, "a b", "(data.keep_rows keeps one): row 14."),
        ("avg_sd_n", {}, "a b", "row 14, row 15, row 16."),
        ("last_state_is_sd", {}, "a b", "may be a summary"),
        ("last_rating_is_average", {}, "a b", "may be a summary"),
        ("sodium_header", {}, "Na Cl", ""),
        ("subject_number", {}, "subject a b", "data.exclude or data.keep settles it): subject."),
        ("repeated_id", {}, "ID a b", "data.exclude or data.keep settles it): ID."),
    ],
)
def test_every_row_is_read_and_no_other(case, reading, names, note):
    table, notes = read(CASES / f"{case}.csv", **reading)
    assert table.names == names.split() and note in notes
    first = table.names.index("Na" if "Na" in names else "a")
    np.testing.assert_array_equal(table.values[:, first], AB[:, 0])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ditto", "row 3: a quoted entry runs on to row 5.*data.quotes"),
        ("open_quote", "row 11: .*data.quotes"),
        ("bare_thousands", "one entry more than the header in row 1"),
        ("year_header", "row 1 .*data.header"),
        ("id,cost,age\n1,20,408,21\n2,21,943,37\n", "one entry more"),
        ("site,cost,age,\nA,20,408,21,\nB,21,943,37,\n", "one entry more"),
        ("site,cost,pay\nA,20,408,1,200\nB,21,943,1,370\n", "more entries than row 1"),
        ("a b\n1,5 2,5\n3,25 4,5\n", "data.separator"),
        ("site,Na\nA,1.5\nB,2.5\n", "data.header"),
        ("5,10,50\n" + "21.5,2.5,30.5\n3.5,14.5,61.5\n" * 3, "data.header"),
        ("1.1,1.2,2.1\n" + "1,2,5\n3,1,4\n" * 3, "data.header"),
        ("q1,q2\nI like it,Fun\nQID1,QID2\n" + "1,2\n3,1\n" * 3, r"data.skip_rows=\[2,3\]"),
        ("a,b\n1,2\n3,4\n10³,6\n", "row 4, column 'a'"),
        (pd.DataFrame({"a": ["4,260", "3,100"]}).to_parquet(), "row 1, column 'a'.*data.decimal"),
    ],
    ids=lambda value: value[:14] if isinstance(value, str) else "parquet",
)
def test_a_doubt_names_the_row_and_the_key(saved, content, message):
    is_case = isinstance(content, str) and "\n" not in content
    with pytest.raises(InputError, match=message):
        read(CASES / f"{content}.csv" if is_case else saved(content))


def test_each_decision_can_be_overruled(saved):
    assert read(CASES / "year_header.csv", header=True)[0].names == ["2000", "2010", "2015"]
    assert len(read(CASES / "total_then_source.csv", keep_rows=[14])[0].values) == 13
    assert read(CASES / "avg_sd_n.csv", skip_rows=[2, 14, 15, 16])[0].row_numbers[0] == 3
    assert "may be" not in read(CASES / "last_state_is_sd.csv", keep_rows=13)[1]
    assert "may be" not in read(CASES / "repeated_id.csv", keep="ID")[1]
    assert read(saved(PLOTS.to_csv()), keep=["column_1"])[0].names == ["column_1", "a", "b"]
    named = saved(PLOTS.set_index("site").to_csv(index_label=False))
    np.testing.assert_array_equal(read(named, row_names=True)[0].values, AB)
    gap = saved("a,b\n1,5\n,\n2,3\n")
    assert "keeps one): 3." in read(gap)[1] and len(read(gap, keep_rows=3)[0].values) == 3
    assert len(read(saved('a,b\n1,"x,\ny"\n2,z\n'), quotes=True)[0].values) == 2


def test_line_breaks_in_prose_are_no_swallowed_rows(saved):
    content = PLOTS.assign(note="Wet, mostly.\nSee the map.").to_csv(index=False)
    np.testing.assert_array_equal(read(saved(content))[0].values, AB)


@pytest.mark.parametrize("form", ["csv", "parquet", "npy", "xlsx"])
@pytest.mark.parametrize("statistics", [["sum"], ["mean", "std", "min", "median", "max"]])
def test_summaries_go_by_their_numbers_in_every_format(tmp_path, form, statistics):
    rows = np.vstack([AB, PLOTS[["a", "b"]].agg(statistics).round(2)])
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(名=[f"行{i}" for i in range(len(rows))])
    path = tmp_path / f"t.{form}"
    if form == "npy":
        np.save(path, rows)
    else:
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(path, index=False)
    np.testing.assert_array_equal(read(path)[0].values, AB)


def test_totals_above_and_between_the_rows(saved):
    def with_rows(*rows):
        return read(saved(pd.DataFrame(np.vstack(rows), columns=["a", "b"]).to_csv(index=False)))

    np.testing.assert_array_equal(with_rows(AB.sum(0), AB)[0].values, AB)
    assert "settles it): row 6." in with_rows(AB[:4], AB[:4].sum(0), AB[4:])[1]
    content = 'who,n\np,900\nq,800\nr,650\ns,710\nTotal,"3,060"\n'
    assert len(read(saved(content))[0].values) == 4


def test_ratings_that_equal_a_statistic_are_rows(saved):
    random = np.random.default_rng(0)
    for _ in range(30):
        rows, items = random.integers(5, 15), random.integers(2, 7)
        noisy = 3 + random.normal(size=(rows, 1)) + random.normal(size=(rows, items)) / 2
        frame = pd.DataFrame(noisy.round().clip(1, 5)).add_prefix("q")
        assert len(read(saved(frame.to_csv()))[0].values) == rows


def test_codes_for_missing_entries(saved):
    assert "data.missing): -999 in q1" in read(CASES / "missing_code.csv")[1]
    table, notes = read(CASES / "missing_code.csv", missing=[-999])
    assert set(table.values[~np.isnan(table.values)]) == {0, 1} and "far values" not in notes
    path = saved("a;b;c\n0,0;0;none\n1,5;Refused;refused\n2,5;1;some\n3;2;99\n")
    values = read(path, missing={"a": 0, "b": ["refused"], "c": [99]})[0].values
    np.testing.assert_array_equal(values, [[np.nan, 0], [1.5, np.nan], [2.5, 1], [3, 2]])
    with opened(str(path), missing=["refused", 99]) as sheet:
        assert read_labels(sheet.columns[2]).tolist() == ["none", "", "some", ""]
    frame = pd.DataFrame({"a": np.float32([1, -999.9]), "b": pd.array([None, 2], "Int64")})
    columns = sheet_from_frame(frame, missing=-999.9).columns
    np.testing.assert_array_equal(columns, [[1, np.nan], [np.nan, 2]])


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [(1, 5, [-1]), (0, 10, [-1]), (1, 7, [9]), (1, 5, [98, 99]), (60, 200, [0]), (0, 40, [-200])],
)
def test_a_repeated_far_value_gets_a_warning(saved, low, high, codes):
    values = np.random.default_rng(0).integers(low, high + 1, 300).tolist()
    assert "far values" not in read(saved("\n".join(map(str, ["a", *values]))))[1]
    notes = read(saved("\n".join(map(str, ["a", *values, *codes * 3]))))[1]
    assert all(f" {code} in a" in notes for code in codes)


def test_the_tail_of_a_count_is_seldom_taken_for_a_code(saved):
    counts = np.random.default_rng(0).negative_binomial(2, 0.3, (200, 100))
    notes = read(saved(pd.DataFrame(counts).add_prefix("n").to_csv(index=False)))[1]
    assert notes.count(" in n") <= 2
    assert ": 9 in a, 8 in a." in read(saved("a\n" + "1\n2\n" * 20 + "8\n9\n" * 2))[1]


@pytest.mark.parametrize("code_in_the_mean", [-999, np.nan])
def test_a_summary_is_found_with_or_without_the_codes_in_it(saved, code_in_the_mean):
    frame = PLOTS.set_index("site")
    frame.iloc[[2, 5]] = -999
    frame.loc["Mean"] = frame.replace(-999, code_in_the_mean).mean().round(3)
    table, notes = read(saved(frame.to_csv()), missing=[-999])
    assert len(table.values) == 12 and "Kept" not in notes


def test_none_among_numbers_gets_a_note_and_a_lone_answer_is_no_footnote(saved):
    answer = "Neither agree nor disagree"
    table, notes = read(saved(f"q,kids\n{answer},None\nAgree,1\nAgree,2\nx,#NULL!\n{answer},\n"))
    assert len(table.values) == 5 and "'None' in kids" in notes


@pytest.mark.parametrize("other", [["1,5", "2,5", "3,5"], [1, 2, 4]])
def test_a_stored_number_among_text_takes_no_decimal_mark(tmp_path, other):
    frame = pd.DataFrame({"a": [1.234, 900, "NA"], "b": other})
    with pd.ExcelWriter(tmp_path / "t.xlsx") as writer:
        frame.to_excel(writer, sheet_name="s", index=False, startrow=1, startcol=1)
        writer.sheets["s"]["B7"] = "Source: a survey"
    for table in read(tmp_path / "t.xlsx")[0], select_columns(sheet_from_frame(frame), []):
        np.testing.assert_array_equal(table.values[:, 0], [1.234, 900, np.nan])


def test_series_and_groups_take_the_readers_keys(saved):
    days = pd.date_range("2020-01-25", periods=12).strftime("%Y%m%d")
    path = str(saved(PLOTS.assign(day=days, month=range(202001, 202013)).to_csv(index=False)))
    data = call("data", load_series, {"path": path, "missing": [60]}, {})
    assert data.summary.names == ("a", "b", "month") and data.train[0][0, :2].isnan().all()
    assert "keeps one): day." in str(data.notes) and "settles it): month." in str(data.notes)
    path = str(saved("g,o,t\n1,0,3\n1,1,1\n2,0,4\n2,9,1\n2,1,5\n"))
    assert load_groups(path, "g", "o", missing=9).train[0].shape == (2, 2)
    with pytest.raises(InputError, match=r"data\.mising.*data\.missing"):
        call("data", load_groups, {"mising": 9}, {})


@pytest.mark.slow
def test_the_notes_are_printed_and_stored_and_the_key_follows_the_numbers(workspace):
    wide = PLOTS.assign(**{f"a remark with a long name {i}": "x" for i in range(250)})
    wide.to_csv("t.csv", index=False)
    command = "experiment=table data.path=t.csv D=1 steps=2"
    assert "Left out text columns: site" in workspace.train(command)
    workspace.train(f"{command} data.keep_rows=[13] data.quotes=true")
    (run,) = workspace.runs()
    assert "data.header overrules" in run.tags["mlflow.note.content"]
    assert "long name 249." in workspace.artifact(run, "notes.txt").read_text()
    assert "1 in a" in workspace.train(f"{command} data.missing={{a:[60]}}")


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


def test_the_limits_come_before_the_parsing(tmp_path):
    endless = iter(lambda: Row(1, ["1"] * 100_000), None)
    with pytest.raises(InputError, match="10,000,000 entries"):
        filled_rows(endless, {})
    with zipfile.ZipFile(
        tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as bomb:
        bomb.writestr("xl/worksheets/sheet1.xml", bytes(limits.MAX_BYTES + 1))
    with pytest.raises(InputError, match="unpacked, it is over 100 MB"):
        read(tmp_path / "bomb.xlsx")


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
