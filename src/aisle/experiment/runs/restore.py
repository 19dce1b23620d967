"""Rebuild a finished fit with its data, unless its code or data have changed."""

from dataclasses import replace
from typing import Any

from aisle.data.dataset import Dataset
from aisle.errors import InputError
from aisle.experiment import legacy
from aisle.experiment.config.components import named_code
from aisle.experiment.config.fingerprints import files_of, read_code
from aisle.experiment.config.schema import (
    Config,
    Optimiser,
    ThetaOptimiser,
    Tracking,
    WeightSettings,
)
from aisle.experiment.config.user_files import are_unchanged
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CONFIG_FILE, PARAMETERS_FILE, read_artifact
from aisle.experiment.store.records import Run
from aisle.experiment.tasks.fit.task import Fit


def stored_config(store: Store, run: Run) -> Config:
    plain: dict[str, Any] = read_artifact(store, run, CONFIG_FILE)
    theta = ThetaOptimiser(**plain["optimiser"].pop("theta"))
    sections: dict[str, Any] = {
        "optimiser": Optimiser(**plain["optimiser"], theta=theta),
        "weights": WeightSettings(**plain["weights"]),
        "tracking": Tracking(),
    }
    return Config(**plain | sections)


def restore_fit(store: Store, run: Run, config: Config) -> tuple[Fit, int]:
    """The trained fit on `config.device`, and its last step."""
    _check_code(run, config)
    with legacy.as_it_was_read(run, config):
        fit = Fit(config)
    _check_data(store, run, config, fit.dataset, fit.data_params)
    state = read_artifact(store, run, PARAMETERS_FILE)
    for name, module in fit.problem.saved_modules.items():
        module.load_state_dict(state[name])
    return fit, state["step"]


def restore_data(store: Store, run: Run, config: Config) -> Dataset:
    """The splits on which a fit was trained and scored."""
    with legacy.as_it_was_read(run, config):
        dataset = Fit.given_data(config)
    if dataset:
        _check_data(store, run, config, dataset, {})
        return dataset
    fit = Fit(replace(config, device="cpu"))
    _check_data(store, run, config, fit.dataset, fit.data_params)
    return fit.dataset


def _check_code(run: Run, config: Config) -> None:
    code = read_code(named_code(config))
    imported = files_of(code)
    changed = [path for path, d in run.files.items() if not are_unchanged({path: d}, imported)]
    for group, own in code.items():
        name = f"{group}.source_digest"
        has_its_files = set(own.files.values()) <= set(run.files.values())
        is_same = has_its_files or legacy.has_digest_of(run, config, group, own)
        if name in run.params and not (is_same or changed):
            changed += own.files
    if changed:
        raise InputError(
            f"Its code has changed since it was trained: {', '.join(changed)}. Restore that, or "
            "train again."
        )


def _check_data(
    store: Store, run: Run, config: Config, dataset: Dataset, simulated: dict[str, str]
) -> None:
    """Compare digests. A built-in simulation has none, as it depends on the settings alone."""
    is_same = run.params.get("data.digest", dataset.digest) == dataset.digest
    if simulated and "model.source_digest" in run.params:
        is_same = legacy.had_simulation(store, run, config, simulated) and is_same
    if not is_same:
        raise InputError(
            "Its data have changed since it was trained. Restore them, or train again."
        )
