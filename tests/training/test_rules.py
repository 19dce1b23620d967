"""Any estimator, and any schedule, takes the same steps on the fused engine as on autograd."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from gaussian_problems import gaussian_problem, parameters

import aisle
from aisle.errors import InputError
from aisle.inference.estimators import catalogue as c
from aisle.inference.estimators.table import find_estimator
from aisle.inference.regularisation import Regularisation
from aisle.models.gaussian import Gaussian
from aisle.proposals.affine import Affine
from aisle.streams import Stream
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.choice import why_not_fused
from aisle.training.engines.fused.engine import FusedEngine
from aisle.training.engines.fused.gpu import EmulatedCard
from aisle.training.engines.rule_probe import refuse_state
from aisle.training.optimisers import OptimiserChoice
from aisle.training.problem import StepSettings

OWN = aisle.Estimator("own", path=lambda w: w.normalised**2, score=lambda w: 0.01 * w.log.tanh())
ESTIMATORS = [
    *map(find_estimator, ("exclusive_kl", "elbo", "reinforce", "vimco")),
    *(
        make(dreg)
        for dreg in (False, True)
        for make in (
            lambda dreg: c.piwae(2, dreg),
            lambda dreg: c.miwae(2, dreg),
            lambda dreg: c.ciwae(0.3, dreg),
            lambda dreg: c.vr_iwae(0.5, dreg),
            c.jackknife,
        )
    ),
    c.dreg_alpha(0.3),
    c.ovis(0.5),
    c.tvo([0, 0.1, 1]),
    c.grouped("vimco", 2),
    OWN,
    replace(find_estimator("rws"), name="replaced", score=lambda w: w.normalised**3),
    replace(find_estimator("iwae"), name="not_plain", path_over_weight=lambda w: w.normalised),
    aisle.Estimator("underflowing", score=lambda w: (w.normalised + 1e-300).log() / 1000),
    aisle.Estimator("expanded", path=lambda w: w.normalised[:1].expand_as(w.log)),
]
every_estimator = pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: e.name)


def steps_apart(replay, make, processor=1):
    fused, autograd = make(), make()
    FusedEngine.advance([FusedEngine(fused, processor, mixed=False)], range(10))
    replay(range(10))
    AutogradEngine.advance([AutogradEngine(autograd)], range(10))
    assert (parameters(fused) != parameters(make())).any()
    return (parameters(fused) - parameters(autograd)).abs().max()


def obstacle(estimator):
    return why_not_fused(Gaussian, False, Affine, estimator, OptimiserChoice("adam"))


@every_estimator
@pytest.mark.slow_after(6)
@pytest.mark.parametrize(
    "settings",
    [{}, {"ess_target": 0.8, "optimiser": "sga", "correlated": False}],
    ids=["standard", "regularised"],
)
class TestEveryEstimator:
    def test_ten_float64_steps_agree(self, replay, estimator, settings):
        assert obstacle(estimator).gpu_only
        assert steps_apart(replay, lambda: gaussian_problem(estimator, K=8, **settings)) < 1e-8

    def test_mixed_gradients_agree(self, replay, estimator, settings):
        problem = gaussian_problem(estimator, K=8, **settings)
        fused, autograd = FusedEngine(problem, 1, mixed=True), AutogradEngine(problem)
        replay(range(10))
        for step in range(10):
            mixed, exact = (
                torch.cat([g.flatten(1) for g in e.sample_gradients([e], step)[0].values()], 1)
                for e in (fused, autograd)
            )
            assert ((mixed - exact).norm(dim=1) < 1e-3 * exact.norm(dim=1)).all()
            fused.advance([fused], range(step, step + 1))


# jackknife_dreg has p = 0 at equal weights, so its gradient here is below either engine's rounding.
@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    "estimator", [e for e in ESTIMATORS if e.name != "jackknife_dreg"], ids=lambda e: e.name
)
def test_mixed_gradient_keeps_its_relative_accuracy_near_the_optimum(replay, estimator):
    problem = gaussian_problem(estimator, K=8, correlated=False)
    with torch.no_grad():
        optimum = (torch.eye(3) / 2, problem.model.mu / 2, torch.tensor(0.5).double().log() / 2)
        for parameter, best in zip(problem.proposal.parameters(), optimum, strict=True):
            parameter.mul_(1e-9).add_(best)
    fused = FusedEngine.sample_gradients([FusedEngine(problem, 1, mixed=True)], 0)[0]
    replay([0])
    for name, exact in AutogradEngine.sample_gradients([AutogradEngine(problem)], 0)[0].items():
        assert (fused[name] - exact).norm() < 1e-4 * exact.norm()


@pytest.mark.slow_after(3)
@pytest.mark.parametrize(
    "settings",
    [
        {"K": 1, "exponent": 0.5},
        {"K": 2, "D": 1, "ess_target": 1},
        {"K": 100, "D": 5, "replicates": 17, "exponent": 0.3},  # several tiles to a batch
        {"batch_size": 4, "variance": 2 / 3, "replicates": 35},
        {"exponent": 0.5, "regularise": "proposal"},
    ],
    ids=str,
)
@pytest.mark.parametrize("estimator", ["reinforce", c.vr_iwae(0.5, True)], ids=["score", "path"])
def test_other_settings_agree(replay, estimator, settings):
    assert steps_apart(replay, lambda: gaussian_problem(estimator, **settings)) < 1e-8


KL, PLAIN = find_estimator("aisle_chi2"), Regularisation()
SCHEDULES = {
    "K": lambda step: StepSettings(1 + step // 3, KL, Regularisation(0.8)),
    "exponent": lambda step: StepSettings(7, KL, Regularisation(exponent=min(1, step / 9))),
    "ess_target": lambda step: StepSettings(7, KL, Regularisation(1 / (1 + step))),
    "argument": lambda step: StepSettings(2 + step // 4, c.vr_iwae(1 / (1 + step)), PLAIN),
    "estimator": lambda step: StepSettings(7, (KL, OWN, find_estimator("rws"))[step % 3], PLAIN),
}


def scheduled(name, **settings):
    problem = gaussian_problem(**settings)
    problem.schedule = SCHEDULES[name]
    return problem


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_agrees(replay, name):
    assert steps_apart(replay, lambda: scheduled(name)) < 1e-8
    problem = scheduled(name)
    fused = FusedEngine.summarise_weights([FusedEngine(problem, 1, mixed=False)], 5)
    replay([5], Stream.EVALUATION)
    torch.testing.assert_close(
        fused, AutogradEngine.summarise_weights([AutogradEngine(problem)], 5)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["K", "exponent"])
def test_a_gpu_follows_a_schedule(replay, name):
    assert steps_apart(replay, lambda: scheduled(name), EmulatedCard()) < 1e-8


@pytest.mark.slow
def test_numbers_ignore_the_group_the_threads_and_where_a_run_resumes():
    def problems():
        plain = [gaussian_problem(e, K=7, replicates=200) for e in ("iwae", "vimco", OWN, OWN)]
        return plain + [scheduled(name, replicates=200) for name in SCHEDULES]

    alone, together = problems(), problems()
    for problem in alone:
        FusedEngine.advance([FusedEngine(problem, 1, mixed=True)], range(12))
    for span in (range(5), range(5, 12)):
        FusedEngine.advance([FusedEngine(problem, 3, mixed=True) for problem in together], span)
    for one, other in zip(alone, together, strict=True):
        assert torch.equal(parameters(one), parameters(other))


def test_a_rule_that_raises_leaves_its_whole_group_as_it_was():
    problems = [gaussian_problem(), gaussian_problem(OWN)]
    group, start = [FusedEngine(p, 2, mixed=True) for p in problems], parameters(problems[0])
    broken = aisle.Estimator("broken", score=lambda w: 1 / 0)
    problems[1].schedule = lambda step: StepSettings(7 + step, broken if step else OWN, PLAIN)
    with pytest.raises(ZeroDivisionError):
        FusedEngine.advance(group, range(3))
    assert all(torch.equal(parameters(problem), start) for problem in problems)


@pytest.mark.parametrize("estimator", ["vimco", "exclusive_kl", c.jackknife()])
def test_a_diverged_replicate_leaves_the_others_alone(estimator):
    healthy, broken = gaussian_problem(estimator), gaussian_problem(estimator)
    broken.proposal.c.data[2] = 1000
    for problem in (healthy, broken):
        FusedEngine.advance([FusedEngine(problem, 1, mixed=True)], range(5))
    assert parameters(broken)[2].isnan().any()
    assert torch.equal(parameters(broken)[[0, 1, 3, 4]], parameters(healthy)[[0, 1, 3, 4]])


def late_switch():
    calls = itertools.count()
    return lambda w: w.normalised ** (1 if next(calls) < 10**6 else 2)


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda w: w.log - w.log.mean(), "each observation apart"),
        (lambda w: w.log - w.log.mean(1, keepdim=True), "each observation apart"),
        (lambda w: w.log.clamp(max=w.log.amax(2, keepdim=True) - 1), "each observation apart"),
        (lambda w: w.normalised / w.log.shape[1], "each observation apart"),
        (lambda w: w.normalised * torch.rand_like(w.log), "called again"),
        (lambda w: w.normalised * torch.ones(25, 1), "RuntimeError"),
    ],
)
def test_a_rule_that_cannot_run_in_tiles_is_kept_from_the_kernel(rule, reason):
    estimator = aisle.Estimator("mine", score=rule)
    found = obstacle(estimator)
    assert reason in found.reason and found.is_surprising and not found.gpu_only
    with pytest.raises(InputError, match=reason):
        FusedEngine(gaussian_problem(estimator), 1, mixed=True)


def test_a_sleep_phase_is_kept_from_the_kernel():
    assert "sleep phase" in obstacle(c.sleep().wake).reason


def test_a_count_of_calls_is_found_in_an_array_or_a_class():
    calls = np.zeros(1)

    def in_array(w):
        calls[0] += 1
        return w.normalised ** (1 + (calls[0] > 1000))

    class InClass:
        calls = 0

        def __call__(self, w):
            type(self).calls += 1
            return w.normalised ** (1 + (self.calls > 1000))

    for rule in (in_array, InClass(), late_switch()):
        with pytest.raises(InputError, match="keeps state"):
            refuse_state(aisle.Estimator("counting", path=rule), 10)
    refuse_state(aisle.Estimator("noisy", score=lambda w: torch.rand_like(w.log)), 10)


def test_an_object_without_state_is_fused():
    @dataclass(frozen=True)
    class Power:
        power: float

        def __call__(self, w):
            return w.normalised**self.power

    class Squashed(torch.nn.Tanh):
        def forward(self, w):
            return super().forward(w.normalised)

    for rule in (Power(2), Squashed()):
        assert obstacle(aisle.Estimator("stateless", path=rule)).gpu_only
