"""The terms and groups of a regression's table."""

import pandas as pd
import pytest

from aisle.data.tables.groups import load_groups
from aisle.errors import InputError


def test_terms_labels_and_gaps(tmp_path):
    rows = ["1,y,a,1", "2,n,b,2", "1,n,b,3", "2,y,NA,4", "2,n,a,5", "1,n,b,7", "2,n,a,8"]
    (path := tmp_path / "t.csv").write_text("\n".join(["g,o,arm,t", *rows]).replace(",y", ",hit"))
    data = load_groups(str(path), "g", "o", terms=["arm*t"])
    assert data.summary.names == ("arm[b]", "t", "arm[b]:t")
    assert data.train.sizes.tolist() == [3, 3]
    assert data.train.outcomes.tolist() == [1, 0, 0, 0, 0, 0]
    assert data.train.design[:3].tolist() == [[0, 1, 0], [1, 3, 3], [1, 7, 7]]
    assert "Left out 1 rows with a missing entry, from row 5." in data.notes
    for options, message in [
        ({"outcome": "t"}, "must have two values"),
        ({"terms": ["arm", "arm:arm", "t", "t:t", "t:t:t", "arm:t", "g", "g:t"]}, "follows from"),
        ({"terms": ["t*o"]}, "is the outcome"),
        ({"terms": ["time"]}, "one column named 'time'"),
        ({"group": "t", "terms": []}, "several rows in some"),
    ]:
        with pytest.raises(InputError, match=message):
            load_groups(str(path), **{"group": "g", "outcome": "o"} | options)


def test_long_identifiers_stay_apart_and_a_tick_box_drops_no_rows(tmp_path):
    frame = pd.DataFrame({"g": [10**17 + i % 4 for i in range(12)], "o": [0, 1, 1] * 4})
    frame.assign(tick=["x", "x", "x", None] * 3).to_parquet(path := tmp_path / "t.parquet")
    assert load_groups(str(path), "g", "o", terms=[]).train.sizes.tolist() == [3] * 4
    with pytest.raises(InputError, match="one value and blanks"):
        load_groups(str(path), "g", "o")


def test_an_index_is_no_term_and_a_lone_product_has_every_slope(tmp_path):
    rows = [
        f"{i + 1},{i % 3},{i % 2},{'none' if i < 5 else 'some'},{i * i % 13}" for i in range(10)
    ]
    (path := tmp_path / "t.csv").write_text("\n".join(["rownames,g,o,arm,t", *rows]))
    assert load_groups(str(path), "g", "o").summary.names == ("arm[some]", "t")
    nested = load_groups(str(path), "g", "o", terms=["arm", "arm:t"])
    assert nested.summary.names == ("arm[some]", "arm[none]:t", "arm[some]:t")


@pytest.fixture
def trial(tmp_path):
    def load(terms=None, keys=None, **changes):
        columns = {"g": [1, 1, 2, 2, 3, 3], "x": [4, 1, 5, 9, 2, 6], "y": [1, 0, 1, 1, 0, 1]}
        pd.DataFrame(columns | changes).to_csv(tmp_path / "t.csv", index=False)
        return load_groups(str(tmp_path / "t.csv"), "g", "y", terms=terms, **keys or {})

    return load


def test_other_spellings_give_the_same_numbers(trial):
    words = trial(y=["Yes", "No", "Yes", "Yes", "No", "Yes"])
    assert words.digest == trial().digest and words.summary.event == "y is Yes"
    assert trial(g=["1", "1.0", "2.0", "2", "3", "3"]).digest == trial().digest


def test_labels_that_may_be_the_same_or_missing(trial):
    sexes = {"x": ["f", "M", "m", "m", "f", "m"]}
    with pytest.raises(InputError, match=r"data\.merge=\[x\]"):
        trial(**sexes)
    assert trial(keys={"merge": ["x"]}, **sexes).summary.names == ("x[m]",)
    countries = {"g": ["NA", "NA", "ZA", "ZA", "BW", "BW"]}
    with pytest.raises(InputError, match="NA in column"):
        trial(**countries)
    assert len(trial(keys={"keep": ["g"]}, **countries).train.sizes) == 3
    assert len(trial(keys={"missing": {"g": ["NA"]}}, **countries).train.sizes) == 2


def test_a_term_that_is_filled_in_once_is_named(trial):
    with pytest.raises(InputError, match="'x' is filled in only once"):
        trial(x=[4, None, 5, None, 2, None])
