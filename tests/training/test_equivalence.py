"""Fed the same noise, the closed-form kernel and autograd take the same steps."""

import pytest
import torch
from gaussian_problems import gaussian_problem, parameters

from aisle.inference.estimators.table import TABLE
from aisle.streams import Stream
from aisle.training.engines.autograd import AutogradEngine
from aisle.training.engines.fused.engine import FusedEngine

NAMES = [estimator.name for estimator in TABLE]


def ten_steps_apart(replay, **settings):
    fused, autograd = gaussian_problem(**settings), gaussian_problem(**settings)
    FusedEngine.advance([FusedEngine(fused, 1, mixed=False)], range(10))
    replay(range(10))
    AutogradEngine.advance([AutogradEngine(autograd)], range(10))
    assert (parameters(fused) != parameters(gaussian_problem(**settings))).any()
    return (parameters(fused) - parameters(autograd)).abs().max()


@pytest.mark.parametrize("correlated", [False, True])
@pytest.mark.parametrize("ess_target", [None, 0.8])
@pytest.mark.parametrize("optimiser", ["sga", "adam"])
@pytest.mark.parametrize("estimator", NAMES)
class TestEveryCell:
    def test_ten_float64_steps_agree(self, replay, estimator, optimiser, ess_target, correlated):
        settings = {"optimiser": optimiser, "ess_target": ess_target, "correlated": correlated}
        assert ten_steps_apart(replay, estimator=estimator, **settings) < 1e-8

    def test_ten_mixed_gradients_agree(self, replay, estimator, optimiser, ess_target, correlated):
        # Step by step, because rws_dreg's trajectories are chaotic: in float64 too, a change of
        # 1e-7 in the start grows past 0.01 within ten steps.
        problem = gaussian_problem(
            estimator, optimiser, correlated=correlated, ess_target=ess_target
        )
        fused, autograd = FusedEngine(problem, 1, mixed=True), AutogradEngine(problem)
        replay(range(10))
        for step in range(10):
            mixed, exact = (
                torch.cat(
                    [g.flatten(1) for g in engine.sample_gradients([engine], step)[0].values()], 1
                )
                for engine in (fused, autograd)
            )
            assert ((mixed - exact).norm(dim=1) < 1e-3 * exact.norm(dim=1)).all()
            fused.advance([fused], range(step, step + 1))


@pytest.mark.parametrize(
    "settings",
    [
        {"K": 1, "estimator": "iwae"},
        {"K": 1, "estimator": "aisle_chi2", "ess_target": 0.8},
        {"K": 2, "D": 1, "ess_target": 0.8},
        {"K": 100, "D": 10, "replicates": 17, "ess_target": 0.3},
        {"K": 10, "D": 10, "replicates": 64, "estimator": "rws_dreg", "optimiser": "sga"},
        {"batch_size": 4},
        {"variance": 2 / 3, "optimiser": "sga"},
        {"variance": 2 / 3},
        {"exponent": 0.5},
        {"ess_target": 1},
    ],
    ids=str,
)
def test_other_settings_agree(replay, settings):
    assert ten_steps_apart(replay, **settings) < 1e-8


@pytest.mark.parametrize("ess_target", [None, 0.8])
def test_weight_summaries_agree(replay, ess_target):
    problem = gaussian_problem(ess_target=ess_target)
    fused = FusedEngine.summarise_weights([FusedEngine(problem, 1, mixed=False)], 3)[0]
    replay([3], Stream.EVALUATION)
    torch.testing.assert_close(
        fused, AutogradEngine.summarise_weights([AutogradEngine(problem)], 3)[0]
    )


@pytest.mark.parametrize("ess_target", [None, 0.8])
@pytest.mark.parametrize("estimator", NAMES)
def test_mixed_gradient_keeps_its_relative_accuracy_near_the_optimum(replay, estimator, ess_target):
    problem = gaussian_problem(estimator, correlated=False, ess_target=ess_target)
    with torch.no_grad():
        optimum = (torch.eye(3) / 2, problem.model.mu / 2, torch.tensor(0.5).double().log() / 2)
        for parameter, best in zip(problem.proposal.parameters(), optimum, strict=True):
            parameter.mul_(1e-9).add_(best)
    fused = FusedEngine.sample_gradients([FusedEngine(problem, 1, mixed=True)], 0)[0]
    replay([0])
    for name, exact in AutogradEngine.sample_gradients([AutogradEngine(problem)], 0)[0].items():
        assert (fused[name] - exact).norm() < 1e-4 * exact.norm()


def test_a_run_can_change_engine_midway(replay):
    whole, halves = gaussian_problem(), gaussian_problem()
    FusedEngine.advance([FusedEngine(whole, 1, mixed=False)], range(9))
    replay([0, 1, 2, 6, 7, 8])
    AutogradEngine.advance([AutogradEngine(halves)], range(3))
    FusedEngine.advance([FusedEngine(halves, 1, mixed=False)], range(3, 6))
    AutogradEngine.advance([AutogradEngine(halves)], range(6, 9))
    torch.testing.assert_close(parameters(halves), parameters(whole), atol=1e-8, rtol=0)


def test_fused_numbers_ignore_threads_chunks_and_other_replicates():
    def run(threads, replicates, spans):
        problem = gaussian_problem(replicates=replicates, ess_target=0.8, batch_size=6)
        engine = FusedEngine(problem, threads, mixed=True)
        for span in spans:
            engine.advance([engine], span)
            engine.summarise_weights([engine], span.stop)
        return parameters(problem)

    reference = run(1, 40, [range(50)])
    assert torch.equal(run(3, 40, [range(7), range(7, 50)]), reference)
    assert torch.equal(run(2, 3, [range(50)]), reference[:3])


@pytest.mark.parametrize("optimiser", ["sga", "adam"])
@pytest.mark.parametrize("make", [AutogradEngine, lambda p: FusedEngine(p, 1, mixed=True)])
def test_a_diverged_replicate_leaves_the_others_alone(make, optimiser):
    healthy, broken = (gaussian_problem(optimiser=optimiser, ess_target=0.8) for _ in range(2))
    broken.proposal.c.data[2] = 1000
    for problem in (healthy, broken):
        torch.manual_seed(0)
        (engine := make(problem)).advance([engine], range(5))
    assert parameters(broken)[2].isnan().any()
    assert torch.equal(parameters(broken)[[0, 1, 3, 4]], parameters(healthy)[[0, 1, 3, 4]])


@pytest.mark.parametrize("make", [AutogradEngine, lambda p: FusedEngine(p, 1, mixed=True)])
def test_a_zero_gradient_moves_nothing(make):
    problem = gaussian_problem("rws_dreg", "sga", K=1)
    start = parameters(problem)
    (engine := make(problem)).advance([engine], range(3))
    assert torch.equal(parameters(problem), start)
