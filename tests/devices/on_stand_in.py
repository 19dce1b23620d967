"""Run checks on the stand-in and on the CPU, print the failures, and exit with their number.

    python on_stand_in.py explicit|default|mps GROUP_OR_CHECK...

A check takes a device and returns numbers. The stand-in's generator makes the CPU's draws from the
same seed, so the two results must agree.
"""

import sys
import tempfile
import time
import traceback
import warnings
from contextlib import chdir, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import stand_in
import torch
from torch import distributions as dist
from torch import nn
from torch.distributions import Normal, constraints
from torch.utils._pytree import tree_leaves

import aisle
from aisle.inference.estimators.table import ESTIMATORS
from aisle.inference.sequences import filter as particle_filter

CPU = torch.device("cpu")
GROUPS = {"library": {}, "more_library": {}, "fits": {}, "tasks": {}}


def check(group, **cases):
    """Register a check, or one for each case."""

    def register(function):
        named = {f"{function.__name__}:{k}": partial(function, v) for k, v in cases.items()}
        GROUPS[group] |= named or {function.__name__: function}
        return function

    return register


class Toy:
    """Six rows with a Gaussian latent each."""

    def __init__(self, device):
        self.x, self.one = torch.linspace(-1, 2, 6, device=device), torch.ones((), device=device)
        self.mean = torch.zeros(6, device=device, requires_grad=True)
        self.shift = torch.zeros((), device=device, requires_grad=True)

    def q(self):
        return Normal(self.mean, self.one)

    def likelihood(self, z):
        return Normal(z, self.one).log_prob(self.x)

    def __call__(self, z):
        return Normal(self.shift, self.one).log_prob(z) + self.likelihood(z)

    def differentiated(self, result):
        slopes = torch.autograd.grad(result.loss, [self.mean, self.shift], materialize_grads=True)
        assert result.loss.device == result.ess.device == self.x.device
        return result.loss, result.ess, slopes


def hellinger(y):
    return (y.sqrt() - 1) ** 2


rules = aisle.estimators
MADE = {
    "f_divergence": lambda: aisle.f_divergence(hellinger),
    "f_divergence_norep": lambda: aisle.f_divergence(hellinger, reparametrised=False),
    "alpha_divergence": lambda: aisle.alpha_divergence(0.5),
    "custom": lambda: aisle.Estimator("own", path=lambda w: w.normalised.square()),
    "ciwae": lambda: rules.ciwae(0.5),
    "dreg_alpha": lambda: rules.dreg_alpha(0.5),
    "grouped": lambda: rules.grouped("iwae_dreg", 2),
    "jackknife": rules.jackknife,
    "miwae": lambda: rules.miwae(2),
    "ovis": lambda: rules.ovis(0.5),
    "piwae": lambda: rules.piwae(2),
    "tvo": lambda: rules.tvo([0.0, 0.5, 1.0]),
    "vr_iwae": lambda: rules.vr_iwae(0.5),
}


@check("library", **{name: partial(str, name) for name in ESTIMATORS} | MADE)
def estimate(make, device):
    toy = Toy(device)
    joint = aisle.Joint(Normal(toy.shift, toy.one), toy.likelihood)
    return toy.differentiated(aisle.estimate(joint, toy.q(), K=4, estimator=make()))


@check("library", **{name: name for name in aisle.samplers.__all__})
def sampler(name, device):
    toy, kind = Toy(device), getattr(aisle.samplers, name)
    made = kind(6)(torch.arange(6, device=device)) if name == "Retained" else kind()
    for _ in range(2):
        result = aisle.estimate(toy, toy.q(), K=4, estimator="rws", sampler=made)
    return toy.differentiated(result)


@check(
    "library",
    ess_target={"ess_target": 0.8},
    exponent={"exponent": 0.5},
    proposal={"ess_target": 0.8, "regularise": "proposal"},
)
def regularised(options, device):
    toy = Toy(device)
    return toy.differentiated(aisle.estimate(toy, toy.q(), K=4, **options))


@check("library")
def layered(device):
    toy = Toy(device)
    q = aisle.Layered(a=toy.q(), b=lambda z: Normal(z["a"], toy.one))
    return toy.differentiated(aisle.estimate(lambda z: toy(z["a"]) + toy(z["b"]), q, K=4))


@check("library")
def stratified(device):
    toy = Toy(device)
    q = aisle.Stratified(toy.q(), Normal(toy.mean + 1, toy.one), logits=toy.x.new_zeros(6, 2))
    return toy.differentiated(aisle.estimate(toy, q, K=4)), aisle.log_evidence(toy, q, K=8)


@check(
    "library",
    gamma=lambda a: dist.Gamma(a, a),
    beta=lambda a: dist.Beta(a, a),
    dirichlet=lambda a: dist.Dirichlet(torch.stack([a, a], -1)),
    bernoulli=lambda a: dist.Bernoulli(logits=a),
    categorical=lambda a: dist.Categorical(logits=torch.stack([a, -a], -1)),
)
def family(make, device):
    toy = Toy(device)
    q, p = make(toy.mean + 2), make(toy.shift + toy.x + 3)
    estimator = "iwae_dreg" if q.has_rsample else "vimco"
    return toy.differentiated(aisle.estimate(p.log_prob, q, K=4, estimator=estimator))


@check("library")
def noisy_density_is_refused(device):
    toy = Toy(device)
    q = SimpleNamespace(
        sample=toy.q().sample, log_prob=lambda z: toy.q().log_prob(z) + torch.rand_like(z)
    )
    try:
        aisle.estimate(toy, q, K=4, estimator="rws")
    except ValueError as error:
        assert "not deterministic" in str(error)
    else:
        raise AssertionError("It was accepted.")


@check("library")
def posterior(device):
    toy = Toy(device)
    p = aisle.posterior(toy, toy.q(), K=100)
    summary = p.summary()
    assert str(summary) and p.pareto_k.device == summary.mean.device == toy.x.device
    figures = p.ess, p.log_evidence, p.log_evidence_se, p.pareto_k, aisle.pareto_k(p.log_weights)
    read = p.expectation(), p.quantile([0.1, 0.5]), p.resample(3), p.smoothed_log_weights
    return figures, read, summary.to_pandas().to_numpy(), aisle.log_evidence(toy, toy.q(), K=20)


@check("more_library")
def to_arviz(device):
    toy = Toy(device)
    return aisle.posterior(toy, toy.q(), K=100).to_arviz().posterior["z"].to_numpy()


@check("library")
def anneal(device):
    toy = Toy(device)
    bits = dist.Independent(dist.Bernoulli(logits=toy.x), 1)
    return (
        aisle.anneal(toy, toy.q(), K=2, steps=3, leapfrogs=1).log_evidence,
        aisle.anneal(lambda z: (z * toy.x).sum(-1), bits, K=2, steps=3).log_evidence,
        tuple(aisle.evidence_bracket(toy, toy.q(), toy.x, K=2, steps=3, leapfrogs=1)),
    )


@check("more_library")
def anneal_with_trial(device):
    toy = Toy(device)
    return aisle.anneal(toy, toy.q(), K=2, steps=100, leapfrogs=1).log_evidence


@check("library", aisle_kl="aisle_kl", rws="rws", iwae="iwae")
def sequence(estimator, device):
    toy = Toy(device)
    result = aisle.estimate_sequence(
        lambda t, z: Normal(toy.shift if z is None else 0.5 * z + toy.shift, toy.one),
        lambda t, z: Normal(z, toy.one).log_prob(toy.x[t]),
        lambda t, z: Normal(toy.mean[t] if z is None else toy.mean[t] + 0.1 * z, toy.one),
        # Lengths may stay on the CPU, as they do for a packed sequence.
        length=torch.tensor([4, 2], device=CPU if estimator == "rws" else device),
        K=4,
        estimator=estimator,
    )
    paths = result.trajectories, result.smooth(3), result.forecast(2).particles
    filtered = result.filtered.summary().mean
    return toy.differentiated(result), paths, filtered, result.distinct_ancestors, result.step_ess


@check("library")
def sequence_with_memory(device):
    toy = Toy(device)
    result = aisle.estimate_sequence(
        lambda t, z, h: Normal(toy.shift + h, toy.one),
        lambda t, z, h: Normal(z, toy.one).log_prob(toy.x[t]),
        model_memory=lambda t, z, h: 0 * toy.x[:2] if z is None else 0.5 * (h + z),
        length=torch.tensor([4, 2], device=device),
        K=4,
    )
    return toy.differentiated(result), result.model_memory, result.forecast(2).particles


@check(
    "library",
    **{name: {"estimator": name} for name in ("aisle_kl", "rws", "iwae", "iwae_dreg", "elbo")},
    mini_batch={"total_groups": 12},
)
def hierarchy(options, device):
    toy = Toy(device)
    result = aisle.estimate_hierarchy(
        Normal(0 * toy.one, toy.one).log_prob,
        Normal(toy.shift, toy.one),
        lambda z, g: Normal(g[..., None], toy.one).log_prob(z) + toy.likelihood(z),
        lambda g: Normal(toy.mean + g[..., None], toy.one),
        K=3,
        local_K=4,
        **options,
    )
    return toy.differentiated(result), result.weights, result.local_weights, result.local_ess


@check("more_library")
def check_gradients(device):
    toy = Toy(device)

    def loss(estimator, power=1):
        return (aisle.estimate(toy, toy.q(), K=400, estimator=estimator).losses ** power).sum()

    with leaving_the_generators():
        assert not aisle.check_gradients(loss, [toy.mean], "iwae_dreg")
        assert aisle.check_gradients(partial(loss, power=2), [toy.mean], "iwae_dreg")


@check("library")
def probe_gradients(device):
    toy = Toy(device)
    module = nn.ParameterList([nn.Parameter(torch.zeros(n, device=device)) for n in (6, 20_000)])
    with leaving_the_generators():
        rows = aisle.probe_gradients(
            toy, lambda: Normal(module[0], toy.one), module, K=[2], estimators=["iwae"], draws=4
        )
    return rows[0].mean, rows[0].snr, rows[0].overall_snr


def latents(device):
    """A prior to draw a start from, and bounds that are tensors on each device."""
    low = torch.zeros(2, device=device)
    return {
        "a": dist.LogNormal(low[0], low[0] + 1),
        "b": dist.Uniform(low, low + 2),
        "c": (constraints.interval(low.cpu(), low.cpu() + 2), (2,)),
    }


def log_density(z, x):
    parts = z["a"].log()[:, None], z["b"], z["c"]
    return -(torch.cat(parts, -1) - x[:5].abs()).square().sum(-1)


@check("library")
def auto_proposal(device):
    toy = Toy(device)
    with leaving_the_generators():
        proposal = aisle.AutoProposal(latents(device))
    if torch.get_default_device() != device:
        proposal.to(device)
    aisle.estimate(partial(log_density, x=toy.x), proposal(), K=4).loss.backward()
    return [parameter.grad for parameter in proposal.parameters()]


class Affine(nn.Module):
    def __init__(self, device):
        super().__init__()
        self.loc = nn.Parameter(torch.zeros(1, device=device), requires_grad=False)

    def forward(self):
        return dist.Independent(Normal(self.loc, 1.0), 1)


def inferred(device, *model, **options):
    with leaving_the_generators():
        result = aisle.infer(*model, draws=1000, steps=25, seed=0, **options)
    assert result.log_weights.device == device and str(result.summary())
    return Roughly((result.log_evidence, result.expectation()))


@check("more_library", plain=False, flow=True)
def infer(with_flow, device):
    toy = Toy(device)
    model = lambda z: toy.likelihood(z["m"][:, None]).sum(-1)  # noqa: E731
    proposal = Affine(device) if with_flow else None
    return inferred(device, model, {"m": (constraints.real, ())}, proposal=proposal)


@check("more_library")
def infer_with_bounds(device):
    return inferred(device, partial(log_density, x=Toy(device).x), latents(device))


def pyro_model(x, levels):
    import pyro

    one, normal = x.new_ones(()), pyro.distributions.Normal
    mean = pyro.sample("m", normal(0 * one, one)) if levels != "local" else 0 * one
    with pyro.plate("rows", len(x), device=x.device):
        z = pyro.sample("z", normal(mean, one)) if levels != "global" else mean
        pyro.sample("x", normal(z, one), obs=x)


def pyro_guide(x, levels, noise=0.0):
    import pyro

    one, normal = x.new_ones(()), pyro.distributions.Normal
    loc = pyro.param("loc", 0 * x) + (noise * torch.rand_like(x) if noise else 0)
    if levels == "both":
        pyro.sample("m", normal(0 * one, one))
    with pyro.plate("rows", len(x), device=x.device):
        pyro.sample("z", normal(loc, one))


@check("library", local=("local", 0), both=("both", 0), noisy=("local", 0.5))
def pyro_elbo(case, device):
    import pyro

    from aisle.pyro import ELBO

    pyro.clear_param_store()
    guide, loss = partial(pyro_guide, noise=case[1]), ELBO(K=4)
    svi = pyro.infer.SVI(pyro_model, guide, pyro.optim.SGD({"lr": 0.1}), loss)
    values = svi.step(Toy(device).x, case[0]), pyro.param("loc")
    assert torch.get_device_module(stand_in.NAME).generator.initial_seed() == SEED
    # A noisy guide's seed comes from the CPU's generator, which has made other draws there.
    return None if case[1] else values


@check("more_library")
def pyro_infer(device):
    from aisle.pyro import convert

    return inferred(device, *convert(pyro_model, None, Toy(device).x, "global"))


def parts_of(name):
    """A built-in model with its proposal, its rows and an estimator, on the CPU."""
    from aisle.data.dataset import Dataset
    from aisle.data.tables.groups import load_groups
    from aisle.data.tables.load import load_table
    from aisle.data.tables.padding import laid_out
    from aisle.models import belief_net, factor, linear_gaussian, mixture, vae, volatility
    from aisle.models.random_intercept import RandomIntercept, TwoLevelIntercept
    from aisle.proposals import encoders, experts, intercepts, steps

    x = torch.rand(12, 4).round()
    data = Dataset(x).summary
    match name:
        case "vae":
            return vae.VAE(data, 2, 4), encoders.Encoder(data, 2, 4), x, "iwae_dreg"
        case "two_layer":
            model = vae.TwoLayerVAE(data, 2, 3, 4)
            return model, encoders.TwoLayerEncoder(model, data, 2, 4), x, "aisle_kl"
        case "belief_net":
            model = belief_net.SigmoidBeliefNet(data, 3)
            return model, encoders.BinaryEncoder(model, data, 3), x, "vimco"
        case "mixture":
            model = mixture.Mixture()
            return model, encoders.ComponentEncoder(model), x[:, :1], "rws"
        case "factor" | "typed_factor":
            types = {"count": ["count"], "ordinal": ["rank"], "categorical": ["label"]}
            others = {"exclude": ["group", "outcome", "label"]}
            table = load_table("table.csv", **types if name == "typed_factor" else others)
            data = table.summary
            return factor.Factor(data, 2), experts.Experts(data, 2), table.train, "aisle_kl"
        case "linear_gaussian":
            model = linear_gaussian.LinearGaussian(3)
            return model, steps.Lookahead(model), torch.randn(4, 3), "aisle_kl"
        case "volatility":
            data = replace(Dataset((x := torch.randn(4, 3)).T).summary, length=3)
            model = volatility.Volatility(data)
            return model, steps.Sites(model, data), (x, torch.arange(4)), "aisle_kl"
    is_hierarchy = name == "two_level"
    groups = load_groups("table.csv", "group", "outcome", terms=["size"])
    groups = laid_out(groups, True, is_hierarchy)
    model = (TwoLevelIntercept if is_hierarchy else RandomIntercept)(groups.summary)
    proposal = (intercepts.TwoLevelProposal if is_hierarchy else intercepts.InterceptProposal)(
        model
    )
    return model, proposal, groups.train, "aisle_kl"


def write_table():
    draw = np.random.default_rng(0)
    columns = {
        "group": draw.choice(list("abcdef"), 24),
        "outcome": draw.integers(2, size=24),
        "size": draw.normal(size=24),
        "count": draw.poisson(3, 24),
        "rank": draw.integers(1, 4, 24),
        "label": draw.choice(list("xyz"), 24),
    }
    pd.DataFrame(columns).to_csv("table.csv", index=False)
    prices = np.exp(0.1 * draw.normal(size=(12, 2)).cumsum(0))
    pd.DataFrame(prices, columns=["a", "b"]).to_csv("series.csv", index=False)


def named(*names):
    return {name: name for name in names}


@check("fits", **named("vae", "linear_gaussian", "two_level"))
@check("fits", **named("two_layer", "belief_net", "mixture", "factor", "typed_factor"))
@check("fits", **named("volatility", "random_intercept"))
def fit(name, device):
    from aisle.data.rows import count, placed
    from aisle.inference.estimators.table import find_estimator
    from aisle.inference.regularisation import Regularisation
    from aisle.scores import bounds, convergence, gaps, gradients, slack, tight
    from aisle.training.engines.autograd import AutogradEngine
    from aisle.training.optimisers import OptimiserChoice
    from aisle.training.problem import Problem
    from aisle.training.schedules import StepSize

    with CPU:
        model, proposal, x, estimator = parts_of(name)
    torch.manual_seed(SEED)
    x, size = placed(x, device, torch.float32), StepSize(0.01, "cosine")
    problem = Problem(
        *(model.to(device, torch.float32), proposal.to(device, torch.float32), x),
        *(find_estimator(estimator), Regularisation(), 3, 2, min(4, count(x)), 0),
        *(OptimiserChoice("adam"), size, size),
        local_K=3 if name == "two_level" else None,
    )
    start = convergence.position(problem)
    AutogradEngine.advance([AutogradEngine(problem)], range(2))
    scores = [convergence.position(problem), convergence.is_improving(problem, start, 0)]
    quiet = lambda share: None  # noqa: E731
    with torch.no_grad():
        scores += bounds.bound_and_ess(problem, x)
        scores += [plain := bounds.log_likelihoods(problem, x, 8, quiet)]
        effort = tight.Effort(2, 3, 1, particles=8, repeats=2)
        scores += tight.tight_log_likelihoods(problem, x, effort, quiet)[1:3]
        scores += slack.checked_slack(problem, x, plain, 8, count(x), quiet)[:2]
        if name == "vae":
            scores += bounds.active_units(proposal(x)), gaps.elbos(problem, x, 2, quiet)
            scores += [bounds.score_rows(model, proposal, x, 8).to_numpy()]
    if name == "mixture":
        scores += gradients.gradient_scores(problem, 0, draws=16).values()
    return scores


GROUPED = "data.path=table.csv data.group=group data.outcome=outcome data.terms=[size]"


@check(
    "tasks",
    vae="model=vae data=table data.path=table.csv data.exclude=[group,label] D=2 model.hidden=4",
    factor="model=factor data.path=table.csv data.exclude=[group] data.types=auto",
    volatility="model=volatility data.path=series.csv",
    random_intercept=f"model=random_intercept {GROUPED}",
    two_level=f"model=two_level_intercept {GROUPED} local_K=3",
)
def sweep(overrides, device):
    """A whole run, with its exports. No config can name the stand-in, so a task is moved to it."""
    from aisle.experiment import train
    from aisle.experiment.tasks.task import Task

    build, tasks = Task.__init__, []

    def on_device(task, config):
        build(task, config)
        task.device = device
        tasks.append(task)

    with patch.object(Task, "__init__", on_device):
        row = train(*overrides.split(), "steps=2", "K=3", "evaluation_K=8", "force=true")
    assert tasks[-1].problem.device == device
    assert not tasks[-1].extras.faults, tasks[-1].extras.faults
    return row.filter(like="log_likelihood/").to_numpy(float)


SEED = 7


class Roughly(tuple):
    """Monte Carlo estimates from draws that need not be the same."""


@contextmanager
def leaving_the_generators():
    generators = torch.default_generator, stand_in.Backend.generator
    before = [generator.get_state() for generator in generators]
    yield
    for generator, state in zip(generators, before, strict=True):
        assert torch.equal(generator.get_state(), state), "It moved a generator."


def drawing_at_every_step(weights, chosen, systematic=particle_filter.systematic):
    """The CPU alone skips the draws of a step that does not resample. This makes them."""
    if chosen.is_cpu and not chosen.any():
        torch.rand(chosen.numel(), dtype=weights.dtype)
    return systematic(weights, chosen)


def compare(function, device, by_default):
    results = []
    for each in (CPU, device):
        torch.manual_seed(SEED)
        torch.set_default_device(each if by_default else None)
        try:
            with nullcontext() if each == CPU else stand_in.Working():
                results.append(function(each))
        finally:
            torch.set_default_device(None)
    tolerance = 0.15 if isinstance(results[0], Roughly) else 1e-3
    leaves = (tree_leaves(tuple(r) if isinstance(r, Roughly) else r) for r in results)
    for expected, found in zip(*leaves, strict=True):
        if expected is not None:
            pair = (torch.as_tensor(v).detach().cpu().double() for v in (found, expected))
            torch.testing.assert_close(*pair, rtol=1e-3, atol=tolerance, equal_nan=True)


def main(mode, *chosen):
    warnings.simplefilter("ignore")
    device, failures = stand_in.install(like_mps=mode == "mps"), 0
    particle_filter.systematic = drawing_at_every_step
    write_table()
    for group, checks in GROUPS.items():
        for name, function in checks.items():
            if {group, name, name.partition(":")[0]}.isdisjoint(chosen):
                continue
            start = time.process_time()
            try:
                compare(function, device, by_default=mode == "default")
            except Exception:
                failures += 1
                print(f"FAILED {name}\n{traceback.format_exc()}", flush=True)
            else:
                print(f"passed {name} in {time.process_time() - start:.1f} s", flush=True)
    return failures


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sys.exit(main(*sys.argv[1:]))
