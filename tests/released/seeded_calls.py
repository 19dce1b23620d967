"""Seeded calls of the Python API. Run as a script, it prints their results as JSON."""

import json
from functools import partial

import torch
from torch import nn
from torch.distributions import Bernoulli, Normal

import aisle

NAMES = ["iwae", "iwae_stl", "iwae_dreg", "rws", "rws_dreg", "aisle_kl", "aisle_kl_norep"]
NAMES += ["aisle_chi2", "aisle_chi2_norep", "exclusive_kl", "reinforce", "vimco"]
ESTIMATORS = {name: name for name in NAMES} | {
    "alpha": aisle.alpha_divergence(0.5),
    "alpha_norep": aisle.alpha_divergence(1.5, reparametrised=False),
    "f": aisle.f_divergence(lambda y: (y.sqrt() - 1) ** 2),
    "f_norep": aisle.f_divergence(lambda y: (y.sqrt() - 1) ** 2, reparametrised=False),
    "own_score": aisle.Estimator("own", score=lambda w: w.normalised - 1 / w.K),
    "own_path": aisle.Estimator("own", path=lambda w: (w.log_normalised / 2).exp()),
    "own_ratio": aisle.Estimator("own", path_over_weight=lambda w: w.log.sigmoid()),
}
WEIGHTS = {
    "standard": {},
    "ess_target": {"ess_target": 0.8},
    "exponent": {"exponent": 0.5},
    "proposal_only": {"ess_target": 0.8, "regularise": "proposal"},
}
X = torch.tensor([-1.0, 2.5], dtype=torch.float64)


class Toy(nn.Module):
    def __init__(self):
        super().__init__()
        self.theta = nn.Parameter(X.new_tensor(0.3))
        self.phi = nn.Parameter(X.new_tensor([0.2, -0.1]))

    def log_joint(self, z):
        return Normal(self.theta, 1.0).log_prob(z) + Normal(z, 1.0).log_prob(X)

    def proposal(self):
        return Normal(self.phi[0] * X, self.phi[1].exp())

    def gradient(self, result):
        result.loss.backward()
        return {"loss": result.loss, "theta": self.theta.grad, "phi": self.phi.grad}


def estimate(estimator, options, toy):
    result = aisle.estimate(toy.log_joint, toy.proposal(), K=5, estimator=estimator, **options)
    return toy.gradient(result) | {"ess": result.ess, "exponent": result.exponent}


def defaults(toy):
    result = aisle.estimate(toy.log_joint, toy.proposal(), K=3)
    fields = ("losses", "log_evidence", "log_weights")
    return toy.gradient(result) | {name: getattr(result, name) for name in fields}


def layered(toy):
    q = aisle.Layered(top=toy.proposal(), bottom=lambda z: Normal(z["top"], 0.5))
    return toy.gradient(
        aisle.estimate(lambda z: toy.log_joint(z["bottom"]) - z["top"] ** 2, q, K=5)
    )


def discrete(toy):
    q = aisle.Layered(Bernoulli(logits=toy.phi[0] * X), lambda z: Normal(z[0], toy.phi[1].exp()))
    return toy.gradient(aisle.estimate(lambda z: toy.log_joint(z[1]), q, K=5, estimator="vimco"))


def log_evidence(toy):
    call = partial(aisle.log_evidence, toy.log_joint, toy.proposal())
    return {"default": call(K=700), "chunked": call(K=25, chunk=10)}


def posterior(toy):
    result = aisle.posterior(toy.log_joint, toy.proposal(), K=100)
    return {
        "particles": result.particles[:2],
        "log_weights": result.log_weights[:2],
        "mean": result.expectation(),
        "second_moment": result.expectation(lambda z: z**2),
        "draws": result.resample(3),
        "ess": result.ess,
        "pareto_k": result.pareto_k,
    }


def pareto_k(toy):
    log_weights = 2 * torch.randn(200, 2, dtype=torch.float64)
    return {"long": aisle.pareto_k(log_weights), "short": aisle.pareto_k(log_weights[:20])}


def probe_gradients(toy):
    options = {"K": [2, 8], "estimators": ["iwae", "rws"], "draws": 10, "seed": 3, "exponent": 0.9}
    fields = ("mean", "mean_se", "variance", "variance_se", "snr", "snr_se")
    return {
        f"{row.estimator} {row.K} {row.parameter}": torch.stack([getattr(row, f) for f in fields])
        for row in aisle.probe_gradients(toy.log_joint, toy.proposal, toy, **options)
    }


CALLS = {
    f"{name} {weights}": partial(estimate, estimator, options)
    for name, estimator in ESTIMATORS.items()
    for weights, options in WEIGHTS.items()
}
for call in (defaults, layered, discrete, log_evidence, posterior, pareto_k, probe_gradients):
    CALLS[call.__name__] = call


def numbers(name):
    torch.manual_seed(0)
    return {field: value.flatten().tolist() for field, value in CALLS[name](Toy()).items()}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f' "{name}": {json.dumps(numbers(name))}' for name in CALLS) + "\n}")
