"""The distributions of ordinal, categorical and count columns, given a decoder's output."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.distributions import NegativeBinomial
from torch.nn.functional import pad, softplus

from aisle.data.dataset import DataSummary
from aisle.inference.devices import in_float64

NEAR_INF = 1e4  # the outer thresholds, since infinite ones would give NaN gradients
SMALLEST_DISPERSION = 1e-6  # nearer to the Poisson limit, the log-gamma terms lose their digits


class Family(nn.Module, ABC):
    """The distribution of several columns of one kind, with equally many labels.

    `output` has the decoder's numbers for them along its last axis, and `x` their entries.
    """

    @abstractmethod
    def log_prob(self, output: Tensor, x: Tensor) -> Tensor:
        """Each entry's log-probability, which is finite but meaningless for a missing one."""

    @abstractmethod
    def mean(self, output: Tensor) -> Tensor:
        """Each column's mean or, if it has labels, the probability of each."""

    @abstractmethod
    def sample(self, output: Tensor) -> Tensor: ...

    @abstractmethod
    def describe(self, loadings: Tensor) -> dict[str, Tensor]:
        """The parameters as they are reported, given a linear decoder's weights."""


class Labelled(Family):
    levels: Tensor

    def __init__(self, data: DataSummary) -> None:
        super().__init__()
        levels = torch.tensor([column.levels for column in data.types])
        self.register_buffer("levels", levels, persistent=False)

    @abstractmethod
    def probabilities(self, output: Tensor) -> Tensor:
        """Each label's probability, of shape (..., columns, labels)."""

    @abstractmethod
    def log_prob_of(self, output: Tensor, chosen: Tensor) -> Tensor:
        """The log-probability of the labels in `chosen`, one-hot of (rows, columns, labels)."""

    def log_prob(self, output: Tensor, x: Tensor) -> Tensor:
        chosen = x[..., None] == self.levels
        unknown = ~(chosen.any(-1) | x.isnan())
        chosen[..., 0] |= ~chosen.any(-1)
        nan_if_unknown = torch.zeros_like(x).masked_fill(unknown, torch.nan)
        return self.log_prob_of(output, chosen.to(output.dtype)) + nan_if_unknown

    def mean(self, output: Tensor) -> Tensor:
        return self.probabilities(output).flatten(-2)

    def sample(self, output: Tensor) -> Tensor:
        below = self.probabilities(output).cumsum(-1)[..., :-1]
        place = (below < torch.rand_like(below[..., :1])).sum(-1)
        return self.levels[torch.arange(len(self.levels)), place].to(output)


class Graded(Labelled):
    """Samejima's graded response: P(x is above its c lowest labels) = sigmoid(output + d_c)."""

    anchor: Tensor
    inherited_buffers = ("anchor",)  # by start_from, since it says which threshold `bias` is

    def __init__(self, data: DataSummary) -> None:
        super().__init__(data)
        start = -_label_shares(data).cumsum(1)[:, :-1].logit()
        # The thresholds hang from the one that the data fix best, by positive gaps.
        self.register_buffer("anchor", start.abs().argmin(1, keepdim=True))
        self.bias = nn.Parameter(start.gather(1, self.anchor).float())
        self.log_gaps = nn.Parameter((-start.diff(dim=1)).log().float())

    def thresholds(self) -> Tensor:
        depths = pad(self.log_gaps.exp(), (1, 0)).cumsum(1)
        return self.bias + depths.gather(1, self.anchor) - depths

    def probabilities(self, output: Tensor) -> Tensor:
        return -(output[..., None] + self._edges()).sigmoid().diff(dim=-1)

    def log_prob_of(self, output: Tensor, chosen: Tensor) -> Tensor:
        edges = self._edges()
        upper, lower = ((chosen * side).sum(-1) for side in (edges[:, :-1], edges[:, 1:]))
        # sigmoid(u) − sigmoid(l) as a product, which keeps its digits in the tails.
        gap = (-(lower - upper).expm1()).log()
        return gap - softplus(-upper - output) - softplus(output + lower)

    def describe(self, loadings: Tensor) -> dict[str, Tensor]:
        return {"slopes": loadings, **{f"d{c}": d for c, d in enumerate(self.thresholds().T, 1)}}

    def _edges(self) -> Tensor:
        return pad(pad(self.thresholds(), (1, 0), value=NEAR_INF), (0, 1), value=-NEAR_INF)


class Nominal(Labelled):
    """Bock's nominal response: a softmax over the labels, each with an output of its own."""

    def __init__(self, data: DataSummary) -> None:
        super().__init__(data)
        self.bias = nn.Parameter(_label_shares(data).log().float())

    def probabilities(self, output: Tensor) -> Tensor:
        return self._logits(output).softmax(-1)

    def log_prob_of(self, output: Tensor, chosen: Tensor) -> Tensor:
        logits = self._logits(output)
        return (chosen * logits).sum(-1) - logits.logsumexp(-1)

    def describe(self, loadings: Tensor) -> dict[str, Tensor]:
        """The parameters less the first label's, which training leaves free as it may be rare."""
        slopes = loadings.unflatten(0, self.bias.shape)
        return {
            "intercept": (self.bias - self.bias[:, :1]).flatten(),
            "slopes": (slopes - slopes[:, :1]).flatten(0, 1),
        }

    def _logits(self, output: Tensor) -> Tensor:
        return output.unflatten(-1, self.bias.shape) + self.bias


class Counts(Family):
    """Negative binomial, with mean μ = exp(output + bias) and variance μ + dispersion × μ²."""

    def __init__(self, data: DataSummary) -> None:
        super().__init__()
        self.bias = nn.Parameter(data.mean.log())
        excess = (data.std.square() - data.mean) / data.mean.square()
        self.log_dispersion = nn.Parameter(excess.clamp(min=0.1).log())

    def dispersion(self) -> Tensor:
        return self.log_dispersion.exp() + SMALLEST_DISPERSION

    def log_prob(self, output: Tensor, x: Tensor) -> Tensor:
        x, size, logits = x.nan_to_num(0), 1 / self.dispersion(), self._logits(output)
        n, r = in_float64(x), in_float64(size)  # the three terms are huge, and their sum is not
        log_binomial = ((n + r).lgamma() - r.lgamma() - (n + 1).lgamma()).to(output)
        return log_binomial - x * softplus(-logits) - size * softplus(logits)

    def mean(self, output: Tensor) -> Tensor:
        return (output + self.bias).exp()

    def sample(self, output: Tensor) -> Tensor:
        size, logits = 1 / self.dispersion(), self._logits(output)
        return NegativeBinomial(size, logits=logits, validate_args=False).sample()

    def describe(self, loadings: Tensor) -> dict[str, Tensor]:
        return {"intercept": self.bias, "slopes": loadings, "dispersion": self.dispersion()}

    def _logits(self, output: Tensor) -> Tensor:
        return output + (self.bias + self.dispersion().log())


FAMILIES: dict[str, type[Graded | Nominal | Counts]] = {
    "ordinal": Graded,
    "count": Counts,
    "categorical": Nominal,
}


def _label_shares(data: DataSummary) -> Tensor:
    counts = torch.tensor([column.frequencies for column in data.types], dtype=torch.float64)
    return counts / counts.sum(1, keepdim=True)
