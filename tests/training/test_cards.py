"""Choosing and sharing GPUs, on a machine of mock cards."""

import importlib.util
import os
import tomllib
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from aisle.errors import InputError
from aisle.training import devices
from aisle.training.devices import (
    check_gpu,
    check_memory,
    has_usable_gpu,
    poisoned_gpu,
    worker_device,
)
from aisle.training.engines.choice import open_card

OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 11040)."
OLD_CARD = "CUDA error: no kernel image is available for execution on the device\nMore advice."
BUSY = "CUDA error: all CUDA-capable devices are busy or unavailable"
CUDA = torch.device("cuda")


@pytest.fixture
def machine(monkeypatch):
    """Each of `faults` is a card of 80 GB, and what a kernel raises there."""
    state = SimpleNamespace(faults=[None, None], tried=[], current=0, poisoned=False)

    def kernel(card):
        state.tried.append(card)
        if state.faults[card]:
            raise RuntimeError(state.faults[card])

    def any_call(*_):
        if state.poisoned:
            raise RuntimeError("CUDA error: device-side assert triggered\nMore advice.")

    @contextmanager
    def device(card):
        before, state.current = state.current, card
        try:
            yield
        finally:
            state.current = before

    monkeypatch.setattr(devices, "_faults", {})
    monkeypatch.setattr(devices, "_run_tiny_kernel", kernel)
    for name, mock in {
        "is_initialized": lambda: True,
        "device_count": lambda: len(state.faults),
        "current_device": lambda: state.current,
        "device": device,
        "get_device_properties": lambda _: SimpleNamespace(total_memory=80e9),
        "synchronize": any_call,
        "empty_cache": any_call,
    }.items():
        monkeypatch.setattr(torch.cuda, name, mock)
    return state


def settings():
    return (
        torch.get_deterministic_debug_mode(),
        torch.backends.cudnn.benchmark,
        torch.utils.deterministic.fill_uninitialized_memory,
        os.environ.get("CUBLAS_WORKSPACE_CONFIG"),
    )


@pytest.mark.parametrize(
    ("faults", "message"),
    [
        ([], "finds no CUDA GPU here. Choose from device=auto, device=cpu"),
        ([OLD_DRIVER], r"too old \(found version 11040\). Update the NVIDIA driver"),
        ([OLD_CARD], "on the device. Install a build of PyTorch that supports this card"),
    ],
)
def test_a_gpu_that_cannot_run_is_refused_with_its_cure(machine, tmp_path, faults, message):
    machine.faults, before = faults, settings()
    assert not has_usable_gpu()
    with pytest.raises(InputError, match=message):
        check_gpu(CUDA)
    for device in ("cuda", "cuda:0"):
        with pytest.raises(InputError, match=message), worker_device(device, 1, tmp_path):
            pass
    assert len(machine.tried) == len(faults) and settings() == before


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_the_real_trial_fails_without_a_traceback(monkeypatch):
    monkeypatch.setattr(devices, "_faults", {})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(InputError, match="cannot run on GPU 0"):
        check_gpu(CUDA)


def test_workers_spread_over_the_usable_cards_and_give_them_back(machine, tmp_path, monkeypatch):
    machine.faults = [OLD_CARD, None, None]
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)  # as in a process of its own
    assert has_usable_gpu() and machine.tried == [0, 1]
    for _ in range(2):
        with ExitStack() as jobs:
            taken = [jobs.enter_context(worker_device("cuda", 4, tmp_path)) for _ in range(5)]
        assert taken == ["cuda:1", "cuda:2", "cuda:1", "cuda:2", "cuda:1"]


def test_a_lone_job_keeps_to_the_callers_card_and_needs_no_lock(machine, tmp_path):
    machine.current = 1
    (tmp_path / "file").touch()
    with worker_device("cuda", 1, tmp_path / "file" / "locks") as device:
        assert device == "cuda:1" and machine.tried == [1]


@pytest.mark.parametrize(("device", "card", "share"), [("cuda", 0, 40e9), ("cuda:1", 1, 20e9)])
def test_a_job_counts_on_its_share_of_the_card(machine, tmp_path, device, card, share):
    with worker_device(device, 4, tmp_path) as taken:
        assert taken == f"cuda:{card}" and machine.current == card
        check_memory(share, torch.device(taken), "Lower K.")
        with pytest.raises(InputError, match=r"80.0 GB for \d jobs at once.* Lower K"):
            check_memory(share + 1, torch.device(taken), "Lower K.")
    check_memory(80e9, CUDA, "")
    assert machine.current == 0


@pytest.mark.parametrize(("mode", "given"), [(0, None), (2, ":16:8")])
def test_determinism_lasts_as_long_as_the_job(machine, tmp_path, monkeypatch, mode, given):
    monkeypatch.setattr(os, "environ", {"CUBLAS_WORKSPACE_CONFIG": given} if given else {})
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", True)
    torch.set_deterministic_debug_mode(mode)
    try:
        before = settings()
        with pytest.raises(KeyError), worker_device("cuda", 1, tmp_path):
            assert settings() == (max(mode, 1), False, False, given or ":4096:8")
            raise KeyError
        assert settings() == before
    finally:
        torch.set_deterministic_debug_mode(0)


def test_a_cpu_job_touches_nothing(machine, tmp_path):
    before, machine.poisoned = settings(), True
    with worker_device("cpu", 4, tmp_path / "locks") as device:
        assert device == "cpu" and settings() == before
    assert poisoned_gpu() is None and not machine.tried and not list(tmp_path.iterdir())


def test_a_poisoned_card_is_told_and_the_job_still_ends_cleanly(machine, tmp_path):
    before = settings()
    with worker_device("cuda:1", 1, tmp_path):
        assert poisoned_gpu() is None
        machine.poisoned = True
    assert "GPU 1 is lost to this process (CUDA error: device-side assert" in poisoned_gpu()
    assert settings() == before and machine.current == 0


@pytest.mark.parametrize("fault", [BUSY, "CUDA error: out of memory", "CUDA unknown error"])
@pytest.mark.parametrize("device", ["cuda", "cuda:0"])
def test_a_card_is_tried_again_after_a_fault_that_may_pass(machine, tmp_path, device, fault):
    machine.faults = [fault]
    assert has_usable_gpu() == ("unknown" not in fault)
    with pytest.raises(InputError, match=fault), worker_device(device, 1, tmp_path):
        pass
    machine.faults = [None]
    with worker_device(device, 1, tmp_path) as taken:
        assert taken == "cuda:0"


def test_jobs_share_the_free_card_while_the_other_is_busy(machine, tmp_path):
    machine.faults = [BUSY, None]
    with worker_device("cuda", 4, tmp_path) as taken:
        assert taken == "cuda:1"
        with pytest.raises(InputError, match="for 4 jobs at once"):
            check_memory(21e9, torch.device(taken), "")
    machine.faults = [None, None]
    with worker_device("cuda", 4, tmp_path) as taken:
        assert taken == "cuda:0"


@pytest.mark.parametrize(("build", "extra"), [("12.6", "cuda12"), ("13.0", "cuda")])
def test_the_missing_extra_is_the_one_for_pytorchs_cuda(monkeypatch, build, extra):
    monkeypatch.setattr(torch.version, "cuda", build)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=rf"\.\[{extra}\]"):
        open_card("cuda")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["optional-dependencies"][extra][0].startswith(f"numba-cuda[cu{build[:2]}]")
