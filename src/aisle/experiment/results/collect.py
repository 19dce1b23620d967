"""Gather an experiment's finished runs, and note every cell that has none."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from aisle.errors import DamagedFile, InputError, StoreError, describe_error
from aisle.experiment import legacy
from aisle.experiment.config.params import flatten, relabelled
from aisle.experiment.config.scheduled import CURVE_PREFIX, PARTICLES
from aisle.experiment.identity.key import deciding_settings
from aisle.experiment.results.filters import Condition, contradicts, matching, user_tags
from aisle.experiment.results.lineage import Changes, changed, inherited
from aisle.experiment.results.versions import outdated
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import (
    CLOCKS,
    CONFIG_FILE,
    CURVES_FILE,
    by_metric,
    load_plans,
    read_artifact,
)
from aisle.experiment.store.records import (
    ERROR_TAG,
    LONGEST_VALUE,
    Experiment,
    Run,
    safe_names,
    shortened,
)
from aisle.experiment.store.scores import BEST_STEP, read_record, score_tag, void_metrics
from aisle.experiment.tasks.fit.built import SEPARATE_TRUTH
from aisle.scores.history import QUARTILES, has_blown_up, quartiles

# Besides the last step, the findings are also read here.
EARLY_STEPS = (100, 1000)
SPLITS = ("test", "validation", "train")
UNREAD_PLAN = "unread plan"
# What the report reads from every run of a task.
_WHOLE_NUMBERS = {
    "fit": ("K", "seed"),
    "study": ("K", "seed", "D", "replicates"),
    "snr": ("K", "seed", "D"),
}


@dataclass(eq=False, repr=False)  # it indexes tables, and pandas hashes and prints their keys
class Result:
    """One finished run, reduced to what the report shows."""

    run: Run
    settings: dict[str, str]
    metrics: dict[str, float]
    steps: np.ndarray
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    errors: dict[int, np.ndarray] = field(default_factory=dict)  # each replicate's b_error
    finals: dict[str, np.ndarray] = field(default_factory=dict)  # its metrics at the last step
    as_trained: dict[str, str] | None = None  # its own settings, if it ranks under a parent's

    @property
    def own_settings(self) -> dict[str, str]:
        return self.as_trained or self.settings

    def inheriting(self, changes: Changes | None) -> "Result":
        if not changes:
            return self
        return replace(self, settings=changed(self.settings, changes), as_trained=self.settings)

    @property
    def labels(self) -> dict[str, str]:
        """Params and tags that decide nothing, but by which a reader knows the run."""
        params = {k: self.run.params[k] for k in ("data.path", "variant") if k in self.run.params}
        return params | user_tags(self.run)

    def column_name(self, metric: str) -> str:
        """A metric's column in a table. A model's own metric may have a setting's name."""
        taken = metric in self.settings or metric in ("run_id", *self.labels)
        return f"model/{metric}" if taken else metric

    def score_options(self, score: str) -> dict:
        """What was recorded of this score, if anything."""
        return read_record(self.run, score_tag(score))

    @property
    def estimator(self) -> str:
        return self.settings.get("estimator", "custom")

    @property
    def K(self) -> int:
        return int(self.settings["K"])

    @property
    def particles(self) -> np.ndarray:
        """The particles for each row of a batch that training had drawn by each logged step."""
        return self.curves.get(PARTICLES, self.K * self.steps)

    @property
    def D(self) -> int:
        return int(self.settings["D"])


@dataclass(frozen=True)
class Gap:
    """A cell without a usable result, or an unread plan, which may hide such cells.

    A cell is missing, failed, interrupted, running, unreadable, outdated, superseded or skipped.
    """

    kind: str
    label: str
    detail: str = ""
    run: Run | None = None
    inherited: Changes | None = field(default=None, compare=False)


def choose_experiment(store: Store, name: str | None) -> Experiment:
    """The named experiment, or else the one that aisle-train last worked on."""
    newest = {e: runs[0].started for e in store.experiments() if (runs := store.runs(e, limit=1))}
    if not newest:
        raise InputError(
            f"The store at {store.location} has no runs. Run `aisle-train experiment=quick` first."
        )
    named = [experiment for experiment in newest if name in (None, experiment.name)]
    if not named:
        choices = ", ".join(sorted(experiment.name for experiment in newest))
        raise InputError(f"No experiment {name!r} has runs. Choose from {choices}.")
    return max(named, key=lambda experiment: experiment.last_used or newest[experiment])


def collect(
    store: Store,
    experiment: Experiment,
    where: Sequence[Condition] = (),
    all_versions: bool = False,
) -> tuple[list[Result], list[Gap]]:
    """The results of an experiment's runs that meet `where`, and the gaps among them."""
    runs = store.runs(experiment)
    old = outdated(runs)
    # A cell's newest finished run, or else its newest. One key may have read other files before.
    chosen: dict[tuple, Run] = {}
    for run in runs:
        cell_id = run.key, _files_digest(run) if run.id in old else ""
        if cell_id not in chosen or run.status == "FINISHED" != chosen[cell_id].status:
            chosen[cell_id] = run
    keys = Counter(key for key, _ in chosen)
    plans, unread = load_plans(store, experiment)
    labels = {cell.key: cell.label for cell in plans}
    wanted = matching(chosen.values(), where)
    newest = {_without_code(run): run for run in reversed(chosen.values()) if run.id not in old}
    lineage = inherited(store, (r for r in chosen.values() if all_versions or r.id not in old))
    results: dict[frozenset, Result] = {}
    gaps = [Gap(UNREAD_PLAN, name, cause) for name, cause in unread.items()]
    for run in (run for run in reversed(chosen.values()) if run.id in wanted):
        if run.status != "FINISHED":
            alive = run.status == "RUNNING" and store.is_alive(experiment, run)
            kind = "running" if alive else "failed" if run.status == "FAILED" else "interrupted"
            # Otherwise the user has since mended their code.
            if run.id not in old and newest[_without_code(run)] is run:
                label = labels.get(run.key or "", run.name)
                gaps.append(Gap(kind, label, run.tags.get(ERROR_TAG, ""), run, lineage.get(run.id)))
        elif run.id in old and not all_versions:
            names = (f"{n}={run.params[n]}" if n in run.params else n for n in old[run.id])
            earlier = ", ".join(names)
            gaps.append(Gap("outdated", run.name, f"It has the earlier {earlier}.", run))
        else:
            try:
                if fault := _fault_in(run.params):
                    raise DamagedFile(fault)
                result = read_result(store, run)
                if run.id in old and keys[run.key] > 1:
                    result.settings["files.digest"] = _files_digest(run)
                # Two spellings of the same settings have two keys, but are one result.
                results[frozenset(result.settings.items())] = result
            except (StoreError, InputError, OSError) as error:
                gaps.append(Gap("unreadable", run.name, str(error), run))
            except Exception as error:  # its files open, but hold something else
                gaps.append(Gap("unreadable", run.name, describe_error(error), run))
    gaps += _drop_superseded(results)
    for result in results.values():
        result.settings.pop(legacy.PATIENCE_REVISION, None)
    for cell in (cell for cell in plans if not contradicts(cell.label, where)):
        if cell.skipped:
            gaps.append(Gap("skipped", cell.label, cell.skipped))
        elif cell.key not in keys:
            gaps.append(Gap("missing", cell.label))
    return [r.inheriting(lineage.get(r.run.id)) for r in results.values()], gaps


def failures(gaps: Sequence[Gap]) -> list[Result]:
    """The failed runs, as results that have settings and no steps."""
    results = []
    for gap in gaps:
        if gap.kind == "failed" and gap.run and not _fault_in(gap.run.params):
            results.append(failed_result(gap.run).inheriting(gap.inherited))
    return results


def failed_result(run: Run) -> Result:
    settings = deciding_settings(relabelled(run.params))
    settings.pop(legacy.PATIENCE_REVISION, None)
    return Result(run, settings, {}, np.empty(0))


def _fault_in(params: dict[str, str]) -> str | None:
    """Why the report cannot use a run with these params, if it cannot."""
    if (task := params.get("task", "")) not in _WHOLE_NUMBERS:
        return f"Its task, {task!r}, is not one that this release knows."
    wrong = (name for name in _WHOLE_NUMBERS[task] if not params.get(name, "").isdecimal())
    return next((f"Its param {name} is missing or no whole number." for name in wrong), None)


def _files_digest(run: Run) -> str:
    return f"{zlib.crc32(repr(sorted(run.files.items())).encode()):08x}"


def _drop_superseded(results: dict[frozenset, Result]) -> Iterator[Gap]:
    """Remove each run that a release trained wrongly, where a right one has taken its place."""
    for settings in list(results):
        for older, cause in legacy.superseded(settings):
            if stale := results.pop(older, None):
                yield Gap("superseded", stale.run.name, cause, stale.run)


def _without_code(run: Run) -> int:
    """A hash of a run's settings that an edit to the user's code leaves the same."""
    settings = deciding_settings(run.params) or {"key": run.key or ""}
    code = [name for name in settings if "source_digest" in name or name in SEPARATE_TRUTH]
    code += [name for name in settings if legacy.is_revision(name)]
    return hash(frozenset(item for item in settings.items() if item[0] not in code))


def read_result(store: Store, run: Run) -> Result:
    """Read a finished run's curves, and reduce them to what the report shows."""
    steps, values = by_metric(read_artifact(store, run, CURVES_FILE))
    void = void_metrics(run)
    metrics = {name: value for name, value in run.metrics.items() if name not in void}
    result = Result(run, _settings(store, run), metrics, steps)
    clocks = {name: values.pop(name)[:, 0].copy() for name in CLOCKS if name in values}
    # Final values come from the curves, because MLflow holds neither infinities nor every name.
    if result.settings["task"] == "fit":
        result.curves = {name: column[:, 0].copy() for name, column in values.items()}
        # A held-out metric has no curve on the test rows, but its name is that on validation.
        tested = [name.replace("/validation", "/test") for name in values if "/validation" in name]
        spelled = {stored: name for name, stored in safe_names([*values, *tested]).items()}
        result.metrics = {spelled.get(name, name): x for name, x in result.metrics.items()}
        # Early stopping keeps the parameters of its best step.
        kept = steps <= run.metrics.get(BEST_STEP, steps[-1])
        result.metrics |= {name: float(curve[kept][-1]) for name, curve in result.curves.items()}
        scores = (run.metrics.get(f"log_likelihood/{split}", 0) for split in SPLITS)
        blown_up = has_blown_up(result.curves["bound/train"][kept], sum(scores))
        result.metrics["diverged"] = float(blown_up)
    elif result.settings["task"] == "study":
        result.curves = {"b_error": quartiles(values["b_error"])}
        for name in [name for name in values if name.startswith(CURVE_PREFIX)]:
            result.curves[name] = values.pop(name)[:, 0].copy()
        read = [i for i, step in enumerate(steps) if step in (*EARLY_STEPS, steps[-1])]
        result.errors = {int(steps[i]): values["b_error"][i].copy() for i in read}
        for name in values.keys() - {"diverged"}:
            result.finals[name] = values[name][-1].copy()
            final = zip(QUARTILES, quartiles(result.finals[name]), strict=True)
            result.metrics |= {f"{name}/{label}": float(value) for label, value in final}
    result.curves |= clocks
    return result


def _settings(store: Store, run: Run) -> dict[str, str]:
    params = run.params
    if cut := [name for name, value in params.items() if len(value) == LONGEST_VALUE]:
        whole = flatten(read_artifact(store, run, CONFIG_FILE))  # release 0.1.0 kept only the start
        params = params | {name: shortened(whole.get(name, params[name])) for name in cut}
    return deciding_settings(relabelled(params))
