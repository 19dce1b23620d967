"""Cells that step together are still their own runs."""

from contextlib import nullcontext

import pytest
import torch
from workspace import TINY, interrupt_at

from aisle.errors import InputError
from aisle.experiment.identity import cell, machine
from aisle.experiment.runs import runner
from aisle.experiment.runs.training import Training
from aisle.experiment.sweeps import job
from aisle.experiment.sweeps.dispatch import Dispatcher, make_groups
from aisle.experiment.tasks.study import Study
from aisle.training.engines import choice
from aisle.training.engines.fused import engine as cpu
from aisle.training.engines.fused.gpu import EmulatedCard

SWEEP = "-m D=2 replicates=8 steps=20 estimator=iwae,rws,aisle_kl"


@pytest.fixture
def passes(monkeypatch):
    """For each pass that steps: how many cells, and from which step to which."""
    seen, run = [], cpu.Threads.run

    def recording(self, cells, work):
        if work.rates.size:
            seen.append((len(cells.settings), work.first_step, work.first_step + len(work.rows)))
        run(self, cells, work)

    monkeypatch.setattr(cpu.Threads, "run", recording)
    return seen


def curves_by_key(workspace, experiment):
    store = workspace.store
    return {r.key: workspace.curves(r) for r in store.runs(store.ensure_experiment(experiment))}


def assert_as_if_alone(workspace, sweep):
    workspace.train(f"{sweep} tracking.experiment=alone hydra/sweeper=basic")
    grouped, alone = (curves_by_key(workspace, name) for name in ("aisle", "alone"))
    assert grouped.keys() == alone.keys() and all(grouped[k].equals(alone[k]) for k in alone)


@pytest.mark.parametrize("more", ["steps=20,7 optimiser.schedule=cosine threads=2", "task=snr"])
@pytest.mark.slow_after(1)
def test_a_cells_numbers_do_not_depend_on_its_group(workspace, passes, more):
    sweep = f"{SWEEP} {more} estimator=iwae,rws"
    workspace.train(sweep)
    assert "snr" in more or (max(passes)[0], passes[-1][0]) == (4, 2)
    assert_as_if_alone(workspace, sweep)


def test_each_cell_is_charged_its_share(workspace):
    workspace.train(SWEEP)
    assert len({run.metrics["seconds/train"] for run in workspace.runs()}) == 1


@pytest.mark.slow
def test_a_half_finished_group_resumes_and_closes_ranks(workspace, passes):
    workspace.train("D=2 replicates=8 steps=20 estimator=iwae")
    interrupt_at(workspace, 10, "D=2 replicates=8 steps=20 estimator=rws")
    interrupt_at(workspace, 3, f"{SWEEP} estimator=aisle_kl,rws_dreg")
    assert [run.status for run in workspace.runs()] == ["FINISHED", *["KILLED"] * 3]
    passes.clear()
    sweep = f"{SWEEP} estimator=iwae,rws,aisle_kl,rws_dreg,aisle_chi2"
    assert workspace.train(sweep).count("Resuming") == 3
    steps = {step: cells for cells, start, stop in passes for step in range(start, stop)}
    assert list(steps.values()) == [1] * 3 + [3] * 7 + [4] * 10
    assert_as_if_alone(workspace, sweep)


@pytest.mark.parametrize("place", ["_errors", "finish", "advance"])
@pytest.mark.slow
def test_a_cell_fails_alone(workspace, place):
    method = getattr(Study, place)

    def faulty(owner, *arguments):
        tasks = arguments[0] if place == "advance" else [owner]
        if any(task.problem.estimator.name == "rws" for task in tasks):
            raise ArithmeticError("planted")
        return method(*arguments) if place == "advance" else method(owner, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, place, faulty)
        assert "2 finished, 1 failed" in workspace.train(SWEEP, code=1)
    assert [run.status for run in workspace.runs()] == ["FINISHED", "FAILED", "FINISHED"]
    workspace.train(SWEEP)
    assert_as_if_alone(workspace, SWEEP)


@pytest.mark.slow
def test_an_interrupt_releases_every_cell(workspace):
    def interrupt(*_):
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Training, "advanced", interrupt)
        assert "3 stopped" in workspace.train(SWEEP, code=1)
    assert "3 finished" in workspace.train(SWEEP)


@pytest.mark.slow
def test_the_papers_groups_keep_every_worker_busy(workspace):
    plans = []
    workspace.monkeypatch.setattr(Dispatcher, "run", lambda self, *_: plans.append(self.plan))
    workspace.train("experiment=paper model=gaussian_diagonal optimiser=adam", code=1)
    cells = plans[0].pending
    seconds = {i: c.task.expected_seconds(c.config) for i, c in cells.items()}
    assert [len(group) for group in make_groups(cells, 1)] == [12] * 9
    for workers in (2, 8):
        groups, loads = make_groups(cells, workers), [0] * workers
        assert sorted(i for group in groups for i in group) == list(cells)
        for group in groups:
            assert len({(cells[i].config.K, cells[i].config.D) for i in group}) == 1
            loads[loads.index(min(loads))] += sum(seconds[i] for i in group)
        assert max(loads) < 1.25 * sum(loads) / workers


@pytest.fixture
def with_a_gpu(workspace):
    """The kernel's card is emulated, and nothing else touches a GPU."""
    patch = workspace.monkeypatch.setattr
    patch(choice, "has_usable_gpu", lambda: True)
    patch(machine, "check_gpu", lambda device: None)
    patch(Study, "check_size", lambda config: None)
    patch(job, "worker_device", lambda device, *_: nullcontext(device))
    for module in (choice, machine):
        patch(module, "open_card", lambda device: EmulatedCard())
    return workspace


def test_the_fused_engine_runs_on_cuda_only_when_asked(with_a_gpu):
    with_a_gpu.train(f"-m {TINY} estimator=iwae,rws engine=fused device=cuda")
    with_a_gpu.train(f"{TINY} estimator=iwae")
    there, _, here = with_a_gpu.runs()
    assert [(r.params["engine"], r.params["device"]) for r in (there, here)] == [
        ("fused", "cuda"),
        ("fused", "cpu"),
    ]
    torch.testing.assert_close(*map(with_a_gpu.parameters, (there, here)), atol=1e-4, rtol=0)
    keys = with_a_gpu.planned_keys(f"-m {TINY} device=cuda engine=auto,autograd")
    assert len(keys) == 1


def test_a_released_run_is_found_on_a_machine_with_a_gpu(with_a_gpu, released):
    assert released["set_by_key"]["id"] in with_a_gpu.train(released["set_by_key"]["command"])


def test_a_filter_stays_on_the_cpu_and_says_so_once(with_a_gpu):
    text = with_a_gpu.train(
        "-m model=linear_gaussian model.length=3 N=4 steps=1 evaluation_K=4 K=2,3"
    )
    assert text.count("keeps a particle filter on the CPU") == 1
    assert [run.params["device"] for run in with_a_gpu.runs()] == ["cpu"] * 2


def test_a_poisoned_gpu_halts_the_sweep(mine):
    mine.monkeypatch.setattr(runner, "poisoned_gpu", lambda: "GPU 0 is lost.")
    text = mine.train("-m model=mine model._target_=mine.Exits K=2,3", code=1)
    assert "GPU 0 is lost" in text and "1 halted, 1 not run" in text


def test_a_changed_input_fails_its_own_cell(workspace):
    def check(own):
        if own.params["estimator"] == "rws":
            raise InputError("Its code or data changed.")

    workspace.monkeypatch.setattr(cell.Cell, "check_inputs_unchanged", check)
    assert "2 finished, 1 failed" in workspace.train(SWEEP, code=1)
