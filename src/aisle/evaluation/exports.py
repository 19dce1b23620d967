"""The pictures that a fit leaves behind, and a model's own tables."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from aisle.data.rows import Rows
from aisle.engines.problem import Problem
from aisle.evaluation.extras import Extras
from aisle.evaluation.plots import plain_style
from aisle.inference.posterior import posterior
from aisle.spreadsheets import write_csv

IMAGES_ACROSS = 16


def write_images(
    problem: Problem, x: Tensor, shape: tuple[int, int], folder: Path, extras: Extras
) -> None:
    """Reconstructions stand under their originals."""
    model = problem.model
    with extras.file(folder / "reconstructions.png", model.expected_observation) as path:
        particles = posterior(lambda z: model.log_joint(z, x), problem.proposal(x), K=50)
        rebuilt = model.expected_observation(particles.resample(1))[0]
        rows = zip(x.split(IMAGES_ACROSS), rebuilt.split(IMAGES_ACROSS), strict=True)
        _write_sheet([row for pair in rows for row in pair], shape, path)
    if hasattr(model, "sample_latents"):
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
    """A model's own tables, each a dict of columns."""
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
    """A model's own matplotlib figures, in the user's own style."""
    model = problem.model
    for name, figure in extras.call(model, "figures", problem.proposal, x).items():
        with extras.file(_free_path(folder, f"figure-{name}", "png"), model.figures) as path:
            try:
                figure.savefig(path, dpi=200)
            finally:
                if figure.canvas.manager:  # pyplot would keep it for good
                    from matplotlib.pyplot import close

                    close(figure)
