"""Two views of one latent, each with its own encoder: a mixture of experts."""

import torch
from torch import nn
from torch.distributions import Normal

import aisle

torch.manual_seed(0)
true_loadings = torch.tensor([1.5, 0.8])
views = torch.randn(1000, 1) * true_loadings + 0.5 * torch.randn(1000, 2)

encoders = nn.ModuleList(nn.Linear(1, 2) for _ in range(2))
loadings = nn.Parameter(torch.full((2,), 0.3))
networks = nn.ModuleList([encoders, nn.ParameterList([loadings])])


def log_joint(z):
    return Normal(0.0, 1.0).log_prob(z) + Normal(z[..., None] * loadings, 0.5).log_prob(views).sum(
        -1
    )


def loss_for(estimator):
    outputs = [encoder(view[:, None]).T for encoder, view in zip(encoders, views.T, strict=True)]
    q = aisle.Stratified(*(Normal(mean, log_scale.exp()) for mean, log_scale in outputs))
    result = aisle.estimate(log_joint, q, K=16, estimator=estimator)
    return result.loss + 0.01 * result.particles.mean().square()  # a further loss on the draws


problems = aisle.check_gradients(loss_for, networks, estimator="aisle_kl")
optimiser = torch.optim.Adam(networks.parameters(), lr=0.03)
for _ in range(300):
    optimiser.zero_grad()
    loss_for("aisle_kl").backward()
    optimiser.step()

print(f"Problems: {problems or 'none'}. Loadings: {loadings.data}, against {true_loadings}")
