"""Meta tensors have no values, so reading one or mixing devices fails as it would stall a GPU."""

import pytest
import torch
from gaussian_problems import gaussian_problem
from workspace import write_images

from aisle.data.dataset import Dataset
from aisle.engines.autograd import AutogradEngine
from aisle.engines.problem import Problem
from aisle.inference.names import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.models.belief_net import SigmoidBeliefNet
from aisle.models.factor import Factor
from aisle.models.gaussian import Gaussian
from aisle.models.mixture import Mixture
from aisle.models.vae import VAE, TwoLayerVAE
from aisle.optimisers import StepSize
from aisle.proposals import encoders
from aisle.proposals.affine import Affine, AffineFull
from aisle.proposals.experts import Experts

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


@pytest.mark.parametrize("optimiser", ["sga", "adam"])
@pytest.mark.parametrize("pair", built_in_pairs())
@pytest.mark.parametrize("device", ["meta", pytest.param("cuda", marks=needs_gpu)])
def test_steps_stay_on_the_device_and_never_make_the_host_wait(device, pair, optimiser):
    *parts, estimator = built_in_pairs()[pair]
    size = StepSize(0.01, "cosine")
    problem = Problem(
        *(part.to(device) for part in parts),
        find_estimator(estimator),
        Regularisation(ess_target=0.8),
        *(3, 2, 4, 0),
        optimiser,
        size,
        size,
    )
    if device == "cuda":
        torch.cuda.set_sync_debug_mode("error")
    try:
        AutogradEngine(problem).advance(range(2))
    finally:
        if device == "cuda":
            torch.cuda.set_sync_debug_mode("default")
    assert {p.grad.device.type for p in problem.proposal.parameters()} == {device}


@needs_gpu
@pytest.mark.parametrize("estimator", ["iwae", "aisle_chi2", "rws"])
def test_cuda_gives_the_cpus_gradient(monkeypatch, estimator):
    noise = torch.randn(7, 25, 5, 3).double()
    monkeypatch.setattr(
        torch.distributions.Normal, "rsample", lambda q, _: q.loc + q.scale * noise.to(q.loc)
    )
    problem = gaussian_problem(estimator, ess_target=0.8)
    on_cpu = AutogradEngine(problem).sample_gradient(0)
    problem.model.cuda(), problem.proposal.cuda()
    problem.x = problem.x.cuda()
    torch.testing.assert_close(
        AutogradEngine(problem).sample_gradient(0), on_cpu, check_device=False
    )


@needs_gpu
def test_whole_runs_on_cuda(workspace):
    workspace.train("engine=autograd D=2 replicates=8 steps=200")
    workspace.train(f"model=vae D=2 steps=20 {write_images()}")
    study, vae = workspace.runs()
    assert study.params["device"] == vae.params["device"] == "cuda"
    assert study.metrics["b_error/median"] < 0.05 and vae.metrics["log_likelihood/test"] < 0
