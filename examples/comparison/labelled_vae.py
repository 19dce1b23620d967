"""A VAE of an image and its label, and an encoder that sees the image alone."""

import torch
from matplotlib.figure import Figure
from shapes import CLASSES, SIDE
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, Normal

Batch = tuple[Tensor, Tensor]


class LabelledVAE(nn.Module):
    def __init__(self, D: int, hidden: int) -> None:
        super().__init__()
        self.decoder = nn.Sequential(nn.Linear(D, hidden), nn.Tanh(), nn.Linear(hidden, SIDE**2))
        self.classifier = nn.Linear(D, CLASSES)

    def log_joint(self, z: Tensor, x: Batch) -> Tensor:
        images, labels = x
        pixels = Bernoulli(logits=self.decoder(z)).log_prob(images.flatten(1)).sum(-1)
        label = Categorical(logits=self.classifier(z)).log_prob(labels)
        return Normal(0.0, 1.0).log_prob(z).sum(-1) + pixels + label

    def held_out_metrics(self, proposal: nn.Module, x: Batch) -> dict[str, Tensor]:
        guesses = self.classifier(proposal(x).mean).argmax(-1)
        return {"accuracy": (guesses == x[1]).float().mean()}

    def figures(self, proposal: nn.Module, x: Batch) -> dict[str, Figure]:
        means, figure = proposal(x).mean.cpu(), Figure()
        figure.add_subplot(xlabel="z1", ylabel="z2").scatter(*means.T[:2], c=x[1].cpu(), s=8)
        return {"latents": figure}


class Encoder(nn.Module):
    def __init__(self, D: int, hidden: int) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(SIDE**2, hidden), nn.Tanh(), nn.Linear(hidden, 2 * D)
        )

    def forward(self, x: Batch) -> Distribution:
        mean, log_scale = torch.chunk(self.network(x[0].flatten(1)), 2, dim=-1)
        return Independent(Normal(mean, log_scale.exp()), 1)
