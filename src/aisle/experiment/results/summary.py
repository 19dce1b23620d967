"""One row for each finished run: its settings, then its final metrics."""

import pandas as pd

from aisle.experiment.results.collect import Result

LEADING = (
    "model",
    "proposal",
    "data",
    "data.path",
    "variant",
    "estimator",
    "optimiser",
    "weights",
    "K",
    "D",
    "seed",
)
HEADLINES = ("b_error/", "diverged", "log_likelihood/", "snr", "variance", "bias_")


def summary_table(results: list[Result]) -> pd.DataFrame:
    finals = [{r.column_name(name): value for name, value in r.metrics.items()} for r in results]
    rows = [
        r.settings | r.labels | final | {"run_id": r.run.id}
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


def _whole_numbers(texts: pd.Series) -> pd.Series:
    """A seed may need more than 64 bits, and then stays Python's int."""
    numbers = [int(text) if str(text).isdecimal() else None for text in texts]
    fits = all(number is None or number < 2**63 for number in numbers)
    return pd.Series(numbers, texts.index, "Int64" if fits else object)


def headline_metrics(names: list[str]) -> list[str]:
    return [name for prefix in HEADLINES for name in names if name.startswith(prefix)]
