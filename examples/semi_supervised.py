"""A semi-supervised model: sum over the label where it is missing."""

import torch
from torch import nn
from torch.distributions import Independent, Normal

import aisle

torch.manual_seed(0)
CLASSES, LABELLED = 3, 12
y = torch.arange(300) % CLASSES
x = 2 * torch.eye(CLASSES, 4)[y] + torch.randn(300, 1) * torch.ones(4) + 0.3 * torch.randn(300, 4)

networks = nn.ModuleDict(
    {
        "classifier": nn.Linear(4, CLASSES),
        "encoders": nn.ModuleList(nn.Linear(4, 2) for _ in range(CLASSES)),
        "centres": nn.Embedding(CLASSES, 4, _weight=torch.zeros(CLASSES, 4)),
        "style": nn.Linear(1, 4, bias=False),
    }
)


def log_joint(z):
    label, style = z
    mean = networks["centres"](label) + networks["style"](style)
    density = Normal(0.0, 1.0).log_prob(style).sum(-1) + Normal(mean, 0.3).log_prob(x).sum(-1)
    # A known label rules the others out.
    return density.masked_fill((label != y) & (torch.arange(len(x)) < LABELLED), -torch.inf)


def loss_for(estimator):
    styles = [encoder(x).chunk(2, -1) for encoder in networks["encoders"]]
    components = [Independent(Normal(mean, log_scale.exp()), 1) for mean, log_scale in styles]
    q = aisle.Stratified(*components, logits=networks["classifier"](x), labelled=True)
    losses = aisle.estimate(log_joint, q, K=4 * CLASSES, estimator=estimator).losses
    return losses[:LABELLED].mean() + losses[LABELLED:].mean()


# aisle_kl also teaches the classifier, by the posterior's weight on each label.
problems = aisle.check_gradients(loss_for, networks, estimator="aisle_kl")
optimiser = torch.optim.Adam(networks.parameters(), lr=0.03)
for _ in range(300):
    optimiser.zero_grad()
    loss_for("aisle_kl").backward()
    optimiser.step()

accuracy = (networks["classifier"](x).argmax(-1) == y)[LABELLED:].float().mean().item()
print(f"Problems: {problems or 'none'}. Accuracy on the unlabelled rows: {accuracy:.0%}")
