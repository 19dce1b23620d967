"""The building blocks that the neural models and their proposals share."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Independent, Normal

from aisle.data.dataset import DataSummary
from aisle.errors import InputError


def tanh_network(*widths: int) -> nn.Sequential:
    """Build linear layers with Glorot weights, and tanh between them."""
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
        mean = data.mean.nan_to_num(0)  # an empty column has none
        spread = torch.where(data.constant, mean.abs().clamp(min=1), data.std)
        self.register_buffer("mean", mean)
        self.register_buffer("scale", torch.where(data.binary, 1.0, spread))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.scale).nan_to_num(0)


class Inputs(Standardiser):
    """Standardise a row for a proposal, into `data.slots` entries.

    An ordinal or categorical column has an entry for each label, which is 0 unless that label was
    given. A count is taken on a log scale.
    """

    source: Tensor  # for each slot, its column
    level: Tensor  # and the value that it stands for, if it is one-hot
    one_hot: Tensor
    counted: Tensor

    def __init__(self, data: DataSummary) -> None:
        super().__init__(data)
        self.typed = any(column.is_one_hot or column.kind == "count" for column in data.types)
        if not self.typed:
            return
        slots = [
            (j, level, column.is_one_hot, column.kind == "count")
            for j, column in enumerate(data.types)
            for level in (column.levels if column.is_one_hot else [0])
        ]
        names = ("source", "level", "one_hot", "counted")
        for name, values in zip(names, zip(*slots, strict=True), strict=True):
            self.register_buffer(name, torch.tensor(values), persistent=False)
        mean, scale = self.mean[self.source], self.scale[self.source]
        log_variance = (scale / (1 + mean)).square().log1p()  # if 1 + x were log-normal
        mean = torch.where(self.counted, mean.log1p() - log_variance / 2, mean)
        scale = torch.where(self.counted, log_variance.sqrt(), scale)
        self.mean = torch.where(self.one_hot, self.level - 1, mean)
        self.scale = torch.where(self.one_hot, 1.0, scale)

    def to_slots(self, x: Tensor) -> Tensor:
        """Spread a row over its slots, not yet standardised. NaN also marks a label not given."""
        if not self.typed:
            return x
        x = x[..., self.source]
        x = x.masked_fill(self.one_hot & (x != self.level), torch.nan)
        return torch.where(self.counted, x.log1p(), x)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(self.to_slots(x))
