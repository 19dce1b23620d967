"""A rule of your own that suits a particle filter, with a count of the steps as its state."""

import torch
from torch import nn

import aisle


class Tempered(nn.Module):
    """rws, with the proposal's weights raised to a power that climbs from `start` to 1."""

    def __init__(self, start=0.5, steps=200):
        super().__init__()
        self.start, self.steps = start, steps
        self.register_buffer("step", torch.tensor(0))

    def forward(self, model, proposal, x, *, K, rows):
        power = self.start + (1 - self.start) * (self.step / self.steps).clamp(max=1)
        self.step += 1
        rule = aisle.Estimator(
            "tempered", score=lambda w: (power * w.log).softmax(0), independent=False
        )
        return aisle.estimate_batch(model, proposal, x, K=K, estimator=rule).loss
