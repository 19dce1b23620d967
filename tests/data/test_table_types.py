"""Which type a column gets, and what is said of it."""

import numpy as np
import pandas as pd
import pytest

from aisle.data.tables.formats import sheet_from_frame
from aisle.data.tables.load import load_table, rows_like
from aisle.errors import InputError

ROWS = 240
SCALE = ["never", "often", "always"]


def survey():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "rating": rng.integers(1, 6, ROWS),
            "percent": 25 * rng.integers(0, 5, ROWS),
            "visits": rng.negative_binomial(2, 0.3, ROWS),
            "age": rng.integers(18, 80, ROWS),
            "height": rng.normal(170, 10, ROWS).round(1),
            "sex": rng.integers(1, 3, ROWS),
            "smokes": rng.choice(["TRUE", "FALSE"], ROWS),
            "region": rng.choice(["north", "south", "=west"], ROWS),
            "walks": rng.choice(SCALE, ROWS),
            "town": [f"town {i % 110}" for i in range(ROWS)],
        }
    )


@pytest.fixture
def load(tmp_path):
    def load(frame=None, **keys):
        (survey() if frame is None else frame).to_csv(tmp_path / "t.csv", index=False)
        dataset = load_table(str(tmp_path / "t.csv"), **keys)
        types = dict(zip(dataset.table.names, dataset.summary.columns, strict=True))
        return dataset, types, " ".join(dataset.notes)

    return load


def test_auto_picks_each_type_and_says_so(load):
    dataset, types, notes = load(types="auto")
    assert {name: column.kind for name, column in types.items()} == {
        **dict.fromkeys(["rating", "percent"], "ordinal"),
        **dict.fromkeys(["age", "height"], "numeric"),
        **dict.fromkeys(["sex", "smokes"], "binary"),
        **dict.fromkeys(["region", "walks"], "categorical"),
        "visits": "count",
    }
    np.testing.assert_array_equal(dataset.train[:, :5], survey().iloc[:, :5])
    np.testing.assert_array_equal(dataset.train[:, 5], survey()["sex"] - 1)
    said = [
        "rating (1 < 2 < 3 < 4 < 5)",
        "smokes (FALSE = 0, TRUE = 1)",
        "town (110)",
        "data.order",
    ]
    assert all(text in notes for text in said)


def test_without_types_ratings_stay_gaussian_with_a_note(load):
    dataset, types, notes = load()
    assert not dataset.types and types["rating"].kind == "numeric" and "region" not in types
    assert "Gaussian: rating, percent. data.types=auto" in notes
    assert "data.types" not in load(exclude=["rating", "percent"])[2]


def test_lists_overrule_auto_and_work_alone(load):
    _, types, _ = load(types="auto", numeric=["rating"], count=["age"], categorical=["town", "sex"])
    kinds = [types[name].kind for name in ("rating", "age", "town", "sex")]
    assert kinds == ["numeric", "count", "categorical", "categorical"]
    _, types, _ = load(ordinal="rating")
    assert [column.kind for column in types.values()] == ["ordinal", *["numeric"] * 5, "binary"]


def test_text_takes_the_given_order_in_any_case(load):
    frame = survey().assign(kids=np.resize(["0", "1", "2", "3+"], ROWS))
    ranks = frame["walks"].map(SCALE.index)
    frame.loc[:5, "walks"] = frame["walks"].str.title()
    dataset, types, _ = load(frame, types="auto", order=[[0, 1, 2, "3+"], ["no", *SCALE]])
    assert (types["walks"].kind, types["walks"].labels) == ("ordinal", tuple(SCALE))
    assert types["kids"].labels == ("0", "1", "2", "3+")
    np.testing.assert_array_equal(dataset.train[:, -2], ranks)


def test_labels_that_differ_in_case_are_a_doubt(load):
    frame = survey().assign(gene=np.resize(["AA", "Aa", "aa"], ROWS))
    with pytest.raises(InputError, match="'AA' and 'Aa' and 'aa'"):
        load(frame, types="auto")
    assert len(load(frame, types="auto", keep=["gene"])[1]["gene"].labels) == 3


def test_a_second_header_above_labels_is_a_doubt(load):
    frame = survey()[["region", "walks"]]
    frame.loc[0] = ["Where do you live?", "Do you walk?"]
    with pytest.raises(InputError, match=r"further headings.*\n.*data\.skip_rows=\[2\]"):
        load(frame, types="auto")


def test_a_scale_with_named_ends_asks_for_its_order(load):
    frame = survey().replace({"rating": {5: "5 - High"}})
    with pytest.raises(InputError, match=r"'5 - High'.*data\.order"):
        load(frame, types="auto")
    assert load(frame, types="auto", order=[1, 2, 3, 4, "5 - High"])[1]["rating"].kind == "ordinal"


def test_none_among_numbers_is_an_answer_if_the_order_lists_it(load):
    frame = survey().replace({"rating": {1: "None"}})
    dataset, types, _ = load(frame, types="auto", order=["none", 2, 3, 4, 5])
    np.testing.assert_array_equal(dataset.train[:, 0], survey()["rating"] - 1)
    assert types["rating"].labels[0] == "None" and types["visits"].kind == "count"


def test_an_unused_rating_is_left_out_of_the_scale(load):
    _, types, notes = load(survey().replace({"rating": {3: 2}}), types="auto")
    assert types["rating"].levels == (1, 2, 4, 5) and "within the range of: rating." in notes


def test_an_answer_of_held_out_rows_alone_is_moved_to_training(load):
    dataset, types, notes = load(categorical=["town"], test=0.5)
    assert min(types["town"].frequencies) == 1 and "Moved" in notes
    heights = np.r_[dataset.train[:, 4], dataset.test[:, 4]]
    assert sorted(heights) == sorted(survey()["height"]) and len(dataset.test) > 80


def test_other_labels_are_other_data(load):
    renamed = survey().replace({"region": {"south": "southern"}})
    assert load(renamed, types="auto")[0].digest != load(types="auto")[0].digest


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"types": "ordinal"}, "auto or null"),
        ({"ordinal": ["ratign"]}, "no column 'ratign' for data.ordinal"),
        ({"ordinal": ["age"], "count": ["age"]}, "in data.ordinal and in data.count"),
        ({"ordinal": ["age"], "exclude": ["age"]}, "data.exclude"),
        ({"ordinal": ["walks"]}, "order only you know.*data.order"),
        ({"types": "auto", "order": SCALE[:2]}, "row .*'always' is not in data.order"),
        ({"types": "auto", "order": ["low", "high"]}, "no column has the labels"),
        ({"types": "auto", "order": ["low", "low"]}, "each once"),
        ({"count": ["height"]}, "row .*not a count"),
        ({"numeric": ["region"]}, "holds text"),
        ({"binary": ["rating"]}, "5 different answers"),
        ({"binary": ["region"]}, "3 different answers"),
    ],
)
def test_a_choice_that_cannot_hold_is_refused(load, keys, message):
    with pytest.raises(InputError, match=message):
        load(**keys)


def test_new_rows_are_found_by_name_and_coded_alike(load):
    dataset, types, _ = load(types="auto")

    def read(frame):
        return rows_like(sheet_from_frame(frame), list(types), list(types.values()))

    frame = survey().iloc[:3, ::-1].astype({"rating": float})
    frame = frame.assign(smokes=frame["smokes"] == "TRUE", region=frame["region"].str.upper())
    np.testing.assert_array_equal(read(frame), dataset.train[:3])
    assert np.isnan(read(frame.assign(walks=None))[:, -1]).all()
    for wrong, message in [
        (frame.drop(columns="age"), "lack these columns.*: age"),
        (frame.assign(rating=6), "'6' is not among the fitted answers"),
        (frame.assign(visits=-1), "not a count"),
        (frame.assign(height="tall"), "holds text"),
    ]:
        with pytest.raises(InputError, match=message):
            read(wrong)
