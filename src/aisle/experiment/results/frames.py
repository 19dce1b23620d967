"""An experiment's results as DataFrames."""

import ast
import warnings
from contextlib import suppress
from typing import Any

import pandas as pd

from aisle.experiment.config.quoting import is_text
from aisle.experiment.config.schema import GROUPS, PRESET_GROUPS
from aisle.experiment.results.collect import Result, choose_experiment, collect, read_result
from aisle.experiment.store.client import Store
from aisle.experiment.store.formats import CURVES_FILE, read_artifact
from aisle.experiment.store.location import StoreLocation

_EXPECTED_GAPS = ("skipped", "superseded", "outdated")
_ALWAYS_TEXT = ("run_id", *GROUPS, *PRESET_GROUPS)
# The summary's first settings, and how its first metrics' names begin.
LEADING = (
    "model",
    "proposal",
    "data",
    "data.path",
    "variant",
    "estimator",
    "sampler",
    "optimiser",
    "weights",
    "K",
    "D",
    "seed",
)
HEADLINES = ("b_error/", "diverged", "log_likelihood/", "snr", "variance", "bias_", "gradients/")


def load_summary(
    experiment: str | None = None, *, tracking_uri: str | None = None, all_versions: bool = False
) -> pd.DataFrame:
    """summary.csv's table: a row for each finished run. By default, of the experiment last run.

    Runs of an earlier version of your code or data are left out, unless `all_versions` is true.
    """
    return typed_summary(
        _finished(StoreLocation.find(tracking_uri).open(), experiment, all_versions)
    )


def load_curves(
    experiment: str | None = None, *, tracking_uri: str | None = None, all_versions: bool = False
) -> pd.DataFrame:
    """A row for each run, logged step and replicate, with its metrics, settings and `run_id`.

    The arguments are those of `load_summary`.
    """
    store = StoreLocation.find(tracking_uri).open()
    results = _finished(store, experiment, all_versions)
    curves = [
        read_artifact(store, r.run, CURVES_FILE)
        .rename(columns=r.column_name)
        .assign(run_id=r.run.id)
        for r in results
    ]
    if not curves:
        return pd.DataFrame(columns=["step", "replicate", "run_id"])
    settings = _typed(
        pd.DataFrame([r.own_settings | r.labels | {"run_id": r.run.id} for r in results])
    )
    # A sweep's curves have millions of rows, and few distinct settings.
    text = settings.select_dtypes(exclude=["number", "bool"]).columns
    return pd.concat(curves).merge(settings.astype(dict.fromkeys(text, "category")), on="run_id")


def summarise_runs(run_ids: list[str]) -> pd.DataFrame:
    store = StoreLocation.find().open()
    return typed_summary([read_result(store, store.run(run_id)) for run_id in run_ids])


def summary_table(results: list[Result]) -> pd.DataFrame:
    """summary.csv: each run's settings, as text, and its final metrics."""
    finals = [{r.column_name(name): value for name, value in r.metrics.items()} for r in results]
    rows = [
        r.own_settings | r.labels | final | {"run_id": r.run.id}
        for r, final in zip(results, finals, strict=True)
    ]
    table = pd.DataFrame(rows, columns=None if rows else [*LEADING, "run_id"])
    leading = [name for name in LEADING if name in table]
    for name in {"K", "D", "seed"}.intersection(leading):
        table[name] = _whole_numbers(table[name])
    metrics = sorted(set().union(*finals) - set(leading))
    first = leading + headline_metrics(metrics)
    order = first + [m for m in metrics if m not in first]
    return table[order + sorted(set(table) - set(order))].sort_values(leading, kind="stable")


def headline_metrics(names: list[str]) -> list[str]:
    return [name for prefix in HEADLINES for name in names if name.startswith(prefix)]


def _finished(store: Store, name: str | None, all_versions: bool) -> list[Result]:
    """An experiment's results, with a warning if some are lacking."""
    results, gaps = collect(store, choose_experiment(store, name), all_versions=all_versions)
    if old := sum(gap.kind == "outdated" for gap in gaps):
        left_out = f"{old} runs of earlier code or data are left out; all_versions=True keeps them."
        warnings.warn(left_out, stacklevel=3)
    if lacking := [f"{gap.label} ({gap.kind})" for gap in gaps if gap.kind not in _EXPECTED_GAPS]:
        warnings.warn(f"{len(lacking)} cells have no result, such as {lacking[0]}.", stacklevel=3)
    return results


def typed_summary(results: list[Result]) -> pd.DataFrame:
    return _typed(summary_table(results)).reset_index(drop=True)


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    """Turn settings that are numbers into numbers. MLflow keeps every setting as text."""
    text = table.select_dtypes(exclude="number").columns
    names = [name for name in text if name not in _ALWAYS_TEXT and not name.endswith("digest")]
    names = [name for name in names if not (name.startswith("tags.") or is_text(name))]
    return table.assign(**{name: table[name].astype(object).map(_scalar) for name in names})


def _scalar(text: Any) -> Any:
    with suppress(ValueError, SyntaxError, TypeError):
        if isinstance(value := ast.literal_eval(text), int | float):
            return value
    return text


def _whole_numbers(texts: pd.Series) -> pd.Series:
    """Parse a column of integers. A seed that needs more than 64 bits stays Python's int."""
    numbers = [int(text) if str(text).isdecimal() else None for text in texts]
    fits = all(number is None or number < 2**63 for number in numbers)
    return pd.Series(numbers, texts.index, "Int64" if fits else object)
