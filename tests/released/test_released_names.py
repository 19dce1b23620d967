"""A program written from a release's docs keeps working. Later releases may only add to these."""

import inspect
import pkgutil
import re
from importlib.metadata import entry_points
from operator import attrgetter

import pytest
import seeded_calls
import yaml
from workspace import pinned

import aisle
import aisle.experiment
import aisle.pyro

NAMES, NUMBERS = pinned("names.json"), pinned("numbers.json")


def each(part):
    return [(release, name) for release, names in NAMES.items() for name in names[part]]


@pytest.mark.parametrize(("release", "name"), each("signatures"))
def test_a_signature_has_gained_only_optional_arguments(release, name):
    function = attrgetter(name)(aisle)
    then = eval(f"lambda {NAMES[release]['signatures'][name]}: None")
    now = dict(inspect.signature(function).parameters)
    order = list(now)
    for position, old in enumerate(inspect.signature(then).parameters.values()):
        new = now.pop(old.name)
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        # By default infer now takes fewer than its 20,000 draws where they would not fit in memory.
        assert old.default in (old.empty, new.default) or (name, old.name) == ("infer", "draws")
        assert old.kind != old.POSITIONAL_OR_KEYWORD or order[position] == old.name
    assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in now.values())


@pytest.mark.parametrize("release", NAMES)
def test_the_exported_names(release):
    classes, signatures = NAMES[release]["classes"], NAMES[release]["signatures"]
    assert {*classes, *(name for name in signatures if "." not in name)} <= set(aisle.__all__)
    assert all(inspect.isclass(getattr(aisle, name)) for name in classes)
    assert aisle.experiment.LoadedRun._fields == ("model", "proposal", "config")


@pytest.mark.parametrize("release", NAMES)
def test_the_import_paths_in_conf(release):
    assert all(callable(pkgutil.resolve_name(path)) for path in NAMES[release]["import_paths"])


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in NUMBERS for name in NUMBERS[r]])
def test_seeded_numbers(release, name):
    numbers = NUMBERS[release][name]
    expected = {
        key: pytest.approx(v, rel=1e-7, abs=1e-10, nan_ok=True) for key, v in numbers.items()
    }
    assert seeded_calls.numbers(name) == expected


@pytest.mark.parametrize("release", NAMES)
def test_the_groups_keep_their_options(workspace, release):
    text = workspace.train("--help")
    for group, options in NAMES[release]["groups"].items():
        listed = re.search(rf"^{group}: (.+)", text, re.MULTILINE)[1].split(", ")
        assert set(options.split()) <= set(listed)


@pytest.mark.parametrize(("release", "choices"), each("keys"))
def test_the_config_keeps_its_keys(workspace, release, choices):
    config = yaml.safe_load(workspace.train(f"--cfg job {choices}"))
    for key in NAMES[release]["keys"][choices].split():
        section = config
        for part in key.split("."):
            assert part in section, key
            section = section[part]


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_the_commands_keep_their_flags(release, command, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [command, "--help"])
    with pytest.raises(SystemExit):
        entry_points(group="console_scripts")[command].load()()
    flags = re.findall(r"--[\w-]+", capsys.readouterr().out)
    assert set(NAMES[release]["flags"][command]) <= set(flags)


def test_train_keeps_its_flags_and_its_status_for_bad_input(workspace, released):
    assert "counts.Counts" in workspace.train("--config-dir conf --cfg job model=counts")
    workspace.train("K=0", code=2)
