"""One cell of a sweep, with all that is needed to find or train its run."""

import json
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from aisle.errors import InputError
from aisle.experiment import legacy
from aisle.experiment.config import components
from aisle.experiment.config.fingerprints import (
    Code,
    files_of,
    forget_source_files,
    read_code,
    reload_changed_reads,
)
from aisle.experiment.config.params import relabelled
from aisle.experiment.config.schema import Config
from aisle.experiment.config.user_files import Files, file_digest, watching
from aisle.experiment.identity.key import run_key
from aisle.experiment.store.records import (
    CONFIG_DIR_TAG,
    LONGEST_VALUE,
    OVERRIDES_TAG,
    REVISION_TAG,
    USED_TAG,
)
from aisle.experiment.tasks import TASKS, Task
from aisle.experiment.tasks.fit.data import forget_data
from aisle.experiment.tasks.fit.footprint import Footprint
from aisle.training.engines.choice import Advice


@dataclass(frozen=True)
class Cell:
    """One point of a sweep, with its checked settings."""

    config: Config
    params: dict[str, str]  # what MLflow gets, and what the key hashes
    code: dict[str, Code]  # the user's, by its config group, as it was read for the plan
    table_lines: str  # a digest of where the table's rows lie in their file, or of their dates
    null_by_default: frozenset[str]  # the options for which null is the same as no value
    advice: Advice | None  # about its engine or device, to print if it is to run
    unkeyed: frozenset[str] = frozenset()  # params that its stored run's key left out
    overrides: tuple[str, ...] = ()  # all that were typed for it
    config_dir: str = ""  # the folder of the user's own configs, if Hydra had one
    varied: tuple[str, ...] = ()  # the overrides that set it apart in its sweep
    asked_at: int = 0  # in ms; the same for all the cells of a command
    footprint: Footprint | None = None  # of a fit that was rehearsed

    @cached_property
    def key(self) -> str:
        """The hash by which the store knows the cell's run."""
        unset = {name for name in self.null_by_default if self.params.get(name) == "None"}
        return run_key(self.params, unset | self.unkeyed)

    @property
    def task(self) -> type[Task]:
        return TASKS[self.config.task]

    @property
    def experiment(self) -> str:
        return self.config.tracking.experiment

    @property
    def tags(self) -> dict[str, str]:
        """The run's tags: the user's, and the time by which a report knows the current code."""
        own = {name: str(value) for name, value in self.config.tracking.tags.items()}
        has_versions = any(name.endswith("digest") for name in self.params)
        own |= {REVISION_TAG: legacy.REVISION} if self.may_be_revised else {}
        return own | ({USED_TAG: str(self.asked_at)} if has_versions else {})

    @property
    def command_tags(self) -> dict[str, str]:
        """The tags from which a report tells how to repeat the run. Too long a one is left out."""
        tags = {OVERRIDES_TAG: json.dumps(self.overrides), CONFIG_DIR_TAG: self.config_dir}
        return {name: text for name, text in tags.items() if 0 < len(text) <= LONGEST_VALUE}

    @property
    def may_be_revised(self) -> bool:
        return legacy.may_be_revised(self.config, self.code.keys())

    @property
    def imported_files(self) -> Files:
        return files_of(self.code)

    def watching(self) -> AbstractContextManager:
        """Record the files that the user's code reads for this cell."""
        return watching(components.option_values(self.config))

    @property
    def simulates_own_data(self) -> bool:
        config = self.config
        own = "model.source_digest" in self.params and config.task == "fit"
        return own and self.task.given_data(config) is None

    @cached_property
    def name(self) -> str:
        """The run's name: first the estimator and what is varied, as MLflow cuts it short."""
        labels, config = relabelled(self.params), self.config
        usual = {"K": f"K={config.schedules.get('K', config.K)}", "D": config.D and f"D={config.D}"}
        usual |= {
            group: labels.get(group) for group in ("model", "optimiser", "weights", "variant")
        }
        usual |= {"sampler": labels["sampler"] if config.sampler else None}
        usual |= {"seed": config.seed and f"seed={config.seed}"}
        varied = {word.lstrip("+").partition("=")[0]: word.lstrip("+") for word in self.varied}
        words = dict.fromkeys(["estimator", *varied]) | usual | varied
        words["estimator"] = labels.get("estimator", "run")
        return " ".join(str(word) for word in words.values() if word)[:240]

    def with_params(self, params: dict[str, str]) -> "Cell":
        return replace(self, params=self.params | params)

    def check_inputs_unchanged(self) -> None:
        """Refuse code or data that changed since the plan. A worker may start hours after it."""
        reload_changed_reads()
        if not self._has_its_inputs():
            forget_inputs()  # this worker may remember them from an earlier sweep
            if not self._has_its_inputs():
                raise InputError("Its code or data changed after the sweep began. Run it again.")

    def _has_its_inputs(self) -> bool:
        imported = files_of(read_code(components.named_code(self.config)))
        with self.watching():
            data, lines = data_digests(self.config)
        planned = self.imported_files
        same_code = all(imported.get(p, file_digest(Path(p))) == d for p, d in planned.items())
        return same_code and data.items() <= self.params.items() and lines == self.table_lines


def forget_inputs() -> None:
    forget_source_files()
    forget_data()


def data_digests(config: Config) -> tuple[dict[str, str], str]:
    dataset = TASKS[config.task].given_data(config)
    return ({"data.digest": dataset.digest}, dataset.lines_digest) if dataset else ({}, "")
