"""Gather an experiment's finished runs, and note every cell that has none."""

from dataclasses import dataclass, field

import numpy as np

from aisle.errors import InputError
from aisle.experiment.cell import deciding_settings
from aisle.experiment.curves import CURVES_FILE, QUARTILES, quartiles, read_curves
from aisle.experiment.plans import load_plans
from aisle.experiment.run import ERROR_TAG
from aisle.experiment.tracking import Experiment, Run, Store, StoreError

# Besides the last step, the findings are also read here.
EARLY_STEPS = (100, 1000)


@dataclass
class Result:
    """One finished run, reduced to what the report shows."""

    run: Run
    settings: dict[str, str]
    metrics: dict[str, float]
    steps: np.ndarray
    curves: dict[str, np.ndarray] = field(default_factory=dict)
    errors: dict[int, np.ndarray] = field(default_factory=dict)  # each replicate's b_error

    @property
    def labels(self) -> dict[str, str]:
        """Params that decide nothing, but by which a reader knows the run."""
        return {k: self.run.params[k] for k in ("data.path", "variant") if k in self.run.params}

    @property
    def K(self) -> int:
        return int(self.settings["K"])

    @property
    def D(self) -> int:
        return int(self.settings["D"])


@dataclass(frozen=True)
class Gap:
    """`kind` is missing, failed, interrupted, running, unreadable or skipped."""

    kind: str
    label: str
    detail: str = ""
    run: Run | None = None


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


def collect(store: Store, experiment: Experiment) -> tuple[list[Result], list[Gap]]:
    chosen: dict[str | None, Run] = {}
    for run in store.runs(experiment):  # a cell's newest finished run, or else its newest
        if run.key not in chosen or run.status == "FINISHED" != chosen[run.key].status:
            chosen[run.key] = run

    plans = load_plans(store, experiment)
    labels = {cell.key: cell.label for cell in plans}
    newest = {_without_code(run): run for run in reversed(chosen.values())}
    results, gaps = [], []
    for run in reversed(chosen.values()):
        if run.status != "FINISHED":
            kind = {"FAILED": "failed", "RUNNING": "running"}.get(run.status, "interrupted")
            if newest[_without_code(run)] is run:  # else the user has since mended their code
                label = labels.get(run.key or "", run.name)
                gaps.append(Gap(kind, label, run.tags.get(ERROR_TAG, ""), run))
            continue
        try:
            results.append(_read(store, run))
        except (StoreError, OSError, ValueError) as error:
            gaps.append(Gap("unreadable", run.name, str(error), run))
    for cell in plans:
        if cell.skipped:
            gaps.append(Gap("skipped", cell.label, cell.skipped))
        elif cell.key not in chosen:
            gaps.append(Gap("missing", cell.label))
    return results, gaps


def _without_code(run: Run) -> int:
    settings = deciding_settings(run.params) or {"key": run.key or ""}
    return hash(frozenset(item for item in settings.items() if "source_digest" not in item[0]))


def _read(store: Store, run: Run) -> Result:
    with store.local_file(run, CURVES_FILE) as path:
        frame = read_curves(path)
    steps = frame["step"].unique()
    names = frame.columns.drop(["step", "replicate"])
    values = {name: frame[name].to_numpy().reshape(len(steps), -1) for name in names}
    result = Result(run, deciding_settings(run.params), dict(run.metrics), steps)
    if result.settings["task"] == "fit":
        result.curves = {name: column[:, 0].copy() for name, column in values.items()}
    elif result.settings["task"] == "study":
        result.curves = {"b_error": quartiles(values["b_error"])}
        read = [i for i, step in enumerate(steps) if step in (*EARLY_STEPS, steps[-1])]
        result.errors = {int(steps[i]): values["b_error"][i].copy() for i in read}
        # From the curves, because MLflow cannot hold an infinite quartile.
        for name in names.drop("diverged"):
            final = zip(QUARTILES, quartiles(values[name][-1]), strict=True)
            result.metrics |= {f"{name}/{label}": float(value) for label, value in final}
    return result
