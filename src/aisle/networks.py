"""The building blocks that the neural models and their proposals share."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Independent, Normal

from aisle.data.dataset import DataSummary
from aisle.errors import InputError


def tanh_network(*widths: int) -> nn.Sequential:
    """Linear layers with Glorot weights, and tanh between them."""
    if min(widths) < 1:
        raise InputError(f"A network's widths must be 1 or more, not {min(widths)}.")
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise(widths):
        linear = nn.Linear(inputs, outputs)
        nn.init.xavier_uniform_(linear.weight)
        nn.init.zeros_(linear.bias)
        layers += [linear, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


class GaussianLayer(nn.Module):
    """A diagonal Gaussian whose mean and log-scale come from two tanh layers."""

    def __init__(self, inputs: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.network = tanh_network(inputs, hidden, hidden, 2 * outputs)

    def forward(self, given: Tensor) -> Distribution:
        mean, log_scale = self.network(given).chunk(2, -1)
        return Independent(Normal(mean, log_scale.exp(), validate_args=False), 1, False)


def coin_flips(logits: Tensor) -> Distribution:
    return Independent(Bernoulli(logits=logits, validate_args=False), 1, False)


class Standardiser(nn.Module):
    """Centre each column, and scale those that are not binary. A missing entry becomes 0."""

    mean: Tensor
    scale: Tensor

    def __init__(self, data: DataSummary) -> None:
        super().__init__()
        self.register_buffer("mean", data.mean.clone())
        self.register_buffer("scale", torch.where(data.binary, 1.0, data.std))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.scale).nan_to_num(0)
