"""All that is known of earlier releases' runs: which ones a fix has changed, and how they differ.

The functions take settings, and never a cell, so that `identity` can call them.
"""

import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from aisle.data.dataset import Dataset, DataSummary
from aisle.data.tables.doubts import as_stored
from aisle.data.tables.spreadsheets import as_written
from aisle.errors import DamagedFile, InputError
from aisle.experiment.config.components import named_code
from aisle.experiment.config.fingerprints import Code, digest_with_libraries
from aisle.experiment.config.params import null_options
from aisle.experiment.config.quoting import hydras_reading
from aisle.experiment.config.scheduled import Schedules
from aisle.experiment.config.schema import Config
from aisle.experiment.config.user_files import Files, are_unchanged
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CURVES_FILE, damage, read_artifact
from aisle.experiment.store.records import (
    KEY_TAG,
    NOTES_TAG,
    REVISION_TAG,
    USED_TAG,
    Run,
    files_tags,
)
from aisle.experiment.store.scores import TIGHT, read_record, score_tag
from aisle.experiment.tasks import TASKS, Task
from aisle.experiment.tasks.fit.built import SEPARATE_TRUTH
from aisle.experiment.tasks.fit.early_stopping import is_out_of_patience, warm_up_steps
from aisle.experiment.tasks.fit.task import Fit
from aisle.exports.tables import IMPUTED_FILE, MEANS_FILE
from aisle.inference.estimators import catalogue
from aisle.inference.estimators.base import Estimator, is_original, rules_of
from aisle.inference.estimators.table import TABLE
from aisle.training.engines.choice import Advice

# A fix that alters only some runs' numbers gives those runs a `revision.*` param, and so a new key.
# Raise this if only a built model tells which they are. A finished run with a lower one then has
# its model built once more.
REVISION = "1"
# Up to 0.3.0, `patience` counted during a warm-up. A run that it did not cut short keeps its key,
# so this param says nothing of a run's setting.
PATIENCE_REVISION = "revision.patience"


def is_revision(param: str) -> bool:
    return param.startswith("revision.")


def may_be_revised(config: Config, own_code: Collection[str]) -> bool:
    """Whether `revisions_of_built` could find any. `own_code` names the groups with user's code."""
    has_own_code = any(group in own_code for group in ("model", "proposal", "data"))
    return bool(config.start_from or config.data.get("source") == "table" or has_own_code)


def knows_all_revisions(run: Run) -> bool:
    return run.tags.get(REVISION_TAG) == REVISION


def revisions_of_estimator(estimator: Estimator, engine: str) -> dict[str, str]:
    is_revised = _ignored_a_replaced_rule(estimator, fused=engine == "fused")
    return {"revision.replaced_rule": "1"} if is_revised else {}


def revisions_of_schedules(schedules: Schedules) -> dict[str, str]:
    with suppress(Exception):  # the run meets the fault in the user's schedule, and records it
        return {PATIENCE_REVISION: "1"} if warm_up_steps(schedules) else {}
    return {}


def revisions_of_built(task: Task, device: str) -> dict[str, str]:
    """The params for the faults of release 0.2.0 that this task would have met on `device`."""
    found = []
    # Its Adam stepped a sliced parameter wrongly. Moving one to a GPU has always copied it.
    if task.problem.had_sliced_parameter and device == "cpu":
        found.append("dense_adam")
    if isinstance(task, Fit):
        if task.not_inherited:  # its start_from overwrote buffers that hold a run's own settings
            found.append("own_buffers")
        constant = task.constant_columns()
        # It took the rounding in a constant column for a spread.
        if task.summary and constant.any() and task.summary.std[constant].gt(0).any():
            found.append("constant_columns")
    return {f"revision.{name}": "1" for name in found}


def superseded(settings: frozenset[tuple[str, str]]) -> Iterator[tuple[frozenset, str]]:
    """The settings of the wrongly trained runs whose place this run takes, each with the cause."""
    revised = {name for name, _ in settings if is_revision(name)}
    faults = {"A fix has since changed its numbers.": revised} if revised else {}
    if PATIENCE_REVISION in revised:
        faults["Early stopping ended it in or just after a warm-up."] = {PATIENCE_REVISION}
    if settings >= SEPARATE_TRUTH.items():
        faults["Its data came from its own start."] = {*revised, *SEPARATE_TRUTH, "data.digest"}
    for cause, added in faults.items():
        yield frozenset(item for item in settings if item[0] not in added), cause


class Spelling(NamedTuple):
    """How an earlier release's key for a cell differed from today's."""

    settings: dict[str, Any]  # the values that it settled on
    unkeyed: frozenset[str]  # the params that it left out
    adopts: Callable[[list[Run]], bool]  # whether that key's runs, newest first, are the cell's


def spellings(
    store: Store, config: Config, advice: Advice | None, imported: Files, simulated: str | None
) -> Iterator[Spelling]:
    """The ways in which earlier releases may have keyed these settings.

    `imported` holds the user's files, and `simulated` the digest of data that their model drew.
    """

    def is_finished(runs: list[Run]) -> bool:
        runs = [run for run in runs if are_unchanged(run.files, imported)]
        return bool(runs) and runs[0].status == "FINISHED" and not damage(store, runs[0])

    def had_these_data(runs: list[Run]) -> bool:
        run = runs[0]
        if "data.digest" not in run.params:
            with suppress(Exception):  # a new run meets the same fault, and records it
                if simulated and began_alike(store, run, config):
                    store.log_params(run, {"data.digest": simulated})
                    return True
        return run.params.get("data.digest") == simulated

    def was_not_cut_short(runs: list[Run]) -> bool:
        try:
            curves = read_artifact(store, runs[0], CURVES_FILE)
        except DamagedFile:  # one that is still training goes on under today's rule
            return runs[0].status != "FINISHED"
        steps, bounds = curves["step"].to_numpy(), curves["bound/validation"].to_numpy()
        if steps[-1] == config.steps or np.isnan(curves["bound/train"].iloc[-1]):
            return True
        warm_up = warm_up_steps(Schedules(config))
        return is_out_of_patience(steps, bounds, config.patience or 0, warm_up)

    if config.patience and revisions_of_schedules(Schedules(config)):
        yield Spelling({}, frozenset({PATIENCE_REVISION}), was_not_cut_short)
    choice = advice.choice if advice and not config.force else None
    if choice == "fused_rule":  # they fused only the paper's nine estimators
        for device in ("cpu", "cuda"):
            yield Spelling({"engine": "autograd", "device": device}, frozenset(), is_finished)
    if choice == "kept_on_cpu":  # their device=auto took a GPU for any model
        yield Spelling({"device": "cuda"}, frozenset(), lambda runs: True)
    if simulated:  # 0.1.0 left simulated data out of the key
        yield Spelling({}, frozenset({"data.digest"}), had_these_data)


def move_runs_with_nulls(
    store: Store,
    by_key: dict[str | None, list[Run]],
    params: dict[str, str],
    null_by_default: frozenset[str],
    key_of: Callable[[dict[str, str]], str],
) -> None:
    """Give today's key to the runs of 0.1.0 that set an option to null, which it left out."""
    nulls = null_options(params)
    plain = {name: value for name, value in params.items() if name not in nulls}
    for run in list(old := by_key[key_of(plain)]):
        if meant := null_options(run.params) - null_by_default:
            key = key_of(plain | dict.fromkeys(meant, "None"))
            store.set_tags(run, {KEY_TAG: key})
            old.remove(run)
            by_key[key].append(run)


def record_files(store: Store, config: Config, group: str, code: Code, runs: list[Run]) -> None:
    """Record a config group's files in the older runs that imported this very text."""
    digests = {code.text_digest}
    if any(USED_TAG not in run.tags and not run.files for run in runs):
        digests.add(_first_digest(config, group))
    for run in runs:
        if digests & _digests(run, group) and not code.files.keys() <= run.files.keys():
            run.files.update(code.files)
            store.set_tags(run, files_tags(run.files))


def has_digest_of(run: Run, config: Config, group: str, code: Code) -> bool:
    """Whether the run's digest of a group's code, in any release's form, is that of this text."""
    known = _digests(run, group)
    return code.text_digest in known or _first_digest(config, group) in known


def _first_digest(config: Config, group: str) -> str:
    """The group's digest in 0.1.0, which hashed some libraries too. That is slow."""
    return digest_with_libraries(named_code(config)[group])


def _digests(run: Run, group: str) -> set[str | None]:
    """The run's digest, and the one with which 0.2.0 tagged a run of 0.1.0 that it matched."""
    name = f"{group}.source_digest"
    return {run.params.get(name), run.tags.get(f"aisle.{name}")}


def began_alike(store: Store, run: Run, config: Config) -> bool:
    """Whether today's simulated data give the run's first bounds. 0.1.0 kept no digest of them."""
    logged = {name: value for name, step, value, _ in store.logged_points(run) if step == 0}
    if "bound/train" not in logged:
        return False
    task = TASKS[config.task]
    (measured,) = task.measure([task(config)], 0)
    bounds = [name for name in measured if name.startswith("bound/")]
    return all(np.isclose(measured[n], logged.get(n, np.nan), rtol=1e-5) for n in bounds)


def had_simulation(store: Store, run: Run, config: Config, simulated: dict[str, str]) -> bool:
    """Whether a run of 0.1.0 had the data whose params are `simulated`. True of a later run."""
    if any(simulated.get(name) != run.params.get(name) for name in SEPARATE_TRUTH):
        raise InputError(
            "An earlier release simulated its data from the model's own start. Train it again."
        )
    as_trained = replace(config, device=run.params["device"])
    return "data.digest" in run.params or began_alike(store, run, as_trained)


def as_it_was_read(run: Run, config: Config) -> AbstractContextManager:
    """A block that reads a run's table with no stop for doubts, which releases up to 0.3.0 settled.

    They also dropped some summaries that had no label. The run's digest tells whether it did.
    """
    with as_stored(drops_summaries=False):
        dataset = Fit.given_data(config)
    digest = dataset.digest if dataset else None
    return as_stored(
        drops_summaries=run.params.get("data.digest", digest) != digest and bool(dataset)
    )


def was_improving(run: Run) -> bool:
    """Whether a fit of 0.3.0 had not converged. It told that only in a note."""
    return "The fit has not converged" in run.tags.get(NOTES_TAG, "")


def first_tight_score(run: Run) -> tuple[dict[str, float], dict[str, str]]:
    """The metrics and the tag under which 0.3.0's tight score is kept once a new one is logged."""
    record = read_record(run, tag := score_tag("tight"))
    if "method" not in record or "version" in record:
        return {}, {}
    own = (name for name in run.metrics if name.partition("/")[0] in (TIGHT, "slack"))
    return {f"v1/{name}": run.metrics[name] for name in own}, {"aisle.v1.tight": run.tags[tag]}


def experiment_name(store: Store, typed: str) -> str:
    """The name under which this experiment is stored. 0.1.0 read the name 1.10 as 1.1."""
    number = hydras_reading(typed)
    if not isinstance(number, int | float) or str(number) == typed:
        return typed
    stored = {experiment.name: experiment for experiment in store.experiments()}
    if typed in stored or not (older := stored.get(str(number))) or older.named_as_typed:
        return typed
    print(
        f"Continuing in the experiment {older.name!r}, where release 0.1.0 put the runs of "
        f"{typed!r}. To end that, rename the experiment in aisle-ui."
    )
    return older.name


def exports_match_table(store: Store, dataset: Dataset | None, run: Run) -> bool:
    """Whether the run's exports have the table's rows on today's lines. 0.1.0 set no tag."""
    if not (dataset and dataset.table):  # series, whose exports had no dates up to 0.2.0
        return True
    try:
        if read_artifact(store, run, MEANS_FILE)["row"].tolist() != list(dataset.table.row_numbers):
            return False
        if IMPUTED_FILE not in store.file_sizes(run):
            return True
        imputed, values = read_artifact(store, run, IMPUTED_FILE).to_numpy(), dataset.table.values
        return bool((np.isclose(imputed, values) | np.isnan(values)).all())
    except (LookupError, TypeError, ValueError):  # damaged
        return False


def with_column_names(summary: DataSummary, store: Store, run: Run) -> DataSummary | None:
    """Add the columns' names, which 0.1.0 kept only in its exports. None if those are lost."""
    if IMPUTED_FILE in store.file_sizes(run):
        with store.local_file(run, IMPUTED_FILE) as path, suppress(ValueError):
            names = tuple(map(as_written, pd.read_csv(path, nrows=0).columns))
            return replace(summary, names=names) if len(names) == summary.features else None
    return None


def _ignored_a_replaced_rule(estimator: Estimator, fused: bool) -> bool:
    """Whether release 0.2.0 gave φ a built-in's gradient in spite of a replaced rule.

    Its autograd engine took p + s = 0 for a copy of a plain form, and its fused engine ran the
    original for a copy of one of the nine. That engine has no use for t but in p = (p / t) · t.
    """
    copies = [each for each in _made_from(estimator) if not is_original(each)]
    if estimator.needs_rsample and any("plain" in copy._traits for copy in copies):
        return True
    used = 3 if estimator.path_over_weight is None else 4
    was_quadratic = any(rules_of(known) == estimator._proved for known in TABLE)
    return fused and was_quadratic and rules_of(estimator)[:used] != estimator._proved[:used]


def _made_from(value: object) -> Iterator[Estimator]:
    """An estimator, and those that `grouped` and `sleep` built it from."""
    if isinstance(value, Estimator):
        yield value
        for rule in rules_of(value)[:3]:
            yield from _made_from(rule)
    elif inspect.isfunction(value) and value.__module__ == catalogue.__name__:
        for held in inspect.getclosurevars(value).nonlocals.values():
            yield from _made_from(held)
