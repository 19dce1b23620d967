"""A compiled loss gives the right gradient, compiles once, and gives way to eager code."""

from dataclasses import replace

import pytest
import torch
from oracle import explicit_gradient, flat
from torch import nn
from torch.distributions import Independent, Normal

import aisle
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.inference.torch_compat import graphs_compiled
from aisle.training.engines import compiled
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import Problem
from aisle.training.schedules import StepSize

STEPS = 12


@pytest.fixture(autouse=True)
def no_cpp(monkeypatch):
    monkeypatch.setattr(compiled, "BACKEND", "aot_eager")  # it traces both passes as inductor does


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.decoder = nn.Linear(2, 3)

    def log_joint(self, z, x):
        return -0.5 * (z.square().sum(-1) + (x - self.decoder(z).tanh()).square().sum(-1))


class Proposal(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(3, 4)

    def forward(self, x):
        mean, log_scale = self.encoder(x).chunk(2, -1)
        return Independent(Normal(mean, log_scale.exp()), 1)


class Branching(Model):
    def log_joint(self, z, x):
        return super().log_joint(z, x) * (2 if z.sum() > 0 else 1)


class Counting(Model):
    calls = 0

    def log_joint(self, z, x):
        self.calls += 1
        return super().log_joint(z, x) * (1 + 1 / self.calls)


class Miscompiled(Model):
    def log_joint(self, z, x):
        return super().log_joint(z, x) * (2 if torch.compiler.is_compiling() else 1)


class Refusing(Model):
    def log_joint(self, z, x):
        if torch.compiler.is_compiling():
            raise ValueError("eager only")
        return super().log_joint(z, x)


class Picky(Model):
    """It cannot take a row that starts with 10 or more."""

    def log_joint(self, z, x):
        return super().log_joint(z, x) + torch.zeros(10).index_select(0, x[:, 0].abs().long())


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, value):
        return value.clone()

    @staticmethod
    def backward(ctx, gradient):
        return -3 * gradient


class Stateful(Model):
    """It has a backward pass of its own, a hook, noise and a buffer that each step changes."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))
        self.decoder.register_forward_hook(lambda module, inputs, output: 2 * output)

    def log_joint(self, z, x):
        self.calls += 1
        x = nn.functional.dropout(x, 0.3) / self.calls
        return super().log_joint(z, x) + Reversed.apply(z).sin().sum(-1)


def problem(model=Model, estimator="iwae_dreg", seed=0, rate=0.01, **weights):
    torch.manual_seed(seed)
    x, size = torch.randn(3, 3).double(), StepSize(rate, "constant")
    parts = model().double(), Proposal().double(), x, find_estimator(estimator)
    adam = OptimiserChoice("adam")
    return Problem(*parts, Regularisation(**weights), 4, STEPS, 3, seed, adam, size, size)


def started(problem, compile=True):
    engine, notes = AutogradEngine(problem), []
    if compile:
        engine.compile(notes.append)
    torch.manual_seed(1)
    return engine, notes


def trained(problem, compile=True):
    engine, notes = started(problem, compile)
    engine.advance([engine], range(STEPS))
    return flat(problem.modules.parameters()), notes


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("estimator", "weights"),
    [
        ("iwae_dreg", {}),
        ("iwae", {}),
        ("rws", {}),
        ("vimco", {}),
        ("aisle_kl", {"exponent": 0.5, "regularise": "proposal"}),
    ],
)
def test_the_compiled_gradient_is_the_definitions(estimator, weights):
    p = problem(estimator=estimator, **weights)
    parameters, q = list(p.modules.parameters()), p.proposal(p.x)
    engine, notes = started(p)
    exact = explicit_gradient(
        lambda z: p.model.log_joint(z, p.x),
        q.log_prob,
        q.rsample((p.K,)),
        parameters,
        estimator,
        exponent=weights.get("exponent", 1.0),
        raw_theta=bool(weights),
    )
    torch.manual_seed(1)
    engine.advance([engine], range(1))
    torch.testing.assert_close(flat(each.grad for each in parameters), exact)
    assert not notes


@pytest.mark.slow
def test_a_models_own_backward_hook_noise_and_buffer_work_as_they_do_eagerly():
    parameters, notes = trained(p := problem(Stateful))
    torch.testing.assert_close(parameters, trained(problem(Stateful), compile=False)[0])
    assert p.model.calls == STEPS and not notes


def test_cells_that_differ_in_seed_or_rate_compile_once():
    trained(problem())
    graphs = graphs_compiled()
    parameters, notes = trained(problem(seed=1, rate=0.1))
    assert graphs_compiled() == graphs > 0 and not notes
    torch.testing.assert_close(parameters, trained(problem(seed=1, rate=0.1), compile=False)[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        lambda step: {"K": 1 + step},
        lambda step: {"regularisation": Regularisation(exponent=step / STEPS)},
        lambda step: {"regularisation": Regularisation(0.9 - step / 20, regularise="proposal")},
        lambda step: {"estimator": aisle.estimators.vr_iwae(step / STEPS, dreg=True)},
    ],
)
def test_a_schedule_is_followed_without_recompiling(change):
    def scheduled():
        fixed = problem()
        return replace(fixed, schedule=lambda step: fixed.at(step)._replace(**change(step)))

    engine, notes = started(scheduled())
    graphs = graphs_compiled()
    engine.advance([engine], range(STEPS))
    assert graphs_compiled() == graphs > 0 and not notes
    eager, _ = trained(scheduled(), compile=False)
    torch.testing.assert_close(flat(engine.problem.modules.parameters()), eager)


@pytest.mark.slow_after(1)
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (Branching, "branching"),
        (Counting, "compiled anew"),
        (Miscompiled, "differs from"),
        (Refusing, "eager only"),
    ],
)
def test_an_unfit_model_says_why_and_gets_the_eager_numbers(model, reason):
    parameters, (note,) = trained(problem(model))
    assert reason in note and "\n" not in note
    assert torch.equal(parameters, trained(problem(model), compile=False)[0])


@pytest.mark.slow
def test_a_models_own_error_is_raised_as_it_is_before_or_during_training():
    engine, notes = started(p := problem(Picky))
    p.x[0, 0] = 10
    with pytest.raises(IndexError, match="out of range") as raised:
        engine.advance([engine], range(1))
    assert raised.traceback[-1].name == "log_joint"
    with pytest.raises(IndexError, match="out of range"):
        started(p)
    assert not notes


@pytest.mark.slow
def test_batches_of_ever_new_shapes_end_the_compiling(monkeypatch):
    monkeypatch.setattr(compiled, "MOST_RECOMPILES", 0)
    engine, notes = started(p := problem())
    p.x, p.batch_size = torch.randn(7, 3).double(), 7
    engine.advance([engine], range(2))
    assert notes == ["This cell goes on without compile=true: it keeps recompiling."]


def test_compiling_leaves_torchs_settings_as_they_were():
    mode = torch.get_deterministic_debug_mode()
    with pytest.raises(ValueError, match="scale"):
        Normal(0.0, -1.0)
    trained(problem())
    assert torch.get_deterministic_debug_mode() == mode
    with pytest.raises(ValueError, match="scale"):
        Normal(0.0, -1.0)
