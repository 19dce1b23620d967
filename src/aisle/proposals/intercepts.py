"""Proposals for a group's random intercept: Laplace's approximation, with a learned correction."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, MultivariateNormal, Normal

from aisle.data.grouped import GroupData, for_each_observation, observations, sum_by_group
from aisle.errors import InputError
from aisle.models.networks import tanh_network

NEWTON_STEPS, LONGEST_STEP = 8, 2.0


class InterceptProposal(nn.Module):
    """Laplace's approximation, shifted and scaled by a network, as the posterior is skewed."""

    takes_packed_groups = True

    def __init__(self, model: Any, hidden: int = 16) -> None:
        super().__init__()
        if not hasattr(model, "fixed_logits"):
            raise InputError("This proposal goes with model=random_intercept. Use the model's own.")
        self.model = model
        self.correction = tanh_network(3, hidden, 2)
        nn.init.zeros_(self.correction[-1].get_parameter("weight"))

    def forward(self, x: GroupData) -> Any:
        return self.given(self.model.coefficients.detach(), x)

    def given(self, coefficients: Tensor, x: GroupData) -> Distribution:
        """The intercepts' proposal at these coefficients, around a mode from Newton's method."""
        # Detached, or the proposal's divergence would pull on the model.
        (outcomes, design), sd = observations(x), self.model.log_sd.detach().exp()
        fixed, seen = self.model.fixed_logits(coefficients, design), ~outcomes.isnan()
        events = sum_by_group(outcomes.nan_to_num(0), x)
        mode = fixed.new_zeros(*fixed.shape[:-2], events.shape[-1])
        for _ in range(NEWTON_STEPS):
            chance = (fixed + for_each_observation(mode, x)).sigmoid() * seen
            precision = sum_by_group(chance * (1 - chance), x) + sd**-2
            step = (events - sum_by_group(chance, x) - mode / sd**2) / precision
            mode = mode + LONGEST_STEP * (step / LONGEST_STEP).tanh()
        scale = precision.rsqrt()
        skew = sum_by_group(chance * (1 - chance) * (1 - 2 * chance), x) * scale**3
        features = torch.stack([mode / sd, (scale / sd).log(), skew], -1)
        shift, log_factor = self.correction(features).unbind(-1)
        return Normal(mode + scale * shift, scale * log_factor.exp(), validate_args=False)


class TwoLevelProposal(nn.Module):
    """A full Gaussian for the coefficients, and the intercepts given each draw of them."""

    takes_packed_groups = True

    def __init__(self, model: Any, hidden: int = 16) -> None:
        super().__init__()
        self.local = InterceptProposal(model, hidden)
        terms = len(model.terms)
        self.mean = nn.Parameter(torch.zeros(terms))
        self.log_scale = nn.Parameter(torch.full((terms,), -1.0))
        self.mixing = nn.Parameter(torch.zeros(terms, terms))

    def forward(self, x: GroupData) -> tuple[Distribution, Callable]:
        unit = self.mixing.tril(-1) + torch.ones_like(self.mean).diag()
        scale = self.log_scale.exp()[:, None] * unit
        q = MultivariateNormal(
            self.mean.expand(len(x[0]), -1), scale_tril=scale, validate_args=False
        )
        return q, lambda g: self.local.given(g, x)
