"""On shared noise, each cell takes exactly the steps that it takes alone."""

import itertools

import pytest
import torch
from gaussian_problems import gaussian_problem, parameters

from aisle.training.engines.fused import engine as cpu
from aisle.training.engines.fused.engine import FusedEngine

KINDS = list(
    itertools.product(
        ["iwae", "aisle_chi2", "rws", "aisle_chi2_norep", "rws_dreg"],
        ["sga", "adam"],
        [False, True],
        [None, 0.8],
    )
)


def engines(threads=1, **shape):
    problems = [gaussian_problem(e, o, correlated=c, ess_target=t, **shape) for e, o, c, t in KINDS]
    problems.append(gaussian_problem(variance=2 / 3, **shape))
    return [FusedEngine(problem, threads, mixed=True) for problem in problems]


@pytest.mark.parametrize(
    ("threads", "shape"),
    [(1, {"K": 1}), (3, {"replicates": 20, "batch_size": 7}), (2, {"K": 100, "D": 10})],
    ids=str,
)
def test_a_group_gives_each_cell_its_own_numbers(threads, shape):
    together, alone = engines(threads, **shape), engines(**shape)
    FusedEngine.advance(together, range(4))
    FusedEngine.advance(together[::-1], range(4, 9))
    summaries = FusedEngine.summarise_weights(together, 9)
    gradients = FusedEngine.sample_gradients(together, 9)
    for shared, lone, summary, gradient in zip(together, alone, summaries, gradients, strict=True):
        lone.advance([lone], range(9))
        assert torch.equal(parameters(shared.problem), parameters(lone.problem))
        torch.testing.assert_close(
            (summary, gradient, shared.problem.optimiser.state_dict()["state"]),
            (
                lone.summarise_weights([lone], 9)[0],
                lone.sample_gradients([lone], 9)[0],
                lone.problem.optimiser.state_dict()["state"],
            ),
            atol=0,
            rtol=0,
        )


def test_cells_that_are_one_computation_are_computed_once(monkeypatch):
    group, run, counts = engines(K=1), cpu.Threads.run, []
    monkeypatch.setattr(
        cpu.Threads, "run", lambda t, c, w: counts.append(len(c.settings)) or run(t, c, w)
    )
    FusedEngine.advance(group, range(2))
    group[0].problem.proposal.b.data += 1
    FusedEngine.advance(group, range(2, 4))
    # The weights make no difference, and rws is aisle_chi2_norep.
    assert counts == [4 * 2 * 2 + 1, 4 * 2 * 2 + 2]
    assert not torch.equal(parameters(group[0].problem), parameters(group[1].problem))
