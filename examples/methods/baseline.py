import math

from torch import nn

import aisle


class LearnedBaseline(nn.Module):
    """REINFORCE, less a baseline that a network learns for each row (Mnih and Gregor 2014)."""

    def __init__(self, features, hidden=16):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(features, hidden), nn.Tanh(), nn.Linear(hidden, 1))

    def forward(self, model, proposal, x, *, K, rows):
        baseline = self.network(x.asinh())[..., 0]

        def score(w):
            return w.log.logsumexp(0) - math.log(K) - baseline - w.normalised

        rule = aisle.Estimator("baseline", score=score)
        result = aisle.estimate_batch(model, proposal, x, K=K, estimator=rule)
        return result.loss + (baseline - result.log_evidence).square().mean()
