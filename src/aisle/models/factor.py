"""Factor analysis for numeric columns, and two-parameter item-response theory for binary ones."""

import math

import torch
from torch import Tensor, nn

from aisle.data.dataset import DataSummary
from aisle.models.outputs import Outputs, standard_normal_log_prob


class Factor(nn.Module):
    """z ~ N(0, I). A column's mean, or its logit, is linear in z."""

    takes_columns = True

    def __init__(self, data: DataSummary, D: int) -> None:
        super().__init__()
        start = 0.1 * torch.randn(data.features, D)
        start[:, 0] += 0.3  # away from the saddle at zero, and mostly positive as users expect
        self.loadings = nn.Parameter(start)
        self.outputs = Outputs(data)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        return standard_normal_log_prob(z) + self.outputs.log_prob(z @ self.loadings.T, x)

    def expected_observation(self, z: Tensor) -> Tensor:
        return self.outputs.mean(z @ self.loadings.T)

    def sample_joint(self, count: int) -> tuple[Tensor, Tensor]:
        z = self.loadings.new_empty(count, self.loadings.shape[1]).normal_()
        return z, self.outputs.sample(z @ self.loadings.T)

    def column_parameters(self) -> dict[str, Tensor]:
        """In each column's own units, or in logits for a binary column."""
        outputs, units = self.outputs, self.outputs.standardise
        centre = torch.where(outputs.binary, 0.0, units.mean)
        loadings = (units.scale[:, None] * self.loadings).T
        return {
            "binary": outputs.binary,
            "intercept": centre + units.scale * outputs.bias,
            **{f"z{d + 1}": loading for d, loading in enumerate(loadings)},
            "noise_sd": (units.scale * outputs.noise()).masked_fill(outputs.binary, math.nan),
        }
