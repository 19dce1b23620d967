"""Drive Hydra, and reword its errors. Every use of its private names is here or in the plugin.

Hydra has no public way to compose a grid quickly, to launch configs that are already composed, or
to sweep from inside another Hydra application.
"""

import copy
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from itertools import filterfalse
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir, version
from hydra._internal.config_loader_impl import get_overrides_dirname
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobRuntime, JobStatus
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from aisle.errors import InputError
from aisle.experiment.config.quoting import quoted
from aisle.experiment.config.schema import GROUPS, PRESET_GROUPS, Sweeper, config_folder, schema
from aisle.experiment.config.sweep_limits import Refusal
from aisle.experiment.config.validation import unknown_key

EXTRAS = {"hydra/launcher/submitit_slurm": "slurm", "hydra/sweeper/optuna": "optuna"}


def compose_grid(
    grid: list[list[str]], base: DictConfig, loader: Any
) -> Iterator[tuple[DictConfig, dict[str, str]]]:
    """Yield each point's config and its choice in each group.

    Composing is slow, so the points that choose the same files share it.
    """
    parse = cache(OverridesParser.create(loader).parse_override)

    @cache
    def is_value(text: str) -> bool:
        override = parse(text)
        is_group = (
            override.key_or_group in base.hydra.runtime.choices
            or loader.repository.group_exists(override.key_or_group)
        )
        return not override.is_hydra_override() and (
            isinstance(override.value(), dict) or not is_group
        )

    @cache
    def compose(*files: str) -> tuple[DictConfig, dict[str, str]]:
        composed = loader.load_sweep_config(base, list(files))
        with open_dict(composed):
            return composed, dict(composed.pop("hydra").runtime.choices)

    for point in grid:
        composed, choices = copy.deepcopy(compose(*filterfalse(is_value, point)))
        loader._apply_overrides_to_config([parse(o) for o in point if is_value(o)], composed)
        yield composed, choices


def job_config(base: DictConfig, settings: dict[str, Any], overrides: list[str]) -> DictConfig:
    """Build the config that Hydra's loader would give a launched job, without composing it."""
    config = OmegaConf.create({**settings, "hydra": base.hydra})
    OmegaConf.copy_cache(base, config)  # the sweep's folder is named after the time
    OmegaConf.set_readonly(config.hydra, False)
    config.hydra.overrides.task = overrides
    parsed, naming = OverridesParser.create().parse_overrides(overrides), base.hydra.job.config
    config.hydra.job.override_dirname = get_overrides_dirname(parsed, **naming.override_dirname)
    return config


def raise_first_fault(jobs: Sequence[JobReturn]) -> None:
    """Raise what the first failed job raised. The public `return_value` would also print."""
    for job in jobs:
        if job.status == JobStatus.FAILED:
            raise job._return_value


@contextmanager
def running_hydra(arguments: list[str], user_folder: Path | None) -> Iterator[None]:
    """Register aisle's schema and sweeper, and turn Hydra's errors into InputError."""
    store = ConfigStore.instance()
    store.store(name="aisle_schema", node=schema())
    store.store(group="hydra/sweeper", name="aisle", node=Sweeper)
    try:
        yield
    except Refusal as refusal:
        raise refusal.args[0] from None
    except (HydraException, OmegaConfBaseException) as error:
        GlobalHydra.instance().clear()
        raise _explain(error, arguments, user_folder) from None
    finally:
        del store.repo["aisle_schema.yaml"], store.repo["hydra"]["sweeper"]["aisle.yaml"]


def multirun(command: Callable, arguments: list[str], user_folder: Path | None) -> None:
    """Run a sweep in this process, as `--multirun` would."""
    with _separate_hydra(), running_hydra(arguments, user_folder):
        version.setbase("1.3")
        places = create_config_search_path(str(config_folder()))
        if user_folder:  # where --config-dir puts it
            before = SearchPathQuery(provider="schema")
            places.prepend("command-line", f"file://{user_folder}", before)
        hydra = Hydra.create_main_hydra2("aisle-train", places)
        hydra.multirun("config", command, arguments, False)


@contextmanager
def _separate_hydra() -> Iterator[None]:
    """Set Hydra's global state aside, since the caller may be a Hydra application too."""
    kinds = (GlobalHydra, HydraConfig, JobRuntime, version.VersionBase)
    theirs = {kind: Singleton._instances.pop(kind, None) for kind in kinds}
    resolvers = dict(BaseContainer._resolvers)
    try:
        yield
    finally:
        BaseContainer._resolvers = resolvers
        for kind, instance in theirs.items():
            Singleton._instances.pop(kind, None)
            if instance is not None:
                Singleton._instances[kind] = instance


def _explain(error: Exception, arguments: list[str], user_folder: Path | None) -> InputError:
    """Reword Hydra's error so that it names the valid choices."""
    message = str(error).strip()
    missing = str(getattr(error, "missing_cfg_file", ""))
    if extra := EXTRAS.get(missing):
        return InputError(f"{missing} is in an extra. Install it: pip install '.[{extra}]'")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = missing.rpartition("/")
        return InputError(f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}.")
    if found := re.match(r"Could not override '([\w.]+)'\.\s+To append", message):
        key = found[1]
        if not key.startswith("hydra."):
            beside = _keys_beside(key, arguments, user_folder)
            if key.rpartition(".")[2] in beside:
                return InputError(f"{key} comes with a choice that is swept. Write ++{key}=VALUE.")
            return unknown_key(key, beside)
    if found := re.match(r"Ambiguous value for argument '(.*)'", message):
        return InputError(
            f"{found[1]} has several values. Add -m to sweep; a list is [a,b], and text with a "
            "comma is 'KEY=\"a,b\"'."
        )
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read {error.override!r}. Write KEY=VALUE, with a KEY in ASCII, and quote a "
            "value that has unusual characters for Hydra too: 'KEY=\"VALUE\"'."
        )
    if error.__cause__ and str(error.__cause__) not in message:
        message += f": {str(error.__cause__).strip()}"
    lines = [line for line in message.splitlines() if not re.match(r"\s+\w+_type=", line)]
    return InputError(" ".join(" ".join(lines).split()).partition("Config search path")[0])


def _keys_beside(key: str, arguments: list[str], user_folder: Path | None) -> list[str]:
    """The keys in the section where `key` was sought, under the command's group choices."""
    groups = (*GROUPS, *PRESET_GROUPS)
    choices = [word.split(",")[0] for word in arguments if word.partition("=")[0] in groups]
    if user_folder:
        choices.append(f"hydra.searchpath=[{quoted(f'file://{user_folder}')}]")
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = compose("config", choices)
    section = OmegaConf.select(config, key.rpartition(".")[0])
    return [str(name) for name in section] if isinstance(section, DictConfig) else []
