"""Meta tensors have no values, so reading one or mixing devices fails as it would stall a GPU."""

from collections import Counter
from dataclasses import replace
from functools import partial

import pytest
import torch
from gaussian_problems import gaussian_problem
from torch.utils._python_dispatch import TorchDispatchMode
from workspace import write_images

from aisle.data.dataset import Dataset
from aisle.inference.estimators.table import find_estimator
from aisle.inference.guards import invalid_draws as draw_guard
from aisle.inference.guards import point_mass
from aisle.inference.posterior.importance import posterior
from aisle.inference.regularisation import Regularisation
from aisle.inference.sequences.estimate import estimate_sequence
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.factor import Factor
from aisle.models.gaussian import Gaussian
from aisle.models.linear_gaussian import LinearGaussian
from aisle.models.mixture import Mixture
from aisle.models.vae import VAE, TwoLayerVAE
from aisle.models.volatility import Volatility
from aisle.proposals import encoders
from aisle.proposals.affine import Affine, AffineFull
from aisle.proposals.experts import Experts
from aisle.proposals.steps import Bootstrap, Lookahead, Sites
from aisle.scores.bounds import GPU_BYTES, _bytes_per_row, split_rows
from aisle.training.devices import deterministic_cuda
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.kinds import kind_of
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")


def built_in_pairs():
    x = torch.rand(12, 4).round()
    data, study = Dataset(x).summary, torch.randn(12, 1, 2).double()
    two, net, mixture = TwoLayerVAE(data, 2, 3, 4), SigmoidBeliefNet(data, 3), Mixture()
    return {
        "affine": (Gaussian(2, 1, 0, learn=True), Affine(2, 1, 0), study, "iwae"),
        "affine_full": (Gaussian(2, 1, 0), AffineFull(2, 1, 0), study, "rws_dreg"),
        "vae": (VAE(data, 2, 4), encoders.Encoder(data, 2, 4), x, "exclusive_kl"),
        "two_layer": (two, encoders.TwoLayerEncoder(two, data, 2, 4), x, "iwae_dreg"),
        "belief_net": (net, encoders.BinaryEncoder(net, data, 3), x, "vimco"),
        "mixture": (mixture, encoders.ComponentEncoder(mixture), x[:, :1], "rws"),
        "factor": (Factor(data, 2), Experts(data, 2), x, "aisle_kl"),
    }


def problem_on(device, *parts, estimator, optimiser="adam"):
    size = StepSize(0.01, "cosine")
    return Problem(
        *(part.to(device) for part in parts),
        find_estimator(estimator),
        Regularisation(ess_target=0.8),
        *(3, 2, 4, 0),
        OptimiserChoice(optimiser),
        size,
        size,
    )


class Watch(TorchDispatchMode):
    """The operations, the largest tensor made, and those that CUDA does in no fixed order."""

    def __init__(self):
        super().__init__()
        self.largest, self.unordered, self.calls = 0, [], Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__.rstrip("_")
        self.calls[str(func)] += 1
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.largest = max(self.largest, result.nbytes)
        lone_scan = name in ("cumsum", "logcumsumexp") and result.numel() == result.size(args[1])
        if lone_scan or (name == "scatter_add" and args[2].size(args[1]) > 1):
            self.unordered.append(name)
        return result


@pytest.mark.parametrize("optimiser", ["sga", "adam"])
@pytest.mark.parametrize("pair", built_in_pairs())
@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=needs_gpu)])
@pytest.mark.slow_after(4)
def test_steps_stay_on_the_device_and_never_make_the_host_wait(
    monkeypatch, device, pair, optimiser
):
    monkeypatch.setattr(draw_guard, "_gpu_in_use", lambda: True)
    monkeypatch.setattr(draw_guard, "_on_gpu", lambda _: True)
    *parts, estimator = built_in_pairs()[pair]
    problem = problem_on(device, *parts, estimator=estimator, optimiser=optimiser)
    if device == "meta":  # unlike a GPU, it has no random state for a draw to change
        monkeypatch.setattr(point_mass, "has_drawn_since", lambda _: True)
    if device == "cuda":
        torch.cuda.set_sync_debug_mode("error")
    try:
        with deterministic_cuda():
            AutogradEngine.advance([AutogradEngine(problem)], range(2))
    finally:
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    assert {p.grad.device.type for p in problem.proposal.parameters()} == {device}


def volatility(length, device="cpu"):
    values = torch.randn(2, length)
    data = replace(Dataset(values.T).summary, length=length)
    model = Volatility(data)
    return model, Sites(model, data).to(device), (values.to(device), torch.arange(2, device=device))


@pytest.mark.parametrize("estimator", ["aisle_kl", "rws", "iwae"])
@pytest.mark.parametrize("pair", ["sites", "lookahead", "bootstrap"])
def test_a_filter_never_makes_the_host_wait(pair, estimator):
    model, proposal, x = volatility(3, "meta")
    if pair != "sites":
        model, x = LinearGaussian(3), x[0]
        proposal = Lookahead(model) if pair == "lookahead" else Bootstrap()
    model.to("meta"), proposal.to("meta")
    with Watch() as watch:
        kind_of(model).estimate(model, proposal, x, K=3, estimator=estimator).loss.backward()
    assert all(parameter.grad.is_meta for parameter in model.parameters())
    # This sampler reads its smallest scale on every device but meta.
    assert not watch.calls["aten.normal.Tensor_Tensor"]


def test_volatilitys_dynamics_are_computed_once_for_all_steps():
    model, proposal, x = volatility(6)

    def gradients(estimate):
        torch.manual_seed(0)
        return torch.autograd.grad(estimate().loss, list(model.parameters()))

    with Watch() as watch:
        once = gradients(lambda: kind_of(model).estimate(model, proposal, x, K=3))
    assert watch.calls["aten.tanh.default"] == 2  # for the model, and for the proposal
    functions = partial(model.transition, x=x), partial(model.log_likelihood, x=x)
    each_step = gradients(lambda: estimate_sequence(*functions, proposal(x), length=6, K=3))
    torch.testing.assert_close(once, each_step)


@pytest.mark.parametrize("pair", ["mixture", "belief_net"])
def test_discrete_models_add_in_a_fixed_order_off_the_cpu(pair):
    model, proposal, x, _ = built_in_pairs()[pair]
    problem = problem_on("meta", model, proposal, x, estimator="vimco")
    with Watch() as watch:
        problem.estimate(problem.x[:1]).loss.backward()
    assert not watch.unordered


@pytest.mark.parametrize("hidden", [20, 2000])
def test_scoring_pieces_follow_the_models_width_off_the_cpu_only(hidden):
    x = torch.rand(50_000, 4)
    data = Dataset(x[:10]).summary
    parts = VAE(data, 2, hidden), encoders.Encoder(data, 2, hidden), x
    assert len(split_rows(problem_on("cpu", *parts, estimator="iwae"), x, 250)[0]) == 262
    problem = problem_on("meta", *parts, estimator="iwae")
    rows = split_rows(problem, problem.x, 250)[0]
    with Watch() as watch:
        posterior(lambda z: problem.model.log_joint(z, rows), problem.proposal(rows), K=250)
    assert GPU_BYTES / 16 < watch.largest < GPU_BYTES / 2


def test_sizing_the_pieces_leaves_the_random_stream_alone():
    *parts, estimator = built_in_pairs()["belief_net"]
    problem, state = problem_on("cpu", *parts, estimator=estimator), torch.get_rng_state()
    assert _bytes_per_row(problem, problem.x[:1], 250) > 250 * 4 * 4
    assert torch.equal(torch.get_rng_state(), state)


@needs_gpu
@pytest.mark.parametrize("pair", built_in_pairs())
def test_one_seed_gives_the_same_bits_on_cuda(pair):
    def trained():
        torch.manual_seed(0)
        *parts, estimator = built_in_pairs()[pair]
        problem = problem_on("cuda", *parts, estimator=estimator)
        with deterministic_cuda():
            AutogradEngine.advance([AutogradEngine(problem)], range(2))
        return [*problem.model.parameters(), *problem.proposal.parameters()]

    torch.testing.assert_close(trained(), trained(), rtol=0, atol=0)


@needs_gpu
@pytest.mark.parametrize("pair", ["mixture", "belief_net"])
def test_a_diverged_proposal_leaves_cuda_usable(pair):
    *parts, estimator = built_in_pairs()[pair]
    problem = problem_on("cuda", *parts, estimator=estimator)
    for parameter in problem.proposal.parameters():
        parameter.data.fill_(torch.nan)
    assert problem.estimate(problem.x).loss.isnan()
    torch.cuda.synchronize()


@needs_gpu
@pytest.mark.parametrize("estimator", ["iwae", "aisle_chi2", "rws"])
def test_cuda_gives_the_cpus_gradient(monkeypatch, estimator):
    noise = torch.randn(7, 25, 5, 3).double()
    monkeypatch.setattr(
        torch.distributions.Normal, "rsample", lambda q, _: q.loc + q.scale * noise.to(q.loc)
    )
    problem = gaussian_problem(estimator, ess_target=0.8)
    on_cpu = AutogradEngine.sample_gradients([AutogradEngine(problem)], 0)[0]
    problem.model.cuda(), problem.proposal.cuda()
    problem.x = problem.x.cuda()
    torch.testing.assert_close(
        AutogradEngine.sample_gradients([AutogradEngine(problem)], 0)[0], on_cpu, check_device=False
    )


@needs_gpu
def test_whole_runs_on_cuda(workspace):
    workspace.train("engine=autograd D=2 replicates=8 steps=200")
    workspace.train(f"model=vae D=2 steps=20 {write_images()}")
    study, vae = workspace.runs()
    assert study.params["device"] == vae.params["device"] == "cuda"
    assert study.metrics["b_error/median"] < 0.05 and vae.metrics["log_likelihood/test"] < 0
