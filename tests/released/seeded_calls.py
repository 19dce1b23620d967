"""Seeded calls of the Python API. Run as a script, it prints their results as JSON.

Each release's numbers.json names the calls that it pins. Add calls, and never change one.
"""

import json
from functools import partial

import torch
from torch import nn
from torch.distributions import Bernoulli, Normal, constraints

import aisle
from aisle import estimators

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
    "own_theta": aisle.Estimator(
        "own", score=lambda w: w.normalised, theta=lambda w: w.normalised**2
    ),
}
BUILT = {
    "dreg_alpha": estimators.dreg_alpha(0.3),
    "grouped": estimators.grouped("aisle_kl", 2),
    "ovis": estimators.ovis(),
    "ovis_biased": estimators.ovis(0.5),
    "tvo": estimators.tvo([0, 0.1, 0.3, 1]),
}
for suffix, dreg in {"": False, "_dreg": True}.items():
    BUILT |= {
        f"ciwae{suffix}": estimators.ciwae(0.3, dreg),
        f"jackknife{suffix}": estimators.jackknife(dreg),
        f"miwae{suffix}": estimators.miwae(2, dreg),
        f"piwae{suffix}": estimators.piwae(3, dreg),
        f"vr_iwae{suffix}": estimators.vr_iwae(0.3, dreg),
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


def estimate(estimator, options, toy, K=5):
    result = aisle.estimate(toy.log_joint, toy.proposal(), K=K, estimator=estimator, **options)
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


def read(result, names):
    return {name: getattr(result, name) for name in names.split()}


def further_loss(estimator, toy):
    def log_joint(z):
        return toy.log_joint(z), toy.theta * z

    result = aisle.estimate(log_joint, toy.proposal(), K=5, estimator=estimator, has_aux=True)
    (result.particles.square().mean() + result.aux.var()).backward(retain_graph=True)
    return toy.gradient(result) | read(result, "particles aux")


def joint(estimator, beta, toy):
    model = aisle.Joint(Normal(toy.theta, 1.0), lambda z: Normal(z, 1.0).log_prob(X), beta=beta)
    result = aisle.estimate(model, toy.proposal(), K=5, estimator=estimator)
    return toy.gradient(result) | {"log_weights": result.log_weights, "called": model(X[None])}


def stratified(estimator, labelled, shares, toy):
    logits = torch.stack([toy.phi[0] * X, -toy.phi[1] * X], dim=-1) if shares else None
    other = Normal(X + toy.phi[1], 0.7)
    q = aisle.Stratified(toy.proposal(), other, logits=logits, labelled=labelled)
    log_joint = (lambda z: toy.log_joint(z[1] - z[0])) if labelled else toy.log_joint
    result = aisle.estimate(log_joint, q, K=6, estimator=estimator)
    return toy.gradient(result) | {"log_prob": q.log_prob(q.sample((2,)))}


def sleep(toy):
    estimator = estimators.sleep("rws", share=0.3)
    result = aisle.estimate(toy.log_joint, toy.proposal(), K=5, estimator=estimator.wake)
    asleep = estimator.loss(toy.proposal(), X / 2)
    asleep.backward()
    return toy.gradient(result) | {"asleep": asleep}


def sequence(estimator, toy, bootstrap=False, length=4, **options):
    def transition(t, z):
        return Normal(0 * X if z is None else toy.theta * z, 1.0)

    def proposal(t, z):
        return Normal(toy.phi[0] * (X if z is None else X + z), toy.phi[1].exp())

    result = aisle.estimate_sequence(
        transition,
        lambda t, z: Normal(z, 0.7).log_prob(X - t / 2),
        None if bootstrap else proposal,
        length=length,
        K=4,
        estimator=estimator,
        **options,
    )
    toy.phi.grad = torch.zeros_like(toy.phi)  # the bootstrap filter leaves it alone
    fields = "losses log_evidence log_weights ess particles weights step_ess trajectories"
    return toy.gradient(result) | read(result, fields)


def recurrent(estimator, toy):
    result = aisle.estimate_sequence(
        lambda t, z, h: Normal(h, 1.0),
        lambda t, z, h: Normal(z + h, 0.7).log_prob(X),
        lambda t, z, h, own: Normal(h + own, toy.phi[1].exp()),
        model_memory=lambda t, z, h: 0 * X if t == 0 else (toy.theta * z + h).tanh(),
        proposal_memory=lambda t, z, own: X if t == 0 else toy.phi[0] * (z + own),
        length=3,
        K=4,
        estimator=estimator,
        batch_shape=(2,),
        keep_trajectories=False,
    )
    return toy.gradient(result)


def hierarchy(estimator, toy, **options):
    result = aisle.estimate_hierarchy(
        Normal(toy.theta, 1.0).log_prob,
        Normal(toy.phi[0], toy.phi[1].exp()),
        lambda z, g: Normal(g[:, None], toy.theta.exp()).log_prob(z) + Normal(z, 1.0).log_prob(X),
        lambda g: Normal(g[:, None] / 2 + toy.phi[0] * X, toy.phi[1].exp()),
        K=3,
        local_K=2,
        estimator=estimator,
        **options,
    )
    fields = "losses log_evidence log_weights ess particles weights"
    local = "local_particles local_log_weights local_weights local_ess"
    return toy.gradient(result) | read(result, f"{fields} {local}")


def check_gradients(toy):
    """The number of problems, since their wording is free to change."""

    def sound(estimator):
        return aisle.estimate(toy.log_joint, toy.proposal(), K=5, estimator=estimator).losses

    def shared(estimator):
        q = Normal(toy.theta + toy.phi[0] * X, toy.phi[1].exp())
        return aisle.estimate(toy.log_joint, q, K=5, estimator=estimator).loss

    found = {
        "sound": aisle.check_gradients(lambda name: sound(name).sum(), toy),
        "nonlinear": aisle.check_gradients(lambda name: sound(name).exp().sum(), toy, "iwae_dreg"),
        "shared": aisle.check_gradients(shared, toy),
        "shared_soundly": aisle.check_gradients(shared, toy, "iwae_dreg"),
    }
    return {name: torch.tensor(len(problems)) for name, problems in found.items()}


def anneal(toy):
    chains = aisle.anneal(toy.log_joint, toy.proposal(), K=4, steps=30, leapfrogs=2)
    lower, upper = aisle.evidence_bracket(toy.log_joint, toy.proposal(), X / 2, K=4, steps=10)
    fields = "particles log_weights log_evidence log_evidence_se"
    return read(chains, fields) | {"lower": lower, "upper": upper}


def summary(toy):
    result = aisle.posterior(toy.log_joint, toy.proposal(), K=200)
    table = result.summary()
    found = read(table, "mean mc_error sd ess pareto_k log_evidence log_evidence_se")
    found |= {"median": table.quantiles[0.5], "quantile": result.quantile([0.1, 0.9])}
    return found | {"smoothed": result.smoothed_log_weights[:3]}


def auto_proposal(toy):
    latents = {"mean": (constraints.real, (2,)), "sd": (constraints.positive, ())}
    proposal = aisle.AutoProposal(latents).double()

    def log_joint(z):
        return toy.log_joint(z["mean"]).sum(-1) - z["sd"]

    result = aisle.estimate(log_joint, proposal(), K=5)
    result.loss.backward()
    return {"loss": result.loss} | {name: p.grad for name, p in proposal.named_parameters()}


def smooth_and_forecast(toy):
    result = aisle.estimate_sequence(
        lambda t, z: Normal(0 * X if z is None else toy.theta * z, 1.0),
        lambda t, z: Normal(z, 0.7).log_prob(X - t / 2),
        length=4,
        K=4,
    )
    return {
        "smooth": result.smooth(3),
        "forecast": result.forecast(2).particles,
        "filtered": result.filtered.expectation(),
        "distinct_ancestors": result.distinct_ancestors,
    }


def needs_rsample(toy):
    names = ("alpha", "f_norep", "own_score", "own_path", "own_ratio")
    return {name: torch.tensor(int(ESTIMATORS[name].needs_rsample)) for name in names}


CALLS = {
    f"{name} {weights}": partial(estimate, estimator, options)
    for name, estimator in ESTIMATORS.items()
    for weights, options in WEIGHTS.items()
}
for call in (defaults, layered, discrete, log_evidence, posterior, pareto_k, probe_gradients):
    CALLS[call.__name__] = call
for call in (sleep, check_gradients, needs_rsample):
    CALLS[call.__name__] = call
for name, estimator in BUILT.items():
    for weights in ("standard", "ess_target"):
        CALLS[f"{name} {weights}"] = partial(estimate, estimator, WEIGHTS[weights], K=6)
for name in ("aisle_kl", "rws", "iwae"):
    CALLS |= {
        f"further_loss {name}": partial(further_loss, name),
        f"joint {name}": partial(joint, name, 1.0),
        f"mixture {name}": partial(stratified, name, False, False),
        f"mixture with shares {name}": partial(stratified, name, False, True),
        f"sequence {name}": partial(sequence, name),
        f"bootstrap {name}": partial(sequence, name, bootstrap=True, resample_below=1.0),
        f"ragged {name}": partial(sequence, name, length=torch.tensor([2, 4])),
        f"recurrent {name}": partial(recurrent, name),
    }
for name in ("iwae", "iwae_dreg", "iwae_gdreg", "vimco"):
    CALLS[f"joint with beta {name}"] = partial(joint, name, 0.25)
CALLS["joint iwae_gdreg"] = partial(joint, "iwae_gdreg", 1.0)
for name in ("aisle_kl", "rws", "rws_dreg", "iwae", "iwae_dreg", "vimco", "reinforce"):
    CALLS[f"labelled {name}"] = partial(stratified, name, True, True)
for name in ("aisle_kl", "rws", "iwae", "iwae_dreg"):
    CALLS[f"hierarchy {name}"] = partial(hierarchy, name)
    CALLS[f"mini-batch of groups {name}"] = partial(hierarchy, name, total_groups=10)
CALLS["hierarchy elbo"] = partial(hierarchy, "elbo")
CALLS["elbo"] = partial(estimate, "elbo", {})
for call in (anneal, summary, auto_proposal, smooth_and_forecast):
    CALLS[call.__name__] = call


def numbers(name):
    torch.manual_seed(0)
    return {field: value.flatten().tolist() for field, value in CALLS[name](Toy()).items()}


if __name__ == "__main__":
    print("{\n" + ",\n".join(f' "{name}": {json.dumps(numbers(name))}' for name in CALLS) + "\n}")
