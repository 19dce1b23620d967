"""Learn a mixture's means with reweighted wake-sleep, which needs no rsample."""

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Normal

import aisle

torch.manual_seed(0)
true_means = torch.tensor([-4.0, 0.0, 5.0])
data = true_means[torch.randint(3, (3000,))] + torch.randn(3000)

means = nn.Parameter(torch.tensor([-1.0, 0.5, 1.5]))
logits = nn.Parameter(torch.zeros(3))
encoder = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 3))


def log_joint(z: Tensor, x: Tensor) -> Tensor:  # z holds component numbers, of shape (K, batch)
    return Categorical(logits=logits).log_prob(z) + Normal(means[z], 1.0).log_prob(x)


optimiser = torch.optim.Adam([means, logits, *encoder.parameters()], lr=0.02)
for _ in range(20):
    for x in data[torch.randperm(len(data))].split(100):
        q = Categorical(logits=encoder(x[:, None]))
        result = aisle.estimate(lambda z, x=x: log_joint(z, x), q, K=10, estimator="rws")
        optimiser.zero_grad()
        result.loss.backward()
        optimiser.step()

print(f"means: {means.detach().numpy().round(2)}; mean ESS: {result.ess.mean():.1f} of 10")
