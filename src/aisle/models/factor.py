"""Factor analysis for numeric columns, and item-response theory for answers."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from aisle.data.dataset import DataSummary
from aisle.inference.devices import in_float64
from aisle.models.outputs import Outputs, standard_normal, standard_normal_log_prob


class Factor(nn.Module):
    """z ~ N(0, I). A column's mean, its logits or its log-mean are linear in z."""

    takes_columns = True

    def __init__(self, data: DataSummary, D: int) -> None:
        super().__init__()
        start = 0.1 * torch.randn(data.outputs, D)
        # Away from the saddle at zero, and mostly positive, or rising with the label, as expected.
        start[:, 0] += 0.3 * torch.cat(
            [torch.linspace(1, -1, c.outputs).flip(0) for c in data.columns]
        )
        self.loadings = nn.Parameter(start)
        self.outputs, self.typed = Outputs(data), bool(data.types)

    def log_joint(self, z: Tensor, x: Tensor) -> Tensor:
        return standard_normal_log_prob(z) + self.outputs.log_prob(z @ self.loadings.T, x)

    def prior(self, x: Tensor) -> Distribution:
        return standard_normal(self.loadings.shape[1], self.loadings)

    def log_likelihood(self, z: Tensor, x: Tensor) -> Tensor:
        return self.outputs.log_prob(z @ self.loadings.T, x)

    def exact_log_likelihood(self, x: Tensor) -> Tensor | None:
        """Each row's log p(x) if all columns are numeric: γ(z) / p(z | x), at the latter's mean."""
        outputs = self.outputs
        if outputs.any_binary or outputs.families:
            return None
        weights = in_float64(~x.isnan() / outputs.noise().square())
        loadings = in_float64(self.loadings)
        residual = in_float64(outputs.standardise(x) - outputs.bias)
        D = loadings.shape[1]
        precision = torch.eye(D).to(loadings) + loadings.T @ (weights[..., None] * loadings)
        root = torch.linalg.cholesky_ex(precision).L
        mean = torch.cholesky_solve(((weights * residual) @ loadings)[..., None], root)[..., 0]
        peak = root.diagonal(0, -2, -1).log().sum(-1) - D * math.log(2 * math.pi) / 2
        return self.log_joint(mean.to(x), x) - peak.to(x)

    def expected_observation(self, z: Tensor) -> Tensor:
        return self.outputs.mean(z @ self.loadings.T)

    def sample_joint(self, count: int) -> tuple[Tensor, Tensor]:
        z = self.loadings.new_empty(count, self.loadings.shape[1]).normal_()
        return z, self.outputs.sample(z @ self.loadings.T)

    def column_parameters(self) -> dict[str, Tensor]:
        """The parameters to export, with an entry for each column or categorical label."""
        described = self.outputs.describe(self.loadings)
        slopes = {f"z{d}": slope for d, slope in enumerate(described.pop("slopes").T, 1)}
        first = {"intercept": described.pop("intercept")} if "intercept" in described else {}
        # By length, so that d10 follows d9.
        rest = dict(sorted(described.items(), key=lambda item: (len(item[0]), item[0])))
        return ({} if self.typed else {"binary": self.outputs.binary}) | first | slopes | rest
