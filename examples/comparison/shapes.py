"""Labelled 8 × 8 images of noisy bars. Put your own loading code in `splits`."""

import torch
from torch import Tensor

SIDE, CLASSES = 8, 2


def splits(rows: int) -> dict[str, tuple[Tensor, Tensor]]:
    return {"train": bars(rows), "validation": bars(rows // 4), "test": bars(rows // 4)}


def bars(rows: int) -> tuple[Tensor, Tensor]:
    """Label 0 is a horizontal bar, and label 1 a vertical one. Place and width vary."""
    labels = torch.randint(CLASSES, (rows,))
    place, width = SIDE * torch.rand(rows, 1), 0.5 + 1.5 * torch.rand(rows, 1)
    profile = torch.sigmoid(4 * (width - (torch.arange(SIDE) + 0.5 - place).abs()))
    ink = profile[:, :, None].expand(rows, SIDE, SIDE)
    ink = torch.where(labels[:, None, None] == 1, ink.mT, ink)
    return torch.bernoulli(0.02 + 0.96 * ink), labels
