"""A user's data functions, model, optimiser and schedule."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import nn
from torch.distributions import Normal
from torch.utils.data import TensorDataset


def _labelled(rows, shift=0.0):
    labels = torch.arange(rows) % 3
    return torch.randn(rows, 2, 2) + labels[:, None, None] + shift, labels


def tuples(shift=0.0):
    return _labelled(12), _labelled(9, shift), _labelled(6, 1.0)


def dicts():
    names = ("train", "validation", "test")
    return {n: {"image": x.numpy(), "label": y} for n, (x, y) in zip(names, tuples(), strict=True)}


def datasets():
    return [TensorDataset(*rows) for rows in tuples()]


class Jittered(TensorDataset):
    def __getitem__(self, index):
        image, label = super().__getitem__(index)
        return image + np.random.normal(), label


def jittered():
    train, validation, test = tuples()
    return Jittered(*train), validation, test


class SelfSeeded(TensorDataset):
    generator = np.random.default_rng(0)

    def __getitem__(self, index):
        return self.tensors[0][index] + self.generator.normal()


def self_seeded():
    return SelfSeeded(torch.zeros(4))


def same_twice():
    train, held_out, _ = tuples()
    return train, held_out, held_out


def images():
    return [(x > 1).to(torch.uint8) for x, _ in tuples()]


def from_file():
    return {"train": (_labelled(12)[0] + float(np.loadtxt("shift.txt")), _labelled(12)[1])}


def two_splits():
    return tuples()[:2]


def misnamed():
    return {"train": _labelled(4), "val": _labelled(4)}


def ragged():
    return {"train": (torch.zeros(4, 2, 2), torch.zeros(3))}


def parts_for_splits():
    return torch.zeros(4, 2, 2), torch.zeros(4).long(), torch.zeros(4)


def raising():
    return torch.zeros(2) + torch.zeros(3)


def _parts(x):
    return (x["image"], x["label"]) if isinstance(x, dict) else x


class Model(nn.Module):
    """z ~ N(0, 1), and every pixel ~ N(z + the label's mean, 1)."""

    def __init__(self):
        super().__init__()
        self.means = nn.Parameter(torch.zeros(3))

    def log_joint(self, z, x):
        image, label = _parts(x)
        centre = (z + self.means[label])[..., None, None]
        return Normal(0.0, 1.0).log_prob(z) + Normal(centre, 1.0).log_prob(image).sum((-1, -2))

    def simulate(self, N):
        return _labelled(N, float(np.loadtxt("shift.txt")))

    def metrics(self, proposal, x):
        return {"rows": len(_parts(x)[1]), "first_mean": self.means[0]}

    def held_out_metrics(self, proposal, x):
        return {"rows": len(_parts(x)[1])}

    def figures(self, proposal, x):
        figure = Figure(figsize=(1, 1), facecolor="red")
        return {"a/b": figure}


class Proposal(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return Normal(self.gain * _parts(x)[0].mean((-1, -2)), 1.0)


class Constant(torch.optim.Optimizer):
    """Moves every parameter up by `size` times the rate, which shows the schedule."""

    def __init__(self, params, lr, size=1.0):
        super().__init__(params, {"lr": lr, "size": size})

    def step(self, closure=None):
        for group in self.param_groups:
            for parameter in group["params"]:
                parameter.data += group["lr"] * group["size"]
