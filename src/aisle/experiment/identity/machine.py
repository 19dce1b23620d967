"""Refuse a cell that this machine cannot run."""

from dataclasses import replace

import torch

from aisle.experiment.config.scheduled import at_largest_K
from aisle.experiment.identity.cell import Cell
from aisle.training.devices import check_gpu
from aisle.training.engines.choice import open_card


def check_machine(cell: Cell, device: str) -> None:
    """Refuse a cell whose device is missing here, or is too small for it."""
    check_gpu(torch.device(device))
    if cell.config.engine == "fused" and device != "cpu":
        open_card(device)
    cell.task.check_size(replace(at_largest_K(cell.config), device=device))
    check_footprint(cell, device)


def check_footprint(cell: Cell, device: str) -> None:
    """Refuse a rehearsed fit that the device cannot hold."""
    if cell.footprint:
        cell.footprint.check(at_largest_K(cell.config), torch.device(device))
