"""The pictures and tables that a fit leaves behind. A fault in one is only a warning."""

import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from aisle.data.rows import Rows
from aisle.data.tables.spreadsheets import write_csv
from aisle.errors import Stopped, describe_error, is_full_disk
from aisle.exports.plots import plain_style
from aisle.inference import guards
from aisle.scores.bounds import weigh_draws
from aisle.training.kinds import DENSITIES, is_outdated
from aisle.training.problem import Problem
from aisle.training.protocols import has_method

WARNINGS_FILE = "warnings.txt"

IMAGES_ACROSS = 16


class Extras:
    """Runs the parts that a run can do without, and turns their faults into warnings.

    `hook` is the model's method whose result is in use, to be named if that result is unfit.
    """

    def __init__(self) -> None:
        # For each thing that was left out, its first fault and that fault's traceback.
        self.faults: dict[str, tuple[str, str]] = {}

    @property
    def warnings(self) -> list[str]:
        return [f"Warning: going on without {k}. {fault}" for k, (fault, _) in self.faults.items()]

    @contextmanager
    def optional(self, what: str, hook: Callable | None = None) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            if isinstance(error, Stopped) or is_full_disk(error):  # the same command makes it later
                raise
            trace = "".join(traceback.format_exception(error))
            self.faults.setdefault(what, (describe_error(error, hook), trace))

    @contextmanager
    def file(self, path: Path, hook: Callable | None = None) -> Iterator[Path]:
        """Guard the writing of an optional file, which ends up whole or absent."""
        with self.optional(path.name, hook):
            try:
                with valid_draws():
                    yield path
            except BaseException:
                path.unlink(missing_ok=True)
                raise

    def call(self, model: Any, method: str, *arguments: Any) -> dict[Any, Any]:
        """What the method returns, or nothing if it fails."""
        hook = getattr(model, method)
        with self.optional(f"model.{method}", hook), valid_draws():
            result = hook(*arguments)
            if not hasattr(result, "items"):
                raise TypeError(f"It must return a dict, not {type(result).__name__}")
            return dict(result.items())
        return {}

    def write_warnings(self, folder: Path) -> None:
        parts = zip(self.warnings, self.faults.values(), strict=True)
        if text := "\n".join(f"{warning}\n{trace}" for warning, (_, trace) in parts):
            (folder / WARNINGS_FILE).write_text(text, encoding="utf-8", errors="backslashreplace")


@contextmanager
def valid_draws() -> Iterator[None]:
    """Raise if the block drew from invalid probabilities, which a GPU does not report."""
    with guards.watching_draws() as guard:
        yield
    if not guard.all_valid():
        raise FloatingPointError(
            "The model or the proposal drew from a distribution whose probabilities are NaN "
            "or out of range. Lower optimiser.rate, or find the draw with device=cpu."
        )


def write_images(
    problem: Problem, x: Tensor, shape: tuple[int, int], folder: Path, extras: Extras
) -> None:
    """Write a sheet of rows with their reconstructions beneath, and one of samples."""
    model = problem.model
    with extras.file(folder / "reconstructions.png", model.expected_observation) as path:
        particles = weigh_draws(model, problem.proposal(x), x, 50)
        rebuilt = model.expected_observation(particles.resample(1))[0]
        rows = zip(x.split(IMAGES_ACROSS), rebuilt.split(IMAGES_ACROSS), strict=True)
        _write_sheet([row for pair in rows for row in pair], shape, path)
    if has_method(model, "sample_latents") and not is_outdated(model, "sample_latents", DENSITIES):
        with extras.file(folder / "samples.png", model.sample_latents) as path:
            samples = model.expected_observation(model.sample_latents(8 * IMAGES_ACROSS))
            _write_sheet(list(samples.split(IMAGES_ACROSS)), shape, path)


def _write_sheet(rows: list[Tensor], shape: tuple[int, int], path: Path) -> None:
    from matplotlib.image import imsave  # a sweep with nothing left to train draws nothing

    sheet = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True).unflatten(2, shape)
    pixels = sheet.transpose(1, 2).flatten(2).flatten(0, 1).clamp(0, 1).cpu().numpy()
    with plain_style():
        imsave(path, np.kron(pixels, np.ones((2, 2))), cmap="gray", vmin=0, vmax=1)


def write_own_tables(problem: Problem, x: Rows, folder: Path, extras: Extras) -> None:
    """Write the model's own tables, each a dict of columns, as CSV files."""
    model = problem.model
    for name, columns in extras.call(model, "tables", problem.proposal, x).items():
        with extras.file(_free_path(folder, name, "csv"), model.tables) as path:
            plain = {k: v.cpu().numpy() if isinstance(v, Tensor) else v for k, v in columns.items()}
            write_csv(pd.DataFrame(plain), path)


def _free_path(folder: Path, name: str, suffix: str) -> Path:
    stem = re.sub(r"[^\w -]", "_", str(name))[:80]
    stem = stem.encode()[:200].decode(errors="ignore")  # a file's name is limited in bytes
    while (folder / f"{stem}.{suffix}").exists():
        stem += "_"
    return folder / f"{stem}.{suffix}"


def write_figures(problem: Problem, x: Rows, folder: Path, extras: Extras) -> None:
    """Save the model's own matplotlib figures, in the user's own style."""
    model = problem.model
    for name, figure in extras.call(model, "figures", problem.proposal, x).items():
        with extras.file(_free_path(folder, f"figure-{name}", "png"), model.figures) as path:
            try:
                figure.savefig(path, dpi=200)
            finally:
                if figure.canvas.manager:  # pyplot would keep it for good
                    from matplotlib.pyplot import close

                    close(figure)
