"""Which GPU a job takes, how much of its memory, and the settings that make it repeatable."""

import hashlib
import math
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import count
from pathlib import Path

import torch
import torch.utils.deterministic
from filelock import FileLock, Timeout

from aisle.errors import InputError
from aisle.system.memory import gigabytes, host_memory

# What a card's error says, and what to do about it.
_CURES = {
    "no kernel image": "Install a build of PyTorch that supports this card",
    "driver": "Update the NVIDIA driver, or install a build of PyTorch for an older CUDA",
    "out of memory": "Free the card's memory and start again",
    "busy": "Wait until the card is free and start again",
}
_IN_USE = ("out of memory", "busy")
_LASTING = ("no kernel image", "driver")  # any other fault may pass
_GENERAL_CURE = "Check the card with nvidia-smi"

_faults: dict[int, str | None] = {}  # of the cards that have worked, or never will
_jobs_on_card: ContextVar[int] = ContextVar("jobs_on_card", default=1)

_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"
_WARN = 1


def has_usable_gpu() -> bool:
    """Whether a card works. A busy one counts, since the device is in a run's key."""
    return any(not (fault := _fault(card)) or any(s in fault for s in _IN_USE) for card in _cards())


def check_gpu(device: torch.device) -> None:
    """Refuse `cuda` if no card works, and `cuda:N` if that one does not."""
    if device.type != "cuda":
        return
    if (device.index or 0) >= (visible := torch.cuda.device_count()):
        raise InputError(
            f"device={device}, but PyTorch finds {visible or 'no'} CUDA GPU here. "
            "Choose from device=auto, device=cpu."
        )
    cards = _cards() if device.index is None else [device.index]
    if (fault := _fault(cards[0])) and all(_fault(card) for card in cards[1:]):
        raise _refusal(device, cards[0], fault)


def check_memory(needed: float, device: torch.device, cure: str) -> None:
    """Refuse a run that needs more bytes than its share of the device."""
    total: float
    jobs = 1
    if device.type == "cuda":
        total, jobs = torch.cuda.get_device_properties(device).total_memory, _jobs_on_card.get()
    else:
        total = host_memory()
    if needed > total / jobs:
        shared = f" for {jobs} jobs at once. Run fewer at once." if jobs > 1 else "."
        raise InputError(
            f"This run needs about {gigabytes(needed)}, and the {device.type} device has "
            f"{gigabytes(total)}{shared} {cure}"
        )


@contextmanager
def worker_device(device: str, jobs_at_once: int, lock_folder: Path) -> Iterator[str]:
    """The device for one job, where `jobs_at_once` run on this machine.

    On CUDA the card is torch's current one, kernels are deterministic, and `check_memory` counts
    the job's share. Raises InputError if no card will do.
    """
    wanted = torch.device(device)
    if wanted.type != "cuda":
        yield device
        return
    with ExitStack() as stack:
        stack.enter_context(deterministic_cuda())
        if wanted.index is None and _cards():  # with none, check_gpu refuses
            card, jobs = _take_slot(jobs_at_once, lock_folder, stack)
        else:
            check_gpu(wanted)
            card, jobs = wanted.index, jobs_at_once
        stack.callback(_jobs_on_card.reset, _jobs_on_card.set(jobs))
        stack.enter_context(_working_on(card))
        yield f"cuda:{card}"


def poisoned_gpu() -> str | None:
    """Why this process can use its GPU no more, if so. This waits for queued work."""
    for card in [card for card, fault in _faults.items() if fault is None]:
        try:
            torch.cuda.synchronize(card)
        except RuntimeError as error:
            return (
                f"GPU {card} is lost to this process ({_first_line(error)}). The usual cause is "
                "an index out of range or an invalid probability in the model: device=cpu or "
                "CUDA_LAUNCH_BLOCKING=1 shows where. Run the other cells from a new process."
            )
    return None


def _cards() -> list[int]:
    """The visible cards, beginning with the one that the caller has made current."""
    visible = torch.cuda.device_count()
    first = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
    return [(first + i) % visible for i in range(visible)]


def _fault(card: int) -> str | None:
    """Why a card cannot run a kernel, or None. Asking takes some of its memory for good."""
    if card in _faults:
        return _faults[card]
    fault = None
    try:
        _run_tiny_kernel(card)
    except Exception as error:  # torch has several types for a failure to start CUDA
        fault = _first_line(error)
    if fault is None or any(sign in fault for sign in _LASTING):
        _faults[card] = fault
    return fault


def _refusal(device: torch.device, card: int, fault: str) -> InputError:
    cure = next((cure for sign, cure in _CURES.items() if sign in fault), _GENERAL_CURE)
    return InputError(
        f"device={device}, but PyTorch {torch.__version__} cannot run on GPU {card}: "
        f"{fault}. {cure}, or use device=cpu."
    )


def _run_tiny_kernel(card: int) -> None:
    torch.ones(1, device=f"cuda:{card}").add(1).item()


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__


def _take_slot(jobs_at_once: int, folder: Path, stack: ExitStack) -> tuple[int, int]:
    """Claim a card with the fewest jobs, without waiting. Returns it, and how many share it."""
    # Other machines may share the folder, and a scheduler numbers each job's cards from 0.
    view = repr((socket.gethostname(), os.environ.get("CUDA_VISIBLE_DEVICES")))
    name = hashlib.sha256(view.encode()).hexdigest()[:16]
    cards, places = _cards(), count(1)
    failed = {card: fault for card in cards if (fault := _faults.get(card))}
    while len(failed) < len(cards):
        place = next(places)
        for card in [card for card in cards if card not in failed]:
            with ExitStack() as slot:
                if not _lock(folder / f"gpu-{name}-{card}-{place}.lock", slot):
                    continue
                if fault := _fault(card):
                    failed[card] = fault
                    continue
                stack.enter_context(slot.pop_all())
                return card, max(place, math.ceil(jobs_at_once / (len(cards) - len(failed))))
    raise _refusal(torch.device("cuda"), cards[0], failed[cards[0]])


def _lock(path: Path, stack: ExitStack) -> bool:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        stack.enter_context(FileLock(path, blocking=False))
    except Timeout:
        return False
    except (OSError, NotImplementedError):
        pass  # without locks the jobs crowd on one card, which beats not running
    return True


@contextmanager
def _working_on(card: int) -> Iterator[None]:
    current = ExitStack()
    current.enter_context(torch.cuda.device(card))
    try:
        yield
    finally:
        # On a poisoned card these fail too, which must not hide the job's own outcome.
        with suppress(RuntimeError), current:
            torch.cuda.empty_cache()  # this worker's next job may be on another card


@contextmanager
def deterministic_cuda() -> Iterator[None]:
    """Turn on torch's deterministic algorithms for a block.

    An operation with no deterministic form warns, unless the caller has made that an error.
    """
    with ExitStack() as stack:
        # Unlike use_deterministic_algorithms, this leaves the compiler's settings alone.
        mode = torch.get_deterministic_debug_mode()
        stack.callback(torch.set_deterministic_debug_mode, mode)
        torch.set_deterministic_debug_mode(max(mode, _WARN))
        for owner, name in (
            (torch.backends.cudnn, "benchmark"),  # it picks kernels by the clock
            (torch.utils.deterministic, "fill_uninitialized_memory"),  # a kernel for each tensor
        ):
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, False)
        if _WORKSPACE not in os.environ:
            stack.callback(os.environ.pop, _WORKSPACE, None)
            os.environ[_WORKSPACE] = ":4096:8"
        yield
