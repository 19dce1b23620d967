"""Differentiable annealed importance sampling (Geffner and Domke 2021; Zhang et al. 2021).

Each draw takes leapfrog steps toward the posterior, and none is rejected. So the weight is a smooth
function of the noise, and autograd gives the gradient of its bound. The step size is learned.
"""

import math

import torch
from torch import nn

LARGEST_STEP = 0.5


class DAIS(nn.Module):
    def __init__(self, steps=4, persistence=0.8):
        super().__init__()
        self.steps, self.persistence = steps, persistence
        self.step_logit = nn.Parameter(torch.tensor(-1.0))

    def forward(self, model, proposal, x, *, K, rows):
        log_weights = self.log_weights(lambda z: model.log_joint(z, x), proposal(x), K)
        return (math.log(K) - log_weights.logsumexp(0)).mean()

    def log_weights(self, log_joint, q, K):
        """For a q over one vector, of shape (K, *batch). The mean weight is unbiased for p(x)."""
        z, step = q.rsample((K,)), LARGEST_STEP * self.step_logit.sigmoid()
        log_weights, momentum = -q.log_prob(z), torch.randn_like(z)
        for j in range(1, self.steps + 1):
            z = z + step / 2 * momentum
            b = j / self.steps
            tempered = b * log_joint(z) + (1 - b) * q.log_prob(z)
            (slope,) = torch.autograd.grad(tempered.sum(), z, create_graph=True)
            kicked = momentum + step * slope
            z = z + step / 2 * kicked
            log_weights = log_weights + (momentum.square() - kicked.square()).sum(-1) / 2
            fresh = math.sqrt(1 - self.persistence**2) * torch.randn_like(z)
            momentum = self.persistence * kicked + fresh
        return log_weights + log_joint(z)
