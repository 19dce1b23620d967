"""A sigmoid belief network: layers of binary latents, each logistic in the one above."""

import torch
from torch import Tensor, nn

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.models.networks import coin_flips, tanh_network
from aisle.models.outputs import Outputs


class SigmoidBeliefNet(nn.Module):
    """A belief net whose z is `layers` tensors of D units, from the one nearest the data up."""

    takes_columns = True

    def __init__(self, data: DataSummary, D: int, layers: int = 2, output: str = "auto") -> None:
        super().__init__()
        if layers < 1:
            raise InputError(f"model.layers must be 1 or more, not {layers}.")
        self.layers = layers
        self.top = nn.Parameter(torch.zeros(D))
        self.downward = nn.ModuleList(tanh_network(D, D) for _ in range(layers - 1))
        self.decoder = nn.Linear(D, data.outputs, bias=False)
        self.outputs = Outputs(data, output)

    def log_joint(self, z: tuple[Tensor, ...], x: Tensor) -> Tensor:
        total = coin_flips(self.top).log_prob(z[-1]) + self.outputs.log_prob(self.decoder(z[0]), x)
        for i, layer in enumerate(self.downward):
            total = total + coin_flips(layer(z[i + 1])).log_prob(z[i])
        return total

    def expected_observation(self, z: tuple[Tensor, ...]) -> Tensor:
        return self.outputs.mean(self.decoder(z[0]))

    def sample_latents(self, count: int) -> tuple[Tensor, ...]:
        z = [coin_flips(self.top).sample((count,))]
        for layer in reversed(self.downward):
            z.insert(0, coin_flips(layer(z[0])).sample())
        return tuple(z)

    def sample_joint(self, count: int) -> tuple[tuple[Tensor, ...], Tensor]:
        z = self.sample_latents(count)
        return z, self.outputs.sample(self.decoder(z[0]))
