"""What a fit to a table leaves behind, in the table's own names, units and labels."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from aisle.data.dataset import ColumnType, DataSummary, Table
from aisle.data.tables.spreadsheets import write_csv
from aisle.exports.files import Extras
from aisle.models.factor import Factor
from aisle.scores.bounds import as_columns, split_rows, weigh_draws
from aisle.training.problem import Problem
from aisle.training.protocols import has_method

MEANS_FILE, IMPUTED_FILE = "posterior_means.csv", "imputed.csv"
RESPONSES_FILE = "response_curves.csv"
MOST_PARTICLES = 1000
FACTOR_GRID = np.arange(-24, 25) / 8


def write_tables(
    problem: Problem,
    table: Table,
    data: DataSummary,
    K: int,
    folder: Path,
    extras: Extras,
    progress: Callable[[float], None],
) -> None:
    """Write the posterior means, and the imputed table and loadings if the model has them."""
    model, filled = problem.model, None
    with extras.file(folder / MEANS_FILE) as path:
        means, filled = _infer_rows(problem, table, data, min(K, MOST_PARTICLES), extras, progress)
        latents = pd.DataFrame(means.numpy()).rename(columns=lambda d: f"z{d + 1}")
        latents.insert(0, "row", table.row_numbers)
        write_csv(latents, path)
    if filled is not None:
        with extras.file(folder / IMPUTED_FILE, model.expected_observation) as path:
            values = np.where(np.isnan(table.values), torch.cat(filled).numpy(), table.values)
            write_csv(_in_own_labels(values, data), path)
    if has_method(model, "column_parameters"):
        with extras.file(folder / "loadings.csv", model.column_parameters) as path:
            write_csv(_loadings(model.column_parameters(), data), path)
    if isinstance(model, Factor) and any(column.kind != "numeric" for column in data.columns):
        with extras.file(folder / RESPONSES_FILE) as path:
            write_csv(response_curves(model, data), path)


def _infer_rows(
    problem: Problem,
    table: Table,
    data: DataSummary,
    K: int,
    extras: Extras,
    progress: Callable[[float], None],
) -> tuple[Tensor, list[Tensor] | None]:
    """Every row's posterior means, held out or not; and its gaps filled, if the model can."""
    model, means = problem.model, []
    filled: list[Tensor] = []
    expected = getattr(model, "expected_observation", None)
    pieces = split_rows(problem, torch.from_numpy(table.values).to(problem.x), K)
    for done, x in enumerate(pieces):
        progress(done / len(pieces))
        assert isinstance(x, Tensor)
        particles = weigh_draws(model, problem.proposal(x), x, K)
        means.append(as_columns(particles.expectation()).cpu())
        if expected and len(filled) == done:
            with extras.optional(IMPUTED_FILE, expected):
                if x.isnan().any():
                    x = _best_guesses(particles.expectation(expected), data)
                filled.append(x.cpu())
    return torch.cat(means), filled if len(filled) == len(pieces) else None


def response_curves(model: Factor, data: DataSummary) -> pd.DataFrame:
    """Each answer's probability, or a column's mean, along the factor that moves it most."""
    grid, D = model.loadings.new_tensor(FACTOR_GRID), model.loadings.shape[1]
    along_each = model.expected_observation(torch.eye(D).to(grid)[:, None] * grid[:, None])
    pieces = along_each.cpu().split([column.slots for column in data.columns], -1)
    curves = []
    for name, column, values in zip(data.names, data.columns, pieces, strict=True):
        factor = int(values.diff(dim=1).abs().sum((1, 2)).argmax())
        labels = column.labels[-column.slots :] or ("",)
        curve: dict[str, Any] = {"column": name, "type": column.kind, "factor": f"z{factor + 1}"}
        curve |= {"label": np.repeat(labels, len(grid)), "z": np.tile(FACTOR_GRID, len(labels))}
        curves.append(pd.DataFrame(curve | {"value": values[factor].T.flatten().numpy()}))
    return pd.concat(curves)


def _best_guesses(expected: Tensor, data: DataSummary) -> Tensor:
    """What to fill gaps with: the means, or in a typed table likely answers and whole counts."""
    if not data.types:
        return expected
    # A user's model may give one mean for a labelled column, and no probabilities.
    per_label = expected.shape[-1] == data.slots
    pieces = expected.split([column.slots if per_label else 1 for column in data.types], -1)
    return torch.stack(list(map(_best_guess, pieces, data.types)), -1)


def _best_guess(expected: Tensor, column: ColumnType) -> Tensor:
    mean, levels = expected[:, 0], expected.new_tensor(column.levels)
    if expected.shape[1] > 1:
        return levels[expected.argmax(1)]
    if column.kind == "categorical":
        return mean * torch.nan  # a mean of codes says nothing
    if column.labels:
        return levels[(expected - levels).abs().argmin(1)]
    return mean.round() if column.kind == "count" else mean


def _in_own_labels(values: np.ndarray, data: DataSummary) -> pd.DataFrame:
    columns = {name: pd.Series(column) for name, column in zip(data.names, values.T, strict=True)}
    for name, column in zip(data.names, data.types, strict=False):
        if column.labels:
            columns[name] = columns[name].map(dict(zip(column.levels, column.labels, strict=True)))
        elif column.kind == "count":
            columns[name] = columns[name].map("{:.0f}".format)
    return pd.DataFrame(columns)


def _loadings(parameters: Mapping[str, Tensor], data: DataSummary) -> pd.DataFrame:
    values = pd.DataFrame({name: value.cpu().numpy() for name, value in parameters.items()})
    rows = []
    for name, column in zip(data.names, data.columns, strict=True):
        by_label = column.kind == "categorical" and len(values) == data.outputs
        separator = ", " if column.kind == "categorical" else " < "
        for label in column.labels if by_label else [separator.join(column.labels)]:
            rows.append({"column": name, "type": column.kind, "labels": label})
    return pd.concat([pd.DataFrame(rows).iloc[:, : 3 if data.types else 1], values], axis=1)
