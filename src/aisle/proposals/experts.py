"""A product of Gaussian experts: the prior, and one for each entry that a row has."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal

from aisle.data.dataset import DataSummary
from aisle.models.networks import Inputs


class Experts(nn.Module):
    """A Gaussian in which column j pulls direction_j · z towards gain_j · x_j + offset_j.

    Each pull has a learned precision. The family holds the factor model's exact posterior for
    numeric columns, under any pattern of missing entries. Each ordinal or categorical label has an
    expert of its own, and a larger count is a more precise one.
    """

    def __init__(self, data: DataSummary, D: int) -> None:
        super().__init__()
        self.standardise = Inputs(data)
        self.direction = nn.Parameter(0.1 * torch.randn(data.slots, D))
        self.gain = nn.Parameter(torch.ones(data.slots))
        self.offset = nn.Parameter(torch.zeros(data.slots))
        self.log_precision = nn.Parameter(torch.zeros(data.slots))
        has_counts = any(column.kind == "count" for column in data.types)
        self.knee = nn.Parameter(torch.zeros(data.slots)) if has_counts else None

    def forward(self, x: Tensor) -> Distribution:
        entries = self.standardise.to_slots(x)
        precisions = self.log_precision.exp() * ~entries.isnan()
        if self.knee is not None:  # a count's information grows with it, and then levels off
            growth = (entries.nan_to_num(0) - self.knee).sigmoid()
            precisions = precisions * torch.where(self.standardise.counted, growth, 1.0)
        pull = (precisions * (self.gain * self.standardise(x) + self.offset)) @ self.direction
        outer = self.direction[:, :, None] * self.direction[:, None, :]
        identity = torch.eye(outer.shape[-1], dtype=x.dtype, device=x.device)
        precision = identity + torch.tensordot(precisions, outer, 1)
        # Factoring the flipped matrix gives the covariance's lower factor with one solve.
        upper = torch.linalg.cholesky_ex(precision.flip(-1, -2)).L.flip(-1, -2)
        scale = torch.linalg.solve_triangular(upper.mT, identity, upper=False)
        mean = (scale @ (scale.mT @ pull[..., None]))[..., 0]
        return MultivariateNormal(mean, scale_tril=scale, validate_args=False)
