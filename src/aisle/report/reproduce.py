"""The commands and the versions that reproduce a report, from what its runs recorded."""

import ast
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, fields
from functools import cache
from importlib.metadata import version
from typing import Any

import yaml

from aisle.errors import InputError
from aisle.experiment.config.quoting import hydras_reading, is_text, quoted
from aisle.experiment.config.schema import GROUPS, Config, config_folder
from aisle.experiment.results.collect import SCORE_TAG, Result
from aisle.experiment.results.filters import Condition, user_tags
from aisle.experiment.scoring.options import Options
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CONFIG_FILE, read_artifact
from aisle.experiment.store.records import Run, provenance
from aisle.report.analysis.grouping import tabulate, telling_keys
from aisle.report.analysis.scores import has_failed

HEADER = """\
#!/bin/sh
# Trains, scores and reports. Run it in the folder where the runs were made, with your own code,
# configs and data. What is already finished is reused. versions.txt has the packages' versions.
"""
REPORT_PACKAGES = ("pandas", "scipy", "matplotlib", "seaborn")
# Commands that differ in one of these alone are joined into a sweep.
SWEPT = ("seed", "optimiser.rate", "K", "D", "estimator", "weights", "optimiser")
# In the order in which conf/config.yaml composes them.
COMPOSED = ("proposal", "data", "model", "estimator", "optimiser", "weights")
_SECTIONS = (*GROUPS, "optimiser.theta", "optimiser.options", "schedules")
_NOT_SETTINGS = ("tracking", "force", "defaults")
_ABSENT = object()

Overrides = dict[str, str]  # from a key with its ++ or ~ to its value, as Hydra reads it


def script(
    store: Store,
    experiments: Mapping[str, Sequence[Result]],
    where: Sequence[Condition],
    arguments: Sequence[str],
) -> str:
    """reproduce.sh. `experiments` has each one's runs, and `arguments` are aisle-report's."""
    lines = [HEADER]
    for name, results in experiments.items():
        commands = []
        for result in sorted(results, key=lambda result: result.run.started):
            try:
                commands.append(_overrides(store, result) | {"tracking.experiment": _typed(name)})
            except InputError:
                lines.append(f"# The config of the run {result.run.id} could not be read.")
        lines += map(_train_command, _sweeps(commands))
        lines += _score_commands(name, [r for r in results if not has_failed(r)], where)
    return "\n".join([*lines, shlex.join(["aisle-report", *arguments]), ""])


def versions(runs: Sequence[Run]) -> str:
    """versions.txt: what made the runs, and what made the report."""
    own = provenance() | {f"version.{package}": version(package) for package in REPORT_PACKAGES}
    counts = Counter(_versions_in(run.tags) for run in runs)
    parts = [f"# Trained {count} of the runs\n{text}" for text, count in counts.items()]
    return "\n".join([*parts, f"# Made the report\n{_versions_in(own)}"])


def _versions_in(tags: dict[str, str]) -> str:
    packages = sorted(name for name in tags if name.startswith("version."))
    others = ("aisle.platform", "mlflow.source.git.commit", "aisle.uncommitted")
    lines = [f"{name.removeprefix('version.')}=={tags[name]}" for name in packages]
    lines += [f"{name.rpartition('.')[2]}: {tags[name]}" for name in others if name in tags]
    return "\n".join(lines) + "\n"


def _overrides(store: Store, result: Result) -> Overrides:
    """A run's choice in each group, and the settings in which it departs from those choices."""
    params = result.run.params
    choices = {group: params[group] for group in COMPOSED if group in params}
    if has_failed(result):  # it stored no config
        own = {key: text for key, text in params.items() if _is_setting(key)}
        settings = {key: _value(key, text) for key, text in own.items()}
    else:
        settings = _flat(read_artifact(store, result.run, CONFIG_FILE))
    defaults, overrides = _defaults(tuple(choices.items())), dict(choices)
    for key, value in settings.items():
        is_swept = key in SWEPT and value is not None
        if is_swept or str(value) != str(defaults.get(key, _ABSENT)):
            overrides[key if key in defaults else f"++{key}"] = _typed(value)
    removed = (key for key in defaults.keys() - settings.keys() if defaults[key] is not None)
    overrides |= {f"~{key}": "" for key in sorted(removed) if key not in _flat(asdict(Config()))}
    tags = {key: text for key, text in user_tags(result.run).items() if " " not in key}
    return overrides | {f"++tracking.{key}": _typed(text) for key, text in tags.items()}


@cache
def _defaults(choices: tuple[tuple[str, str], ...]) -> dict[str, Any]:
    """What these choices set. Nothing is assumed if one is the user's, whose file may change."""
    settings = _flat(asdict(Config()))
    for group, choice in choices:
        if not (path := config_folder() / group / f"{choice}.yaml").is_file():
            return {}
        content = yaml.safe_load(path.read_text(encoding="utf-8"))
        settings |= _flat(content if isinstance(content.get(group), dict) else {group: content})
    return settings


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings under dotted keys. An option's value stays whole, even if it is a mapping."""
    flat: dict[str, Any] = {}
    for name, value in config.items():
        if (key := f"{prefix}{name}") in _SECTIONS:
            flat |= _flat(value, f"{key}.")
        elif key not in _NOT_SETTINGS:
            flat[key] = value
    return flat


def _is_setting(param: str) -> bool:
    """Whether a param is a config key, and not something that aisle recorded beside those."""
    first = param.partition(".")[0]
    is_recorded = param in (*GROUPS, "data.truth") or param.endswith("digest")
    return first in vars(Config()) and first not in _NOT_SETTINGS and not is_recorded


def _value(key: str, text: str) -> Any:
    with suppress(ValueError, SyntaxError):
        value = ast.literal_eval(text)
        return text if is_text(key) and isinstance(value, int | float) else value
    return text


def _typed(value: Any) -> str:
    """A value as it is written in an override."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}:{_typed(entry)}" for name, entry in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_typed, value))}]"
    if isinstance(value, str):
        return value if _is_plain(value) else quoted(value)
    return "null" if value is None else str(value).lower()


@cache
def _is_plain(text: str) -> bool:
    return bool(re.fullmatch(r"[\w./-]+", text, re.ASCII)) and hydras_reading(text) == text


def _sweeps(commands: list[Overrides]) -> list[Overrides]:
    """Join commands into sweeps that hold just the same cells."""
    for key in (prefix + name for name in SWEPT for prefix in ("", "++")):
        alike = defaultdict(list)
        for command in commands:
            alike[frozenset((command | {key: key in command}).items())].append(command)
        commands = [
            same[0] | {key: ",".join(dict.fromkeys(c[key] for c in same))}
            if key in same[0]
            else same[0]
            for same in alike.values()
        ]
    return commands


def _train_command(overrides: Overrides) -> str:
    words = (f"{key}={value}" if value else key for key, value in overrides.items())
    return shlex.join(["aisle-train", "-m", *words])


def _score_commands(
    experiment: str, results: Sequence[Result], where: Sequence[Condition]
) -> Iterator[str]:
    """A command for each score that all the fits have alike, and otherwise one for each fit."""
    fits, by_words = [r for r in results if r.settings["task"] == "fit"], defaultdict(list)
    for result in fits:
        for tag in sorted(tag for tag in result.run.tags if tag.startswith(SCORE_TAG)):
            name = tag.removeprefix(SCORE_TAG)
            record = result.score_options(name)
            options = record | {"rows": record.get("row_limit")}  # "rows" is how many there were
            given = [o.name for o in fields(Options) if options.get(o.name) is not None]
            flags = (f"--{option.replace('_', '-')}={options[option]}" for option in given)
            by_words[name, f"--experiment={experiment}", *flags].append(result)
    keys = [key for key in telling_keys(tabulate(fits)) if not key.endswith("digest")]
    for words, scored in by_words.items():
        narrowed = [[f"{key}={r.settings.get(key, 'null')}" for key in keys] for r in scored]
        for own in narrowed if len(scored) < len(fits) else [[]]:
            conditions = [*map(str, where), *own]
            yield shlex.join(["aisle-score", *words, *["--where"] * bool(conditions), *conditions])
