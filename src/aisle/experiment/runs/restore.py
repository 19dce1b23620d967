"""Rebuild a finished fit with its data, unless its code or data have changed."""

from dataclasses import replace
from typing import Any

import numpy as np

from aisle.data.dataset import Dataset
from aisle.errors import InputError
from aisle.experiment.config.components import named_code
from aisle.experiment.config.fingerprints import read_code, released_digest
from aisle.experiment.config.schema import (
    Config,
    Optimiser,
    ThetaOptimiser,
    Tracking,
    WeightSettings,
)
from aisle.experiment.config.user_files import are_unchanged
from aisle.experiment.identity.key import SEPARATE_TRUTH
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CONFIG_FILE, PARAMETERS_FILE, read_artifact
from aisle.experiment.store.records import Run
from aisle.experiment.tasks.fit import Fit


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
    fit = Fit(config)
    _check_data(store, run, config, fit.dataset, fit.data_params)
    state = read_artifact(store, run, PARAMETERS_FILE)
    fit.problem.model.load_state_dict(state["model"])
    fit.problem.proposal.load_state_dict(state["proposal"])
    return fit, state["step"]


def restore_data(store: Store, run: Run, config: Config) -> Dataset:
    """The splits on which a fit was trained and scored."""
    if dataset := Fit.given_data(config):
        _check_data(store, run, config, dataset, {})
        return dataset
    fit = Fit(replace(config, device="cpu"))
    _check_data(store, run, config, fit.dataset, fit.data_params)
    return fit.dataset


def _check_code(run: Run, config: Config) -> None:
    sections = named_code(config)
    code = read_code(sections)
    imported = {path: digest for own in code.values() for path, digest in own.files.items()}
    changed = [path for path, d in run.files.items() if not are_unchanged({path: d}, imported)]
    for group, own in code.items():
        name = f"{group}.source_digest"
        known = {run.params.get(name), run.tags.get(f"aisle.{name}")}
        is_same = (
            set(own.files.values()) <= set(run.files.values())
            or own.text_digest in known
            or released_digest(sections[group]) in known
        )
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
        if any(simulated.get(name) != run.params.get(name) for name in SEPARATE_TRUTH):
            raise InputError(
                "An earlier release simulated its data from the model's own start. Train it again."
            )
        is_same = is_same and ("data.digest" in run.params or _began_alike(store, run, config))
    if not is_same:
        raise InputError(
            "Its data have changed since it was trained. Restore them, or train again."
        )


def _began_alike(store: Store, run: Run, config: Config) -> bool:
    """Whether today's data give the run's first bound. Release 0.1.0 kept no digest of them."""
    logged = {name: v for name, step, v, _ in store.logged_points(run) if step == 0}
    (measured,) = Fit.measure([Fit(replace(config, device=run.params["device"]))], 0)
    return bool(np.isclose(measured["bound/train"], logged.get("bound/train", np.nan), rtol=1e-5))
