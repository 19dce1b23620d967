"""The parameters and Adam's moments, between PyTorch's tensors and the kernel's blocks."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from aisle.training.engines.fused.layout import fill_blocks, from_blocks
from aisle.training.problem import Problem

State = list[list[np.ndarray]]

MOMENTS = ("exp_avg", "exp_avg_sq")


def adam_states(problem: Problem) -> list[dict[str, Tensor]]:
    """Adam's state for each parameter, as torch keeps it so either engine can resume."""
    if not isinstance(problem.optimiser, torch.optim.Adam):
        return []
    trained = [p for p in problem.proposal.parameters() if p.requires_grad]
    state = problem.optimiser.state
    for p in trained:
        if not state[p]:
            state[p] = {"step": torch.tensor(0.0), **{m: torch.zeros_like(p) for m in MOMENTS}}
    return [state[p] for p in trained]


def state_of(problem: Problem) -> State:
    """Views of the parameters and of Adam's two moments, each with a row for every replicate."""
    states = adam_states(problem)
    groups = [problem.proposal.parameters(), *([s[name] for s in states] for name in MOMENTS)]
    return [[t.detach().view(len(t), -1).numpy() for t in group] for group in groups]


def pack(parts: Sequence[np.ndarray], blocks: np.ndarray) -> None:
    start = 0
    for part in parts:
        fill_blocks(blocks[:, start : (start := start + part.shape[1])], part)


def unpack(blocks: np.ndarray, parts: Sequence[np.ndarray]) -> None:
    start = 0
    for part in parts:
        part[:] = from_blocks(blocks[:, start : (start := start + part.shape[1])], len(part))
