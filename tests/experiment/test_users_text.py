"""Names, folders and tags come out as they were typed."""

import shlex
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import given
from hypothesis import strategies as st
from sqlalchemy import make_url
from workspace import TINY

from aisle.experiment import load_summary, train
from aisle.experiment.config.quoting import as_typed, by_column
from aisle.experiment.store.location import StoreLocation

ODD_FOLDERS = ["My%20Project", "why?", "100% #1 it's é&a=b"]


def values(argument):
    """What each cell of the sweep gets, by way of the text that Hydra's sweepers hand on."""
    parse = OverridesParser.create().parse_override
    override = parse(as_typed(argument))
    if override.is_sweep_override():
        texts = list(override.sweep_string_iterator())
    else:
        texts = [override.get_value_element_as_str()]
    return [by_column(parse(f"key={text}").value()) for text in texts]


@pytest.mark.parametrize(
    "name",
    ["1.10", "2024_01", "1e3", "+5", "true", "café", "lr=0.1", "[draft]", "it's (new)", "a#b", "'"],
)
@pytest.mark.parametrize("key", ["tracking.experiment", "+tracking.tags.a"])
def test_a_name_is_as_typed(key, name):
    assert values(f"{key}={name}") == [name]
    assert values(f"{key}={name},b") == [name, "b"]


@pytest.mark.parametrize(
    ("argument", "expected"),
    [
        ("data.exclude=[âge, 体重,1.10,TRUE]", [["âge", "体重", "1.10", "TRUE"]]),
        ("data.exclude=[a],[weight (kg),range (km)]", [["a"], ["weight (kg)", "range (km)"]]),
        ("data.ordinal=1.10", ["1.10"]),
        ("data.numeric=['a, é',\"b's\",c\\,d]", [["a, é", "b's", "c,d"]]),
        ("data.order=[don't know,<5,won't say]", [["don't know", "<5", "won't say"]]),
        ("data.order=[[né,sí],[(0,5],(5,9]]]", [[["né", "sí"], ["(0,5]", "(5,9]"]]]),
        ("data.terms=[dose*âge,a:b]", [["dose*âge", "a:b"]]),
        ("data.missing=[-999,n/a,refusé]", [[-999, "n/a", "refusé"]]),
        ("data.missing={a:[0],b c:[é]}", [{"a": [0], "b c": ["é"]}]),
        (
            "data.missing={âge:[99],1.10:[it's],'a:b':0}",
            [{"âge": [99], "1.10": ["it's"], "a:b": 0}],
        ),
        ("data.sheet=2024.10", ["2024.10"]),
        ("data.group=choice(école,1.0e0)", ["école", "1.0e0"]),
        ("data.event=>50K", [">50K"]),
        ("data.separator=;", [";"]),
        ("data.path=cost_$_tax_$.csv,b (1).csv", ["cost_$_tax_$.csv", "b (1).csv"]),
        ("data.path=${oc.env:DATA,data}/a.csv,b{1}.csv", ["${oc.env:DATA,data}/a.csv", "b{1}.csv"]),
        ("start_from=null,123e4", [None, "123e4"]),
        ("++data.path=~/é.csv", ["~/é.csv"]),
        ("data.path=" + ",".join(["a.csv"] * 60), ["a.csv"] * 60),
        ("+model.labels=[é,1e-3]", [["é", 0.001]]),
    ],
)
def test_values_are_as_typed(argument, expected):
    assert values(argument) == expected


@pytest.mark.parametrize(
    "argument",
    [
        "data.exclude=[2020,year,1.5,'1.10', True]",
        "data.exclude=[]",
        "data.exclude=null",
        "data.binary=false",
        "data.missing=0.10",
        "tracking.experiment=2024",
        "tracking.experiment=run_${now:%Y}_${oc.env:A,b}",
        "tracking.experiment=str(1.10)",
        "+tracking.tags.part=range(3)",
        "optimiser.rate=1e-3,0.10",
        "+model.widths=[1,2",
        "--config-dir=é",
    ],
)
def test_what_hydra_read_well_is_untouched_and_so_keeps_its_key(argument):
    assert as_typed(argument) == argument


@given(st.lists(st.text("é体a1._-+%#&;<>=?/ ", min_size=1).map(str.strip).filter(bool), min_size=1))
def test_any_list_of_names(names):
    (found,) = values(f"data.exclude=[{','.join(names)}]")
    assert list(map(str, found)) == names


@pytest.mark.parametrize("name", ["quick", "it's $HOME `x`!", "-a", 'a"\\b'])
def test_the_next_command_can_be_pasted(workspace, name):
    text = workspace.train(f"-m {TINY} {shlex.quote(f'tracking.experiment={name}')}")
    words = shlex.split(text.partition("Next: ")[2].splitlines()[0])
    assert words[1:] == ([f"--experiment={name}"] if name == "-a" else ["--experiment", name])


@pytest.mark.parametrize("name", ODD_FOLDERS)
def test_a_store_lies_in_its_folder_however_it_is_named(name, tmp_path, monkeypatch):
    (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / name)
    database, default = tmp_path / name / "mlruns/mlflow.db", StoreLocation.find()
    for uri in (default.uri, f"sqlite:///{database}", "sqlite:///mlruns/mlflow.db"):
        assert StoreLocation.find(uri) == default
        patient = StoreLocation.find(f"{uri}?timeout=30")
        assert patient.database == database == Path(make_url(patient.uri).database)
        assert make_url(patient.uri).query == {"timeout": "30"}


@pytest.mark.slow
def test_training_makes_a_store_in_an_odd_folder_and_nothing_outside(workspace, tmp_path):
    folder = tmp_path / "parent" / "why? it's My%20Project"
    (folder / "conf").mkdir(parents=True)
    workspace.monkeypatch.chdir(folder)
    workspace.monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlruns/mlflow.db?timeout=30")
    assert "Valid keys" in workspace.train("stpes=3", code=2)
    workspace.train(f"-m {TINY}")
    assert "1 reused" in workspace.train(f"-m {TINY}")
    assert len(load_summary()) == 1
    assert list(folder.parent.iterdir()) == [folder]


def test_a_released_store_opens_in_an_odd_folder_and_keeps_its_experiment(workspace, released):
    record, folder = released["set_by_key"], Path("why? My%20Project")
    shutil.move("mlruns", folder / "mlruns")
    workspace.monkeypatch.chdir(folder)
    with closing(sqlite3.connect("mlruns/mlflow.db")) as database, database:
        database.execute("UPDATE experiments SET name = '1.1' WHERE name = 'set_by_key'")
    text = workspace.train(record["command"].replace("=set_by_key", "=1.10"))
    assert record["id"] in text and "Continuing in the experiment '1.1'" in text
    assert workspace.store.find_experiment("1.10") is None


def test_names_that_are_one_number_are_two_experiments(workspace):
    workspace.store.ensure_experiment("1.1")
    workspace.planned_keys(f"-m {TINY} tracking.experiment=1.10")
    assert workspace.store.find_experiment("1.10")


@pytest.mark.slow
def test_a_table_with_odd_names_from_python_to_the_report(workspace):
    rng = np.random.default_rng(0)
    answers = ["_jamais", "$5 to $9", "don't care"]
    table = pd.DataFrame({name: rng.normal(size=40) for name in ("âge", "1.1", "1.10", r"$\x_$")})
    table["=qualité"] = rng.choice([*answers, "refusé"], 40)
    for name in ("cost_$_tax_$.csv", "b.csv"):
        table.sample(frac=1, random_state=len(name)).to_csv(name, index=False)
    summary = train(
        *("experiment=table", "data.path=cost_$_tax_$.csv,b.csv", "D=1", "steps=2"),
        *("data.exclude=[âge,1.10]", "data.missing={=qualité:[refusé]}", "evaluation_K=5"),
        *("data.ordinal=[=qualité]", f"data.order=[{','.join(answers)}]", "data.validation=0.2"),
        *("tracking.experiment=café", "+tracking.tags.version=1.10", f"seed={2**63 - 1}"),
    )
    assert summary["tags.version"].tolist() == ["1.10"] * 2
    assert summary["seed"].tolist() == [2**63 - 1] * 2
    curves = pd.read_csv(workspace.artifact(workspace.runs()[0], "response_curves.csv"), dtype=str)
    assert list(curves["column"].unique()) == ["1.1", r"$\x_$", "'=qualité"]
    assert "leaves no run" in workspace.report("--where tags.version=1.1", code=2)
    where = "tags.version=1.10 'data.path=cost_$_tax_$.csv' data.exclude=[âge,1.10]"
    assert "1 finished." in workspace.report(f"--where {where}")
    assert "cost_$_tax_$.csv" in Path("report/café/index.html").read_text(encoding="utf-8")
