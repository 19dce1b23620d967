"""The pictures that a fit leaves behind, and a model's own tables."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from aisle.engines.problem import Problem
from aisle.inference.posterior import posterior
from aisle.spreadsheets import write_csv

IMAGES_ACROSS = 16


def write_images(problem: Problem, x: Tensor, shape: tuple[int, int], folder: Path) -> None:
    """Reconstructions stand under their originals."""
    model = problem.model
    particles = posterior(lambda z: model.log_joint(z, x), problem.proposal(x), K=50)
    rebuilt = model.expected_observation(particles.resample(1))[0]
    rows = zip(x.split(IMAGES_ACROSS), rebuilt.split(IMAGES_ACROSS), strict=True)
    _write_sheet([row for pair in rows for row in pair], shape, folder / "reconstructions.png")
    if hasattr(model, "sample_latents"):
        samples = model.expected_observation(model.sample_latents(8 * IMAGES_ACROSS))
        _write_sheet(list(samples.split(IMAGES_ACROSS)), shape, folder / "samples.png")


def _write_sheet(rows: list[Tensor], shape: tuple[int, int], path: Path) -> None:
    from matplotlib.image import imsave  # a sweep with nothing left to train draws nothing

    sheet = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True).unflatten(2, shape)
    pixels = sheet.transpose(1, 2).flatten(2).flatten(0, 1).clamp(0, 1).cpu().numpy()
    imsave(path, np.kron(pixels, np.ones((2, 2))), cmap="gray", vmin=0, vmax=1)


def write_own_tables(tables: dict[str, dict[str, Any]], folder: Path) -> None:
    """A model's own tables, each a dict of columns."""
    for name, columns in tables.items():
        plain = {k: v.cpu().numpy() if isinstance(v, Tensor) else v for k, v in columns.items()}
        write_csv(pd.DataFrame(plain), _free_path(folder, name, "csv"))


def _free_path(folder: Path, name: str, suffix: str) -> Path:
    stem = re.sub(r"[^\w -]", "_", str(name))[:80]
    while (folder / f"{stem}.{suffix}").exists():
        stem += "_"
    return folder / f"{stem}.{suffix}"


def write_figures(figures: dict[str, Any], folder: Path) -> None:
    """A model's own matplotlib figures."""
    for name, figure in figures.items():
        figure.savefig(_free_path(folder, f"figure-{name}", "png"), dpi=200)
        if figure.canvas.manager:  # pyplot would keep it for good
            from matplotlib.pyplot import close

            close(figure)
