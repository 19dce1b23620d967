"""check_gradients on correct models and on planted faults, over many seeds.

Usage: python scripts/checks/planted_faults.py [SEEDS FOR EACH]
"""

import itertools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as D

import aisle

K, ROWS, FEATURES, LATENTS = 8, 16, 6, 2


class Model(nn.Module):
    """A small VAE, with one method for each way of writing its loss."""

    def __init__(self) -> None:
        super().__init__()
        self.x = torch.randn(ROWS, FEATURES)
        self.encoders = nn.ModuleList(nn.Linear(FEATURES, 2 * LATENTS) for _ in range(2))
        self.lift = nn.Linear(LATENTS, LATENTS)
        self.hidden, self.output = nn.Linear(LATENTS, 12), nn.Linear(12, FEATURES)
        self.norm, self.dropout = nn.BatchNorm1d(12), nn.Dropout(0.2)
        self.centre = nn.Parameter(0.3 * torch.randn(LATENTS))

    def q(self, expert: int = 0) -> Any:
        mean, log_scale = self.encoders[expert](self.x).chunk(2, -1)
        return normal(mean, (0.5 * log_scale).exp())

    def log_likelihood(self, z: Tensor, middle: Callable = torch.relu) -> Tensor:
        return -(self.output(middle(self.hidden(z))) - self.x).square().sum(-1) / 2

    def log_joint(self, z: Tensor, middle: Callable = torch.relu) -> Tensor:
        return normal(self.centre).log_prob(z) + self.log_likelihood(z, middle)

    def plain(self, estimator: str) -> Tensor:
        return loss(self.log_joint, self.q(), estimator)

    def with_dropout(self, estimator: str) -> Tensor:
        return loss(lambda z: self.log_joint(z, self.dropout), self.q(), estimator)

    def with_aux_and_row_weights(self, estimator: str) -> Tensor:
        joint = aisle.Joint(normal(self.centre), lambda z: (self.log_likelihood(z), z.mean()), 0.5)
        result = aisle.estimate(joint, self.q(), K=K, estimator=estimator, has_aux=True)
        weights = self.encoders[1](self.x)[:, 0].sigmoid()
        return (weights * result.losses).sum() + result.aux.exp() + result.particles.var()

    def discrete(self, estimator: str) -> Tensor:
        q = D.Independent(D.Bernoulli(logits=5 * self.q().mean), 1)
        return loss(self.log_joint, q, estimator)

    def layered(self, estimator: str) -> Tensor:
        q = aisle.Layered(self.q(), lambda z: normal(self.lift(z[0])))
        return loss(self.two_layers, q, estimator)

    def simplex(self, estimator: str) -> Tensor:
        return loss(self.log_likelihood, D.Dirichlet(0.5 + self.q().mean.exp()), estimator)

    def stratified(self, estimator: str) -> Tensor:
        return loss(self.log_joint, aisle.Stratified(self.q(0), self.q(1)), estimator)

    def two_layers(self, z: tuple[Tensor, Tensor]) -> Tensor:
        return self.log_joint(z[0]) + normal(z[0]).log_prob(z[1])

    def batch_norm(self, estimator: str) -> Tensor:
        def middle(h: Tensor) -> Tensor:
            return self.norm(h.flatten(0, 1)).view_as(h)

        return loss(lambda z: self.log_joint(z, middle), self.q(), estimator)

    def wall(self, estimator: str) -> Tensor:
        return loss(
            lambda z: self.log_joint(z).where(z[..., 0] > -1, -torch.inf), self.q(), estimator
        )

    def step(self, estimator: str) -> Tensor:
        return loss(lambda z: self.log_joint(z) + 0.5 * (z[..., 0] > 0), self.q(), estimator)

    def remembering(self, estimator: str) -> Tensor:
        first, kept = self.q(), []

        def rsample(shape: Any) -> tuple[Tensor, Tensor]:
            kept.append(normal(self.lift(z := first.rsample(shape))))
            return z, kept[-1].rsample()

        q = Proposal(rsample, lambda z: first.log_prob(z[0]) + kept[-1].log_prob(z[1]))
        return loss(self.two_layers, q, estimator)

    def kept_z(self, estimator: str) -> Tensor:
        kept = []

        def log_joint(z: Tensor) -> Tensor:
            kept.append(z)
            return self.log_joint(z)

        return loss(log_joint, self.q(), estimator) + kept[0].mean()

    def over_labels(self, estimator: str) -> Tensor:
        each = [aisle.estimate(self.log_joint, self.q(m), K=K, estimator=estimator) for m in (0, 1)]
        return -torch.stack([-result.losses for result in each]).logsumexp(0).mean()

    def experts_in_turn(self, estimator: str) -> Tensor:
        experts = [self.q(0), self.q(1)]
        q = Proposal(
            lambda shape: torch.cat([expert.rsample((shape[0] // 2,)) for expert in experts]),
            lambda z: torch.stack([expert.log_prob(z) for expert in experts]).logsumexp(0),
        )
        return loss(self.log_joint, q, estimator)

    def narrow_draws(self, estimator: str) -> Tensor:
        q = self.q()
        narrow = normal(q.mean, 0.9 * q.stddev)
        return loss(self.log_joint, Proposal(narrow.rsample, q.log_prob), estimator)

    def shared(self, estimator: str) -> Tensor:
        return loss(self.log_joint, normal(self.centre + self.q().mean), estimator)

    def nested(self, estimator: str) -> Tensor:
        def log_joint(g: Tensor) -> Tensor:
            local = aisle.estimate(self.log_joint, normal(self.q().mean + g[:, None]), K=2)
            return normal(g.new_zeros(LATENTS)).log_prob(g) - local.losses.sum(-1)

        return loss(log_joint, normal(self.lift.bias), estimator)


class Proposal:
    def __init__(self, rsample: Callable, log_prob: Callable) -> None:
        self.rsample, self.log_prob = rsample, log_prob


def normal(mean: Tensor, scale: Tensor | float = 1.0) -> Any:
    return D.Independent(D.Normal(mean, scale), 1)


def loss(log_joint: Any, q: Any, estimator: str) -> Tensor:
    return aisle.estimate(log_joint, q, K=K, estimator=estimator).loss


CORRECT = [
    ("plain", "aisle_kl"),
    ("with_dropout", "iwae_dreg"),
    ("with_aux_and_row_weights", "iwae_dreg"),
    ("discrete", "vimco"),
    ("layered", "aisle_chi2"),
    ("simplex", "iwae_dreg"),
    ("stratified", "aisle_kl"),
    # Each of these is a fault under another estimator only.
    ("wall", "rws"),
    ("over_labels", "iwae"),
    ("shared", "iwae_dreg"),
]
# For each: the estimator, and words from the problem that must be named.
FAULTS = {
    "batch_norm": ("iwae_dreg", "Changing one particle"),
    "wall": ("aisle_kl", "misses the edge"),
    "step": ("iwae_dreg", "misses the edge"),
    "remembering": ("iwae_dreg", "last draw kept"),
    "kept_z": ("iwae_dreg", "kept from"),
    "over_labels": ("iwae_dreg", "nonlinear"),
    "experts_in_turn": ("iwae_dreg", "do not come from"),
    "narrow_draws": ("aisle_kl", "do not come from"),
    "shared": ("aisle_kl", "share centre"),
    "nested": ("aisle_kl", "inside another"),
}


def problems(way: str, estimator: str, seed: int) -> list[str]:
    torch.manual_seed(seed)
    model = Model()
    return aisle.check_gradients(getattr(model, way), model, estimator)


if __name__ == "__main__":
    torch.set_num_threads(1)
    count, seeds = int(sys.argv[1]) if sys.argv[1:] else 20, itertools.count()
    for way, estimator in CORRECT:
        alarms = [
            p for seed in itertools.islice(seeds, count) if (p := problems(way, estimator, seed))
        ]
        print(
            f"{way} under {estimator}: {len(alarms)} false alarms in {count}",
            *alarms[:1],
            flush=True,
        )
    for way, (estimator, words) in FAULTS.items():
        found = [problems(way, estimator, seed) for seed in itertools.islice(seeds, count)]
        named = sum(any(words in problem for problem in each) for each in found)
        print(f"{way} under {estimator}: found in {named} of {count}", flush=True)
