"""Exact means over the noise of K = 3 or 4 particles, by Gauss–Hermite quadrature.

Each combination of nodes is one observation, so one call of `estimate` covers them all.
"""

import numpy as np
import torch
from torch.distributions import Normal


def grid(K, nodes):
    """Noise of shape (K, combinations), and each combination's probability."""
    points, masses = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(nodes))
    index = torch.cartesian_prod(*[torch.arange(nodes)] * K).T
    return points[index], (masses / masses.sum())[index].prod(0)


class GivenNoise:
    has_rsample = True

    def __init__(self, mean, scale, noise):
        self.normal, self.noise = Normal(mean, scale, validate_args=False), noise
        self.log_prob = self.normal.log_prob

    def rsample(self, shape):
        return self.normal.loc + self.normal.scale * self.noise


class Toy:
    """z ~ N(μ, τ²), x | z ~ N(az, 1) and q = N(m, σ²), with q near enough for the quadrature."""

    def __init__(self):
        self.leaf = torch.tensor([0.2, 0.1, 0.9, 0.35, -0.25], requires_grad=True)
        self.mu, self.log_tau, self.a, self.m, self.log_sigma = self.leaf
        self.prior = Normal(self.mu, self.log_tau.exp())

    def log_likelihood(self, z):
        return Normal(self.a * z, 1.0).log_prob(torch.tensor(1.0))

    def log_joint(self, z):
        return self.prior.log_prob(z) + self.log_likelihood(z)

    def proposal(self, noise, shift=0.0):
        return GivenNoise(self.m + shift, self.log_sigma.exp(), noise)

    def log_weights(self, noise, beta=1.0):
        z = (q := self.proposal(noise)).rsample(())
        return self.log_likelihood(z) + beta * (self.prior.log_prob(z) - q.log_prob(z))

    def gradient(self, values, masses):
        return torch.autograd.grad((values * masses).sum(), self.leaf, retain_graph=True)[0]


THETA, PHI = slice(3), slice(3, 5)
