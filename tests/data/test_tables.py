import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aisle.data.tables.load import load_table
from aisle.data.tables.sheet import MAX_BYTES
from aisle.engines.base import batch_rows
from aisle.errors import InputError

CLEAN = "größe,mass,ok\n1.5,1200,1\n-2.25,NA,0\n3.0,3400.5,1\n0.5,900,0\n4.0,1000,1\n"
VALUES = [[1.5, 1200, 1], [-2.25, np.nan, 0], [3, 3400.5, 1], [0.5, 900, 0], [4, 1000, 1]]
FRAME = pd.DataFrame(VALUES, columns=["größe", "mass", "ok"])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    def from_content(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_table(str(path), **options)

    return from_content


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
def test_a_table_as_people_save_it(load, form):
    table = load(SAVED_AS[form]).table
    assert table.names == list(FRAME)
    np.testing.assert_array_equal(table.values, VALUES)


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("β1,−x,10³", "utf-8"),
        ("âge,temp °C,price £", "cp1252"),
        ("рост,вес,возраст", "cp1251"),
        ("身長,体重,年齢", "cp932"),
        ("身高,体重,年龄", "gbk"),
    ],
)
def test_names_in_any_script(load, names, encoding):
    content = CLEAN.replace("größe,mass,ok", names).encode(encoding)
    assert load(content).table.names == names.split(",")


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-32"])
def test_a_rare_encoding_must_be_named(load, encoding):
    with pytest.raises(InputError, match=r"data\.encoding"):
        load(CLEAN.encode(encoding))
    assert load(CLEAN.encode(encoding), encoding=encoding).digest == load(CLEAN).digest


def test_tables_without_names(load, tmp_path):
    np.save(tmp_path / "array.npy", VALUES)
    forms = [CLEAN.partition("\n")[2], pd.DataFrame(VALUES).to_csv(index=False)]
    for content in (*forms, (tmp_path / "array.npy").read_bytes()):
        np.testing.assert_array_equal(load(content).table.values, VALUES)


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
def test_a_doubtful_table_names_the_place_and_the_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


def test_rows_that_equal_a_numeric_header_are_kept(load):
    assert len(load("0,1,2\n0,1,2\n1,0,0\n0,1,2\n").train) == 3


def test_an_object_array_is_not_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}, {}]), allow_pickle=True)
    with pytest.raises(InputError, match="objects"):
        load_table(str(tmp_path / "objects.npy"))


def test_the_size_limit(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="100 MB"):
        load_table(str(tmp_path / "huge.csv"))


def test_the_run_says_which_columns_it_left_out(load):
    notes = load(FRAME.assign(kind="a", same=7).to_csv(), exclude=["ok"]).notes
    for kind, name in {
        "text": "kind",
        "constant": "same",
        "excluded": "ok",
    }.items():
        assert f"Left out {kind} columns: {name}." in notes
    assert "Left out index and date columns (data.keep keeps one): column_1." in notes


def test_rows_are_held_out_only_when_asked(load):
    content = pd.DataFrame({"a": np.arange(20) / 8, "b": np.arange(20) ** 2}).to_csv(index=False)
    assert list(load(content).splits) == ["train"]
    splits = load(content, validation=0.1, test=0.25).splits
    assert [len(rows) for rows in splits.values()] == [13, 2, 5]
    assert sorted(np.concatenate(list(splits.values()))[:, 1]) == list(np.arange(20) ** 2)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(1, 39))
def test_batches_depend_on_the_step_alone_and_repeat_no_row_in_an_epoch(rows, size, cut):
    size = min(size, rows)
    whole = batch_rows(0, rows, size, range(40))
    parts = [batch_rows(0, rows, size, span) for span in (range(cut), range(cut, 40))]
    np.testing.assert_array_equal(np.concatenate(parts), whole)
    epoch = whole[: rows // size]
    assert len(np.unique(epoch)) == epoch.size
