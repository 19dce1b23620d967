"""Two state-space models with exact answers, which share no code with aisle."""

import torch
from torch.distributions import Normal

NOISE = 0.7


def kalman(a, x, seen=None):
    """log p(x) for z_t = a z_{t−1} + N(0, 1) from z_{−1} = 0, and x_t = z_t + N(0, NOISE²)."""
    mean, variance, total = 0.0, torch.tensor(1.0), 0.0
    for t, value in enumerate(x):
        if seen is None or seen[t]:
            spread = variance + NOISE**2
            total = total + Normal(mean, spread.sqrt()).log_prob(value)
            mean, variance = mean + variance / spread * (value - mean), variance * NOISE**2 / spread
        mean, variance = a * mean, a * a * variance + 1
    return total


def posterior(a, x):
    """The mean and covariance of all the states, given all of x."""
    T = len(x)
    differences = torch.eye(T) - a * torch.ones(T - 1).diag(-1)
    covariance = (differences.T @ differences + torch.eye(T) / NOISE**2).inverse()
    return covariance @ x / NOISE**2, covariance


def exact_proposal(a, x):
    """Rows m, k and log σ, for which N(m_t + k_t z_{t−1}, σ_t²) is the posterior."""
    mean, covariance = posterior(a, x)
    variance, cross = covariance.diag(), covariance.diag(-1)
    pad = lambda values: torch.cat([torch.zeros(1), values])  # noqa: E731
    k = pad(cross / variance[:-1])
    return torch.stack([mean - k * pad(mean[:-1]), k, (variance - k * pad(cross)).log() / 2])


def expected_log_q(phi, a, x):
    """E log q under the posterior, up to a constant. Its gradient in φ is −∇KL(π‖q)."""
    mean, covariance = posterior(a, x)
    differences = torch.eye(len(x)) - phi[1, 1:].diag(-1)
    square = (differences @ mean - phi[0]) ** 2 + (differences @ covariance @ differences.T).diag()
    return -(phi[2] + square / (2 * phi[2]).exp() / 2).sum()


def forward(start, moves, log_emissions):
    """log p(x) of a hidden Markov model, from its logits and a (T, states) table."""
    belief = start.log_softmax(-1) + log_emissions[0]
    for row in log_emissions[1:]:
        belief = (belief[:, None] + moves.log_softmax(-1)).logsumexp(0) + row
    return belief.logsumexp(0)
