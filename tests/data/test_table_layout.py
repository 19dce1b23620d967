"""Which rows are the header and the data, and how a doubt is refused or overruled."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sample_tables import AB, CASES, CLEAN, FRAME, PLOTS, VALUES, asked, load, read

from aisle.errors import InputError


@pytest.mark.parametrize(
    ("case", "reading", "names", "note"),
    [
        ("ditto", {"quotes": False}, "a b", ""),
        ("open_quote", {"quotes": False}, "a b", ""),
        ("superscript", {}, "a", "Left out text columns: colonies."),
        ("grades", {"keep": "grade"}, "a grade", "'2-' in grade"),
        ("total_then_source", {}, "a b", "(data.keep_rows keeps one): row 14."),
        ("avg_sd_n", {}, "a b", "row 14, row 15, row 16."),
        ("last_state_is_sd", {}, "a b", ""),
        ("last_rating_is_average", {"keep_rows": 13}, "a b", ""),
        ("sodium_header", {}, "Na Cl", ""),
        ("subject_number", {"exclude": ["subject"]}, "a b", ""),
        ("repeated_id", {"keep": "ID"}, "ID a b", ""),
    ],
)
def test_every_row_is_read_and_no_other(case, reading, names, note):
    table, notes = read(CASES / f"{case}.csv", **reading)
    assert table.names == names.split() and note in notes
    first = table.names.index("Na" if "Na" in names else "a")
    np.testing.assert_array_equal(table.values[:, first], AB[:, 0])


def test_tables_without_names(tmp_path):
    np.save(tmp_path / "array.npy", VALUES)
    forms = [CLEAN.partition("\n")[2], pd.DataFrame(VALUES).to_csv(index=False)]
    for content in (*forms, (tmp_path / "array.npy").read_bytes()):
        np.testing.assert_array_equal(load(content).table.values, VALUES)


@pytest.mark.parametrize("case", ["grades", "subject_number", "repeated_id"])
def test_a_doubtful_column_stops_the_reading(case):
    assert "data.keep=[" in asked(CASES / f"{case}.csv")


@pytest.mark.parametrize("first", ["5,10,50", "1.1,1.2,2.1"])
def test_a_first_row_of_other_numbers_may_be_the_names(first):
    content = f"{first}\n" + "1,2,5\n3,1,4\n" * 3
    assert "data.header=true" in asked(content)
    assert len(read(content, header=False)[0].values) == 7
    assert read(content, header=True)[0].names == first.split(",")


def test_rows_that_equal_a_numeric_header_are_kept():
    assert len(load("0,1,2\n0,1,2\n1,0,0\n0,1,2\n").train) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("900", "9OO"), "row 5, column 'mass': '9OO' is not a number"),
        (CLEAN.replace("900", "inf"), "row 5, column 'mass': 'inf' is infinite"),
        (CLEAN.replace("900", "900 g"), "row 5, column 'mass'.*unit"),
        (CLEAN.replace("0.5,900,0", "0.5,900"), "row 5 has 2 entries"),
        (CLEAN.replace("0.5,900", '"0,5",900'), "row 5, column 'größe'.*decimal mark"),
        (CLEAN.replace("mass", "ok"), "repeats the name"),
        ("a;b\n1,200;3\n4,500;7\n", "row 2, column 'a'.*data.decimal"),
        ("a\n1,5\n2,25\n3,75\n", "data.separator"),
        ("land,2001,2002,2003\nx,1.5,2,3\ny,4,5,7\n", "data.header"),
        ("land,1990,2000,2005\n" + "x,1.5,2,3\ny,4,5,7\n" * 3, "data.header"),
        ("a\tb\n900\t1\n2.443\t2\n", "row 3, column 'a'.*data.decimal"),
        ("a,b\nx,y\nz,w\n", "no column of numbers"),
        ("a,b\n", "fewer than two rows"),
        (b"PK\x03\x04....", "workbook"),
        (pickle.dumps(FRAME), "pickle"),
        (b"PAR1 and no more", "Parquet"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_doubtful_table_names_the_place_and_the_cause(content, message):
    with pytest.raises(InputError, match=message):
        load(content)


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
        ("q1,q2\nI like it,Fun\nQID1,QID2\n" + "1,2\n3,1\n" * 3, r"data.skip_rows=\[2,3\]"),
        ("a,b\n1,2\n3,4\n10³,6\n", "row 4, column 'a'"),
        (pd.DataFrame({"a": ["4,260", "3,100"]}).to_parquet(), "row 1, column 'a'.*data.decimal"),
    ],
    ids=lambda value: value[:14] if isinstance(value, str) else "parquet",
)
def test_a_doubt_names_the_row_and_the_key(content, message):
    is_case = isinstance(content, str) and "\n" not in content
    with pytest.raises(InputError, match=message):
        read(CASES / f"{content}.csv" if is_case else content)


def test_each_decision_can_be_overruled():
    assert read(CASES / "year_header.csv", header=True)[0].names == ["2000", "2010", "2015"]
    assert (
        len(read(CASES / "total_then_source.csv", keep_rows=[14], keep=["a", "b"])[0].values) == 13
    )
    assert read(CASES / "avg_sd_n.csv", skip_rows=[2, 14, 15, 16])[0].row_numbers[0] == 3
    assert read(PLOTS.to_csv(), keep=["column_1"])[0].names == ["column_1", "a", "b"]
    named = PLOTS.set_index("site").to_csv(index_label=False)
    np.testing.assert_array_equal(read(named, row_names=True)[0].values, AB)
    gap = "a,b\n1,5\n,\n2,3\n"
    assert "keeps one): 3." in read(gap)[1] and len(read(gap, keep_rows=3)[0].values) == 3
    assert len(read('a,b\n1,"x,\ny"\n2,z\n', quotes=True)[0].values) == 2
