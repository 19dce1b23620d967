"""The GPU's launch, with one lane to a thread, run on the CPU against the vector kernel."""

import runpy
import subprocess
import sys
from types import SimpleNamespace

import numba
import pytest
import torch
from gaussian_problems import gaussian_problem, parameters
from workspace import ROOT

from aisle.training.engines.fused.engine import FusedEngine
from aisle.training.engines.fused.gpu import MOST_SLOTS, EmulatedCard, count_slots
from aisle.training.engines.fused.kernel import run_block

KINDS = [
    {"estimator": "iwae", "ess_target": 0.8},
    {"estimator": "aisle_chi2", "optimiser": "sga", "correlated": False},
    {"estimator": "rws", "variance": 2 / 3},
    {"estimator": "rws_dreg", "optimiser": "sga", "ess_target": 0.5},
]


def stepped(processor, mixed=False, **shape):
    group = [FusedEngine(gaussian_problem(**kind, **shape), processor, mixed) for kind in KINDS]
    FusedEngine.advance(group, range(3, 10))
    return [parameters(e.problem) for e in group], FusedEngine.summarise_weights(group, 10)


@pytest.mark.parametrize(
    "shape",
    [
        {"replicates": 35},  # three blocks, the last one part empty
        {"N": 70, "K": 3},  # several observations to a slot, and fewer in the last ones
        {"batch_size": 2, "D": 5},  # several dimensions to a slot
        {"K": 1, "D": 1},
    ],
    ids=str,
)
def test_one_lane_to_a_thread_gives_the_vector_kernels_steps(shape):
    card = EmulatedCard()
    card.noise_bytes = 200_000  # so that the seven steps take several launches
    torch.testing.assert_close(stepped(card, **shape), stepped(1, **shape), atol=1e-9, rtol=0)


def test_the_threads_order_changes_no_bit():
    torch.testing.assert_close(
        *(stepped(EmulatedCard(seed), True) for seed in (1, 2)), atol=0, rtol=0
    )


def test_slots_are_equally_busy():
    assert [count_slots(n) for n in (1, 25, MOST_SLOTS, MOST_SLOTS + 2, 1024)] == [
        1,
        25,
        32,
        17,
        32,
    ]


@pytest.fixture
def gpu_check(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path[:])
    return runpy.run_path(str(ROOT / "scripts/checks/gpu.py"))["main"]


@pytest.mark.slow
def test_the_gpu_check_passes_on_the_cpu(gpu_check, capsys):
    assert gpu_check(["--emulate"]) == 0, capsys.readouterr().out
    assert capsys.readouterr().out.count(": passed") == 7


@pytest.mark.slow
def test_the_gpu_check_finds_a_wrong_kernel(gpu_check, monkeypatch, capsys):
    draw = EmulatedCard.draw
    monkeypatch.setattr(
        EmulatedCard, "draw", lambda card, n, keys, step, *rest: draw(card, n, keys, 0, *rest)
    )
    assert gpu_check(["--emulate"]) == 2
    assert "fused_agrees: FAILED" in capsys.readouterr().out


def test_the_gpu_check_needs_only_torch_and_numba():
    absent = "hydra omegaconf mlflow pandas pyarrow matplotlib psutil jax tqdm joblib"
    code = f"""
import runpy, sys
sys.modules.update(dict.fromkeys({absent!r}.split()))
runpy.run_path({str(ROOT / "scripts/checks/gpu.py")!r})["find_target"](True)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_gpus_kernels_are_cached_under_the_hash_of_their_sources(monkeypatch):
    jitted = []

    def jit(cache=False, **_):
        return lambda kernel: jitted.append((cache, kernel.__qualname__.rpartition("_")[2]))

    monkeypatch.setitem(vars(numba), "cuda", SimpleNamespace(jit=jit))
    runpy.run_module("aisle.training.engines.fused.cuda")
    assert jitted == [(True, run_block.py_func.__qualname__.rpartition("_")[2])] * 2
