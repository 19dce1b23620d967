"""Autocast, accumulation, torch.compile and DistributedDataParallel."""

import os

import pytest
import torch
from oracle import Replayed, explicit_gradient, flat
from torch import nn

import aisle

K = 4
ESTIMATORS = ["iwae", "iwae_dreg", "rws", "exclusive_kl"]


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.encoder = nn.Linear(3, 4)
        self.decoder = nn.Sequential(nn.Linear(2, 5), nn.Tanh(), nn.Linear(5, 3))

    def pieces(self, x, noise):
        mean, log_scale = self.encoder(x).chunk(2, -1)

        def log_joint(z):
            return -0.5 * (z**2).sum(-1) - 0.5 * ((self.decoder(z) - x) ** 2).sum(-1)

        return log_joint, Replayed(mean, log_scale.exp(), noise)

    def forward(self, x, noise, estimator):
        return aisle.estimate(*self.pieces(x, noise), K=K, estimator=estimator).loss

    def gradient(self):
        return flat(p.grad for p in self.parameters())


def batch():
    generator = torch.Generator().manual_seed(1)
    return torch.randn(6, 3, generator=generator), torch.randn(K, 6, 2, generator=generator)


def expected(estimator):
    model = Autoencoder()
    log_joint, q = model.pieces(*batch())
    return explicit_gradient(log_joint, q.log_prob, q.rsample(()), [*model.parameters()], estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(("autocast", "tolerance"), [(False, 1e-5), (True, 0.05)])
def test_float32_and_bfloat16_autocast(estimator, autocast, tolerance):
    model, (x, noise) = Autoencoder().float(), batch()
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        loss = model(x.float(), noise.float(), estimator)
    loss.backward()
    assert loss.dtype == torch.float32
    assert (model.gradient() - expected(estimator)).norm() < tolerance * expected(estimator).norm()


def test_weights_are_float32_even_if_everything_else_is_bfloat16():
    q = torch.distributions.Normal(torch.zeros(3, dtype=torch.bfloat16, requires_grad=True), 1.0)
    result = aisle.estimate(lambda z: -(z**2), q, K=K, ess_target=0.8)
    result.loss.backward()
    assert {result.log_weights.dtype, result.exponent.dtype, result.ess.dtype} == {torch.float32}


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_gradient_accumulation(estimator):
    model, (x, noise) = Autoencoder(), batch()
    for rows in (slice(3), slice(3, 6)):
        (model(x[rows], noise[:, rows], estimator) / 2).backward()
    torch.testing.assert_close(model.gradient(), expected(estimator))


@pytest.mark.parametrize("part", ["whole", "networks"])
@pytest.mark.slow
@pytest.mark.usefixtures("unvalidated")
def test_torch_compile(part):
    torch.compiler.reset()
    model, graphs = Autoencoder(), []
    # aot_eager traces forward and backward as the default backend does, but needs no C++ compiler.
    backend = torch._dynamo.lookup_backend(os.environ.get("AISLE_TEST_BACKEND", "aot_eager"))

    def counting(graph, inputs):
        graphs.append(graph)
        return backend(graph, inputs)

    if part == "networks":
        model.encoder = torch.compile(model.encoder, backend=counting)
        model.decoder = torch.compile(model.decoder, backend=counting)
    step = torch.compile(model, backend=counting) if part == "whole" else model
    for estimator in ESTIMATORS:
        model.zero_grad()
        step(*batch(), estimator).backward()
        torch.testing.assert_close(model.gradient(), expected(estimator))
    assert len(graphs) >= (2 if part == "networks" else 1)


def test_autocast_leaves_the_weights_accurate():
    with torch.autocast("cpu", torch.bfloat16):
        mean, log_scale = nn.Linear(3, 100).float()(torch.randn(4, 3).float()).chunk(2, -1)
        q = torch.distributions.Independent(torch.distributions.Normal(mean, log_scale.exp()), 1)
        exact = torch.distributions.Normal(
            q.mean.detach().float(), q.base_dist.scale.detach().float()
        )
        result = aisle.estimate(lambda z: exact.log_prob(z).sum(-1), q, K=K)
    assert result.log_weights.abs().max() < 1e-4


def _distributed_worker(rank, folder):
    torch.set_default_dtype(torch.float64)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if os.uname().sysname == "Linux" else "lo0")
    torch.distributed.init_process_group("gloo", f"file://{folder}/group", rank=rank, world_size=2)
    model, (x, noise), rows = Autoencoder(), batch(), slice(3 * rank, 3 * rank + 3)
    wrapped, gradients = nn.parallel.DistributedDataParallel(model), {}
    for estimator in ESTIMATORS:
        model.zero_grad()
        wrapped(x[rows], noise[:, rows], estimator).backward()
        gradients[estimator] = model.gradient()
    torch.save(gradients, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_distributed_data_parallel(tmp_path):
    torch.multiprocessing.spawn(_distributed_worker, (tmp_path,), nprocs=2)
    for rank in range(2):
        for estimator, gradient in torch.load(tmp_path / f"{rank}.pt").items():
            torch.testing.assert_close(gradient, expected(estimator))
