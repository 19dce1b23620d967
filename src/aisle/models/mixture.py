"""The Gaussian mixture of Le, Kosiorek, Siddharth, Teh and Wood (2019)."""

import math

import torch
from torch import Tensor, nn

from aisle.data.dataset import DataSummary
from aisle.errors import InputError

SPACING, SPREAD = 10.0, 5.0


class Mixture(nn.Module):
    """x | c ~ N(10c, 5²). The weights are learned: they start ∝ exp(−c), and are truly ∝ c + 5."""

    true_weights: Tensor

    def __init__(self, components: int = 20, data: DataSummary | None = None) -> None:
        super().__init__()
        if components < 2:
            raise InputError(f"model.components must be 2 or more, not {components}.")
        if data is not None:
            raise InputError("The mixture draws its own data. Use data=synthetic.")
        index = torch.arange(components, dtype=torch.float32)
        self.components = components
        self.logits = nn.Parameter(-index)
        self.register_buffer("true_weights", (index + 5) / (index + 5).sum())

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        return _pick(self.logits.log_softmax(0), z) + _log_likelihood(z, x[..., 0])

    def simulate(self, N: int) -> Tensor:
        component = torch.multinomial(self.true_weights, N, replacement=True)
        return (SPACING * component + SPREAD * torch.randn(N))[:, None]

    def sample_joint(self, count: int) -> tuple[Tensor, Tensor]:
        """Draw (z, x) with the learned weights, whereas `simulate` uses the true ones."""
        z = torch.multinomial(self.logits.softmax(0), count, replacement=True)
        return z, (SPACING * z + SPREAD * self.logits.new_empty(count).normal_())[:, None]

    def metrics(self, proposal: nn.Module, x: Tensor) -> dict[str, Tensor]:
        """Euclidean distances from the true weights, and from the true model's posterior."""
        components = torch.arange(self.components, device=x.device)
        exact = (self.true_weights.log() + _log_likelihood(components, x)).softmax(-1)
        return {
            "prior_error": (self.logits.softmax(0) - self.true_weights).norm(),
            "posterior_error": (proposal(x).probs - exact).norm(dim=-1).mean(),
        }


def _pick(values: Tensor, index: Tensor) -> Tensor:
    if values.device.type == "cpu":
        # gather's backward pass adds in a fixed order, where indexing's depends on the threads.
        return values.gather(0, index.flatten()).view(index.shape)
    # On a GPU it adds in any order, and an index out of range is a device assert.
    return _pick_by_mask(values, index)


def _pick_by_mask(values: Tensor, index: Tensor) -> Tensor:
    chosen = index[..., None] == torch.arange(len(values), device=index.device)
    return torch.where(chosen.any(-1), torch.where(chosen, values, 0.0).sum(-1), math.nan)


def _log_likelihood(component: Tensor, x: Tensor) -> Tensor:
    residual = (x - SPACING * component) / SPREAD
    return -0.5 * residual.square() - math.log(SPREAD * math.sqrt(2 * math.pi))
