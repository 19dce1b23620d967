"""Score the splits that a report asks for, on every core if there is much to do."""

import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import joblib
from torch import nn
from torch.optim import Optimizer

from aisle.errors import InputError, RunDeleted, StoreError, describe_error
from aisle.experiment.config.components import locate
from aisle.experiment.config.fingerprints import files_of, read_code
from aisle.experiment.config.folders import importing_from
from aisle.experiment.config.params import flatten
from aisle.experiment.config.schema import Config
from aisle.experiment.config.user_files import is_users
from aisle.experiment.identity.cell import forget_inputs
from aisle.experiment.identity.key import names_code
from aisle.experiment.runs.restore import stored_config
from aisle.experiment.scoring.options import Options
from aisle.experiment.scoring.restored import code_folders, restore, scoring_lock
from aisle.experiment.scoring.tight_score import score_further
from aisle.experiment.store.location import StoreLocation
from aisle.experiment.store.records import CONFIG_DIR_TAG, KEY_TAG, Run
from aisle.experiment.store.scores import BEYOND_TAG, read_record, score_tag
from aisle.experiment.sweeps.from_python import separate_torch
from aisle.system.console import forgiving_output
from aisle.training.devices import has_usable_gpu

WORTH_WORKERS_SECONDS = 20.0  # a worker takes some seconds to start
_OURS = ("aisle.models.", "aisle.proposals.", "aisle.inference.")


class Wanted(NamedTuple):
    """A run's split that needs a tight score, or one on more rows than the run shows."""

    run: Run
    split: str
    # The rows and the work, from a command that has just made the run and so trusts its code.
    options: Options | None = None


class Answer(NamedTuple):
    wanted: Wanted
    seconds: float = 0.0
    fault: str = ""  # why it could not be scored
    is_stores_fault: bool = False  # so that no other run can be scored either


class Scorer:
    """Answers a report's requests, in this process until workers would pay."""

    def __init__(self, location: StoreLocation) -> None:
        self.location, self.seconds_each = location, 0.0
        forget_inputs()

    def __call__(self, wanted: Sequence[Wanted]) -> Iterator[Answer]:
        for done, each in enumerate(wanted):
            rest = wanted[done:]
            workers = 1 if has_usable_gpu() else min(joblib.cpu_count(), len(rest))
            if workers > 1 and self.seconds_each * len(rest) > WORTH_WORKERS_SECONDS:
                pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
                job = joblib.delayed(_in_worker)
                waiting = {each.run.id: each for each in rest}
                try:
                    for answer in pool(job(self.location, each, Path.cwd()) for each in rest):
                        del waiting[answer.wanted.run.id]
                        yield answer
                except BrokenExecutor:  # most often for want of memory, which one process may have
                    yield from (_answer(self.location, each) for each in waiting.values())
                return
            yield (answer := _answer(self.location, each))
            self.seconds_each = max(self.seconds_each, answer.seconds)


def _in_worker(location: StoreLocation, wanted: Wanted, folder: Path) -> Answer:
    os.chdir(folder)  # joblib keeps its workers from one command to the next
    with forgiving_output():
        return _answer(location, wanted)


def _answer(location: StoreLocation, wanted: Wanted) -> Answer:
    run, split, options = wanted
    try:
        store = location.open()
        store.set_tags(run, {KEY_TAG: run.key or ""})  # a read-only store refuses before the work
        lock = scoring_lock(store, run).acquire()
    except (StoreError, OSError) as error:
        return Answer(wanted, 0, str(error), is_stores_fault=not isinstance(error, RunDeleted))
    try:
        with lock, separate_torch(), importing_from(code_folders(run.tags.get(CONFIG_DIR_TAG))):
            if _rows(now := store.run(run.id), split) != _rows(run, split):
                return Answer(wanted)  # another command has just scored it
            if options is None:
                _refuse_foreign_code(stored_config(store, now))
            restored, began = restore(store, now, "auto"), time.monotonic()
            try:
                with restored.repeatably():
                    scored = score_further(restored, split, options)
            except (ValueError, RuntimeError, FloatingPointError) as error:
                if now.metrics.get("diverged") and not isinstance(error, StoreError):
                    store.set_tags(run, {BEYOND_TAG: describe_error(error)})
                raise
            restored.log("tight", scored.metrics, scored.details)
            return Answer(wanted, time.monotonic() - began)
    except (Exception, SystemExit) as error:
        is_ours = isinstance(error, InputError | StoreError)
        return Answer(wanted, 0, str(error) if is_ours else describe_error(error))


def _rows(run: Run, split: str) -> int:
    record = read_record(run, score_tag("tight"))
    return int(record.get("splits", {}).get(split, {}).get("rows", 0))


def _refuse_foreign_code(config: Config) -> None:
    """Refuse to call an installed function just because a run in a shared store names it."""
    for name, path in flatten(asdict(config)).items():
        if names_code(name, path) and "." in path:
            section = {"_target_": path}
            files = files_of(read_code({"model": section}))  # before it is imported
            is_own = files and all(is_users(Path(file).resolve()) for file in files)
            target = locate(name.partition(".")[0], section)
            is_torch_class = isinstance(target, type) and issubclass(target, nn.Module | Optimizer)
            if not (
                is_own or is_torch_class or getattr(target, "__module__", "").startswith(_OURS)
            ):
                raise InputError(
                    f"It names the installed function {path}, which a report does not call. If you "
                    "trust the run, score it with aisle-score tight."
                )
