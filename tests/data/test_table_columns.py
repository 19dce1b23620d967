"""Which columns are fitted, and which entries are missing."""

import numpy as np
import pandas as pd
import pytest
from sample_tables import CASES, FRAME, load, read

from aisle.data.tables.columns import read_labels
from aisle.data.tables.formats import opened, sheet_from_frame
from aisle.errors import InputError


def test_the_run_says_which_columns_it_left_out():
    notes = load(FRAME.assign(kind="a", same=7).to_csv(), exclude=["ok"]).notes
    for kind, name in {
        "text": "kind",
        "constant": "same",
        "excluded": "ok",
    }.items():
        assert f"Left out {kind} columns: {name}." in notes
    assert "Left out index and date columns (data.keep keeps one): column_1." in notes


def test_codes_for_missing_entries(tmp_path):
    assert "data.missing): -999 in q1" in read(CASES / "missing_code.csv")[1]
    table, notes = read(CASES / "missing_code.csv", missing=[-999])
    assert set(table.values[~np.isnan(table.values)]) == {0, 1} and "far values" not in notes
    (path := tmp_path / "t.csv").write_text(
        "a;b;c\n0,0;0;none\n1,5;Refused;refused\n2,5;1;some\n3;2;99\n"
    )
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
def test_a_repeated_far_value_gets_a_warning(low, high, codes):
    values = np.random.default_rng(0).integers(low, high + 1, 300).tolist()
    assert "far values" not in read("\n".join(map(str, ["a", *values])))[1]
    notes = read("\n".join(map(str, ["a", *values, *codes * 3])))[1]
    assert all(f" {code} in a" in notes for code in codes)


def test_the_tail_of_a_count_is_seldom_taken_for_a_code():
    counts = np.random.default_rng(0).negative_binomial(2, 0.3, (200, 100))
    notes = read(pd.DataFrame(counts).add_prefix("n").to_csv(index=False))[1]
    assert notes.count(" in n") <= 2
    assert ": 9 in a, 8 in a." in read("a\n" + "1\n2\n" * 20 + "8\n9\n" * 2)[1]


def test_none_among_numbers_gets_a_note_and_a_lone_answer_is_no_footnote():
    answer = "Neither agree nor disagree"
    table, notes = read(f"q,kids\n{answer},None\nAgree,1\nAgree,2\nx,#NULL!\n{answer},\n")
    assert len(table.values) == 5 and "'None' in kids" in notes


@pytest.mark.parametrize("separator", ",;\t")
def test_lists_of_choices_get_a_warning_whose_keys_settle_it(separator):
    content = pd.read_csv(CASES / "multiselect.csv").to_csv(index=False, sep=separator)
    for keys in {}, {"types": "auto"}:
        assert "data.keep settles it): '1,2' in devices." in read(content, **keys)[1]
    labelled = load(content, types="auto", categorical=["devices"])
    assert set(labelled.types[2].labels) == {"1", "2", "3", "1,2", "1,3", "2,3"}
    table, notes = read(content, keep=["devices"])
    assert table.values[0, 2] == 1.2
    assert "choices" not in notes + "".join(labelled.notes)


def test_choices_that_are_no_decimals_are_refused_and_plain_decimals_get_no_warning():
    content = (CASES / "multiselect.csv").read_text().replace('"2,3"', '"1,2,3"')
    with pytest.raises(InputError, match=r"'1,2,3'.*data\.categorical"):
        load(content, types="auto")
    assert "choices" not in read("a;b;c\n1,5;39,1;1,2\n2,0;40,3;-3,4\n3,1;7;5\n")[1]
