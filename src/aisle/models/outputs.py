"""p(x | decoder's output), for images and tables alike."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from aisle.data.dataset import DataSummary
from aisle.errors import InputError
from aisle.networks import Standardiser

OUTPUTS = ("auto", "bernoulli", "gaussian")
# In units of a column's spread. Without it, a column that the latents explain has no maximum.
SMALLEST_NOISE = 0.01


def standard_normal_log_prob(z: Tensor) -> Tensor:
    return -0.5 * (z.square().sum(-1) + z.shape[-1] * math.log(2 * math.pi))


class Outputs(nn.Module):
    """Bernoulli for binary columns and Gaussian for the rest, unless `kind` says otherwise.

    The decoder works on a standard scale. Densities and means are in the data's own units, and a
    missing entry is left out of the density.
    """

    binary: Tensor

    def __init__(self, data: DataSummary, kind: str = "auto") -> None:
        super().__init__()
        if kind not in OUTPUTS:
            raise InputError(f"Unknown model.output {kind!r}. Choose from {', '.join(OUTPUTS)}.")
        if kind == "bernoulli" and not data.binary.all():
            raise InputError("Bernoulli outputs need data of 0s and 1s. Use model.output=auto.")
        binary = data.binary & (kind != "gaussian")
        self.register_buffer("binary", binary)
        self.any_binary, self.any_numeric = bool(binary.any()), not binary.all()
        self.needs_masks = self.any_binary == self.any_numeric or not data.complete.all()
        self.standardise = Standardiser(data)
        self.bias = nn.Parameter(torch.where(binary, data.mean.logit(1e-3), 0.0))
        self.log_noise = nn.Parameter(torch.zeros_like(self.bias), requires_grad=self.any_numeric)

    def log_prob(self, output: Tensor, x: Tensor) -> Tensor:
        output, parts = output + self.bias, []
        if self.any_binary:
            entries = x.nan_to_num(0) * output - softplus(output)
            parts.append(self._sum(entries, self.binary, x))
        if self.any_numeric:
            noise = self.noise()
            constant = (noise * self.standardise.scale).log() + 0.5 * math.log(2 * math.pi)
            entries = -0.5 * ((self.standardise(x) - output) / noise).square() - constant
            parts.append(self._sum(entries, ~self.binary, x))
        return parts[0] if len(parts) == 1 else parts[0] + parts[1]

    def mean(self, output: Tensor) -> Tensor:
        output = output + self.bias
        numeric = self.standardise.mean + self.standardise.scale * output
        return torch.where(self.binary, output.sigmoid(), numeric)

    def sample(self, output: Tensor) -> Tensor:
        mean = self.mean(output)
        numeric = mean + self.standardise.scale * self.noise() * torch.randn_like(mean)
        return torch.where(self.binary, (torch.rand_like(mean) < mean).to(mean), numeric)

    def noise(self) -> Tensor:
        return self.log_noise.exp() + SMALLEST_NOISE

    def _sum(self, entries: Tensor, columns: Tensor, x: Tensor) -> Tensor:
        # Training data without gaps skip the mask. Data given later may have them.
        if self.needs_masks or not self.training:
            entries = entries * (columns & ~x.isnan()).to(entries.dtype)
        return entries.sum(-1)
