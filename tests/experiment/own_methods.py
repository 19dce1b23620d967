"""Users' modules that return a loss, and rules that keep state."""

import copy
import math
import random
from collections import deque

import numpy as np
import torch
from torch import nn

import aisle


class Plain(nn.Module):
    def forward(self, model, proposal, x, *, K, rows):
        return aisle.estimate_batch(model, proposal, x, K=K, estimator="rws").loss


class TwoLevels(nn.Module):
    def __init__(self, local_K):
        super().__init__()
        self.local_K = local_K

    def forward(self, model, proposal, x, *, K, rows):
        options = {"K": K, "local_K": self.local_K, "estimator": "rws"}
        return aisle.estimate_batch(model, proposal, x, **options).loss


class Elbo(nn.Module):
    def forward(self, model, proposal, x, *, K, rows):
        z = (q := proposal(x)).rsample((K,))
        return (q.log_prob(z) - model.log_joint(z, x)).mean()


class Remembering(nn.Module):
    """REINFORCE, with its baseline in a parameter, a buffer, a float and a tensor with a graph."""

    def __init__(self, N):
        super().__init__()
        self.learned, self.mean, self.last = nn.Parameter(torch.randn(())), 0.0, None
        self.register_buffer("visits", torch.zeros(N))

    def forward(self, model, proposal, x, *, K, rows):
        last = 0 if self.last is None else self.last.detach()
        baseline = self.learned + self.mean + 0.1 * (last + self.visits[rows].mean())

        def score(w):
            return w.log.logsumexp(0) - math.log(K) - baseline - w.normalised

        rule = aisle.Estimator("remembering", score=score)
        result = aisle.estimate_batch(model, proposal, x, K=K, estimator=rule)
        self.visits[rows] += 1
        self.mean, self.last = 0.9 * self.mean - 0.1 * result.loss.item(), result.loss
        return result.loss + (baseline - result.log_evidence).square().mean()


class RunningMean(nn.Module):
    def __init__(self):
        super().__init__()
        self.mean = 0.0

    def forward(self, model, proposal, x, *, K, rows):
        rule = aisle.Estimator(
            "mean", score=lambda w: w.log.logsumexp(0) - self.mean - w.normalised
        )
        result = aisle.estimate_batch(model, proposal, x, K=K, estimator=rule)
        self.mean = 0.5 * (self.mean - result.loss.item())
        return result.loss


class ForEachRow(nn.Module):
    def forward(self, model, proposal, x, *, K, rows):
        return aisle.estimate_batch(model, proposal, x, K=K).losses


class NoRows(nn.Module):
    def forward(self, model, proposal, x, K):
        raise NotImplementedError


class Average(nn.Module):
    def __init__(self, shape=()):
        super().__init__()
        self.register_buffer("b", torch.zeros(shape))

    def forward(self, w):
        score = w.log.logsumexp(0) - self.b - w.normalised
        self.b = 0.9 * self.b + 0.1 * w.log.mean()
        return score


shared = aisle.Estimator("average", score=Average())
instance = Plain()


def shaped():
    return aisle.Estimator("average", score=Average((20,)))


class Holder:
    value = 0.0


class Hoarding(nn.Module):
    """Its state lies in a closure, a helper, a deque, three generators and a late buffer."""

    def __init__(self, seed):
        super().__init__()
        self.helper, self.window, self.lazy = Holder(), deque(maxlen=3), nn.LazyLinear(1)
        self.generators = np.random.default_rng(seed), torch.Generator(), random.Random(seed)
        self.register_buffer("late", None)

        def score(w):
            self.helper.value = 0.5 * self.helper.value + w.log.mean().item()
            self.window.append(self.helper.value)
            self.late = w.log.mean() if self.late is None else self.late / 2
            first, second, third = self.generators
            noise = first.normal() + torch.randn((), generator=second) + third.random()
            return w.log - sum(self.window) - self.late - noise

        self.rule = aisle.Estimator("hoarding", score=score)

    def forward(self, model, proposal, x, *, K, rows):
        result = aisle.estimate_batch(model, proposal, x, K=K, estimator=self.rule)
        return result.loss + self.lazy(x).square().mean()


class BatchMean(nn.Module):
    def forward(self, model, proposal, x, *, K, rows):
        rule = aisle.Estimator("centred", score=lambda w: w.log - w.log.mean())
        return aisle.estimate_batch(model, proposal, x, K=K, estimator=rule).loss


class Teacher(Plain):
    def forward(self, model, proposal, x, *, K, rows):
        self.teacher = copy.deepcopy(proposal)
        return super().forward(model, proposal, x, K=K, rows=rows)


def windowed():
    window = deque(maxlen=50)

    def score(w):
        window.append(w.log.mean())
        return w.log - (sum(window) / 50 if len(window) == 50 else 0)

    return aisle.Estimator("windowed", score=score)
