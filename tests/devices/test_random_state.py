"""CUDA's own Python code starts here on two generators of the CPU, with its queue of seeds."""

import pyro
import pytest
import torch
from torch.distributions import HalfCauchy, Normal, constraints

import aisle
import aisle.pyro
from aisle.experiment.sweeps.from_python import separate_torch
from aisle.inference.random_state import forked_random_state

USERS_SEED = 123


@pytest.fixture(autouse=True)
def cuda_not_started(monkeypatch):
    for name, value in {
        "_initialized": False,
        "_queued_calls": [],
        "_lazy_seed_tracker": type(torch.cuda._lazy_seed_tracker)(),
        "_cudart": object(),
        "default_generators": (torch.Generator(), torch.Generator()),
        "device_count": lambda: 2,
        "current_device": lambda: 0,
    }.items():
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(torch.cuda.random, "device_count", lambda: 2)
    for name in ("_cuda_init", "_cuda_getDeviceCount"):
        monkeypatch.setattr(torch._C, name, lambda: None, raising=False)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda"))
    torch.manual_seed(USERS_SEED)


def next_draws():
    torch.cuda.init()
    return [torch.rand((), generator=each).item() for each in torch.cuda.default_generators]


def first_draws(seed):
    return 2 * [torch.rand((), generator=torch.Generator().manual_seed(seed)).item()]


def model():
    pyro.sample("z", pyro.distributions.Normal(0.0, 1.0))


CALLS = {
    "AutoProposal": lambda: aisle.AutoProposal({"tau": HalfCauchy(5.0)}),
    "infer": lambda: aisle.infer(
        lambda z: Normal(0.0, 1.0).log_prob(z["a"]),
        {"a": (constraints.real, ())},
        draws=500,
        seed=7,
    ),
    "pyro": lambda: aisle.pyro.ELBO(K=2).loss(model, model),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("call", CALLS)
def test_a_call_neither_starts_cuda_nor_replaces_its_queued_seed(call):
    CALLS[call]()
    assert not torch.cuda.is_initialized() and not torch.cuda._queued_calls
    assert next_draws() == first_draws(USERS_SEED)


@pytest.mark.parametrize("started", [False, True])
def test_each_block_draws_from_its_seed_wherever_cuda_starts(started):
    if started:
        torch.cuda.init()
    with forked_random_state(1):
        with forked_random_state(2):
            assert next_draws() == first_draws(2)
        assert next_draws() == first_draws(1)
    assert next_draws() == first_draws(USERS_SEED)


def test_a_sweep_that_starts_and_seeds_cuda_leaves_the_callers_seed():
    with separate_torch():
        torch.cuda.init()
        torch.cuda.manual_seed_all(5)
    assert next_draws() == first_draws(USERS_SEED)
