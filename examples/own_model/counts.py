"""A Poisson factor model and its proposal."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal, Poisson

COLUMNS = 6  # for data=synthetic; a table gives its own number as `features`


class Counts(nn.Module):
    def __init__(self, D: int, features: int | None = None) -> None:
        super().__init__()
        self.log_rate = nn.Linear(D, features or COLUMNS)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        cells = Poisson(self.log_rate(z).exp()).log_prob(x.nan_to_num(0))
        return Normal(0.0, 1.0).log_prob(z).sum(-1) + cells.masked_fill(x.isnan(), 0).sum(-1)

    def simulate(self, N: int) -> Tensor:
        """Rows for data=synthetic. With data=table, this is not needed."""
        return torch.poisson((1 + torch.randn(N, 1) * torch.linspace(-1, 1, COLUMNS)).exp())


class Encoder(nn.Module):
    def __init__(self, D: int, hidden: int, features: int | None = None) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(features or COLUMNS, hidden), nn.Tanh(), nn.Linear(hidden, 2 * D)
        )

    def forward(self, x: Tensor) -> Distribution:
        mean, log_scale = self.network(x.log1p().nan_to_num(-1)).chunk(2, dim=-1)
        return Independent(Normal(mean, log_scale.exp()), 1)
