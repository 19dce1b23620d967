"""Which columns are fitted, and which entries are missing."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sample_tables import CASES, FRAME, asked, load, read

from aisle.data.tables.columns import read_labels
from aisle.data.tables.formats import opened, sheet_from_frame
from aisle.errors import InputError
from aisle.experiment import load_run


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
    assert "data.missing=[-999]" in asked(CASES / "missing_code.csv")
    table, _ = read(CASES / "missing_code.csv", missing=[-999])
    assert set(table.values[~np.isnan(table.values)]) == {0, 1}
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
def test_a_repeated_far_value_is_a_doubt(low, high, codes):
    values = np.random.default_rng(0).integers(low, high + 1, 300).tolist()
    assert len(load("\n".join(map(str, ["a", *values]))).train) == 300
    content = "\n".join(map(str, ["a", *values, *codes * 3]))
    assert all(f"data.missing=[{code}]" in asked(content) for code in codes)
    assert len(load(content, missing=codes).train) == 300
    assert len(load(content, keep=["a"]).train) == 300 + 3 * len(codes)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([1, 2, 3, 4, 5] * 30 + [96, 97, 98, 99] * 2, 96),
        ([n * n * 37 % 90_001 for n in range(1, 90)] + [-999], -999),
        ([1, -99] * 20, -99),
    ],
)
def test_codes_in_a_row_or_among_large_values_or_beside_a_tick(values, code):
    assert f"data.missing=[{code}]" in asked("\n".join(map(str, ["a", *values])))


def test_ordinary_columns_raise_no_doubt():
    random, stopped = np.random.default_rng(0), 0
    for rows in [30, 200, 1000] * 30:
        columns = {
            "count": random.negative_binomial(2, 0.3, rows),
            "rare": random.poisson(0.7, rows),
            "income": random.lognormal(10, 1, rows).round(),
            "change": random.standard_t(3, rows).round(2),
            "age": random.integers(18, 90, rows),
            "rating": random.integers(1, 6, rows),
        }
        try:
            load(pd.DataFrame(columns).to_csv(index=False))
        except InputError:
            stopped += 1
    assert stopped <= 1


def test_a_code_that_is_a_value_elsewhere_is_listed_by_column():
    frame = pd.DataFrame({"my rating": [1, 2, 3, 99] * 10, "score": np.arange(40) * 7 % 11 + 90})
    message = asked(frame.to_csv(index=False), missing={"score": [0]})
    assert 'data.missing={score:[0],"my rating":[99]}' in message


def test_none_may_be_zero_and_a_lone_answer_is_no_footnote():
    answer = "Neither agree nor disagree"
    content = f"q,kids\n{answer},None\nAgree,1\nAgree,2\nx,#NULL!\n{answer},\n"
    assert "'None' in column 'kids'" in asked(content)
    assert len(read(content, keep=["kids"])[0].values) == 5


@pytest.mark.parametrize("separator", ",;\t")
def test_lists_of_choices_are_a_doubt_whose_keys_settle_it(separator):
    content = pd.read_csv(CASES / "multiselect.csv").to_csv(index=False, sep=separator)
    for keys in {}, {"types": "auto"}:
        assert "data.categorical=[devices]" in asked(content, **keys)
    labelled = load(content, types="auto", categorical=["devices"])
    assert set(labelled.types[2].labels) == {"1", "2", "3", "1,2", "1,3", "2,3"}
    assert read(content, keep=["devices"])[0].values[0, 2] == 1.2


def test_every_override_in_the_message_can_be_pasted(workspace):
    random = np.random.default_rng(0)
    columns = {
        "größe 1": [*random.integers(1, 6, 38), 99, 99],
        "score": random.integers(90, 110, 40),
        "Q[A]": random.choice(["Y", ""], 40),
        "sex": random.choice(["Male", "male", "Female"], 40),
        "seed": random.integers(2**31, size=40),
    }
    pd.DataFrame(columns).assign(score=lambda t: [99, *t["score"][1:]]).to_csv("t.csv", index=False)
    command = "experiment=table data.path=t.csv data.types=auto D=1 steps=1 evaluation_K=2"
    message = asked(Path("t.csv"), types="auto")
    assert message.count("\n- ") == 4
    for way in ("first", "last"):
        workspace.train(f"{command} {message.partition(f'the {way} way: ')[2].splitlines()[0]}")
    tables = [load_run(run.id).data.train for run in workspace.runs()]
    found = sorted((table[:, 0].nan_to_num().max(), table[:, -1].max() > 1) for table in tables)
    assert found == [(5, False), (99, True)]


def test_choices_that_are_no_decimals_are_refused_and_plain_decimals_raise_no_doubt():
    content = (CASES / "multiselect.csv").read_text().replace('"2,3"', '"1,2,3"')
    with pytest.raises(InputError, match=r"'1,2,3'.*data\.categorical"):
        load(content, types="auto")
    assert "choices" not in read("a;b;c\n1,5;39,1;1,2\n2,0;40,3;-3,4\n3,1;7;5\n")[1]
