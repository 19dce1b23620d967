"""Train a VAE with the doubly reparametrised gradient, on images of bars."""

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Distribution, Independent, Normal

import aisle

torch.manual_seed(0)
bars = torch.eye(8).repeat_interleave(8, dim=1)
images = torch.bernoulli(0.02 + 0.96 * bars[torch.randint(8, (2200,))])
train, test = images[:2000], images[2000:]

encoder = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 2 * 4))
decoder = nn.Sequential(nn.Linear(4, 32), nn.Tanh(), nn.Linear(32, 64))


def proposal(x: Tensor) -> Distribution:
    mean, log_scale = encoder(x).chunk(2, dim=-1)
    return Independent(Normal(mean, log_scale.exp()), 1)


def log_joint(z: Tensor, x: Tensor) -> Tensor:  # z is (K, batch, 4); the result is (K, batch)
    return Normal(0.0, 1.0).log_prob(z).sum(-1) + Bernoulli(logits=decoder(z)).log_prob(x).sum(-1)


optimiser = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], lr=0.01)
for _ in range(20):
    for x in train[torch.randperm(len(train))].split(100):
        result = aisle.estimate(
            lambda z, x=x: log_joint(z, x), proposal(x), K=8, estimator="iwae_dreg"
        )
        optimiser.zero_grad()
        result.loss.backward()
        optimiser.step()

log_likelihood = aisle.log_evidence(lambda z: log_joint(z, test), proposal(test), K=1000).mean()
print(f"test log-likelihood: {log_likelihood:.2f} nats per image")
