"""The commands and the versions that reproduce a report, from what its runs recorded."""

import ast
import json
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, fields, replace
from functools import cache
from importlib.metadata import version
from typing import Any

import yaml

from aisle.errors import InputError
from aisle.experiment.config.quoting import hydras_reading, is_text, quoted
from aisle.experiment.config.schema import GROUPS, Config, config_folder
from aisle.experiment.results.collect import Result
from aisle.experiment.results.filters import Condition, user_tags
from aisle.experiment.scoring.options import Options
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CONFIG_FILE, read_artifact
from aisle.experiment.store.records import CONFIG_DIR_TAG, OVERRIDES_TAG, Run, provenance
from aisle.experiment.store.scores import SCORE_TAG
from aisle.report.analysis.grouping import tabulate, telling_keys
from aisle.report.analysis.scores import has_failed

HEADER = """\
#!/bin/sh
# Trains, scores and reports. Run it in the folder where the runs were made, with your own code,
# configs and data. What is already finished is reused. versions.txt has the packages' versions.
"""
REPORT_PACKAGES = ("pandas", "scipy", "matplotlib", "seaborn")
# Commands that differ in one of these alone are joined into a sweep.
SWEPT = ("seed", "optimiser.rate", "K", "D", "estimator", "sampler", "weights", "optimiser")
# In the order in which conf/config.yaml composes them.
COMPOSED = ("proposal", "data", "model", "estimator", "sampler", "optimiser", "weights")
_SECTIONS = (*GROUPS, "optimiser.theta", "optimiser.options", "schedules")
_INTERPOLATION = re.compile(r"\$\\?\{")  # a sweep escapes the brace
_NOT_SETTINGS = ("tracking", "force", "defaults")

# From a flag, or a key with its ++ or ~, to its value as Hydra reads it.
Overrides = dict[str, str]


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
                commands.append(_command(store, result, name))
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


def _command(store: Store, result: Result, experiment: str) -> Overrides:
    """The arguments of aisle-train that make this run again."""
    run = result.run
    overrides = _stored_overrides(run)
    if overrides is None:
        overrides = _full_settings(store, result)
    if folder := run.tags.get(CONFIG_DIR_TAG):
        overrides = {"--config-dir": folder} | overrides
    # The tags and the experiment's name may have changed since the run was made.
    for key, text in user_tags(run).items():
        if " " not in key:
            overrides[f"++tracking.{key}"] = _typed(text)
    return overrides | {"tracking.experiment": _typed(experiment)}


def _stored_overrides(run: Run) -> Overrides | None:
    """The run's overrides. None if it stored none, or if they may since have changed in meaning."""
    try:
        words = json.loads(run.tags[OVERRIDES_TAG])
        pairs = [word.partition("=") for word in words]
    except (KeyError, ValueError, TypeError, AttributeError):  # MLflow's UI lets a user edit it
        return None
    # A user's config file may have been edited, and an interpolation may read the environment.
    if run.tags.get(CONFIG_DIR_TAG) or any(_INTERPOLATION.search(word) for word in words):
        return None
    overrides = {}
    for key, _, value in pairs:
        name = key.lstrip("+~")
        if name not in ("force", "tracking.experiment") and not name.startswith("tracking.tags"):
            overrides[key] = value
    if "experiment" in overrides:  # else the preset's grid could add cells
        overrides["hydra.sweeper.params"] = "null"
    return overrides


def _full_settings(store: Store, result: Result) -> Overrides:
    """A run's choice in each group, which its key hashes too, and then every setting."""
    params = result.run.params
    if has_failed(result):  # it stored no config
        settings = {key: _value(key, text) for key, text in params.items() if _is_setting(key)}
    else:
        settings = _flat(read_artifact(store, result.run, CONFIG_FILE))
    choices = {group: params[group] for group in COMPOSED if group in params}
    options = {key for group, choice in choices.items() for key in _options_set_by(group, choice)}
    removed = {f"~{key}": "" for key in sorted(options - settings.keys())}
    return choices | {f"++{key}": _typed(value) for key, value in settings.items()} | removed


@cache
def _options_set_by(group: str, choice: str) -> set[str]:
    """The keys outside the schema to which a built-in choice gives a value."""
    path = config_folder() / group / f"{choice}.yaml"
    if not path.is_file():
        return set()
    text = path.read_text(encoding="utf-8")
    content = yaml.safe_load(text)
    settings = _flat(content if "# @package _global_" in text else {group: content})
    given = {key for key, value in settings.items() if value is not None}
    return given - _flat(asdict(Config())).keys()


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
            others = frozenset(item for item in command.items() if item[0] != key)
            alike[key in command, others].append(command)
        commands = []
        for same in alike.values():
            joined = dict(same[0])
            if key in joined:
                joined[key] = ",".join(dict.fromkeys(command[key] for command in same))
            commands.append(joined)
    return commands


def _train_command(overrides: Overrides) -> str:
    words = (
        key if key.startswith("~") and not value else f"{key}={value}"
        for key, value in overrides.items()
    )
    return shlex.join(["aisle-train", "-m", *words])


def _score_commands(
    experiment: str, results: Sequence[Result], where: Sequence[Condition]
) -> Iterator[str]:
    """A command for each score that all the fits have alike, and otherwise one for each fit."""
    fits = [result for result in results if result.settings["task"] == "fit"]
    by_words = defaultdict(list)
    for result in fits:
        for tag in sorted(tag for tag in result.run.tags if tag.startswith(SCORE_TAG)):
            name = tag.removeprefix(SCORE_TAG)
            record = result.score_options(name)
            if record.get("automatic"):  # the fit or the report makes it again
                continue
            # Its "rows" is how many there were, and a report may have added to them.
            options = record | {"rows": record.get("row_limit", record.get("asked_rows"))}
            given = [o.name for o in fields(Options) if options.get(o.name) is not None]
            flags = [f"--{option.replace('_', '-')}={options[option]}" for option in given]
            if folder := result.run.tags.get(CONFIG_DIR_TAG):
                flags.append(f"--config-dir={folder}")
            by_words[name, f"--experiment={experiment}", *flags].append(result)
    trained = tabulate([replace(result, settings=result.own_settings) for result in fits])
    keys = [key for key in telling_keys(trained) if not key.endswith("digest")]
    for words, scored in by_words.items():
        if len(scored) == len(fits):
            yield _score_command(words, list(map(str, where)))
            continue
        for result in scored:
            own = [f"{key}={result.own_settings.get(key, 'null')}" for key in keys]
            yield _score_command(words, [*map(str, where), *own])


def _score_command(words: Sequence[str], conditions: list[str]) -> str:
    if conditions:
        return shlex.join(["aisle-score", *words, "--where", *conditions])
    return shlex.join(["aisle-score", *words])
